"""The mean step of `glqmm`: a Tweedie mixed model fitted through orthodox best linear unbiased predictors.

With ``mu = exp(X beta + offset)``, the ratios ``y / mu`` of a subject have mean 1 and covariance
``sigma2 * 11' + diag(nu2 + gamma2 * mu ** (power - 2))``. Everything here is written for those ratios, where
the model is a random intercept with unequal variances and every inverse has a closed form.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed import threads
from qmixed.exceptions import EstimationError, InputError
from qmixed.records import BoolArray, FloatArray, IntArray, Note, Sample, saveable
from qmixed.solvers.poisson import fit_poisson, row_offsets

SIGMA2, NU2, GAMMA2 = range(3)
#: For sigma2, nu2 and gamma2, the value to hold it at, or None to estimate it.
Held = tuple[float | None, float | None, float | None]
# How a search ended.
_AT_LIMIT, _CONVERGED, _NO_NOISE_LEFT, _REPRODUCED = range(4)
# From the full sample's fit, a resample that needs more iterations is in trouble, and is fitted by itself.
_RESAMPLE_ITERATIONS = 60


@saveable
@dataclass(frozen=True)
class MeanFit:
    """The fitted mean model.

    Attributes
    ----------
    params : ndarray, shape (p,)
    cov : ndarray, shape (p, p)
        Model-based covariance of `params`.
    dispersions : ndarray, shape (3,)
        sigma2 (subjects), nu2 (observations) and gamma2 (the response given both effects).
    power : float
    iterations : int
    converged : bool
    notes : tuple of Note
    """

    params: FloatArray
    cov: FloatArray
    dispersions: FloatArray
    power: float
    iterations: int
    converged: bool
    notes: tuple[Note, ...] = ()

    def predictors(self, sample: Sample) -> Predictors:
        """Predict the effects of the subjects in `sample`."""
        return Predictors(sample, self.params, self.dispersions, self.power)


def _sums(sample: Sample, values: FloatArray) -> FloatArray:
    """Sum the last axis within each subject."""
    return np.add.reduceat(values, sample.group_offsets[:-1], axis=-1)


class Predictors:
    """The best linear unbiased predictors of both levels of effects at given parameters.

    With a leading axis of fits on `params` and `dispersions`, every attribute has one too.

    Attributes
    ----------
    subject, subject_error : ndarray, shape (m,)
        Each subject's predicted effect and its mean squared error.
    observation : ndarray, shape (n,)
    carried, own_error : ndarray, shape (n,)
        Within subject i the errors of `observation` have the covariance
        ``subject_error[i] * outer(carried, carried) + diag(own_error)``.
    precision, unit_noise, scores : ndarray, shape (n,)
        The inverse of a ratio's variance given its subject, ``mu ** (power - 2)``, and the inverse
        covariance times ``ratio - 1``.
    information : ndarray, shape (m,)
        The sum of `precision` in each subject.
    """

    def __init__(self, sample: Sample, params: FloatArray, dispersions: FloatArray, power: float) -> None:
        sigma2, nu2, gamma2 = dispersions.T[..., None]
        eta = params @ sample.X.T + row_offsets(sample.rows)
        ratio = sample.y * np.exp(-eta)
        self.unit_noise = np.exp((power - 2) * eta)
        self.precision = 1 / (nu2 + gamma2 * self.unit_noise)
        self.information = _sums(sample, self.precision)
        shrinkage = 1 / (1 + sigma2 * self.information)
        self.subject = (1 + sigma2 * _sums(sample, self.precision * ratio)) * shrinkage
        self.subject_error = sigma2 * shrinkage
        subject = np.repeat(self.subject, sample.group_sizes, axis=-1)
        self.scores = self.precision * (ratio - subject)
        self.carried = gamma2 * self.unit_noise * self.precision
        self.observation = self.carried * subject + nu2 * self.precision * ratio
        self.own_error = nu2 * self.carried


def fit_tweedie_mean(
    sample: Sample,
    *,
    power: float,
    fixed: Held,
    tolerance: float = 1e-7,
    max_iter: int = 200,
) -> MeanFit:
    """Solve the estimating equations of Ma and Jorgensen (2007) for the mean and the dispersions.

    The coefficients solve ``sum X' diag(mu) Var(y)^-1 (y - mu) = 0``. Each dispersion equals its adjusted
    Pearson estimator, or is zero where that equation has no positive root. Those equations are the scores
    of a normal pseudo-likelihood, so Fisher scoring solves them in a few steps, where substituting them
    into themselves slows without bound near zero.

    Parameters
    ----------
    sample : Sample
    power : float
        The response has the conditional variance ``gamma2 * mu ** power``, averaged over the effects.
    fixed : tuple
        See `Held`.
    tolerance : float
        For the largest change of a log mean, and the relative change of a dispersion.
    max_iter : int
    """
    X, weights, offset = sample.X, sample.row_weights, row_offsets(sample.rows)
    params = fit_poisson(X, sample.y, weights, offset)
    eta = X @ params + offset
    _check_finite_means(sample, eta)
    free = np.array([value is None for value in fixed])
    dispersions = _starting_dispersions(sample, eta, power)
    dispersions[~free] = [value for value in fixed if value is not None]

    def without_observation_effects(reason: str) -> MeanFit:
        held = (fixed[SIGMA2], 0.0, None)
        fit = fit_tweedie_mean(sample, power=power, fixed=held, tolerance=tolerance, max_iter=max_iter)
        message = f"{reason}, so nu2 was set to 0. To have observation effects, give gamma2 in control."
        return replace(fit, notes=(Note(message, "BoundaryWarning"),))

    if free[NU2] and free[GAMMA2] and abs(power - 2) * np.ptp(eta) < 1e-3:
        return without_observation_effects("With power=2 or a constant mean only nu2 + gamma2 is identified")

    (fit,), (ending,) = _score(
        sample, sample.group_weights[None], params, dispersions, power, free, tolerance, max_iter
    )
    if ending == _NO_NOISE_LEFT:
        return without_observation_effects("The observation effects took up all the noise")
    if ending == _REPRODUCED:
        raise EstimationError(
            "The effects reproduce the response exactly (gamma2 went to 0), which leaves no spread for "
            "quantiles. Give gamma2 in control, or a smaller nu2."
        )
    return fit


def refit_tweedie_mean(
    sample: Sample, weights: FloatArray, start: MeanFit, fixed: Held, tolerance: float, max_iter: int
) -> list[MeanFit]:
    """Fit once for each row of subject `weights`, shape (fits, m), from a fit to the same subjects.

    A fit that has not `converged` needs the care of `fit_tweedie_mean`.
    """
    free, limit = np.array([value is None for value in fixed]), min(max_iter, _RESAMPLE_ITERATIONS)
    return _score(sample, weights, start.params, start.dispersions, start.power, free, tolerance, limit)[0]


def _score(
    sample: Sample,
    weights: FloatArray,
    first_params: FloatArray,
    first_dispersions: FloatArray,
    power: float,
    free: BoolArray,
    tolerance: float,
    max_iter: int,
) -> tuple[list[MeanFit], IntArray]:
    """Run Fisher scoring for each row of `weights`; also return how each search ended."""
    # Scoring on an orthonormal basis makes the steps indifferent to the units of the covariates.
    basis, triangle = np.linalg.qr(sample.X)
    to_params, count, (n, p) = np.linalg.inv(triangle), len(weights), basis.shape
    params, dispersions = np.tile(first_params, (count, 1)), np.tile(first_dispersions, (count, 1))
    relaxations, previous = np.ones(count), np.zeros((count, p + 3))
    (iterations, endings), live = np.zeros((2, count), np.int64), np.arange(count)
    while len(live) and iterations[live[0]] < max_iter:
        threads.checkpoint()
        iterations[live] += 1
        predictors, own = Predictors(sample, params[live], dispersions[live], power), weights[live]
        by_row = own.repeat(sample.group_sizes, axis=1)
        gradient = (by_row * predictors.scores) @ basis
        step = np.linalg.solve(_sensitivity(sample, own, basis, predictors), gradient[..., None])[..., 0]
        move, relative_move = _dispersion_step(sample, own, predictors, dispersions[live], free)
        largest = np.abs(step @ basis.T * (by_row > 0)).max(axis=1)
        converged = np.maximum(largest, np.abs(relative_move).max(axis=1)) < tolerance

        # Scoring overshoots where the observed curvature is far above the expected, as with outliers.
        change, last = np.hstack((step / np.sqrt(n), relative_move)), previous[live]
        reversed_ = np.vecdot(change, last) < -0.5 * np.vecdot(last, last)
        relaxation = np.where(reversed_, relaxations[live] / 2, np.minimum(1.0, relaxations[live] * 1.2))
        relaxations[live], previous[live] = relaxation, change
        params[live] += step @ to_params.T * (relaxation / np.maximum(largest, 1))[:, None]
        dispersions[live] += move * np.where(converged, 1, relaxation)[:, None]
        endings[live[converged]] = _CONVERGED
        if not free[NU2]:
            endings[dispersions[:, GAMMA2] < 1e-9 * first_dispersions[GAMMA2]] = _REPRODUCED
        elif free[GAMMA2]:
            endings[live[(move[:, GAMMA2] < 0) & (predictors.carried.max(axis=1) < 1e-3)]] = _NO_NOISE_LEFT
        live = np.flatnonzero(endings == _AT_LIMIT)

    sensitivity = _sensitivity(sample, weights, basis, Predictors(sample, params, dispersions, power))
    covs = to_params @ np.linalg.inv(sensitivity) @ to_params.T
    parts = zip(params, covs, dispersions, iterations.tolist(), endings.tolist(), strict=True)
    return [MeanFit(b, cov, d, power, rounds, end == _CONVERGED) for b, cov, d, rounds, end in parts], endings


def _check_finite_means(sample: Sample, eta: FloatArray) -> None:
    """Refuse a Poisson fit that is on its way to minus infinity in a direction that only zeros determine."""
    positive = sample.y > 0
    if eta.min() > eta[positive].min() - 3:
        return
    lengths = np.linalg.norm(sample.X, axis=0)
    vanishing = eta < np.log(1e-7 * sample.y.mean())
    if vanishing.any() and np.linalg.matrix_rank(sample.X[~vanishing] / lengths) < len(lengths):
        raise InputError(
            "The response is zero in every row of some level or cell of the design, so its coefficient is "
            "minus infinity. Merge that level with another, or leave its rows out."
        )


def _starting_dispersions(sample: Sample, eta: FloatArray, power: float) -> FloatArray:
    mean = np.exp(eta)
    ratios = sample.group_sums(sample.y) / sample.group_sums(mean)
    sigma2 = max(np.average((ratios - 1) ** 2, weights=sample.group_weights), 0.01)
    squares = (sample.y - np.repeat(ratios, sample.group_sizes) * mean) ** 2 + (1e-6 * mean) ** 2
    gamma2 = np.average(squares * np.exp(-power * eta), weights=sample.row_weights) / 2
    return np.array([sigma2, sigma2 / 2, gamma2])


def _sensitivity(sample: Sample, weights: FloatArray, X: FloatArray, predictors: Predictors) -> FloatArray:
    """Return ``sum X' diag(mu) Var(y)^-1 diag(mu) X`` for each fit.

    It is split into the parts within and between subjects, which do not cancel when counts are large.
    """
    precision, information, sizes = predictors.precision[:, None], predictors.information, sample.group_sizes
    centres = _sums(sample, X.T * precision) / information[:, None]
    centred = X.T - centres.repeat(sizes, axis=-1)
    between = weights * information * (1 - predictors.subject_error * information)
    within = centred * (weights.repeat(sizes, axis=1)[:, None] * precision) @ centred.mT
    return within + centres * between[:, None] @ centres.mT


def _dispersion_step(
    sample: Sample, weights: FloatArray, predictors: Predictors, dispersions: FloatArray, free: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Return scoring steps that keep the dispersions admissible, then the same steps in relative terms."""
    move, relative = np.zeros((2, len(weights), 3))
    if not free.any():
        return move, relative
    precision, error, scores = predictors.precision, predictors.subject_error, predictors.scores
    shrinkage = 1 / (1 + dispersions[:, SIGMA2, None] * predictors.information)
    subject_variance = shrinkage * predictors.information
    gradient, information = np.empty((len(weights), 3)), np.empty((len(weights), 3, 3))
    gradient[:, 0] = np.vecdot(weights, _sums(sample, scores) ** 2 - subject_variance)
    information[:, 0, 0] = np.vecdot(weights, subject_variance**2)
    if free[1:].any():
        by_row, row_error = (values.repeat(sample.group_sizes, axis=1) for values in (weights, error))
        # The diagonals that nu2 and gamma2 multiply in the covariance of the ratios.
        diagonals = np.stack([np.ones_like(precision), predictors.unit_noise], axis=1)
        scaled = diagonals * precision[:, None]
        sums = _sums(sample, scaled * precision[:, None])
        excess = by_row * (scores**2 - precision * (1 - row_error * precision))
        gradient[:, 1:] = np.vecdot(excess[:, None], diagonals)
        information[:, 0, 1:] = information[:, 1:, 0] = np.vecdot((weights * shrinkage**2)[:, None], sums)
        information[:, 1:, 1:] = scaled * (by_row * (1 - 2 * row_error * precision))[:, None] @ scaled.mT
        information[:, 1:, 1:] += sums * (weights * error**2)[:, None] @ sums.mT

    information = information[:, free][:, :, free]
    unit = 1 / np.sqrt(information.diagonal(axis1=1, axis2=2))
    matrix = information * unit[:, None] * unit[:, :, None] + 1e-10 * np.eye(unit.shape[1])
    steps = np.linalg.solve(matrix, (gradient[:, free] * unit)[..., None])[..., 0]
    lowest = -(dispersions * [1, 1, 0.9])[:, free]
    bounded = np.maximum(steps * unit, lowest)
    for fit in np.flatnonzero((steps * unit < lowest).any(axis=1) & (unit.shape[1] > 1)):
        from scipy.optimize import nnls

        root = np.linalg.cholesky(matrix[fit]).T
        bounded[fit] = lowest[fit] + unit[fit] * nnls(root, root @ (steps[fit] - lowest[fit] / unit[fit]))[0]
    move[:, free] = bounded
    relative[:, free] = bounded / (dispersions[:, free] + unit * np.sqrt(weights.sum(axis=1))[:, None])
    return move, relative
