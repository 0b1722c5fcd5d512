"""Sharing the cores: threads over blocks of groups, with results that do not depend on their number."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from qmixed.records import IntArray

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController
    from tqdm import tqdm

T = TypeVar("T")
_local = threading.local()
_BAR_DELAY = 2
#: On Windows, Ctrl-C does not interrupt a wait without end.
WAKE_SECONDS = 0.2


def thread_count() -> int:
    """Return how many threads qmixed may use: ``QMIXED_NUM_THREADS``, or else the cores its host allows."""
    if own := _limit("QMIXED_NUM_THREADS"):
        return own
    if in_dask_task():  # The worker's other threads run other tasks.
        return 1
    # joblib, Dask, Ray and batch systems pass their limits to a process in these.
    limits = (_limit(name) for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return min([_cores(), *filter(None, limits)])


def _limit(variable: str) -> int:
    setting = os.environ.get(variable, "").partition(",")[0].strip()
    return int(setting) if setting.isdecimal() else 0


def in_dask_task() -> bool:
    """Tell whether a Dask worker runs this thread."""
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return False
    return True


@cache
def _cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


@cache
def _pool(size: int, process_id: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(size, thread_name_prefix="qmixed")


@cache
def _blas() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class Cancelled(BaseException):
    """Ends a worker's fit after the caller was interrupted."""


def in_worker() -> bool:
    """Tell whether this thread runs one of many fits, and so should start no threads and show no progress."""
    return getattr(_local, "stop", None) is not None


def checkpoint() -> None:
    """Call once per iteration of a long search, so that Ctrl-C also stops fits in worker threads.

    It also keeps this thread's progress bar moving.
    """
    if (tick := getattr(_local, "tick", None)) is not None:
        tick()
    if in_worker() and _local.stop.is_set():
        raise Cancelled


@contextmanager
def worker(stop: threading.Event | None = None) -> Iterator[None]:
    """Mark this thread as running one of many fits, which `checkpoint` ends once `stop` is set."""
    previous = getattr(_local, "stop", None)
    _local.stop = stop or previous or threading.Event()
    try:
        yield
    finally:
        _local.stop = previous


class _SingleThreadedBlas:
    """Holds BLAS at one thread while any fit runs, so that sums keep their order and cores are not shared."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()


def group_blocks(group_offsets: IntArray, rows_per_block: int) -> list[tuple[int, int]]:
    """Split the groups into runs ``(first, stop)`` of about `rows_per_block` rows, by the data alone."""
    n_rows, n_groups = int(group_offsets[-1]), len(group_offsets) - 1
    n_blocks = round(n_rows / max(rows_per_block, 1))
    if n_blocks <= 1:
        return [(0, n_groups)]
    cuts = np.searchsorted(group_offsets, np.linspace(0, n_rows, n_blocks + n_blocks % 2 + 1))
    return list(pairwise(np.unique(cuts).tolist()))


def map_blocks(work: Callable[[int, int], T], blocks: Sequence[tuple[int, int]]) -> list[T]:
    """Return ``work(first, stop)`` for each block, in order; in threads unless already in a worker."""
    checkpoint()
    size = 1 if len(blocks) == 1 or in_worker() else thread_count()
    if size == 1:
        return [work(*block) for block in blocks]
    results: dict[int, T] = {}
    waiting = list(enumerate(blocks))[::-1]

    def drain() -> None:
        try:
            while True:
                try:
                    position, block = waiting.pop()
                except IndexError:
                    return
                results[position] = work(*block)
        finally:
            waiting.clear()

    pool = _pool(size - 1, os.getpid())
    helpers = [pool.submit(drain) for _ in range(min(size, len(blocks)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[position] for position in range(len(blocks))]


class _HiddenBar:
    """Stands for a bar that is not shown; even a disabled one of tqdm's takes a lock, and time."""

    def update(self, count: int = 1) -> None:
        pass


def alongside(work: Callable[[], T], preparations: Sequence[Callable[[], None]]) -> T:
    """Return ``work()``, while a free core runs the `preparations`; without one they are left undone."""
    if in_worker() or (size := thread_count()) == 1:
        return work()
    stop = threading.Event()

    def prepare() -> None:
        with worker(stop):
            for preparation in preparations:
                preparation()

    helper = _pool(size - 1, os.getpid()).submit(prepare)
    try:
        result = work()
        if not helper.cancel():
            while not wait([helper], WAKE_SECONDS).done:
                checkpoint()
            helper.result()
        return result
    finally:
        stop.set()


@contextmanager
def progress_bar(
    total: int | None, label: str, show: bool | None = None, counts_checkpoints: bool = False
) -> Iterator["tqdm | _HiddenBar"]:
    """Show a tqdm bar. By default it appears only after two seconds, and never in a worker."""
    if show is False or in_worker() or in_dask_task():
        yield _HiddenBar()
        return
    from tqdm import tqdm

    outer = getattr(_local, "tick", None)
    with tqdm(total=total, desc=label, delay=0 if show else _BAR_DELAY, leave=False, miniters=0) as bar:
        _local.tick = partial(bar.update, int(counts_checkpoints))
        try:
            yield bar
        finally:
            _local.tick = outer
