"""Time and peak memory of one fit as the groups, or the rows in each, grow 10 and 100 times."""

import time
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks.harness import markdown_table

SHAPES = [(100, 10), (1000, 10), (10_000, 10), (100, 100), (100, 1000)]
CURVE = "y ~ a + b * x + exp(c * t)"
START = {"a": 5, "b": 0.5, "c": 0.7}
MIXED_CURVE = {"group": "g", "fixed": "a + b + c ~ 1", "random": "a ~ 1", "start": START}
FITS: dict[str, Callable[[pd.DataFrame], object]] = {
    "`lqmm`, gs": lambda d: qm.lqmm("y ~ x + t", d, group="g"),
    "`lqmm`, df": lambda d: qm.lqmm("y ~ x + t", d, group="g", method="df"),
    "`lqmm`, exact": lambda d: qm.lqmm("y ~ x + t", d, group="g", method="exact"),
    "`lqm`, exact": lambda d: qm.lqm("y ~ x + t", d, method="exact"),
    "`lqm_counts`": lambda d: qm.lqm_counts("count ~ x + t", d),
    "`nlrq`": lambda d: qm.nlrq(CURVE, d, start=START),
    "`nlqmm`, laplace": lambda d: qm.nlqmm(CURVE, d, **MIXED_CURVE),
    "`nlqmm`, saem": lambda d: qm.nlqmm(CURVE, d, method="saem", **MIXED_CURVE),
    "`aqmm`, laplace": lambda d: qm.aqmm("y ~ x + s(t)", d, group="g"),
    "`aqmm`, twostep": lambda d: qm.aqmm("y ~ x + s(t)", d, group="g", method="twostep"),
    "`glqmm`": lambda d: qm.glqmm("count ~ x + t", d, group="g"),
}


def simulate(n_groups: int, size: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(n_groups), size)
    x, t = rng.uniform(0, 2, (2, len(g)))
    centre = 5 + x + np.exp(0.8 * t) + rng.normal(size=n_groups)[g]
    y, count = centre + rng.normal(size=len(g)), rng.poisson(np.exp(centre / 4))
    return pd.DataFrame({"y": y, "count": count, "x": x, "t": t, "g": g})


def _measure(fit: Callable[[pd.DataFrame], object], data: pd.DataFrame) -> str:
    started = time.perf_counter()
    fit(data)
    seconds = time.perf_counter() - started
    tracemalloc.start()  # In a run of its own, since tracing slows the fit.
    fit(data)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return f"{float(f'{seconds:.2g}'):g} s, {float(f'{peak:.2g}'):g} MiB"


def table() -> str:
    samples, rows = [simulate(*shape) for shape in SHAPES], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qm.QMixedWarning)
        for name, fit in FITS.items():
            fit(samples[0])
            rows.append([name, *(_measure(fit, data) for data in samples)])
    return markdown_table(["Groups x rows", *(f"{groups:,} x {size:,}" for groups, size in SHAPES)], rows)
