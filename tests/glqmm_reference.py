"""Lu and Fan's equations for a balanced panel of counts, solved with dense matrices and plain iteration.

It shares no code with qmixed, and gives the numbers in test_glqmm.py: ``python -m tests.glqmm_reference``.
Arrays have a subject on the first axis and a visit on the second.
"""

import numpy as np
from scipy.linalg import toeplitz
from scipy.stats import norm

from tests.reference import read_data

TOLERANCE = 1e-7


def epilepsy():
    """Return y, and X with the columns Intercept, Base, Trt, Age, Visit and Base:Trt."""
    d = read_data("epil.csv").sort_values(["subject", "period"])
    X = np.column_stack([np.ones(len(d)), d.Base, d.Trt, d.Age, d.Visit, d.Base * d.Trt])
    return d.y.to_numpy(float).reshape(-1, 4), X.reshape(-1, 4, 6)


def total(left, right):
    return np.einsum("mja,mjb->ab", left, right)


def mean_step(y, X, observation_effects):
    """Return the coefficients, (sigma2, nu2), and each row's predicted effect with its error covariance."""
    size = y.shape[1]
    beta, sigma2, nu2 = np.r_[np.log(y.mean()), np.zeros(X.shape[2] - 1)], 0.5, 0.5 * observation_effects
    # A subject's effects are its own, and then that of each visit less its own.
    to_rows = np.c_[np.ones(size), np.eye(size)]
    for _ in range(10_000):
        mu, prior = np.exp(X @ beta), np.diag([sigma2, *[nu2] * size])
        loadings = mu[:, :, None] * to_rows
        precision = np.linalg.inv(loadings @ prior @ loadings.mT + mu[:, :, None] * np.eye(size))
        gain, residuals, slopes = prior @ loadings.mT @ precision, (y - mu)[:, :, None], X * mu[:, :, None]
        effects, errors = (gain @ residuals)[:, :, 0], prior - gain @ loadings @ prior
        step = np.linalg.solve(total(slopes, precision @ slopes), total(slopes, precision @ residuals))[:, 0]
        moments = (effects**2 + np.einsum("maa->ma", errors)).mean(axis=0)
        if max(np.abs(step).max(), abs(moments[0] - sigma2), abs(moments[1:].mean() - nu2)) < TOLERANCE:
            return beta, (sigma2, nu2), 1 + effects @ to_rows.T, to_rows @ errors @ to_rows.T
        beta, sigma2, nu2 = beta + step / 2, moments[0], moments[1:].mean()
    raise RuntimeError("The mean step did not converge.")


def quantile_step(y, X, tau, beta, effects, errors):
    """Return the coefficients and their conditional covariance, under a stationary working correlation."""
    logs, size = np.log(np.maximum(y, 0.1) / effects), y.shape[1]
    omega = np.linalg.inv(total(X, X))
    for _ in range(2000):
        residuals, bandwidths = logs - X @ beta, np.sqrt(np.einsum("mja,ab,mjb->mj", X, omega, X))
        scores, slopes = tau - norm.sf(residuals / bandwidths), norm.pdf(residuals, scale=bandwidths)
        products = np.array([(scores[:, lag:] * scores[:, : size - lag]).mean() for lag in range(size)])
        instruments = np.linalg.inv(toeplitz(products / products[0])) @ X
        bread = np.linalg.inv(total(instruments, X * slopes[:, :, None]))
        sums, through_effects = (
            np.einsum("mja,mj->ma", instruments, scores),
            instruments * (slopes / effects)[:, :, None],
        )
        meat = sums.T @ sums + total(through_effects, errors @ through_effects)
        step, move = bread @ sums.sum(axis=0), bread @ meat @ bread.T - omega
        if max(np.abs(step).max(), np.abs(move).max()) < TOLERANCE:
            return beta, omega
        beta, omega = beta + step / 4, omega + move / 4
    raise RuntimeError("The quantile step did not converge.")


def fit(y, X, tau, observation_effects):
    mean_params, dispersions, effects, errors = mean_step(y, X, observation_effects)
    params, cov = quantile_step(y, X, tau, mean_params, effects, errors)
    return {
        "params": params,
        "bse": np.sqrt(np.diag(cov)),
        "mean_params": mean_params,
        "dispersions": dispersions,
    }


if __name__ == "__main__":
    y, X = epilepsy()
    for options in [(0.25, True), (0.5, True), (0.85, True), (0.5, False)]:
        print(
            options,
            *(f"{name} {np.round(value, 3)}" for name, value in fit(y, X, *options).items()),
            sep="\n  ",
        )
    drawn = np.random.default_rng(0).integers(len(y), size=(400, len(y)))
    print("bootstrap", np.std([fit(y[rows], X[rows], 0.5, True)["params"] for rows in drawn], axis=0, ddof=1))
