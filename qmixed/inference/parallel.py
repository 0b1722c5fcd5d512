"""Running many fits: in threads by default, or on whichever joblib backend the caller has configured."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from qmixed import threads

# Looked up by key, since an Event cannot be sent to another process.
_stop_signals: dict[int, threading.Event] = {}


def configured_backend() -> tuple[Any, int | None]:
    """Return the joblib backend and number of jobs in force, with threads as the default."""
    from joblib.parallel import get_active_backend

    return get_active_backend(prefer="threads")


def leaves_process() -> bool:
    """Tell whether the caller has configured a backend of processes or machines."""
    return not configured_backend()[0].uses_threads or hasattr(configured_backend()[0], "client")


def _run_batch(
    work: Callable[[Any, list[Any]], list[Any]], shared: Any, batch: list[Any], signal: int
) -> list[Any]:
    with threads.worker(_stop_signals.get(signal)), threads.single_threaded_blas:
        threads.checkpoint()
        return work(shared, batch)


class _Parcel:
    """Hides its content from Dask, which would otherwise search and hash it."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __call__(self) -> Any:
        return self.content


def _on_dask(client: Any, work: Any, shared: Any, batches: Iterator[list[Any]]) -> Iterator[list[Any]]:
    # The data is the result of a task. Each worker then fetches it once, and unlike scattered data, the
    # scheduler can make it again when the worker that held it is lost.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        data = client.submit(_Parcel(shared), pure=False)
    futures = [client.submit(_run_batch, work, data, batch, 0, pure=False) for batch in batches]
    try:
        for future in futures:
            yield future.result()
    finally:
        client.cancel([*futures, data])


def run_tasks(
    work: Callable[[Any, list[Any]], list[Any]],
    shared: Any,
    tasks: Iterable[Any],
    n_tasks: int,
    *,
    n_jobs: int | None = None,
    batch_size: int = 1,
    label: str = "fits",
) -> list[Any]:
    """Join ``work(shared, batch)`` over batches of the tasks, in order. A bar shows the progress of a long run."""
    from joblib import Parallel, delayed

    backend, configured_jobs = configured_backend()
    n_jobs = n_jobs or configured_jobs or threads.thread_count()
    remaining = iter(tasks)
    batches = iter(lambda: list(islice(remaining, batch_size)), [])
    stop = threading.Event()
    _stop_signals[id(stop)] = stop
    results: list[Any] = []
    try:
        if threads.in_worker() or (n_jobs == 1 and not hasattr(backend, "client")):
            finished: Any = (_run_batch(work, shared, batch, 0) for batch in batches)
        elif hasattr(backend, "client"):
            finished = _on_dask(backend.client, work, shared, batches)
        else:
            streaming = "generator" if backend.supports_return_generator else "list"
            pool = Parallel(n_jobs, prefer="threads", return_as=streaming, batch_size=1)
            finished = pool(delayed(_run_batch)(work, shared, batch, id(stop)) for batch in batches)
        with threads.single_threaded_blas, threads.progress_bar(n_tasks, label) as bar:
            for batch in finished:
                results += batch
                bar.update(len(batch))
    finally:
        stop.set()
        del _stop_signals[id(stop)]
    return results
