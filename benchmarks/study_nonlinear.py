"""The simulations and tables of the two papers on nonlinear quantile mixed models.

Run ``python -m benchmarks.study_nonlinear [--samples N]``.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import chi2, norm

import qmixed as qm
from benchmarks.harness import markdown_table

SIZES = ((50, 5), (100, 5), (100, 10))
TAUS = (0.1, 0.5, 0.9)
#: The start that the tables of Geraci (2019) come from.
PAPER = {"initialize": "nlrq"}
FOUR_PARAMETER = "y ~ SSfpl(x, b4, b1, b2, b3)"
#: Each scenario of Geraci (2019, section 4): the curve, the random effects and their covariance.
SCENARIOS = {
    1: (FOUR_PARAMETER, "b1 + b2 ~ 1", "pdSymm"),
    2: (FOUR_PARAMETER, "b1 + b2 ~ 1", "pdSymm"),
    3: (FOUR_PARAMETER, "b2 ~ 1", "pdDiag"),
    4: ("y ~ SSbiexp(x, b1, b2, b3, b4)", "b1 + b2 + b3 + b4 ~ 1", "pdDiag"),
}
#: Geraci's Table 5, for Indomethacin: estimates and standard errors.
TABLE_5 = {
    0.1: ([2.31, 0.99, 0.30, -1.19], [0.48, 0.16, 0.13, 0.57]),
    0.5: ([2.55, 0.58, 0.44, -1.33], [0.28, 0.19, 0.17, 0.23]),
    0.9: ([3.73, 0.75, 0.69, -1.49], [0.52, 0.35, 0.34, 0.37]),
}
#: His Table 7, for Soybean.
TABLE_7 = {
    0.05: (
        [17.49, -7.99, -0.66, -1.64, 8.59, 2.22, 56.16, 3.30, 1.94, -2.50, 8.11, -0.29, 0.40],
        [1.47, 1.53, 2.06, 2.01, 1.93, 2.05, 1.13, 2.11, 2.48, 1.70, 0.32, 0.51, 0.49],
    ),
    0.95: (
        [21.43, -7.02, -1.67, 6.31, 4.36, -3.50, 53.71, -0.86, -3.14, 0.51, 8.63, -0.76, 0.44],
        [2.34, 2.30, 2.49, 1.99, 2.41, 2.01, 2.57, 2.85, 2.79, 0.97, 0.79, 0.85, 0.91],
    ),
}
SOYBEAN_FIXED = ["Asym ~ C(Year) * Variety", "xmid ~ C(Year) + Variety", "scal ~ C(Year)"]


def geraci_sample(scenario: int, n_groups: int, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw from equation 16, 17 or 18 of Geraci (2019)."""
    group = np.repeat(np.arange(n_groups), size)
    n = len(group)
    if scenario <= 2:
        x = rng.uniform(0, 20, n)
        u = rng.multivariate_normal([0, 0], [[4, -2], [-2, 5]], n_groups)[group].T
        error = rng.normal(size=n) if scenario == 1 else rng.chisquare(3, n) / np.sqrt(6)
        y = (60 + u[0]) / (1 + np.exp((10 + u[1] - x) / 3)) + 10 + error
    elif scenario == 3:
        x, error = rng.uniform(0, 5, n), rng.chisquare(3, n) / np.sqrt(60)
        y = 1 / (1 + np.exp(4 + rng.normal(0, np.sqrt(0.1), n_groups)[group] - x - 0.5 * x * error))
    else:
        x = rng.uniform(0, 8, n)
        b = rng.normal([2, 0.8, 0.4, -1.5], np.sqrt(0.1), (n_groups, 4))[group].T
        y = b[0] * np.exp(-np.exp(b[1]) * x) + b[2] * np.exp(-np.exp(b[3]) * x)
        y += (1 - x / 8) * rng.normal(0, np.sqrt(0.1), n)
    return pd.DataFrame({"g": group, "x": x, "y": y})


