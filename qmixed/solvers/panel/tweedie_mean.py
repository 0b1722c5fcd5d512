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
from qmixed.records import FloatArray, Note, Sample, saveable
from qmixed.solvers.poisson import fit_poisson, row_offsets

SIGMA2, NU2, GAMMA2 = range(3)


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


class Predictors:
    """The best linear unbiased predictors of both levels of effects at given parameters.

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
        sigma2, nu2, gamma2 = dispersions
        eta = sample.X @ params + row_offsets(sample.rows)
        ratio = sample.y * np.exp(-eta)
        self.unit_noise = np.exp((power - 2) * eta)
        self.precision = 1 / (nu2 + gamma2 * self.unit_noise)
        self.information = sample.group_sums(self.precision)
        shrinkage = 1 / (1 + sigma2 * self.information)
        self.subject = (1 + sigma2 * sample.group_sums(self.precision * ratio)) * shrinkage
        self.subject_error = sigma2 * shrinkage
        subject = np.repeat(self.subject, sample.group_sizes)
        self.scores = self.precision * (ratio - subject)
        self.carried = gamma2 * self.unit_noise * self.precision
        self.observation = self.carried * subject + nu2 * self.precision * ratio
        self.own_error = nu2 * self.carried


def fit_tweedie_mean(
    sample: Sample,
    *,
    power: float,
    fixed: tuple[float | None, float | None, float | None],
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
        For sigma2, nu2 and gamma2, the value to hold it at, or None to estimate it.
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
    first_gamma2 = dispersions[GAMMA2]

    def without_observation_effects(reason: str) -> MeanFit:
        held = (fixed[SIGMA2], 0.0, None)
        fit = fit_tweedie_mean(sample, power=power, fixed=held, tolerance=tolerance, max_iter=max_iter)
        message = f"{reason}, so nu2 was set to 0. To have observation effects, give gamma2 in control."
        return replace(fit, notes=(Note(message, "BoundaryWarning"),))

    if free[NU2] and free[GAMMA2] and abs(power - 2) * np.ptp(eta) < 1e-3:
        return without_observation_effects("With power=2 or a constant mean only nu2 + gamma2 is identified")

    # Scoring on an orthonormal basis makes the steps indifferent to the units of the covariates.
    basis, triangle = np.linalg.qr(X)
    relaxation, previous, converged, iteration = 1.0, np.zeros(len(params) + 3), False, 0
    while not converged and iteration < max_iter:
        threads.checkpoint()
        iteration += 1
        predictors = Predictors(sample, params, dispersions, power)
        sensitivity = _sensitivity(sample, basis, predictors)
        step = np.linalg.solve(sensitivity, (weights * predictors.scores) @ basis)
        move, relative_move = _dispersion_step(sample, predictors, dispersions, free)
        largest = np.abs(basis @ step).max()
        converged = max(largest, np.abs(relative_move).max()) < tolerance

        # Scoring overshoots where the observed curvature is far above the expected, as with outliers.
        change = np.append(step / np.sqrt(len(X)), relative_move)
        reversed_ = change @ previous < -0.5 * (previous @ previous)
        relaxation = relaxation / 2 if reversed_ else min(1.0, relaxation * 1.2)
        previous = change
        params = params + np.linalg.solve(triangle, step) * (relaxation / max(largest, 1))
        dispersions = dispersions + move * (1 if converged else relaxation)
        if free[NU2] and free[GAMMA2] and move[GAMMA2] < 0 and predictors.carried.max() < 1e-3:
            return without_observation_effects("The observation effects took up all the noise")
        if dispersions[GAMMA2] < 1e-9 * first_gamma2 and not free[NU2]:
            raise EstimationError(
                "The effects reproduce the response exactly (gamma2 went to 0), which leaves no spread for "
                "quantiles. Give gamma2 in control, or a smaller nu2."
            )

    sensitivity = _sensitivity(sample, basis, Predictors(sample, params, dispersions, power))
    inverse = np.linalg.inv(triangle)
    cov = inverse @ np.linalg.solve(sensitivity, inverse.T)
    return MeanFit(params, cov, dispersions, power, iteration, bool(converged))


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


def _sensitivity(sample: Sample, X: FloatArray, predictors: Predictors) -> FloatArray:
    """Return ``sum X' diag(mu) Var(y)^-1 diag(mu) X``.

    It is split into the parts within and between subjects, which do not cancel when counts are large.
    """
    precision, information = predictors.precision, predictors.information
    centres = sample.group_sums(X * precision[:, None]) / information[:, None]
    centred = X - np.repeat(centres, sample.group_sizes, axis=0)
    between = sample.group_weights * information * (1 - predictors.subject_error * information)
    return (centred.T * (sample.row_weights * precision)) @ centred + (centres.T * between) @ centres


def _dispersion_step(
    sample: Sample, predictors: Predictors, dispersions: FloatArray, free: np.ndarray
) -> tuple[FloatArray, FloatArray]:
    """Return a scoring step that keeps the dispersions admissible, then the same step in relative terms."""
    move = np.zeros(3)
    if not free.any():
        return move, move
    precision, error, group_weights = predictors.precision, predictors.subject_error, sample.group_weights
    weights, row_error = sample.row_weights, np.repeat(error, sample.group_sizes)
    shrinkage = 1 / (1 + dispersions[SIGMA2] * predictors.information)
    subject_variance = shrinkage * predictors.information
    # The diagonals that nu2 and gamma2 multiply in the covariance of the ratios.
    diagonals = np.column_stack([np.ones(len(weights)), predictors.unit_noise])
    scaled = diagonals * precision[:, None]
    sums = sample.group_sums(scaled * precision[:, None])

    gradient, information = np.empty(3), np.empty((3, 3))
    gradient[0] = group_weights @ (sample.group_sums(predictors.scores) ** 2 - subject_variance)
    gradient[1:] = (weights * (predictors.scores**2 - precision * (1 - row_error * precision))) @ diagonals
    information[0, 0] = group_weights @ subject_variance**2
    information[0, 1:] = information[1:, 0] = (group_weights * shrinkage**2) @ sums
    information[1:, 1:] = (scaled.T * (weights * (1 - 2 * row_error * precision))) @ scaled
    information[1:, 1:] += (sums.T * (group_weights * error**2)) @ sums

    unit = 1 / np.sqrt(np.diag(information)[free])
    matrix = information[np.ix_(free, free)] * np.outer(unit, unit) + 1e-10 * np.eye(len(unit))
    step = np.linalg.solve(matrix, gradient[free] * unit)
    lowest = -(dispersions * [1, 1, 0.9])[free]
    if (step * unit < lowest).any():
        from scipy.optimize import nnls

        root = np.linalg.cholesky(matrix).T
        move[free] = lowest + unit * nnls(root, root @ (step - lowest / unit))[0]
    else:
        move[free] = step * unit
    relative = np.zeros(3)
    relative[free] = move[free] / (dispersions[free] + unit * np.sqrt(group_weights.sum()))
    return move, relative
