"""Running batches of fits on a Dask cluster. Imported only when that backend is in use."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar, cast

from distributed import Client, WorkerPlugin, get_worker

Shared = TypeVar("Shared")
Batch = TypeVar("Batch")
Outcome = TypeVar("Outcome")


class _SharedData(WorkerPlugin):
    """Carries the data to each worker once, and also to a worker that replaces a lost one.

    Scattered data would die with its worker, and Dask drops and resends idle copies of a task's result.
    """

    def __init__(self, content: object) -> None:
        self.content = content


def _run_with_shared_data(run: Callable[[object, Batch], Outcome], name: str, batch: Batch) -> Outcome:
    return run(cast(_SharedData, get_worker().plugins[name]).content, batch)


def run_on_cluster(
    client: Client, run: Callable[[Shared, Batch], Outcome], shared: Shared, batches: Iterable[Batch]
) -> Iterator[Outcome]:
    """Yield ``run(shared, batch)`` for each batch, in order."""
    name, futures = f"qmixed-{uuid.uuid4().hex}", []
    client.register_plugin(_SharedData(shared), name=name)
    try:
        futures += [client.submit(_run_with_shared_data, run, name, batch, pure=False) for batch in batches]
        for future in futures:
            yield future.result()
    finally:
        client.cancel(futures)
        client.unregister_worker_plugin(name)
