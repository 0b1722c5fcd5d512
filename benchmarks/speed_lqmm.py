"""`gs`, `df`, the bootstrap and prediction beside R's lqmm."""

from collections.abc import Iterator
from statistics import geometric_mean

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks.harness import Comparison, best_time, time_r

PEER = "R lqmm"


def simulate(n_groups: int, size: int, slope_sd: float = 0.0, seed: int = 1) -> pd.DataFrame:
    """y = 1 + x + z + u + v x + e, with z a property of the group."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), size)
    x, z = rng.uniform(0, 2, len(g)), rng.integers(0, 2, n_groups)[g]
    effects = rng.normal(0, 2, n_groups)[g] + rng.normal(0, slope_sd, n_groups)[g] * x
    return pd.DataFrame({"y": 1 + x + z + effects + rng.normal(size=len(g)), "x": x, "z": z, "g": g})


def _r_call(formula: str, random: str, group: str, extra: str = "") -> str:
    return f"lqmm({formula}, random = {random}, group = {group}, data = d{extra})"


def _fit(work: str, data: pd.DataFrame, random: str, method: str, target: float | None) -> Comparison:
    call = _r_call("y ~ x + z", random, "g", f", control = list(method = '{method}')")
    is_brief = len(data) <= 10_000  # A few short calls can all fall into one slow moment of the machine.
    theirs = time_r("lqmm", call, data, repeats=5 if is_brief else 1)
    ours = best_time(
        lambda: qm.lqmm("y ~ x + z", data, group="g", random=random, method=method), 20 if is_brief else 3
    )
    return Comparison(work, PEER, ours, theirs, target)


def _fits() -> Iterator[Comparison]:
    rows = []
    for n_rows in (5_000, 20_000, 100_000):
        for random, effects, slope_sd in (("~1", "one effect", 0.0), ("~x", "two effects", 0.7)):
            data = simulate(n_rows // 10, 10, slope_sd)
            rows.append(_fit(f"`gs`, {n_rows:,} rows, {effects}", data, random, "gs", 10))
            yield rows[-1]
    ours, theirs = (
        geometric_mean(times) for times in zip(*((r.seconds, r.peer_seconds) for r in rows), strict=True)
    )
    yield Comparison("`gs`, geometric mean of those six", PEER, ours, theirs, 18)
    yield _fit("`gs`, 10,000 rows in groups of 5, one effect", simulate(2000, 5), "~1", "gs", 10)
    yield _fit("`df`, 5,000 rows, one effect", simulate(500, 10), "~1", "df", 10)
    yield _fit("`df`, 5,000 rows, two effects", simulate(500, 10, 0.7), "~x", "df", 10)


def _orthodont() -> Iterator[Comparison]:
    data = qm.datasets.load("orthodont")
    data = data.assign(age_c=data.age - 11, female=1 * (data.Sex == "Female"))
    # The two take turns, since the machine's speed drifts by more than they differ.
    turns = [
        (
            best_time(lambda: qm.lqmm("distance ~ age", data, group="Subject"), 30),
            time_r("lqmm", _r_call("distance ~ age", "~1", "Subject"), data, repeats=30),
        )
        for _ in range(8)
    ]
    ours, theirs = np.min(turns, axis=0)
    yield Comparison("The 108-row Orthodont fit, formula included", PEER, ours, theirs, 1)
    formula, random = "distance ~ age_c * female", "~age_c * female"
    for structure in ("pdIdent", "pdCompSymm", "pdDiag"):
        extra = f", covariance = '{structure}', nK = 9, control = list(method = 'df', LP_max_iter = 1000)"
        theirs = time_r("lqmm", _r_call(formula, random, "Subject", extra), data)
        options = {"covariance": structure, "nK": 9, "method": "df", "control": {"LP_max_iter": 1000}}
        ours = best_time(lambda o=options: qm.lqmm(formula, data, group="Subject", random=random, **o), 1)
        yield Comparison(f"`df`, the paper's four effects at nK=9, {structure}", PEER, ours, theirs, 10)


def _summaries() -> Iterator[Comparison]:
    for n_groups, size in ((30, 5), (50, 10), (100, 10)):
        data = simulate(n_groups, size)
        theirs = time_r("lqmm", f"summary({_r_call('y ~ x + z', '~1', 'g')}, R = 200, seed = 52)", data)
        ours = best_time(lambda d=data: qm.lqmm("y ~ x + z", d, group="g").summary().as_text())
        yield Comparison(f"Fit and summary, 200 replicates, {len(data):,} rows", PEER, ours, theirs, 20)


def _prediction() -> Iterator[Comparison]:
    data = simulate(10_000, 10)
    one_round = ", control = list(LP_max_iter = 2, UP_max_iter = 1)"
    setup = f"fit <- suppressWarnings({_r_call('y ~ x + z', '~1', 'g', one_round)})"
    theirs = time_r("lqmm", "predict(fit, level = 1)", data, setup)
    # A fit for each run, since a fit keeps its random effects once it has predicted them.
    fits = []
    best_time(lambda: fits.append(qm.lqmm("y ~ x + z", data, group="g")))
    yield Comparison(
        "Level-1 prediction, 100,000 rows", PEER, best_time(lambda: fits.pop().predict(level=1)), theirs, 100
    )


def comparisons() -> Iterator[Comparison]:
    for part in (_fits, _orthodont, _summaries, _prediction):
        yield from part()