def growth_sample(n_groups: int, tau: float, rng: np.random.Generator, normal: bool = False) -> pd.DataFrame:
    """Draw from equation 27 of Galarza and Lachos, or with a `normal` error whose tau-quantile is zero."""
    group, t = np.repeat(np.arange(n_groups), 10), np.tile(np.linspace(100, 1600, 10).round(), n_groups)
    if normal:
        error = 1.5 * (rng.normal(size=len(t)) - norm.ppf(tau))
    else:
        error = 0.5 * (rng.exponential(size=len(t)) / tau - rng.exponential(size=len(t)) / (1 - tau))
    asymptote = rng.normal(200, np.sqrt(10), n_groups)[group]
    return pd.DataFrame({"g": group, "t": t, "y": asymptote / (1 + np.exp((700 - t) / 350)) + error})


def correlated_sample(tau: float, rng: np.random.Generator) -> pd.DataFrame:
    """Draw 40 growth curves whose large effects on asymptote and midpoint have a correlation of 0.9."""
    group, t = np.repeat(np.arange(40), 10), np.tile(np.linspace(100, 1600, 10), 40)
    u = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 40)[group].T
    error = 4 * (rng.normal(size=len(t)) - norm.ppf(tau))
    return pd.DataFrame(
        {"g": group, "t": t, "y": (200 + 30 * u[0]) / (1 + np.exp((700 + 100 * u[1] - t) / 350)) + error}
    )


def scenario_truth(scenario: int, tau: float) -> list[float]:
    """Return b1 to b4 of the group whose effects are zero, in scenario 1 or 2."""
    shift = norm.ppf(tau) if scenario == 1 else chi2.ppf(tau, 3) / np.sqrt(6)
    return [70 + shift, 10, 3, 10 + shift]


@dataclass(frozen=True)
class Design:
    """A simulation for `saem`, which is fitted with independent effects on the parameters `random`."""

    label: str
    tau: float
    draw: Callable[[np.random.Generator], pd.DataFrame]
    random: str = "b1"
    formula: str = "y ~ SSlogis(t, b1, b2, b3)"
    truth: Sequence[float] = (200, 700, 350)


DESIGNS = [
    *(Design("Growth, Laplace errors", tau, partial(growth_sample, 50, tau)) for tau in (0.5, 0.95)),
    Design("Growth, normal errors", 0.95, partial(growth_sample, 50, 0.95, normal=True)),
    *(Design("Correlated effects", tau, partial(correlated_sample, tau), "b1 + b2") for tau in (0.5, 0.9)),
    *(
        Design(
            f"Scenario {k}",
            tau,
            partial(geraci_sample, k, 50, 10),
            "b1 + b2",
            FOUR_PARAMETER,
            scenario_truth(k, tau),
        )
        for k, tau in ((1, 0.1), (2, 0.9))
    ),
]


def _cell(values: np.ndarray) -> str:
    return " / ".join(f"{value:.2f}" for value in values)


def laplace_study(n_samples: int) -> str:
    """Count the fits that converge, at all three sizes, and average the estimates at the largest."""
    rows, n_converged = [], 0
    for scenario, (formula, random, structure) in SCENARIOS.items():
        fits: dict[float, list] = {tau: [] for tau in TAUS}
        for (n_groups, size), seed in product(SIZES, range(n_samples)):
            data = geraci_sample(
                scenario, n_groups, size, np.random.default_rng([scenario, n_groups, size, seed])
            )
            model = qm.NLQMM.from_formula(
                formula, data, group="g", fixed="b1 + b2 + b3 + b4 ~ 1", random=random, covariance=structure
            )
            for tau in TAUS:
                try:
                    fit = model.fit(tau, control={"n_importance": 10})
                    adrift = any("do not determine" in note.message for note in fit._fit.notes)
                    fits[tau].append([fit.converged, adrift, fit.pnr, *fit.params])
                except qm.EstimationError:
                    fits[tau].append([False, False, *[np.nan] * 5])
        for tau in TAUS:
            found = np.array(fits[tau], float)
            n_converged += int(found[:, 0].sum())
            largest = found[-n_samples:]
            medians = [f"{value:.2f}" for value in np.nanmedian(largest[:, 3:], axis=0)]
            counts = [f"{found[:, 0].sum():.0f} of {len(found)}", f"{found[:, 1].sum():.0f}"]
            if scenario <= 2:
                medians = [
                    f"{a} ({b:.2f})" for a, b in zip(medians, scenario_truth(scenario, tau), strict=True)
                ]
            rows.append([scenario, tau, *counts, *medians, f"{np.nanmean(largest[:, 2]):.3f}"])
    header = ["Scenario", "tau", "Converged", "Warned as undetermined", "b1", "b2", "b3", "b4", "PNR"]
    total = len(rows) * len(SIZES) * n_samples
    return (
        f"{markdown_table(header, rows)}\n\nConverged: {n_converged} of {total} ({n_converged / total:.1%})."
    )


