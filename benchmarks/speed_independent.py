"""Models for independent data against quantreg and lqmm in R; every time is from the formula to the fit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks.harness import Comparison, best_time, time_r


def simulate(n_rows: int) -> tuple[pd.DataFrame, str]:
    """Return rows with nine covariates, a continuous response y and a count, and the formula's terms."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(n_rows, 9)), columns=[f"x{j}" for j in range(1, 10)])
    terms, signal = " + ".join(data.columns), data.sum(axis=1)
    data["y"] = 1 + signal + rng.standard_t(3, n_rows)
    data["count"] = rng.poisson(np.exp(1 + 0.2 * signal))
    return data, terms


def comparisons(n_rows: int = 100_000) -> Iterator[Comparison]:
    data, terms = simulate(n_rows)
    formula = f"y ~ {terms}"
    for tau in (0.5, 0.9):
        yield Comparison(
            f"lqm, exact, {n_rows:,} x 10, tau {tau}",
            'quantreg rq(method="fn")',
            best_time(partial(qm.lqm, formula, data, tau=tau, method="exact")),
            time_r("quantreg", f"rq({formula}, {tau}, d, method = 'fn')", data, repeats=3),
            target=0.5,
        )
    yield Comparison(
        f"lqm, gs, {n_rows:,} x 10",
        "R lqm",
        best_time(partial(qm.lqm, formula, data)),
        time_r("lqmm", f"lqm({formula}, d)", data, repeats=3),
    )
    few = data.head(n_rows // 50)
    yield Comparison(
        f"lqm_counts with standard errors, {len(few):,} x 10",
        "R lqm.counts",
        best_time(lambda: qm.lqm_counts(f"count ~ {terms}", few).bse),
        time_r("lqmm", f"lqm.counts(count ~ {terms}, d)", few),
    )
