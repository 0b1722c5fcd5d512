"""The closed forms behind the exact likelihood, against numerical integration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

from qmixed.kernels.normal_tail import tail_moments
from qmixed.kernels.tilted import tilted_moments
from qmixed.laplace import check_loss


def test_mills_ratio_matches_scipy_from_zero_to_far_out():
    x = np.concatenate([np.linspace(0, 40, 2001), np.geomspace(40, 1e100, 200)])
    found = [tail_moments(value)[0] for value in x]
    np.testing.assert_allclose(found, special.erfcx(x / np.sqrt(2)) * np.sqrt(np.pi / 2), rtol=1e-14)


@pytest.mark.parametrize("x", [0.0, 0.3, 1.25, 4.0, 37.0, 1e3, 1e8])
def test_tail_moments_keep_their_relative_precision(x):
    end = 60 / (x + 1)
    for power, found in enumerate(tail_moments(x)):
        expected, _ = integrate.quad(
            lambda u, k: u**k * np.exp(-x * u - u * u / 2), 0, end, args=(power,), epsabs=0, epsrel=1e-13
        )
        assert found == pytest.approx(expected, rel=1e-12, abs=0)


@given(st.floats(-12, 12), st.floats(-3, 3), st.floats(0.02, 0.98))
def test_tilted_moments_match_numerical_integration(standardised, log_deviation, tau):
    deviation = 10**log_deviation
    mean = standardised * deviation
    mode = np.median([mean - tau * deviation**2, 0, mean + (1 - tau) * deviation**2])
    steps = deviation * np.geomspace(1e-6, 15, 60)
    cuts = np.unique(np.concatenate([mode - steps, [0, mode], mode + steps]))
    nodes, weights = np.polynomial.legendre.leggauss(20)
    half = np.diff(cuts)[:, None] / 2
    e = cuts[:-1, None] + half * (nodes + 1)
    mass = half * weights * np.exp(-0.5 * ((e - mean) / deviation) ** 2 - check_loss(e, tau))
    centre = np.average(e, weights=mass)

    log_mass, found_mean, found_variance = tilted_moments(mean, deviation**2, tau)
    assert log_mass == pytest.approx(np.log(mass.sum() / deviation / np.sqrt(2 * np.pi)), abs=1e-9)
    assert found_mean == pytest.approx(centre, abs=1e-9 * deviation)
    assert found_variance == pytest.approx(np.average((e - centre) ** 2, weights=mass), rel=1e-9)
