"""Judging a fit from its public results and R's reference alone; docs/accuracy.md states the criteria."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks.real_data.case import TAUS, Case, Reference, term_key

STANDARD_ERRORS = 3.0
SHARE_MARGIN = 0.05
#: A difference between two curves matters from this share of the spread of the data about them.
CURVE_MARGIN = 0.25
RATIO = 3.0
#: The most rows whose fitted quantiles may be out of order, or outside the range of the response.
STRAY_ROWS = 0.2


@dataclass
class Verdict:
    """One fit at one quantile: the criteria that it fails, by name, and what qmixed said."""

    case: Case
    tau: float
    faults: dict[str, str] = field(default_factory=dict)
    of_estimates: list[str] = field(default_factory=list)
    of_errors: list[str] = field(default_factory=list)

    @property
    def outcome(self) -> str:
        if not self.faults:
            return "sound"
        # A warning about the standard errors excuses nothing else.
        excused = self.of_estimates or (self.of_errors and set(self.faults) == {"errors"})
        return "warned" if excused else "silently wrong"


def judge(case: Case, known: Reference, n_boot: int) -> list[Verdict]:
    """Fit each quantile by itself, so that each has its own warnings."""
    verdicts, curves = [Verdict(case, tau) for tau in TAUS], {}
    for verdict in verdicts:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = getattr(qm, case.function)(case.formula, known.data, tau=verdict.tau, **case.options)
            except (qm.InputError, qm.EstimationError) as refusal:
                verdict.faults["refused"] = "no fit"
                verdict.of_estimates.append(str(refusal))
                continue
            if fit.cov_type == "bootstrap":
                fit = fit.with_inference("bootstrap", n_boot=n_boot)
            fit.summary()
        for warning in caught:
            if issubclass(warning.category, qm.InferenceWarning):
                verdict.of_errors.append(str(warning.message))
            elif issubclass(warning.category, qm.QMixedWarning):
                verdict.of_estimates.append(str(warning.message))
        verdict.faults = dict(_faults(fit, known))
        curves[verdict.tau] = fit.predict()
    for verdict in verdicts:
        if verdict.tau in curves and 0.5 in curves:
            crossed = np.mean((curves[verdict.tau] - curves[0.5]) * (verdict.tau - 0.5) < -1e-6)
            if crossed > STRAY_ROWS:
                verdict.faults["order"] = f"crosses the median in {crossed:.0%} of rows"
                verdict.of_estimates += verdicts[TAUS.index(0.5)].of_estimates
    return verdicts


def _faults(fit: qm.Results, known: Reference) -> Iterator[tuple[str, str]]:
    tau, residuals, fitted = fit.tau, fit.resid.to_numpy(), fit.fittedvalues.to_numpy()
    y = residuals + fitted
    rounding = 1e-6 * y.std()
    below, up_to = np.mean(residuals < -rounding), np.mean(residuals <= rounding)
    margin = SHARE_MARGIN + STANDARD_ERRORS * np.sqrt(tau * (1 - tau) / len(y))
    if below > tau + margin or up_to < tau - margin:
        yield "share", f"{below:.0%} of rows below"
    slack = 0.02 * y.std()
    for outside, chance in ((fitted < y.min() - slack, tau), (fitted > y.max() + slack, 1 - tau)):
        # If those quantiles were right, this is the chance that no response would lie beyond them.
        if outside.mean() > STRAY_ROWS and (1 - chance) ** outside.sum() < 0.01:
            yield "range", f"{outside.mean():.0%} of fitted quantiles outside the data"

    ours = (
        fit.tidy().assign(key=lambda table: table.term.map(term_key)).set_index("key").loc[known.coef.index]
    )
    gaps = (ours.estimate - known.coef[tau]).abs() / known.se[tau]
    distance = _root_mean_square(fit.predict().to_numpy() - known.curve[tau].to_numpy())
    curve_gap = distance / max(_root_mean_square(known.curve_se[tau]), rounding)
    spread = (y - known.curve[0.5].to_numpy()).std()
    if max(gaps.max(), curve_gap) > STANDARD_ERRORS and distance > CURVE_MARGIN * spread:
        yield "estimates", f"{gaps.idxmax()} {gaps.max():.1f} and the curve {curve_gap:.1f} errors from R's"

    yield from _effect_faults(fit, known, spread)
    # Where R's resamples all land on one tied value, it has no error to compare with.
    nearest = ours.std_error.clip(known.least_se[tau], known.se[tau])
    ratios = (ours.std_error / nearest)[known.se[tau] > 1e-6 * known.coef[tau].abs().max()]
    if not ratios.between(1 / RATIO, RATIO).all():
        worst = np.abs(np.log(ratios.fillna(np.inf).clip(lower=1e-300))).idxmax()
        yield "errors", f"that of {worst} is {ratios[worst]:.2g} times R's"


def _effect_faults(fit: qm.Results, known: Reference, spread: float) -> Iterator[tuple[str, str]]:
    """Compare the standard deviations of the effects that move the response by a third of its `spread`."""
    if not len(known.effect_sd):
        return
    ours = np.sqrt(np.diag(fit.cov_re))
    Z = fit.model.exog_re if fit.model.exog_re.shape[1] == len(ours) else None
    for a, (name, theirs) in enumerate(zip(fit.cov_re.index, known.effect_sd, strict=True)):
        low, high = sorted([ours[a], theirs])
        if high > RATIO * low and (Z is None or high * _root_mean_square(Z[:, a]) > spread / 3):
            yield "effects", f"the SD of {name} is {ours[a]:.3g} for R's {theirs:.3g}"


def _root_mean_square(values: np.ndarray | pd.Series) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
