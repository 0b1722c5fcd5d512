"""Running batches of fits on a Dask cluster. Imported only when that backend is in use."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from distributed import WorkerPlugin, get_worker


class _SharedData(WorkerPlugin):
    """Carries the data to each worker once, and also to a worker that replaces a lost one.

    Scattered data would die with its worker, and Dask drops and resends idle copies of a task's result.
    """

    def __init__(self, content: Any) -> None:
        self.content = content


def _run_with_shared_data(
    run: Callable[[Any, list[Any]], list[Any]], name: str, batch: list[Any]
) -> list[Any]:
    plugin: Any = get_worker().plugins[name]
    return run(plugin.content, batch)


def run_on_cluster(
    client: Any, run: Callable[[Any, list[Any]], list[Any]], shared: Any, batches: Iterable[list[Any]]
) -> Iterator[list[Any]]:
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
