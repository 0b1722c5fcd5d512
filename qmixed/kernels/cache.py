"""The disk cache of machine code, and the one place that relies on the private parts of numba's.

A compiled kernel holds the code of the kernels that it calls and the constants that it reads, but numba looks
only at the kernel's own file. Here an entry belongs to the source of every module that this file imports.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path

import llvmlite
import numba

# Parsing every module instead would add a tenth of a second to each start.
_IMPORT = re.compile(r"^[ \t]*(?:from (qmixed[\w.]*) import (\([^)]*\)|.*)|import (qmixed[\w.]*))", re.M)
# These aliases stand only in annotations, which numba does not read.
_ANNOTATIONS = {"FloatArray", "IntArray", "BoolArray"}
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def _source(module: str) -> str | None:
    """Read a module once, as it is imported: an upgrade under a running process must not relabel its code."""
    package, _, inner = module.partition(".")
    stem = inner.replace(".", "/")
    for path in (f"{stem}.py", f"{stem}/__init__.py".lstrip("/")) if package == "qmixed" else ():
        with suppress(OSError):
            return files(package).joinpath(path).read_text("utf-8")
    return None


def _imports(source: str) -> Iterator[str]:
    for origin, listed, whole in _IMPORT.findall(source):
        names = set(re.findall(r"\w+", listed)) - _ANNOTATIONS
        yield from (f"{origin}.{name}" for name in names if name.islower())
        if whole or names:
            yield whole or origin


@cache
def sources(module: str) -> dict[str, str]:
    """Return the source of `module` and of every module of qmixed that it imports, directly or not."""
    found: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in found and (source := _source(name)) is not None:
            found[name] = source
            waiting.extend(_imports(source))
    return dict(sorted(found.items()))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def _source_digest(module: str) -> str:
    return _digest("\0".join(sources(module).values()))


class _Entries:
    """One kernel's machine code, a self-checking file per signature. A file that fails counts as absent.

    numba's own store writes an index before the code, so that a full disk can leave it naming older code.
    """

    def __init__(self, folder: str, module: str, name: str) -> None:
        self._folder = Path(folder)
        self._kernel = re.sub(r"[^\w.]", "", f"{module.rpartition('.')[2]}.{name}")
        self._prefix = f"{self._kernel}-{_source_digest(module)}-"

    def _path(self, key: Hashable) -> Path:
        tools = sys.version, numba.__version__, llvmlite.__version__
        return self._folder / f"{self._prefix}{_digest(repr((key, tools)))}.kernel"

    def load(self, key: Hashable) -> object:
        with suppress(OSError):
            content = self._path(key).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                stored_key, code = pickle.loads(payload)
                return code if stored_key == key else None
        return None

    def save(self, key: Hashable, code: object) -> None:
        from numba.core.serialize import dumps

        for outdated in self._folder.glob(f"{self._kernel}-*.kernel"):
            if not outdated.name.startswith(self._prefix):
                outdated.unlink(missing_ok=True)
        payload = dumps((key, code))
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for entry in self._folder.glob(f"{self._kernel}-*.kernel"):
            entry.unlink(missing_ok=True)


@cache
def _cache_class() -> type:
    from numba.core.caching import FunctionCache

    class KernelCache(FunctionCache):
        def save_overload(self, signature: Hashable, compiled: object) -> None:
            with suppress(OSError):  # A full disk costs only the next start its time.
                super().save_overload(signature, compiled)

    return KernelCache


def keep_on_disk(dispatcher: "numba.core.dispatcher.Dispatcher") -> None:
    """Cache a kernel, unless no folder can be written, there is no source, or numba's cache has changed."""
    function = dispatcher.py_func
    with suppress(ImportError, AttributeError, RuntimeError):
        store = _cache_class()(function)
        if sources(function.__module__) and hasattr(store, "_cache_file"):
            store._cache_file = _Entries(store.cache_path, function.__module__, function.__qualname__)
            dispatcher._cache = store
