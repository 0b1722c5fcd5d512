"""The package as installed: from a wheel, read-only, and light to import."""

import ast
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from functools import cache
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def python(code, folder, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_wheel_works_outside_the_checkout_where_no_cache_can_be_written(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    zipfile.ZipFile(wheel).extractall(site)
    assert (site / "qmixed" / "py.typed").exists()
    # Files where folders are expected stop even the superuser, whom permissions would not.
    for blocked in (site / "qmixed" / "kernels" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    code = """
import qmixed as qm, qmixed.quadrature
model = qm.LQMM.from_formula("distance ~ age", qm.datasets.load("orthodont"), group="Subject")
print(qm.__file__, model.sample.n_groups, len(qmixed.quadrature.grid(1, 5, rule=3).weights))
"""
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    done = python(code, site, NUMBA_CACHE_DIR="", **homes)
    assert done.stdout.split() == [str(site / "qmixed" / "__init__.py"), "27", "9"]
    assert done.stderr.count("compiling kernels") == len(done.stderr.splitlines()) == 1


def test_the_first_example_imports_no_heavy_library(tmp_path):
    code = "import runpy, sys; runpy.run_module('qmixed', run_name='__main__'); print(*sys.modules)"
    printed = python(code, tmp_path).stdout
    assert "Linear quantile mixed model" in printed
    heavy = {
        "statsmodels",
        "scipy.stats",
        "scipy.optimize",
        "sympy",
        "matplotlib",
        "distributed",
        "qmixed.models.nlqmm",
    }
    assert not heavy & set(printed.split())


@cache
def imports():
    return list(_imports())


def _imports():
    for path in (ROOT / "qmixed").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    yield path.stem, f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = " ".join(project["dependencies"] + extras["plot"] + extras["dask"]).replace("-", "_")
    libraries = {name.partition(".")[0] for _, name in imports()} - sys.stdlib_module_names - {"qmixed"}
    assert libraries <= set(re.findall(r"\w+", declared))


@pytest.mark.parametrize(
    ("inner_part", "modules"),
    [
        ("numba.core.caching", {"cache"}),
        ("numba.core", {"cache", "jit", "lanes"}),
        ("joblib.parallel", {"parallel"}),
        ("distributed.get_worker", {"cluster"}),
    ],
)
def test_the_inner_parts_of_libraries_are_used_where_their_tests_look(inner_part, modules):
    """Those tests are in test_kernel_cache, test_exact_kernels and test_parallel."""
    assert {module for module, name in imports() if name.startswith(inner_part)} == modules
