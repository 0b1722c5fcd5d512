"""How often the checks of a fit warn: on the other studies' well-specified designs, and where they should.

Run ``python -m benchmarks.study_checks [--samples N]``. The slow families get a fifth of the samples.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks import qmer_designs, study_exact, study_glqmm
from benchmarks.additive_data import PAPER_MODEL, paper_sample
from benchmarks.harness import markdown_table
from benchmarks.study_nonlinear import FOUR_PARAMETER, geraci_sample, growth_sample

TAUS = (0.1, 0.5, 0.9)
QMER_SHAPES = ((100, 5), (15, 10))
COUNTED = (qm.ApproximationWarning, qm.CalibrationWarning, qm.TiesWarning)
#: Fits the sample of an index at a quantile.
Fit = Callable[[int, float], object]


def linear(n_groups: int, size: int, errors: str, index: int, tau: float, outliers: float = 0.0) -> object:
    data = study_exact.Design(n_groups, size, errors, tau).simulate(index)
    rng = np.random.default_rng(index)
    data["y"] += 30 * rng.normal(size=len(data)) * (rng.random(len(data)) < outliers)
    return qm.lqmm("y ~ x + z", data, group="g", tau=tau, method="exact")


def mixture(n_groups: int, size: int, errors: str, index: int, tau: float, fault: str = "") -> object:
    data = qmer_designs.simulate(errors, n_groups, size, index)
    responses = {"": data.y, "log-normal": np.exp(0.3 * data.y), "curved": data.y + 4 * (data.x - 1) ** 2}
    return qm.qmer("y ~ x + z + (1 | g)", data.assign(y=responses[fault]), tau=tau)


def independent(index: int, tau: float) -> object:
    data = study_exact.Design(50, 5, "chi-squared 2", tau).simulate(index)
    return qm.lqm("y ~ x + z", data, group="g", tau=tau, method="exact")


def counts(index: int, tau: float) -> object:
    rng = np.random.default_rng(index)
    data = pd.DataFrame({"x": rng.normal(size=300), "y": rng.poisson(5, 300)})
    return qm.lqm_counts("y ~ x", data, tau=tau, M=5, method="exact")


def four_parameter(scenario: int, index: int, tau: float) -> object:
    data = geraci_sample(scenario, 100, 5, np.random.default_rng(index))
    effects = {"fixed": "b1 + b2 + b3 + b4 ~ 1", "random": "b1 + b2 ~ 1", "covariance": "pdSymm"}
    return qm.nlqmm(FOUR_PARAMETER, data, group="g", tau=tau, **effects)


def growth(index: int, tau: float) -> object:
    data = growth_sample(50, tau, np.random.default_rng(index), normal=True)
    return qm.nlqmm("y ~ SSlogis(t, a, b, c)", data, group="g", random="a ~ 1", tau=tau, method="saem")


def additive(errors: str, method: str, index: int, tau: float) -> object:
    return qm.aqmm(data=paper_sample(100, 10, errors, index)[0], tau=tau, method=method, **PAPER_MODEL)


def panel(index: int, tau: float) -> object:
    data = study_glqmm.population(study_glqmm.N_SUBJECTS, np.random.default_rng(index))
    return study_glqmm.fit(data, study_glqmm.TAUS[TAUS.index(tau)], observation_effects=False)


def well_specified() -> Iterator[tuple[str, Fit, bool]]:
    """Yield each design's label, its fit, and whether it is slow."""
    for n_groups, size in study_exact.SHAPES:
        for errors in ("normal", "t3", "chi-squared 2"):
            yield f"lqmm, {n_groups} x {size}, {errors}", partial(linear, n_groups, size, errors), False
    yield "lqmm, 50 x 30, heteroscedastic", partial(linear, 50, 30, "heteroscedastic"), False
    for (n_groups, size), errors in product(QMER_SHAPES, ("spread", "skew")):
        yield f"qmer, {n_groups} x {size}, {errors}", partial(mixture, n_groups, size, errors), False
    yield "lqm, 50 x 5, chi-squared 2", independent, False
    yield "lqm_counts, 300 x 1, mean 5", counts, False
    for scenario in (1, 2):
        yield f"nlqmm, laplace, scenario {scenario}", partial(four_parameter, scenario), True
    yield "nlqmm, saem, growth", growth, True
    for method in ("laplace", "twostep"):
        for errors in ("normal", "chi-squared"):
            yield f"aqmm, {method}, 100 x 10, {errors}", partial(additive, errors, method), True
    yield "glqmm, at 0.25, 0.5 and 0.85", panel, True


def misspecified() -> Iterator[tuple[str, Fit, bool]]:
    yield "lqmm, 100 x 5, heteroscedastic", partial(linear, 100, 5, "heteroscedastic"), False
    yield "lqmm, 100 x 5, 2% of outliers", partial(linear, 100, 5, "normal", outliers=0.02), False
    for (n_groups, size), fault in product(QMER_SHAPES, ("log-normal", "curved")):
        fit = partial(mixture, n_groups, size, "normal", fault=fault)
        yield f"qmer, {n_groups} x {size}, a {fault} response", fit, False


def warns(fit: Fit, index: int, tau: float) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit(index, tau)
        except qm.InputError:  # A quantile of counts that lies among the zeros.
            return False
    return any(issubclass(warning.category, COUNTED) for warning in caught)


def table(designs: Iterator[tuple[str, Fit, bool]], samples: int) -> tuple[str, list[bool]]:
    rows, outcomes = [], []
    for label, fit, slow in designs:
        count = max(samples // 5, 1) if slow else samples
        found = [[warns(fit, index, tau) for index in range(count)] for tau in TAUS]
        rows.append([label, count, *(f"{100 * np.mean(each):.1f}" for each in found)])
        outcomes += [warned for each in found for warned in each]
    return markdown_table(["Design", "Samples", *(f"tau {tau}" for tau in TAUS)], rows), outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    samples = parser.parse_args().samples
    quiet, outcomes = table(well_specified(), samples)
    print(f"Fits of well-specified designs that warn, in %; in all, {sum(outcomes)} of {len(outcomes):,}:\n")
    print(
        f"{quiet}\n\nThe same where the model does not suit the data:\n\n{table(misspecified(), samples)[0]}"
    )


if __name__ == "__main__":
    main()
