"""Linear quantile regression for independent data by the gradient search of R's lqm."""

from __future__ import annotations

import sys
from dataclasses import dataclass

import numpy as np

from qmixed import threads
from qmixed.control import Control, check_count, check_flag, check_number
from qmixed.exceptions import InputError, check_choice
from qmixed.kernels.check_loss_search import run_trials
from qmixed.laplace import check_loss, profile_loglike
from qmixed.records import Estimate, FloatArray, OptimizerRecord, Sample, saveable
from qmixed.solvers.least_squares import weighted_least_squares

# Entries of the design that one kernel call may visit, which keeps Ctrl-C responsive.
_ENTRIES_PER_CALL = 100_000_000


@saveable
@dataclass(frozen=True)
class LQMControl(Control):
    """Options of `lqm` and `lqm_counts`, named as in R's ``lqmControl``.

    Attributes
    ----------
    method : {"gs", "gs1", "gs2", "gs3", "exact"}, optional
        "gs" is R's default, "gs1", whose tolerances are absolute. "gs2" takes them as relative, and "gs3"
        is "gs2" with `smooth`. "exact" uses none of the other options.
    loop_tol_ll : float
        The search ends at a trial that lowers the loss by less than this.
    loop_tol_theta : float
        With `check_theta`, no coefficient may move by more than this in that trial.
    check_theta : bool
    loop_step : float, optional
        The first step; by default the standard deviation of the response.
    beta, gamma : float
        What multiplies the step after a trial that fails, and after one that succeeds.
    reset_step : bool
        Return to the first step after each success.
    loop_max_iter : int
        The most trials to make.
    smooth : bool
        Round the corner of the loss (Chen 2007); needs "gs2".
    omicron : float
        Width of the rounded corner, in units of the response.
    verbose : bool
        Print the loss after each trial.
    """

    method: str | None = None
    loop_tol_ll: float = 1e-5
    loop_tol_theta: float = 1e-3
    check_theta: bool = False
    loop_step: float | None = None
    beta: float = 0.5
    gamma: float = 1.25
    reset_step: bool = False
    loop_max_iter: int = 1000
    smooth: bool = False
    omicron: float = 0.001
    verbose: bool = False

    def __post_init__(self) -> None:
        if self.method is not None:
            check_choice("method", self.method, ("gs", "gs1", "gs2", "gs3", "exact"))
        for name in ("loop_tol_ll", "loop_tol_theta", "omicron"):
            check_number(name, getattr(self, name))
        for name in ("check_theta", "reset_step", "smooth", "verbose"):
            check_flag(name, getattr(self, name))
        if self.loop_step is not None:
            check_number("loop_step", self.loop_step)
        check_number("beta", self.beta, high=1)
        check_number("gamma", self.gamma, low=1, closed=True)
        check_count("loop_max_iter", self.loop_max_iter)
        if self.smooth and self.method not in ("gs2", "gs3"):
            raise InputError("smooth=True applies only to the search 'gs2': add method='gs2' to control.")


def laplace_estimate(sample: Sample, tau: float, params: FloatArray, optimizer: OptimizerRecord) -> Estimate:
    """Complete a linear fit with the scale and the likelihood of the asymmetric Laplace distribution."""
    weights = sample.row_weights
    total = float(weights.sum())
    scale = float(weights @ check_loss(sample.y - sample.X @ params, tau)) / total
    llf = profile_loglike(scale, tau, total)
    return Estimate(tau, params, np.zeros((0, 0)), scale, llf, len(params) + 1, optimizer, None)


def gradient_search(
    X: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    tau: float,
    control: LQMControl,
    start: FloatArray | None,
) -> tuple[FloatArray, OptimizerRecord]:
    """Search from `start`, or else from least squares; return the coefficients and the search's record."""
    if start is None:
        start = weighted_least_squares(X, y, weights)
    relative = control.method in ("gs2", "gs3")
    smoothing = float(control.omicron) if control.smooth or control.method == "gs3" else 0.0
    # R's default search holds tau in single precision, which is enough to change its path.
    level = np.float64(tau) if relative else np.float32(tau)
    slopes = (float(level - 1), float(level))
    step = first_step = float(control.loop_step or np.std(y, ddof=1))
    step_rule = (float(control.beta), float(control.gamma), step if control.reset_step else 0.0)
    move_tolerance = float(control.loop_tol_theta) if control.check_theta else np.inf
    stop_rule = (float(control.loop_tol_ll), move_tolerance, relative)

    columns, response = np.multiply(X.T, weights, order="C"), y * weights
    best, trial = np.array(start, dtype=float), np.empty(len(start))
    per_call = 1 if control.verbose else max(_ENTRIES_PER_CALL // X.size, 4)
    trials, converged = 0, False
    while not converged and trials < control.loop_max_iter:
        threads.checkpoint()
        allowed = min(per_call, int(control.loop_max_iter) - trials)
        made, converged, step = run_trials(
            columns, response, slopes, smoothing, best, trial, step, step_rule, stop_rule, allowed
        )
        trials += made
        if control.verbose and not threads.in_worker():
            loss = weights @ check_loss(y - X @ best, tau)
            print(f"trial {trials}: loss {loss:.12g}, step {step:.3g}", file=sys.stderr)

    message = (
        "The loss fell by less than loop_tol_ll."
        if converged
        else f"The search used all {trials} trials; raise loop_max_iter, or use method='exact'."
    )
    return trial, OptimizerRecord("gs", converged, trials, message, {"params": start, "step": first_step})


def fit_lqm_search(
    sample: Sample, tau: float, *, control: LQMControl, start: FloatArray | None = None
) -> Estimate:
    """Lower ``sum(w * check_loss(y - X b))`` by the gradient search of Bottai, Orsini and Geraci (2015).

    The search takes the path of R's ``lqm``, and like it stops near the minimum and not at it. When it runs
    out of trials it returns the last point tried, as R does, which need not be the best.

    Parameters
    ----------
    sample : Sample
    tau : float
    control : LQMControl
    start : ndarray, shape (p,), optional
        By default the weighted least-squares coefficients.
    """
    found = gradient_search(sample.X, sample.y, sample.row_weights, tau, control, start)
    return laplace_estimate(sample, tau, *found)