def saem_trial(position: int, seed: int) -> np.ndarray:
    """Fit a sample of a design. By coefficient: converged, error, standard error, covered, covered by opg."""
    design = DESIGNS[position]
    truth = np.array(design.truth)
    fit = qm.nlqmm(
        design.formula,
        design.draw(np.random.default_rng([position, seed])),
        group="g",
        fixed=" + ".join(f"b{k + 1}" for k in range(len(truth))) + " ~ 1",
        random=f"{design.random} ~ 1",
        tau=design.tau,
        method="saem",
        seed=seed,
        control={"verbose": False, "n_importance": 10},
    )
    limits = [each.conf_int().to_numpy() for each in (fit, fit.with_inference("opg"))]
    covered = [(limit[:, 0] < truth) & (truth < limit[:, 1]) for limit in limits]
    return np.array([np.full(len(truth), fit.converged), fit.params - truth, fit.bse, *covered])


def saem_study(n_samples: int) -> str:
    """Measure the bias of each coefficient, and how often the 95% intervals hold it."""
    rows = []
    for position, design in enumerate(DESIGNS):
        converged, misses, errors, *covered = np.stack([saem_trial(position, k) for k in range(n_samples)], 1)
        spread = np.std(misses, axis=0, ddof=1)
        figures = [
            np.mean(misses, axis=0) / spread,
            np.median(errors, axis=0) / spread,
            *np.mean(covered, axis=1),
        ]
        rows.append(
            [design.label, design.tau, f"{converged[:, 0].sum():.0f} of {n_samples}", *map(_cell, figures)]
        )
    header = [
        "Design",
        "tau",
        "Converged",
        "Bias / SD",
        "Median error / SD",
        "Coverage, default",
        "Coverage, opg",
    ]
    return markdown_table(header, rows)


def beside_published(fits: qm.QuantileProcess, published: dict) -> str:
    """Show each coefficient beside the published one and its standard error."""
    header = ["Coefficient", *(f"{name}, {tau}" for tau in published for name in ("qmixed", "Published"))]
    rows = [[f"`{name}`"] for name in fits.params.index]
    for tau, (estimates, errors) in published.items():
        for row, ours, theirs, error in zip(rows, fits[tau].params, estimates, errors, strict=True):
            row += [f"{ours:.2f}", f"{theirs:.2f} ({error:.2f})"]
    gap = max(
        np.abs((fits[tau].params - values) / errors).max() for tau, (values, errors) in published.items()
    )
    return f"{markdown_table(header, rows)}\n\nLargest difference: {gap:.2f} published standard errors."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100, help="data sets per design; a tenth for laplace")
    n_samples = parser.parse_args().samples
    warnings.simplefilter("ignore", qm.QMixedWarning)
    indometh = qm.nlqmm(
        "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)",
        qm.datasets.load("indometh"),
        group="Subject",
        random="A1 + lrc1 + A2 ~ 1",
        tau=list(TABLE_5),
        control=PAPER,
    )
    soybean = qm.nlqmm(
        "weight ~ SSlogis(Time, Asym, xmid, scal)",
        qm.datasets.load("soybean"),
        group="Plot",
        fixed=SOYBEAN_FIXED,
        random="Asym ~ 1",
        tau=list(TABLE_7),
        control=PAPER,
    )
    print(f"### Indomethacin and Geraci's Table 5\n\n{beside_published(indometh, TABLE_5)}\n")
    print(f"### Soybean and Geraci's Table 7\n\n{beside_published(soybean, TABLE_7)}\n")
    print(
        f"### Geraci's four scenarios, by laplace\n\n{laplace_study(max(n_samples // 10, 1))}\n", flush=True
    )
    print(f"### Standard errors of saem\n\n{saem_study(n_samples)}")


if __name__ == "__main__":
    main()
