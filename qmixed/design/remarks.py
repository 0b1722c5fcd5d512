"""Doubts that a formula's functions raise while they run, gathered for whoever evaluates the formula."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_GATHERED: ContextVar[dict[str, bool] | None] = ContextVar("remarks", default=None)


def remark(message: str, *, on_new_rows: bool = False) -> None:
    """Record what follows an expression's label in a warning, given at the fit and perhaps at prediction."""
    if (gathered := _GATHERED.get()) is not None:
        gathered[message] = on_new_rows


@contextmanager
def gathering() -> Iterator[dict[str, bool]]:
    """Gather each remark once, with whether it applies to new rows; an expression runs several times."""
    gathered: dict[str, bool] = {}
    token = _GATHERED.set(gathered)
    try:
        yield gathered
    finally:
        _GATHERED.reset(token)


class Learner:
    """A patsy stateful transform that sees all its rows in one chunk."""

    def memorize_finish(self) -> None:
        pass
