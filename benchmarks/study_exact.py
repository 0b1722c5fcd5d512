"""Bias, error and coverage of `lqmm(method="exact")`, beside `gs` and GPBoost.

Run as ``python -m benchmarks.study_exact [--samples N] [--gpboost-samples N] [--errors NAME ...]``.
The model is y = 1 + x + z + u + e, with x uniform on (0, 2), z a binary property of the group and
var(u) = 4. In the heteroscedastic designs e is multiplied by 1 + x / 2.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import qmixed as qm
from benchmarks.gpboost_peer import fit_gpboost
from benchmarks.harness import MissingPeer, markdown_table
from qmixed.records import FloatArray

DISTRIBUTIONS = {
    "normal": stats.norm(),
    "t3": stats.t(3),
    "chi-squared 2": stats.chi2(2),
    "heteroscedastic": stats.norm(),
}
SHAPES = ((100, 5), (50, 30))
QUANTILES = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Design:
    n_groups: int
    size: int
    errors: str
    tau: float

    @property
    def spread_slope(self) -> float:
        return 0.5 * (self.errors == "heteroscedastic")

    @property
    def truth(self) -> FloatArray:
        """The intercept, the slopes of x and z, and var(u)."""
        quantile = DISTRIBUTIONS[self.errors].ppf(self.tau)
        return np.array([1 + quantile, 1 + self.spread_slope * quantile, 1, 4])

    @property
    def label(self) -> list[str]:
        return [f"{self.n_groups} x {self.size}", self.errors, f"{self.tau:g}"]

    def simulate(self, index: int) -> pd.DataFrame:
        rng = np.random.default_rng(
            [self.n_groups, list(DISTRIBUTIONS).index(self.errors), round(100 * self.tau), index]
        )
        g = np.repeat(np.arange(self.n_groups), self.size)
        x, z = rng.uniform(0, 2, len(g)), rng.integers(0, 2, self.n_groups)[g]
        errors = DISTRIBUTIONS[self.errors].rvs(len(g), random_state=rng) * (1 + self.spread_slope * x)
        return pd.DataFrame(
            {"y": 1 + x + z + rng.normal(0, 2, self.n_groups)[g] + errors, "x": x, "z": z, "g": g}
        )


def run(design: Design, samples: int, gpboost_samples: int) -> tuple[dict[str, FloatArray], FloatArray]:
    """Return each method's errors, shape (samples, 4), and whether the exact fit's intervals cover."""
    found: dict[str, list[FloatArray]] = {"exact": [], "gs": [], "GPBoost": []}
    truth, covered = design.truth, []
    for index in range(samples):
        data = design.simulate(index)
        model = qm.LQMM.from_formula("y ~ x + z", data, group="g")
        for method in ("gs", "exact"):
            results = model.fit(design.tau, method=method)
            found[method].append(np.append(results.params, results.cov_re) - truth)
        if not results.converged:
            raise RuntimeError(f"Sample {index} of {design} did not converge.")
        low, high = results.conf_int().to_numpy().T
        covered.append((low <= truth[:3]) & (truth[:3] <= high))
        if index < gpboost_samples:
            found["GPBoost"].append(fit_gpboost(data, design.tau) - truth)
    return {method: np.array(errors) for method, errors in found.items()}, np.array(covered)


def _cell(values: FloatArray, digits: int = 2) -> str:
    return ", ".join(f"{round(value, digits) + 0.0:.{digits}f}" for value in values)


def _rmse(errors: FloatArray) -> FloatArray:
    return np.sqrt(np.mean(errors**2, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument(
        "--gpboost-samples", type=int, default=100, help="GPBoost fits only the first so many"
    )
    parser.add_argument("--errors", nargs="+", choices=list(DISTRIBUTIONS), default=list(DISTRIBUTIONS))
    options = parser.parse_args()
    shared = min(options.samples, options.gpboost_samples)
    designs = [
        Design(*shape, errors, tau) for shape in SHAPES for errors in options.errors for tau in QUANTILES
    ]
    try:
        fit_gpboost(designs[0].simulate(0), 0.5)
    except MissingPeer as missing:
        print(f"Leaving out GPBoost: {missing}.", file=sys.stderr)
        shared = 0

    warnings.simplefilter("ignore", qm.QMixedWarning)
    own, biases, ratios = [], [], []
    for design in designs:
        errors, covered = run(design, options.samples, shared)
        exact = errors["exact"]
        own.append([*design.label, _cell(_rmse(exact)), _cell(100 * covered.mean(axis=0), 1)])
        biases.append([*design.label, *(_cell(e.mean(axis=0)) if len(e) else "" for e in errors.values())])
        peers = errors["gs"], errors["GPBoost"]
        ratios.append(
            [*design.label, *(_cell(_rmse(e) / _rmse(exact[: len(e)])) if len(e) else "" for e in peers)]
        )

    start = ["Groups x rows", "Errors", "tau"]
    print(
        f"{options.samples} samples a design, {shared} of them also fitted by GPBoost. "
        "Cells list the intercept, x, z and var(u); coverage is of the first three.\n"
    )
    print(
        markdown_table(
            [*start, "Root mean squared error of `exact`", "Coverage of its 95% intervals, %"], own
        )
    )
    print("\nRoot mean squared error over that of `exact` on the same samples:\n")
    print(markdown_table([*start, "`gs`", "GPBoost"], ratios))
    print("\nBias:\n")
    print(markdown_table([*start, "`exact`", "`gs`", "GPBoost"], biases))


if __name__ == "__main__":
    main()
