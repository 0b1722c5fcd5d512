"""The asymmetric Laplace distribution, for SciPy."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from qmixed.control import check_number
from qmixed.exceptions import InputError
from qmixed.laplace import check_loss, error_mean, error_variance
from qmixed.records import BoolArray, FloatArray


class AsymmetricLaplace(stats.rv_continuous):
    """The distribution with density ``tau (1 - tau) / sigma * exp(-rho_tau((x - mu) / sigma))``.

    `mu` is its `tau`-quantile, and ``rho_tau(r) = r (tau - (r < 0))`` is the check loss. Every method takes
    ``mu, sigma, tau``, and a call freezes them: ``asymmetric_laplace(mu=0, sigma=1, tau=0.9).ppf(0.5)``.
    """

    def _argcheck(self, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> BoolArray:
        return np.isfinite(mu) & (sigma > 0) & (tau > 0) & (tau < 1)

    def _logpdf(self, x: FloatArray, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> FloatArray:
        return np.log(tau * (1 - tau) / sigma) - check_loss((x - mu) / sigma, tau)

    def _pdf(self, x: FloatArray, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> FloatArray:
        return np.exp(self._logpdf(x, mu, sigma, tau))

    def _logcdf(self, x: FloatArray, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> FloatArray:
        loss = check_loss((x - mu) / sigma, tau)
        return np.where(x < mu, np.log(tau) - loss, np.log1p(-(1 - tau) * np.exp(-loss)))

    def _logsf(self, x: FloatArray, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> FloatArray:
        return self._logcdf(-x, -mu, sigma, 1 - tau)

    def _cdf(self, x: FloatArray, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> FloatArray:
        return np.exp(self._logcdf(x, mu, sigma, tau))

    def _sf(self, x: FloatArray, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> FloatArray:
        return np.exp(self._logsf(x, mu, sigma, tau))

    def _ppf(self, p: FloatArray, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> FloatArray:
        return mu + sigma * np.where(p < tau, np.log(p / tau) / (1 - tau), -np.log((1 - p) / (1 - tau)) / tau)

    def _isf(self, p: FloatArray, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> FloatArray:
        return -self._ppf(p, -mu, sigma, 1 - tau)

    def _stats(self, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> tuple[FloatArray, ...]:
        # The standard one is the difference of exponentials with means 1 / tau and 1 / (1 - tau).
        above, below, variance = 1 / tau, 1 / (1 - tau), error_variance(np.ones_like(tau), tau)
        skewness = 2 * (above**3 - below**3) / variance**1.5
        return (
            mu + error_mean(sigma, tau),
            sigma**2 * variance,
            skewness,
            6 * (above**4 + below**4) / variance**2,
        )

    def _entropy(self, mu: FloatArray, sigma: FloatArray, tau: FloatArray) -> FloatArray:
        return 1 - np.log(tau * (1 - tau) / sigma)

    def fit(
        self, data: ArrayLike, *, mu: float | None = None, tau: float | None = None
    ) -> tuple[float, float, float]:
        """Return the maximum likelihood ``(mu, sigma, tau)``; a `mu` or `tau` that is given stays fixed.

        The maximum lies at a data value, and every one is tried. The smallest and largest are left out when
        `tau` is free: there the distribution degenerates into an exponential.
        """
        values = _sorted_sample(data)
        if mu is not None:
            check_number("mu", mu, -np.inf)
        places = np.unique(values) if mu is None else np.array([mu])
        middle = values[len(values) // 2]
        sums = np.concatenate([[0], np.cumsum(values - middle)])
        rank = np.searchsorted(values, places)
        below = (rank * (places - middle) - sums[rank]) / len(values)
        above = (sums[-1] - sums[rank] - (len(values) - rank) * (places - middle)) / len(values)
        if tau is not None:
            check_number("tau", tau, 0, 1)
            best = np.argmin(tau * above + (1 - tau) * below)
        else:
            inner = np.flatnonzero((places > values[0]) & (places < values[-1]))
            if not len(inner):
                raise InputError(
                    "Estimating tau needs data on both sides of mu; give tau, or more distinct values."
                )
            best = inner[np.argmin(np.sqrt(above[inner]) + np.sqrt(below[inner]))]
            tau = np.sqrt(below[best]) / (np.sqrt(below[best]) + np.sqrt(above[best]))
        return float(places[best]), float(tau * above[best] + (1 - tau) * below[best]), float(tau)


def _sorted_sample(data: ArrayLike) -> FloatArray:
    try:
        values = np.sort(np.asarray(data, float).ravel())
    except (TypeError, ValueError) as error:
        raise InputError(f"The data must be numeric: {error}.") from None
    if not np.isfinite(values).all() or len(values) < 2 or values[0] == values[-1]:
        raise InputError(
            "The data must be finite, with no missing value, and hold at least two distinct values."
        )
    return values


asymmetric_laplace = AsymmetricLaplace(name="asymmetric_laplace", shapes="mu, sigma, tau")
