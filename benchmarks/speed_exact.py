"""`lqmm(method="exact")` beside R's lqmm and GPBoost. Our times include the formula."""

from collections.abc import Iterator

import pandas as pd

import qmixed as qm
from benchmarks.gpboost_peer import fit_gpboost
from benchmarks.harness import Comparison, best_time, time_r
from benchmarks.speed_lqmm import PEER, simulate


def _time_lqmm(data: pd.DataFrame, random: str = "~1", structure: str = "pdDiag") -> float:
    call = f"lqmm(y ~ x + z, random = {random}, group = g, covariance = '{structure}', data = d)"
    return time_r("lqmm", call, data, repeats=2 if len(data) < 10_000 else 1)


def _fit(data: pd.DataFrame, random: str = "~1", structure: str = "pdDiag") -> qm.LQMMResults:
    return qm.lqmm("y ~ x + z", data, group="g", random=random, covariance=structure, method="exact")


def comparisons() -> Iterator[Comparison]:
    for n_rows in (5_000, 20_000):
        for random, structure, effects in (
            ("~1", "pdDiag", "one effect"),
            ("~x", "pdDiag", "two effects"),
            ("~x", "pdSymm", "two correlated effects"),
        ):
            data = simulate(n_rows // 10, 10, 0.0 if random == "~1" else 0.7)
            theirs = _time_lqmm(data, random, structure)
            ours = best_time(lambda options=(data, random, structure): _fit(*options))
            yield Comparison(f"`exact`, {n_rows:,} rows, {effects}", PEER, ours, theirs, 10)

    large = []
    for size in (5, 10, 50):
        data = simulate(100_000 // size, size)
        work = f"`exact` with standard errors, 100,000 rows in groups of {size}"
        large.append((work, data, best_time(lambda data=data: _fit(data).bse, 5)))
    for work, data, ours in large:
        yield Comparison(work, f"{PEER}, fit alone", ours, _time_lqmm(data), 20)
    for work, data, ours in large:
        yield Comparison(
            work, "GPBoost, fit alone", ours, best_time(lambda d=data: fit_gpboost(d, 0.5), 1), 20
        )
