"""A whole process, from import to the first summary, beside importing statsmodels."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.harness import Comparison, best_time

PEER = "`import statsmodels.formula.api`"
_LINEAR = "'Reaction ~ Days', load('sleepstudy'), group='Subject'"
_CURVE = "'weight ~ SSlogis(Time, Asym, xmid, scal)', load('soybean')"
_SMOOTH = "'log(weight) ~ s(Time) + Variety', load('soybean'), group='Plot'"
_COUNTS = "'y ~ lbase + trt', load('epil')"
FIRST_CALLS = {
    "`lqmm`, gs": f"lqmm({_LINEAR})",
    "`lqmm`, gs, two effects": f"lqmm({_LINEAR}, random='~Days')",
    "`lqmm`, df": f"lqmm({_LINEAR}, method='df')",
    "`lqmm`, exact": f"lqmm({_LINEAR}, method='exact')",
    "`lqmm`, exact, two effects": f"lqmm({_LINEAR}, random='~Days', method='exact')",
    "`qmer`": "qmer('Reaction ~ Days + (Days | Subject)', load('sleepstudy'))",
    "`lqm`": f"lqm({_LINEAR})",
    "`lqm_counts`": f"lqm_counts({_COUNTS})",
    "`nlrq`": f"nlrq({_CURVE})",
    "`nlqmm`, laplace": f"nlqmm({_CURVE}, group='Plot')",
    "`nlqmm`, saem": f"nlqmm({_CURVE}, group='Plot', method='saem')",
    "`aqmm`": f"aqmm({_SMOOTH})",
    "`glqmm`": f"glqmm({_COUNTS}, group='subject')",
}


def _python(*arguments: str, **environment: str) -> None:
    subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, check=True
    )


def first_run(call: str) -> float:
    """Return the seconds of a process that makes the call and prints its summary, with no kernel cached."""
    program = f"import qmixed; from qmixed.datasets import load; print(qmixed.{call}.summary())"
    with tempfile.TemporaryDirectory() as empty:
        started = time.perf_counter()
        _python("-c", program, NUMBA_CACHE_DIR=empty)
        return time.perf_counter() - started


def comparisons() -> Iterator[Comparison]:
    theirs = best_time(lambda: _python("-c", "import statsmodels.formula.api"), 5)
    cached = best_time(lambda: _python("-m", "qmixed"), 5)
    yield Comparison("The first example, kernels cached", PEER, cached, theirs, 1 / 2)
    for label, call in FIRST_CALLS.items():
        yield Comparison(f"{label}, compiling", PEER, first_run(call), theirs, 1 / 8)
