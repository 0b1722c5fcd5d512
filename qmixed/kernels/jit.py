"""How kernels are compiled."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn, TypeVar, cast
from weakref import WeakSet

import numba
from llvmlite import ir
from numba.core import event
from numba.extending import lower_builtin, register_jitable, type_callable

from qmixed.kernels.cache import keep_on_disk, sources

if TYPE_CHECKING:
    from numba.core.base import BaseContext

F = TypeVar("F", bound=Callable[..., object])

# Reordering sums is what lets them vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


class _CompileNotice(event.Listener):
    """Says once why the first call is slow; numba sends this event only when its cache misses.

    It hears of every compilation in the process, so it must assume nothing about other people's functions.
    """

    def __init__(self) -> None:
        self.kernels: WeakSet[object] = WeakSet()
        self.shown = False

    def on_start(self, started: event.Event) -> None:
        if not self.shown and (started.data or {}).get("dispatcher") in self.kernels:
            self.shown = True
            print("qmixed: compiling kernels for this machine; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)


def _needs_compiling(*arguments: object) -> NoReturn:
    raise RuntimeError(
        "This method is written in vector instructions that exist only in compiled code, and "
        "NUMBA_DISABLE_JIT turns compiling off. Unset that environment variable and start Python again."
    )


def _compile(function: F, **options: object) -> F:
    if numba.config.DISABLE_JIT:
        vector_code = "qmixed.kernels.lanes" in sources(function.__module__)
        return cast(F, _needs_compiling) if vector_code else function
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    keep_on_disk(dispatcher)
    _NOTICE.kernels.add(dispatcher)
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """Compile on first call, with arithmetic in the written order; cached on disk, and free of the GIL."""
    return _compile(function)


def bare_kernel(function: F) -> F:
    """Like `kernel`, for one that allocates nothing: without reference counts it compiles faster."""
    return _compile(function, _nrt=False)


def vector_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered, so that loops over them vectorise."""
    return _compile(function, fastmath=_REORDER)


def inlined(function: F) -> F:
    """Mark a helper of kernels that allocates nothing. It becomes part of each caller, and has no wrapper."""
    options = {"error_model": "numpy", "_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(F, register_jitable(**options)(function))


def optimise_for_size() -> None:
    """Keep LLVM from unrolling and vectorising the loops of the kernel that calls this.

    Where loops are short, or already in `lanes`, that work gains nothing and is a third of the compile time.
    """


@type_callable(optimise_for_size)
def _size_signature(context: object) -> Callable[[], numba.types.Type]:
    return lambda: numba.types.none


@lower_builtin(optimise_for_size)
def _mark_for_size(context: "BaseContext", builder: ir.IRBuilder, *call: object) -> ir.Value:
    builder.function.attributes.add("optsize")
    return context.get_dummy_value()
