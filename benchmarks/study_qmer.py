"""Bias, error and coverage of `qmer`, beside `lqmm(method="exact")` and R's qrcm.

Run as ``python -m benchmarks.study_qmer [part ...] [--samples N]``; `qmer_designs` has the designs.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import qmixed as qm
from benchmarks import qmer_designs as designs
from benchmarks.gpboost_peer import fit_gpboost
from benchmarks.harness import MissingPeer, markdown_table
from benchmarks.qmer_designs import ERRORS, TAUS
from benchmarks.qrcm_peer import fit_iqrl
from qmixed.records import FloatArray
from qmixed.threads import thread_count

FORMULA = "y ~ x + z + (1 | g)"
SHAPES = ((100, 5), (100, 3), (30, 4))
PEER_SAMPLES = 30


def _quietly(work: Callable[[int], FloatArray], indices: range) -> list[FloatArray]:
    warnings.simplefilter("ignore", qm.QMixedWarning)
    return [work(index) for index in indices]


def repeat(work: Callable[[int], FloatArray], samples: int) -> FloatArray:
    """Stack ``work(index)`` over the samples, on all cores."""
    jobs = min(thread_count(), samples)
    parts = Parallel(jobs)(delayed(_quietly)(work, range(first, samples, jobs)) for first in range(jobs))
    return np.array([parts[index % jobs][index // jobs] for index in range(samples)])


def errors_and_cover(fits: qm.QuantileProcess, truth: FloatArray) -> FloatArray:
    """Return the error of each coefficient, and whether its interval covers; shape (2, quantiles, terms)."""
    table = fits.tidy()
    estimate, low, high = (
        table[name].to_numpy().reshape(truth.shape) for name in ("estimate", "conf_low", "conf_high")
    )
    return np.array([estimate - truth, (low <= truth) & (truth <= high)])


def _span(values: Iterable[float], digits: int = 0) -> str:
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def _rmse(errors: FloatArray) -> FloatArray:
    return np.sqrt(np.nanmean(errors**2, axis=0))


def _one_sample(errors: str, shape: tuple[int, int], index: int) -> FloatArray:
    data, truth = designs.simulate(errors, *shape, index), designs.truth(errors)
    fits = qm.qmer(FORMULA, data, tau=TAUS)
    exact = qm.lqmm("y ~ x + z", data, group="g", tau=TAUS, method="exact")
    rejected = np.full((1, *truth.shape), fits.test_equal_slopes().pvalue < 0.05)
    return np.vstack([errors_and_cover(fits, truth), errors_and_cover(exact, truth), rejected])


def small_groups(samples: int) -> str:
    rows, comparison = [], []
    for shape in SHAPES:
        ratios, intercepts = [], []
        for errors in ERRORS:
            own, covers, exact, exact_covers, rejected = repeat(
                partial(_one_sample, errors, shape), samples
            ).swapaxes(0, 1)
            rows.append(
                [f"{shape[0]} x {shape[1]}", errors]
                + [f"{np.abs(e.mean(axis=0) / e.std(axis=0)).max():.2f}" for e in (own, exact)]
                + [_span(100 * c.mean(axis=0).ravel()) for c in (covers, exact_covers)]
                + [f"{100 * rejected.mean():.1f}"]
            )
            try:
                peer = [
                    fit_iqrl(designs.simulate(errors, *shape, index))
                    for index in range(min(samples, PEER_SAMPLES))
                ]
            except MissingPeer as missing:
                print(f"Leaving out iqrL: {missing}.", file=sys.stderr)
                continue
            theirs = np.array(peer) - designs.truth(errors)
            ratios.append(_rmse(own[: len(peer)]) / _rmse(theirs))
            # The difference on shared samples is far less noisy than the peer's own mean.
            bias = own.mean(axis=0)
            intercepts.append(np.array([bias, bias + np.nanmean(theirs - own[: len(peer)], axis=0)])[..., 0])
        if ratios:
            comparison.append(
                [
                    f"{shape[0]} x {shape[1]}",
                    f"{np.mean(ratios):.2f}",
                    *(f"{b:.2f}" for b in np.abs(intercepts).mean(axis=(0, 2))),
                ]
            )
    header = [
        "Groups x rows",
        "Errors",
        "Largest bias, in standard errors",
        "The same, `exact`",
        "Coverage, %",
        "The same, `exact`",
        "Equal slopes rejected, %",
    ]
    return "\n\n".join(
        [
            f"{samples} samples a design, three coefficients at 0.1, 0.5 and 0.9. The slopes are equal only "
            "with normal errors.",
            markdown_table(header, rows),
            f"Beside `iqrL`, on the first {min(samples, PEER_SAMPLES)} samples, averaged over designs, "
            "coefficients and quantiles:",
            markdown_table(
                [
                    "Groups x rows",
                    "Root mean squared error over `iqrL`'s",
                    "Bias of the intercept",
                    "The same, `iqrL`",
                ],
                comparison,
            ),
        ]
    )


def _large_sample(errors: str, index: int) -> FloatArray:
    return qm.qmer(
        FORMULA, designs.simulate(errors, 3000, 3, index), tau=TAUS
    ).params.to_numpy().T - designs.truth(errors)


def many_groups(samples: int) -> str:
    count = max(samples // 10, 2)
    biases = [np.abs(repeat(partial(_large_sample, errors), count).mean(axis=0)).max() for errors in ERRORS]
    table = markdown_table(["Errors", *ERRORS], [["Largest bias", *(f"{bias:.3f}" for bias in biases)]])
    return f"At 3,000 groups of 3, from {count} samples:\n\n{table}"


def _cohort_sample(errors: str, index: int) -> FloatArray:
    fits, truth = (
        qm.qmer(FORMULA, designs.simulate(errors, 10_000, 3, index), tau=TAUS),
        designs.truth(errors),
    )
    rejected = np.full((1, *truth.shape), fits.test_equal_slopes().pvalue < 0.05)
    return np.vstack([errors_and_cover(fits, truth), rejected])


def cohorts(samples: int) -> str:
    count, rows = max(samples // 2, 2), []
    for errors in ("normal", "spread", "skew"):
        found = repeat(partial(_cohort_sample, errors), count)
        largest = np.abs(found[:, 0].mean(axis=0)).max()
        rows.append(
            [errors, f"{largest:.3f}", *_bias_and_cover(found[:, :2]), f"{100 * found[:, 2].mean():.1f}"]
        )
    header = ["Errors", "Largest bias", "In standard errors", "Coverage, %", "Equal slopes rejected, %"]
    return f"At 10,000 groups of 3, from {count} samples:\n\n{markdown_table(header, rows)}"


def _adjusted_sample(shape: tuple[int, int], n_noise: int, index: int) -> FloatArray:
    data, rng = designs.simulate("spread", *shape, index), designs.generator("noise", index)
    noise = {f"w{k}": rng.normal(size=len(data)) for k in range(n_noise)}
    fits = qm.qmer(" + ".join([FORMULA, *noise]), data.assign(**noise), tau=TAUS)
    return errors_and_cover(fits, np.pad(designs.truth("spread"), [(0, 0), (0, n_noise)]))


def covariates(samples: int) -> str:
    count, rows = max(samples // 4, 2), []
    for shape, n_noise in (((100, 3), 6), ((100, 5), 6), ((100, 5), 12), ((200, 4), 18)):
        covers = repeat(partial(_adjusted_sample, shape, n_noise), count)[:, 1]
        rows.append(
            [f"{shape[0]} x {shape[1]}", 2 + n_noise, *(f"{c:.0f}" for c in 100 * covers.mean(axis=(0, 2)))]
        )
    table = markdown_table(["Groups x rows", "Covariates", *(f"Coverage at {tau}, %" for tau in TAUS)], rows)
    lead = "With more covariates and the `spread` errors, averaged over coefficients"
    return f"{lead}; {count} samples:\n\n{table}"


def _departing_sample(name: str, index: int) -> FloatArray:
    data, noise = designs.departure(name, 1500, index), " + ".join(f"w{k}" for k in range(18))
    fits = [
        qm.qmer(FORMULA, data, tau=0.9),
        qm.qmer("y ~ x + z + (1 + x | g)", designs.departure(name, 1500, index, slope_sd=0.7), tau=0.9),
        qm.qmer(f"y ~ x + z + {noise} + (1 | g)", designs.departure(name, 1500, index, n_noise=18), tau=0.9),
        qm.lqmm("y ~ x + z", data, group="g", tau=0.9, method="exact"),
    ]
    return np.array([[fit.params["x"], fit.cov_re.iloc[0, 0]] for fit in fits])


def departures(samples: int) -> str:
    count, rows = max(samples // 40, 2), []
    for name in designs.DEPARTURES:
        means = repeat(partial(_departing_sample, name), count).mean(axis=0) - [
            designs.departure_slope(name, 0.9),
            0,
        ]
        rows.append([name, *(f"{bias:z.2f}; {variance:,.1f}" for bias, variance in means)])
    table = markdown_table(
        ["Departure", "`qmer`", "With a random slope", "With 20 covariates", "`exact`"], rows
    )
    return (
        f"The bias of the slope of x at 0.9, and the estimate of a variance of 4; {count} samples of 1,500 "
        f"groups of 4:\n\n{table}"
    )


def _censored_sample(errors: str, side: int, index: int) -> FloatArray:
    # Only the quantiles on the side away from the limit are identified.
    kept = slice(1, None) if side < 0 else slice(2)
    data = designs.censor(designs.simulate(errors, 100, 5, index), index, side)
    return errors_and_cover(qm.qmer(FORMULA, data, tau=TAUS[kept], censored="c"), designs.truth(errors)[kept])


def _bias_and_cover(found: FloatArray) -> list[str]:
    errors, covers = found.swapaxes(0, 1)
    return [
        f"{np.abs(errors.mean(axis=0) / errors.std(axis=0)).max():.2f}",
        _span(100 * covers.mean(axis=0).ravel()),
    ]


def censoring(samples: int) -> str:
    cases = [("normal", -1), ("spread", -1), ("skew", -1), ("spread", 1)]
    rows = [
        [
            errors,
            "left" if side < 0 else "right",
            *_bias_and_cover(repeat(partial(_censored_sample, errors, side), samples)),
        ]
        for errors, side in cases
    ]
    table = markdown_table(["Errors", "Censored", "Largest bias, in standard errors", "Coverage, %"], rows)
    return (
        f"With 30% censored, 100 groups of 5, at the median and the quantile away from the limit; {samples} "
        f"samples:\n\n{table}"
    )


def _two_factor_fit(data: pd.DataFrame, errors: str) -> tuple[qm.QMERProcess, FloatArray]:
    return qm.qmer("y ~ x + z + w + (1 | g) + (1 | h)", data, tau=TAUS), np.column_stack(
        [designs.truth(errors), np.ones(3)]
    )


def _two_factor_sample(errors: str, n_outer: int, crossed: bool, index: int) -> FloatArray:
    return errors_and_cover(
        *_two_factor_fit(designs.two_factors(errors, 150, n_outer, crossed, index), errors)
    )


def _large_two_factor_sample(errors: str, crossed: bool, index: int) -> FloatArray:
    fits, truth = _two_factor_fit(designs.two_factors(errors, 3000, 600, crossed, index), errors)
    return np.append(fits.params.to_numpy().T - truth, np.diag(fits.cov_re))


def factors(samples: int) -> str:
    kinds, count, small, large = {"nested": False, "crossed": True}, max(samples // 20, 2), [], []
    for kind, n_outer, errors in product(kinds, (30, 10), ("spread", "skew")):
        small.append(
            [
                kind,
                n_outer,
                errors,
                *_bias_and_cover(repeat(partial(_two_factor_sample, errors, n_outer, kinds[kind]), samples)),
            ]
        )
    for kind, errors in product(kinds, ("spread", "skew", "shape")):
        *biases, inner, outer = repeat(partial(_large_two_factor_sample, errors, kinds[kind]), count).mean(
            axis=0
        )
        large.append([kind, errors, f"{np.abs(biases).max():.3f}", f"{inner:.2f}", f"{outer:.2f}"])
    return "\n\n".join(
        [
            f"150 groups of 3 and a second factor, with a covariate at each of the three levels; {samples} "
            "samples:",
            markdown_table(
                ["Second factor", "Its levels", "Errors", "Largest bias, in standard errors", "Coverage, %"],
                small,
            ),
            f"3,000 groups of 3 and a second factor of 600 levels; {count} samples:",
            markdown_table(
                ["Second factor", "Errors", "Largest bias", "Variance of 4", "Variance of 1"], large
            ),
        ]
    )


def _uneven_sample(n_outer: int, crossed: bool, index: int) -> FloatArray:
    fits = qm.qmer("y ~ x + w + (1 | g) + (1 | h)", designs.uneven_levels(n_outer, crossed, index), tau=TAUS)
    return np.append(fits.pvalues.loc["w"], fits.test_equal_slopes("w").pvalue) < 0.05


def uneven_levels(samples: int) -> str:
    rows = []
    for kind, n_outer in product(("nested", "crossed"), (30, 10)):
        rejected = repeat(partial(_uneven_sample, n_outer, kind == "crossed"), samples).mean(axis=0)
        rows.append([kind, n_outer, *(f"{100 * share:.1f}" for share in rejected)])
    header = ["Second factor", "Its levels", *(f"Effect at {tau}" for tau in TAUS), "Unequal effects"]
    return (
        "Each level of the second factor has 60 rows and its own spread, whose logarithm has an SD of 0.3. "
        f"Per cent of {samples} samples in which a 5% test finds an effect of a covariate of those levels "
        f"that has none:\n\n{markdown_table(header, rows)}"
    )


def _beside_gpboost(crossed: bool, index: int) -> FloatArray:
    data = designs.two_factors("spread", 300, 30, crossed, index)
    data = data.assign(y=data.y - data.w)
    fit = qm.qmer("y ~ x + z + (1 | g) + (1 | h)", data, tau=0.9)
    found = [np.append(fit.params, np.diag(fit.cov_re)), fit_gpboost(data, 0.9, ["g", "h"])]
    return np.array(found) - [*designs.truth("spread")[2], 4, 1]


def gpboost(samples: int) -> str:
    count, rows = max(samples // 20, 2), []
    for kind in ("nested", "crossed"):
        try:
            errors = repeat(partial(_beside_gpboost, kind == "crossed"), count)
        except MissingPeer as missing:
            return f"GPBoost is left out: {missing}."
        for name, found in zip(("`qmer`", "GPBoost"), errors.swapaxes(0, 1), strict=True):
            cells = zip(found.mean(axis=0), _rmse(found), strict=True)
            rows.append([kind, name, *(f"{bias:z.2f} ({error:.2f})" for bias, error in cells)])
    header = ["Second factor", "Method", "Intercept", "x", "z", "Variance of 4", "Variance of 1"]
    lead = "Bias (root mean squared error) at 0.9, with 300 groups of 3, a second factor of 30 levels"
    return f"{lead} and the `spread` errors; {count} samples:\n\n{markdown_table(header, rows)}"


PARTS = {
    part.__name__: part
    for part in (
        small_groups,
        many_groups,
        cohorts,
        covariates,
        departures,
        censoring,
        factors,
        uneven_levels,
        gpboost,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--samples", type=int, default=400)
    options = parser.parse_args()
    for name in options.parts or PARTS:
        print(PARTS[name](options.samples), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
