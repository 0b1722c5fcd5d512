"""A histogram whose resolution outliers cannot spoil."""

from qmixed.kernels.jit import bare_kernel
from qmixed.records import FloatArray


@bare_kernel
def compressed_histogram(
    values: FloatArray, weights: FloatArray, centre: float, spread: float, mass: FloatArray
) -> None:
    """Share each weight between its two neighbours on an even grid of `mass`, from -1 to 1.

    A value that lies d spreads from the centre is placed at ``d / (1 + abs(d))``.
    """
    bins = len(mass) - 1
    for i in range(len(values)):
        distance = values[i] - centre
        position = 0.5 * bins * (1.0 + distance / (spread + abs(distance)))
        lower = int(position) if 0.0 <= position < bins else bins - 1
        upper_share = weights[i] * (position - lower)
        mass[lower] += weights[i] - upper_share
        mass[lower + 1] += upper_share
