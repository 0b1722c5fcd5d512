"""The step in tau over which a difference of quantiles estimates a density."""

from statistics import NormalDist


def hall_sheather(n: float, tau: float) -> float:
    """Return the bandwidth of Hall and Sheather (1988) for 95% intervals from `n` observations.

    It can exceed ``min(tau, 1 - tau)``; callers shorten it.
    """
    normal = NormalDist()
    z = normal.inv_cdf(tau)
    return (1.5 * normal.inv_cdf(0.975) ** 2 * normal.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)
