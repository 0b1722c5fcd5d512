"""Running many fits: in threads where that pays, or on the joblib backend that the caller has configured."""

import threading
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any

from qmixed import threads

#: A fit to fewer rows spends most of its time in Python, where threads only get in each other's way.
THREADED_ROWS = 20_000
# Looked up by key, since an Event cannot be sent to another process.
_stop_signals: dict[int, threading.Event] = {}


def configured_backend() -> tuple[Any, int | None]:
    """Return the joblib backend and number of jobs in force, with threads as the default."""
    from joblib.parallel import get_active_backend

    # When it falls back on threads, joblib reports one job whatever was configured.
    return get_active_backend(prefer="threads")[0], get_active_backend()[1]


def leaves_process() -> bool:
    """Tell whether the caller has configured a backend of processes or machines."""
    return not getattr(configured_backend()[0], "uses_threads", False)


def _run_batch(
    work: Callable[[Any, list[Any]], list[Any]], signal: int, shared: Any, batch: list[Any]
) -> list[Any]:
    with threads.worker(_stop_signals.get(signal)), threads.single_threaded_blas:
        threads.checkpoint()
        return work(shared, batch)


def run_tasks(
    work: Callable[[Any, list[Any]], list[Any]],
    shared: Any,
    tasks: Iterable[Any],
    n_tasks: int,
    *,
    n_jobs: int | None = None,
    batch_size: int = 1,
    label: str = "fits",
    in_threads: bool = True,
) -> list[Any]:
    """Join ``work(shared, batch)`` over batches of the tasks, in order.

    A bar shows the progress of a long run. Work that does not gain `in_threads` runs here, unless the caller
    asks for jobs, which are then processes.
    """
    from joblib import Parallel, delayed

    backend, configured_jobs = configured_backend()
    n_jobs = n_jobs or configured_jobs or (threads.thread_count() if in_threads or leaves_process() else 1)
    remaining = iter(tasks)
    batches = iter(lambda: list(islice(remaining, batch_size)), [])
    stop = threading.Event()
    _stop_signals[id(stop)] = stop
    results: list[Any] = []
    try:
        if threads.in_worker() or (n_jobs == 1 and not hasattr(backend, "client")):
            finished: Any = (_run_batch(work, 0, shared, batch) for batch in batches)
        elif hasattr(backend, "client"):
            from qmixed.inference.cluster import run_on_cluster

            finished = run_on_cluster(backend.client, partial(_run_batch, work, 0), shared, batches)
        else:
            streaming = "generator" if backend.supports_return_generator else "list"
            prefer = "threads" if in_threads else "processes"
            # No memory maps: they are read-only, and every kernel would be compiled again for them.
            pool = Parallel(n_jobs, prefer=prefer, return_as=streaming, batch_size=1, max_nbytes=None)
            finished = pool(delayed(_run_batch)(work, id(stop), shared, batch) for batch in batches)
        with threads.single_threaded_blas, threads.progress_bar(n_tasks, label) as bar:
            for batch in finished:
                results += batch
                bar.update(len(batch))
    finally:
        stop.set()
        del _stop_signals[id(stop)]
    return results
