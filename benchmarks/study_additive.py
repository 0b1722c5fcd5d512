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
from benchmarks.additive_data import (
    ERRORS,
    ONE_CURVE_DESIGNS,
    ONE_CURVE_FORMULA,
    PAPER_MODEL,
    one_curve_sample,
    paper_sample,
)
from benchmarks.harness import markdown_table, run_r
from tests import reference

METHODS = ("laplace", "twostep")
TAUS = (0.1, 0.5, 0.95)
N_BOOT = 30
TITLES = {
    "recorded": "Level-1 root mean squared error on the cases recorded from R's aqmm",
    "designs": "The same on fresh samples, by the size of the groups and the errors' distribution",
    "coverage": f"Coverage of 95% intervals and pointwise bands, 100 x 10: sandwich / {N_BOOT} replicates",
    "sandwich": "The sandwich's coverage in other designs, from twice as many samples: laplace / twostep",
    "independent": "Root mean squared error without a group, beside quantreg's rqss; half as many samples",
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

        covered = np.empty((samples, 2, 3))
        for seed in range(samples):
            data = paper_sample(100, 10, errors, seed)[0]
            fit = qm.aqmm(data=data, tau=tau, method=method, **PAPER_MODEL)
            for kind, res in enumerate((fit, fit.with_inference("bootstrap", n_boot=N_BOOT, seed=seed))):
                limits, curve = res.conf_int().loc[["x3", "x4"]], res.smooth_curves("s(x2)")
                band = (bend(curve.x) - bend(data.x2).mean()).between(curve.conf_low, curve.conf_high).mean()
                covered[seed, kind] = [*((limits[0] < [4, 3]) & (limits[1] > [4, 3])), band]
        rows.append([errors, tau, method, *map(_pair, covered.mean(axis=0).T)])
    return markdown_table(["Errors", "tau", "Method", "x3", "x4", "Band of s(x2)"], rows)


def sandwich(samples: int) -> str:
    rows = []
    for design, tau in product(ONE_CURVE_DESIGNS, (0.5, 0.9)):
        covered = np.empty((2 * samples, len(METHODS), 3))
        for seed in range(len(covered)):
            data, options, truth = one_curve_sample(design, seed)
            model = qm.AQMM.from_formula(ONE_CURVE_FORMULA, data, **options)
            for position, method in enumerate(METHODS):
                res = model.fit(tau, method=method)
                limits, curve = res.conf_int().loc[["x", "z"]], res.smooth_curves(n_points=21)
                centred = truth(curve.x, tau) - truth(data.t, tau).mean()
                band = centred.between(curve.conf_low, curve.conf_high).mean()
                covered[seed, position] = [*((limits[0] < 1) & (limits[1] > 1)), band]
        rows.append([design, tau, *map(_pair, covered.mean(axis=0).T)])
    return markdown_table(["Design", "tau", "Slope within groups", "Slope between groups", "Band"], rows)


def _pair(shares: np.ndarray) -> str:
    return " / ".join(f"{share:.2f}" for share in shares)


def independent(samples: int) -> str:
    rows, drawn = [], [one_curve_sample("300 rows", seed) for seed in range(samples // 2)]
    for tau in TAUS:
        tables = [data.assign(truth=truth(data.t, tau) + data.x + data.z) for data, _, truth in drawn]
        ours = [
            np.mean(
                [rmse(qm.aqmm(ONE_CURVE_FORMULA, d, tau=tau, method=m).fittedvalues, d.truth) for d in tables]
            )
            for m in METHODS
        ]
        code = f"""rowMeans(sapply(split(d, (seq_len(nrow(d)) - 1) %/% 300), function(d) {{
            fits <- lapply(2^(-5:1), function(l) rqss(y ~ qss(t, lambda = l) + x + z, {tau}, d))
            errors <- sapply(fits, function(fit) sqrt(mean((fitted(fit) - d$truth)^2)))
            c(errors[which.min(sapply(fits, AIC))], errors)}}))"""
        by_aic, *by_lambda = run_r("quantreg", code, pd.concat(tables))
        rows.append([tau, *(f"{error:.3f}" for error in (*ours, by_aic, min(by_lambda)))])
    return markdown_table(["tau", *METHODS, "rqss, lambda by AIC", "rqss, best lambda in hindsight"], rows)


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
    tables = {table.__name__: table for table in (recorded, designs, coverage, sandwich, independent, tails)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=40, help="simulated samples a row")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qm.BoundaryWarning)
    for name in arguments.tables:
        print(f"{TITLES[name]}:\n\n{tables[name](arguments.samples)}\n", flush=True)


if __name__ == "__main__":
    main()
