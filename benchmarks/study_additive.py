"""How well the additive estimators recover the true quantiles.

Run as ``python -m benchmarks.study_additive [--samples N] [--tables NAME ...]``.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import norm

import qmixed as qm
from benchmarks.additive_data import ERRORS, PAPER_MODEL, paper_sample
from benchmarks.harness import markdown_table
from tests import reference

METHODS = ("laplace", "twostep")
TAUS = (0.1, 0.5, 0.95)
N_BOOT = 30
TITLES = {
    "recorded": "Level-1 root mean squared error on the cases recorded from R's aqmm",
    "designs": "The same on fresh samples, by the size of the groups and the law of the errors",
    "coverage": f"Coverage of 95% bootstrap intervals and pointwise bands; 100 x 10, {N_BOOT} replicates",
    "tails": "How far small groups pull the level-0 curve of a tail quantile toward the median",
}


def rmse(first: object, second: object) -> float:
    return float(np.sqrt(np.mean((np.asarray(first) - np.asarray(second)) ** 2)))


def recorded(samples: int) -> str:
    data, rows, ratios = reference.read_data("additive.csv"), [], []
    variants = ({}, {"start": "naive"}, {"method": "twostep"})
    for case in reference.cases("aqmm"):
        fits = [qm.aqmm(data=data, **case["args"], **options) for options in variants]
        errors = [rmse(res.fittedvalues, data[case["truth"]]) for res in fits]
        theirs = pd.Series(case["params"])
        gap = ((fits[0].params - theirs).abs() / fits[0].bse).max()
        ratios.append(np.divide(errors, case["rmse"]))
        cells = [f"{value:.3f}" for value in (case["rmse"], *errors, fits[0].pnr)]
        rows.append([case["truth"].split("_")[1], case["args"]["tau"], *cells, f"{gap:.2f}"])
    rows.append(["Mean ratio to R", "", "", *(f"{ratio:.2f}" for ratio in np.mean(ratios, axis=0)), "", ""])
    header = ["Errors", "tau", "R aqmm", "laplace", "laplace, naive start", "twostep"]
    return markdown_table([*header, "Share below, laplace", "Slopes from R's, in standard errors"], rows)


def designs(samples: int) -> str:
    rows = []
    for (n_groups, size), errors in product(((250, 4), (100, 10), (20, 100)), ERRORS):
        found = np.empty((samples, len(METHODS), len(TAUS)))
        for seed in range(samples):
            data, truth = paper_sample(n_groups, size, errors, seed)
            model = qm.AQMM.from_formula(data=data, **PAPER_MODEL)
            for position, method in enumerate(METHODS):
                fitted = model.fit(TAUS, method=method).fittedvalues
                found[seed, position] = [rmse(fitted[tau], truth(tau)) for tau in TAUS]
        cells = [" / ".join(f"{value:.2f}" for value in values) for values in found.mean(axis=0)]
        rows.append([f"{n_groups} x {size}", errors, *cells])
    return markdown_table(["Groups x rows", "Errors", *(f"{m}, tau 0.1 / 0.5 / 0.95" for m in METHODS)], rows)


def coverage(samples: int) -> str:
    rows = []
    for errors, tau, method in product(("normal", "spread along x2"), (0.5, 0.9), METHODS):

        def bend(x: pd.Series, widening: float = 2 * norm.ppf(tau) * (errors != "normal")) -> pd.Series:
            return 15 / (1 + np.exp(-(x - 0.5) / 0.1)) + widening * np.sin(np.pi * x) ** 2

        covered = []
        for seed in range(samples):
            data = paper_sample(100, 10, errors, seed)[0]
            res = qm.aqmm(data=data, tau=tau, method=method, **PAPER_MODEL)
            res = res.with_inference("bootstrap", n_boot=N_BOOT, seed=seed)
            limits, curve = res.conf_int(), res.smooth_curves("s(x2)")
            truth = bend(curve.x) - bend(data.x2).mean()
            slopes = [
                limits.loc[name, 0] < value < limits.loc[name, 1] for name, value in (("x3", 4), ("x4", 3))
            ]
            covered.append([*slopes, truth.between(curve.conf_low, curve.conf_high).mean()])
        rows.append([errors, tau, method, *(f"{share:.2f}" for share in np.mean(covered, axis=0))])
    return markdown_table(["Errors", "tau", "Method", "x3", "x4", "Band of s(x2)"], rows)


def tails(samples: int) -> str:
    rows = []
    for size in (2, 4, 10, 30, 100):
        gaps = np.empty((samples, len(METHODS)))
        for seed in range(samples):
            rng = np.random.default_rng(seed)
            g, x = np.arange(1200) // size, rng.random(1200)
            y = np.sin(6 * x) + rng.normal(0, 1.4, 1200 // size)[g] + rng.normal(size=1200)
            model = qm.AQMM.from_formula("y ~ s(x)", {"y": y, "x": x, "g": g}, group="g")
            for position, method in enumerate(METHODS):
                curves = model.fit([0.5, 0.9], method=method).predict()
                gaps[seed, position] = (curves[0.9] - curves[0.5]).mean()
        rows.append([size, *(f"{share:.2f}" for share in gaps.mean(axis=0) / norm.ppf(0.9))])
    return markdown_table(["Rows a group", *(f"{m}: 0.9 less 0.5, over the truth" for m in METHODS)], rows)


def main() -> None:
    tables = {table.__name__: table for table in (recorded, designs, coverage, tails)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=40, help="simulated samples a row")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qm.BoundaryWarning)
    for name in arguments.tables:
        print(f"{TITLES[name]}:\n\n{tables[name](arguments.samples)}\n", flush=True)


if __name__ == "__main__":
    main()
