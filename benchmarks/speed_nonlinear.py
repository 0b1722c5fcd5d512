"""`nlqmm` beside R's nlqmm and qrNLMM, `nlrq` beside quantreg, and large `saem` beside the first release."""

from collections.abc import Iterator

import numpy as np

import qmixed as qm
from benchmarks.harness import Comparison, best_time, time_r
from benchmarks.speed_summaries import PEER, ROOT, release, run_in
from benchmarks.study_nonlinear import PAPER, geraci_sample

CURVE = "y ~ (A - D) / (1 + exp((B - x) / C)) + D"
START = {"A": 70, "B": 10, "C": 3, "D": 10}


def _nlrq(n_groups: int = 1000) -> Comparison:
    data = geraci_sample(1, n_groups, 10, np.random.default_rng(1))
    call = f"nlrq({CURVE}, d, tau = 0.9, start = list(A = 70, B = 10, C = 3, D = 10))"
    theirs = time_r("quantreg", call, data, repeats=2)
    ours = best_time(lambda: qm.nlrq(CURVE, data, tau=0.9, start=START))
    return Comparison(f"`nlrq`, {len(data):,} rows, four-parameter logistic", "R quantreg", ours, theirs)


def _laplace(n_groups: int = 100) -> Comparison:
    data = geraci_sample(1, n_groups, 10, np.random.default_rng(1))
    call = (
        f"nlqmm({CURVE}, fixed = A + B + C + D ~ 1, random = A + B ~ 1, group = g, covariance = 'pdSymm', "
        "data = d, start = list(b1 = 70, b2 = 10, b3 = 3, b4 = 10), "
        "control = nlqmmControl(initialize = 'nlrq'))"
    )
    theirs = time_r("nlqmm", call, data, setup="d$g <- factor(d$g)")
    options = {
        "random": "A + B ~ 1",
        "covariance": "pdSymm",
        "start": START,
        "control": PAPER | {"beta": 0.5},
    }
    ours = best_time(lambda: qm.nlqmm(CURVE, data, group="g", **options))
    work = f"`laplace`, {len(data):,} rows, two effects, from `nlrq`"
    return Comparison(work, "R nlqmm", ours, theirs, 100)


def _saem(n_iterations: int = 30) -> Comparison:
    data = qm.datasets.load("soybean")
    curve = "(fixed[1] + random[1]) / (1 + exp((fixed[2] + random[2] - x) / (fixed[3] + random[3])))"
    call = (
        f"QRNLMM(d$weight, d$Time, d$Plot, c(19, 55, 8), expression({curve}), MaxIter = {n_iterations}, "
        "M = 20, precision = 1e-10, show.convergence = FALSE, verbose = FALSE)"
    )
    theirs = time_r("qrNLMM", call, data)
    options = {
        "covariance": "pdSymm",
        "start": {"Asym": 19, "xmid": 55, "scal": 8},
        "control": {"MaxIter": n_iterations, "M": 20, "precision": 0, "se_precision": 0},
    }
    formula = "weight ~ Asym / (1 + exp((xmid - Time) / scal))"
    ours = best_time(lambda: qm.nlqmm(formula, data, group="Plot", method="saem", **options))
    work = f"`saem`, Soybean, three effects, {n_iterations} iterations of 20 draws on both sides"
    return Comparison(work, "R qrNLMM", ours, theirs, 200)


_LARGE_SAEM = """
import json, time, warnings
import pandas as pd, qmixed as qm
warnings.simplefilter("ignore")
d = pd.read_csv({table!r})
control = dict(MaxIter={n_iterations}, precision=0, se_precision=0)
for rows in (d[:6000], d):  # The first loads the kernels.
    started = time.perf_counter()
    qm.nlqmm({curve!r}, rows, group="g", random="A + B ~ 1", start={start}, method="saem", control=control)
print(json.dumps([time.perf_counter() - started]))
"""


def _large_saem(n_iterations: int = 200) -> Comparison:
    with release() as earlier:
        table = str(earlier / "table.csv")
        geraci_sample(1, 10_000, 10, np.random.default_rng(1)).to_csv(table)
        program = _LARGE_SAEM.format(table=table, n_iterations=n_iterations, curve=CURVE, start=START)
        (ours,), (theirs,) = (run_in(tree, program) for tree in (ROOT, earlier))
    return Comparison(f"`saem`, 100,000 rows, two effects, {n_iterations} iterations", PEER, ours, theirs, 5)


def comparisons() -> Iterator[Comparison]:
    yield _large_saem()
    yield _nlrq()
    yield _laplace()
    yield _saem()
