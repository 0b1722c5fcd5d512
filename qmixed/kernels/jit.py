"""How kernels are compiled and cached."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums is what lets them vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


class _CompileNotice(event.Listener):
    """Says once why the first call is slow; numba sends this event only when its cache misses."""

    shown = False

    def on_start(self, started: Any) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith("qmixed."):
            self.shown = True
            print("qmixed: compiling kernels for this machine; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def _compile(function: F, **options: Any) -> F:
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install folder nor the user's cache folder can be written.
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first call, with arithmetic in the written order; cached on disk, and free of the GIL."""
    return _compile(function)


def bare_kernel(function: F) -> F:
    """Like `kernel`, for one that allocates nothing: without reference counts it compiles faster."""
    return _compile(function, _nrt=False)


def vector_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered, so that loops over them vectorise."""
    return _compile(function, fastmath=_REORDER)
