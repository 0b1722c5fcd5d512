"""`qmer` beside R's qrcm, lqmm and lme4, and GPBoost. Our times include the formula and the errors."""

from collections.abc import Iterator
from time import perf_counter

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks import qrcm_peer
from benchmarks.gpboost_peer import fit_gpboost
from benchmarks.harness import Comparison, best_time, time_r
from benchmarks.qmer_designs import TAUS, generator, simulate

ONE_FACTOR = "y ~ x + z + (1 | g)"
CROSSED = f"{ONE_FACTOR} + (1 | h)"


def _seconds(formula: str, data: pd.DataFrame, repeats: int) -> float:
    return best_time(lambda: qm.qmer(formula, data, tau=TAUS).bse, repeats)


def crossed(n_rows: int, n_first: int, n_second: int) -> pd.DataFrame:
    """Give each row a level of g and of h at random."""
    rng = generator("crossed", n_rows)
    g, h, x = (
        rng.integers(n_first, size=n_rows),
        rng.integers(n_second, size=n_rows),
        rng.uniform(0, 2, n_rows),
    )
    effects = rng.normal(0, 2, n_first)[g] + rng.normal(size=n_second)[h]
    y = 1 + x + g % 2 + effects + (1 + x / 2) * rng.normal(size=n_rows)
    return pd.DataFrame({"y": y, "x": x, "z": g % 2, "g": g, "h": h})


def comparisons() -> Iterator[Comparison]:
    for n_rows, n_samples in ((500, 5), (3000, 2)):
        # Both searches take more steps on some samples than on others.
        samples = [simulate("spread", n_rows // 5, 5, index) for index in range(n_samples)]
        ours = np.mean([_seconds(ONE_FACTOR, data, 3) for data in samples])
        theirs = np.mean([time_r("qrcm", qrcm_peer.CALL, data) for data in samples])
        yield Comparison(f"{n_rows:,} rows, mean of {n_samples} samples", "qrcm `iqrL`", ours, theirs, 20)

    data = simulate("spread", 20_000, 5)
    theirs = time_r("lqmm", f"lqmm(y ~ x + z, random = ~1, group = g, tau = c{TAUS}, data = d)", data)
    yield Comparison("100,000 rows", "R lqmm, three quantiles", _seconds(ONE_FACTOR, data, 3), theirs, 20)

    data, work = crossed(70_000, 3000, 1000), "70,000 rows crossing 3,000 by 1,000 levels"
    ours = _seconds(CROSSED, data, 2)
    yield Comparison(work, "`lmer`, the mean", ours, time_r("lme4", f"lmer({CROSSED}, d)", data), 2)

    data = crossed(7000, 300, 100)
    started = perf_counter()
    fit_gpboost(data, 0.9, ["g", "h"])
    theirs = perf_counter() - started
    yield Comparison(
        "7,000 rows crossing 300 by 100", "GPBoost, one quantile", _seconds(CROSSED, data, 2), theirs
    )
