"""A whole process, from import to the first summary, beside importing statsmodels."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Comparison, best_time

PEER = "`import statsmodels.formula.api`"


def _python(*arguments: str, **environment: str) -> None:
    subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, check=True
    )


def _first_run() -> None:
    with tempfile.TemporaryDirectory() as empty:
        _python("-m", "qmixed", NUMBA_CACHE_DIR=empty)


def comparisons() -> Iterator[Comparison]:
    theirs = best_time(lambda: _python("-c", "import statsmodels.formula.api"), 5)
    cached = best_time(lambda: _python("-m", "qmixed"), 5)
    yield Comparison("Whole process to the first summary, kernels cached", PEER, cached, theirs, 1 / 2)
    yield Comparison("The same on the first run, compiling", PEER, best_time(_first_run, 1), theirs, 1 / 12)
