"""The one-dimensional step of expectation propagation for an asymmetric Laplace factor."""

import math

from qmixed.kernels.jit import bare_kernel
from qmixed.kernels.normal_tail import LOG_ROOT_TWO_PI, tail_moments

# Beyond this many standard deviations the kink has no effect in double precision.
_FAR = 9.0


@bare_kernel
def tilted_moments(mean: float, variance: float, tau: float) -> tuple[float, float, float]:
    """Return the log mass, mean and variance of ``N(e; mean, variance) * exp(-check_loss(e, tau))``.

    The residual e is in units of the scale, and the factor ``tau * (1 - tau)`` is left out.
    `variance` must be positive.
    """
    deviation = math.sqrt(variance)
    side = 1.0
    if mean < tau * variance - 0.5 * variance:
        # Mirror, so that the positive half holds the greater mass.
        side, mean, tau = -1.0, -mean, 1.0 - tau
    standardised = mean / deviation
    right = tau * deviation - standardised
    log_shifted = tau * (0.5 * tau * variance - mean)
    if right < -_FAR:
        return log_shifted, side * (mean - tau * variance), variance
    left0, left1, left2 = tail_moments(max(deviation - right, 0.0))
    right0, right1, right2 = tail_moments(abs(right))
    if right < 0.0:
        # The whole shifted normal, less its tail below zero.
        density = math.exp(-0.5 * right * right - LOG_ROOT_TWO_PI)
        mass = 1.0 + density * (left0 - right0)
        first = -right + density * (right1 - left1)
        second = 1.0 + right * right + density * (left2 - right2)
        log_factor = log_shifted
    else:
        mass, first, second = right0 + left0, right1 - left1, right2 + left2
        log_factor = -0.5 * standardised * standardised - LOG_ROOT_TWO_PI
    first /= mass
    return log_factor + math.log(mass), side * deviation * first, variance * (second / mass - first * first)
