"""Running many fits: in threads where that pays, or on the joblib backend that the caller has configured."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

from qmixed import threads

if TYPE_CHECKING:
    from distributed import Client

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

#: A fit to fewer rows spends most of its time in Python, where threads only get in each other's way.
THREADED_ROWS = 20_000
# Enough that one slow batch leaves no thread idle, and few enough that resamples are drawn as needed.
_BATCHES_PER_THREAD = 8


@dataclass(frozen=True)
class _Backend:
    """What the caller's ``joblib.parallel_config`` asks for; with neither flag, nothing was chosen."""

    n_jobs: int | None = None
    threads: bool = False
    processes: bool = False
    streams: bool = True
    client: "Client | None" = None


def _configured_backend() -> _Backend:
    """Read joblib's configuration. This is the one place that looks at the attributes of its backends."""
    from joblib.parallel import get_active_backend

    if (
        threads.in_dask_task()
    ):  # Waiting here for more tasks could wait for ever, since this one holds a slot.
        return _Backend(threads=True)
    chosen = get_active_backend()[0]
    # A hint that makes joblib fall back on threads also makes it report one job, whatever was configured.
    n_jobs = get_active_backend(prefer=None, require=None)[1]
    if getattr(chosen, "uses_threads", False):
        return _Backend(1 if chosen.effective_n_jobs(2) == 1 else n_jobs, threads=True)
    insists = not getattr(get_active_backend(prefer="threads")[0], "uses_threads", False)
    streams = getattr(chosen, "supports_return_generator", False)
    return _Backend(n_jobs, processes=insists, streams=streams, client=getattr(chosen, "client", None))


def leaves_process() -> bool:
    """Tell whether the caller has configured a backend of processes or machines."""
    return _configured_backend().processes


def _run_batch(
    work: Callable[[Shared, list[Task]], list[Outcome]],
    stop: threading.Event | None,
    shared: Shared,
    batch: list[Task],
) -> list[Outcome]:
    with threads.worker(stop), threads.single_threaded_blas:
        threads.checkpoint()
        return work(shared, batch)


def _in_threads(
    work: Callable[[Shared, list[Task]], list[Outcome]],
    shared: Shared,
    batches: Iterator[list[Task]],
    n_threads: int,
) -> Generator[list[Outcome], None, None]:
    """Yield each batch's outcomes in order. joblib's threads would add its 10 ms between looks at them."""
    stop, pool = threading.Event(), ThreadPoolExecutor(n_threads, thread_name_prefix="qmixed")
    submitted = (pool.submit(_run_batch, work, stop, shared, batch) for batch in batches)
    try:
        running = deque(islice(submitted, _BATCHES_PER_THREAD * n_threads))
        while running:
            if wait([running[0]], threads.WAKE_SECONDS).done:
                yield running.popleft().result()
                running.extend(islice(submitted, 1))
            else:
                threads.checkpoint()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _run_batches(
    work: Callable[[Shared, list[Task]], list[Outcome]],
    shared: Shared,
    batches: Iterator[list[Task]],
    n_jobs: int | None,
    in_threads: bool,
) -> Generator[list[Outcome], None, None]:
    backend, run = _configured_backend(), partial(_run_batch, work, None)
    n_jobs = n_jobs or backend.n_jobs or (-1 if in_threads or backend.processes else 1)
    if n_jobs < 0:
        n_jobs = max(threads.thread_count() + 1 + n_jobs, 1)
    if threads.in_worker() or (n_jobs == 1 and backend.client is None):
        yield from (run(shared, batch) for batch in batches)
    elif backend.client is not None:
        from qmixed.inference.cluster import run_on_cluster

        yield from run_on_cluster(backend.client, run, shared, batches)
    elif backend.threads or (in_threads and not backend.processes):
        yield from _in_threads(work, shared, batches, n_jobs)
    else:
        from joblib import Parallel, delayed

        # No memory maps: they are read-only, and every kernel would be compiled again for them.
        pool = Parallel(
            n_jobs, return_as="generator" if backend.streams else "list", batch_size=1, max_nbytes=None
        )
        yield from pool(delayed(run)(shared, batch) for batch in batches)


def run_tasks(
    work: Callable[[Shared, list[Task]], list[Outcome]],
    shared: Shared,
    tasks: Iterable[Task],
    n_tasks: int,
    *,
    n_jobs: int | None = None,
    batch_size: int = 1,
    label: str = "fits",
    in_threads: bool = True,
) -> list[Outcome]:
    """Join ``work(shared, batch)`` over batches of the tasks, in order.

    A bar shows the progress of a long run. Work that does not gain `in_threads` runs here, unless the caller
    asks for jobs, which are then processes.
    """
    remaining = iter(tasks)
    batches = iter(lambda: list(islice(remaining, batch_size)), [])
    outcomes: list[Outcome] = []
    with (
        threads.single_threaded_blas,
        threads.progress_bar(n_tasks, label) as bar,
        closing(_run_batches(work, shared, batches, n_jobs, in_threads)) as finished,
    ):
        for batch in finished:
            outcomes += batch
            bar.update(len(batch))
    return outcomes
