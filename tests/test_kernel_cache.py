"""The cache of machine code follows the source, and survives a bad disk."""

import ast
import importlib
import sys
from pathlib import Path

import numba
import pytest

import qmixed.kernels
from qmixed.kernels import cache

CALLER = """
from qmixed.kernels.jit import kernel
from qmixed.kernels.made_inner import inner

@kernel
def outer(x):
    return inner(x) + 1.0
"""
INNER = """
from qmixed.kernels.jit import kernel

@kernel
def inner(x):
    return x * {factor}
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Install two kernels in a copy of the package, and import them as a new process would."""
    folder = tmp_path / "kernels"
    folder.mkdir()
    monkeypatch.setattr(qmixed.kernels, "__path__", [*qmixed.kernels.__path__, str(folder)])
    monkeypatch.setattr(cache, "files", lambda package: tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for remembered in (cache._source, cache.sources, cache._source_digest):
            remembered.cache_clear()
        for name in ("made_outer", "made_inner"):
            sys.modules.pop(f"qmixed.kernels.{name}", None)
        importlib.invalidate_caches()

    def start(factor=2.0, caller=CALLER):
        (folder / "made_outer.py").write_text(caller)
        (folder / "made_inner.py").write_text(INNER.format(factor=factor))
        forget()
        return importlib.import_module("qmixed.kernels.made_outer").outer

    yield start
    forget()


def entries(tmp_path):
    return list(tmp_path.rglob("*.kernel"))


def test_a_change_in_a_called_kernel_is_compiled_and_no_other_change_is(start, tmp_path):
    assert start(2.0)(5.0) == 11
    (tmp_path / "kernels" / "unrelated.py").write_text("x = 1")
    again = start(2.0)
    assert again(5.0) == 11 and again.stats.cache_hits and not again.stats.cache_misses
    assert start(3.0)(5.0) == 16
    assert len(entries(tmp_path)) == 2


def test_code_that_numba_cached_for_an_earlier_release_is_not_used(start):
    earlier = CALLER.replace("@kernel", "@__import__('numba').njit(cache=True)")
    assert start(2.0, earlier)(5.0) == 11
    assert start(3.0, earlier)(5.0) == 11, "numba now follows callees, so kernels.cache may be simplified"
    assert start(3.0)(5.0) == 16


def test_an_upgrade_under_a_running_process_does_not_label_old_code_as_new(start, tmp_path):
    running = start(2.0)
    (tmp_path / "kernels" / "made_inner.py").write_text(INNER.format(factor=3.0))
    assert running(5.0) == 11
    assert start(3.0)(5.0) == 16


@pytest.mark.parametrize("kept", [0, 500])
def test_a_damaged_entry_is_compiled_anew(start, tmp_path, kept):
    start()(5.0)
    for entry in entries(tmp_path):
        entry.write_bytes(entry.read_bytes()[:kept])
    assert start()(5.0) == 11
    mended = start()
    assert mended(5.0) == 11 and mended.stats.cache_hits


def test_a_full_disk_costs_only_the_cache(start, tmp_path, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert start()(5.0) == 11
    assert not list((tmp_path / "kernels" / "__pycache__").iterdir())


def test_a_numba_with_another_cache_compiles_each_time(start, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_cache_class", lambda: lambda function: object())
    assert start()(5.0) == 11
    assert not entries(tmp_path)


def test_without_compiling_vector_code_says_why_it_cannot_run(start, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert start()(5.0) == 11
    (tmp_path / "kernels" / "lanes.py").touch()
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        start(caller="from qmixed.kernels import lanes" + CALLER)(5.0)


@pytest.mark.parametrize("path", sorted(Path(cache.__file__).parent.glob("[a-z]*.py")), ids=lambda p: p.stem)
def test_every_import_of_a_kernel_module_is_followed(path):
    followed = cache.sources(f"qmixed.kernels.{path.stem}")
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = {alias.name for alias in node.names} - cache._ANNOTATIONS
            for name in names if node.module.startswith("qmixed") else ():
                is_module = f"{node.module}.{name}" in sys.modules
                assert (f"{node.module}.{name}" if is_module else node.module) in followed
