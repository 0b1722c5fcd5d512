"""Power transforms in qmer: zeros, and responses in any units."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate

import qmixed as qm
from qmixed.transform import PowerTransform
from tests.models import make_data

FORMULA, NEW = "y ~ x + (1 | g)", make_data()[:3].assign(x=[0.5, 2, 3])
pytestmark = pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")


@given(st.floats(-3, 3).map(lambda power: round(power, 2)), st.integers(-12, 12))
def test_the_transform_can_be_undone_in_any_units(power, exponent):
    y = np.array([0.7, 1.0, 1.001, 4.0]) * 10.0**exponent
    transform = PowerTransform.suited_to(y, power)
    assert (np.diff(transform.apply(y)) > 0).all()
    assert_allclose(transform.invert(transform.apply(y)), y, rtol=1e-6)


@cache
def in_units(transform, unit):
    return qm.qmer(FORMULA, make_data().eval(f"y = y * {unit}"), transform=transform, tau=[0.2, 0.8])


@pytest.mark.parametrize(
    ("power", "unit"), [(-2, 1e2), (-2, 1e6), (-2, 1e7), (-0.5, 1e30), (2, 1e-9), (1, 1e-15)]
)
def test_units_change_nothing(power, unit, tmp_path):
    expected = in_units(power, 1)
    in_units(power, unit).save(tmp_path / "fit.qm")
    fits = qm.load(tmp_path / "fit.qm")
    for result in (
        lambda fit: fit.predict(NEW, level=1),
        lambda fit: fit.adjusted_predictions({"x": [1, 2]})[["estimate", "std_error", "conf_low"]],
        lambda fit: fit.predict_distribution(NEW).ppf([0.1, 0.5]),
        lambda fit: fit.simulate(3),
    ):
        assert_allclose(result(fits) / unit, result(expected), rtol=1e-4)
    assert_allclose(fits.params.loc["x"] / unit**power, expected.params.loc["x"], rtol=1e-4)
    assert_allclose(fits.pvalues.loc["x"], expected.pvalues.loc["x"], rtol=1e-3)
    assert_allclose(fits.llf + 144 * np.log(unit), expected.llf, atol=1e-3)
    # The summary names the scale where the intercept is not Box and Cox's.
    shifted = unit == 1e2
    assert (f"y^{power:g} / {power:g}" in " ".join(str(fits.summary()).split())) != shifted
    intercept = (expected.params.loc["Intercept"] + 1 / power) * unit**power - shifted / power
    assert_allclose(fits.params.loc["Intercept"], intercept, rtol=1e-6)


def test_the_estimated_power_is_the_same_in_any_units():
    data = make_data().eval("y = y ** -0.8")
    small, large = (qm.qmer(FORMULA, data.assign(y=data.y * unit), transform="boxcox") for unit in (1, 1e12))
    assert small.power == large.power < -0.7
    assert_allclose(large.predict(NEW) / 1e12, small.predict(NEW), rtol=1e-4)


@cache
def with_zeros():
    return make_data().assign(y=lambda d: (d.y - 7).clip(lower=0) ** 2)


@pytest.mark.parametrize("power", [0.5, 1, 1.5])
def test_a_positive_power_takes_zeros(power):
    data = with_zeros()
    fit = qm.qmer(FORMULA, data, transform=power)
    by_hand = qm.qmer(FORMULA, data.assign(y=(data.y**power - 1) / power))
    assert_allclose(fit.params, by_hand.params, atol=0.02 * by_hand.bse.min())
    # A zero counts as the values that would round to it.
    half = data.y[data.y > 0].min() / 2
    at_zero = integrate.quad(lambda y: y ** (power - 1), 0, half)[0] / half
    slopes = np.where(data.y > 0, data.y.clip(lower=half) ** (power - 1), at_zero)
    assert fit.llf == pytest.approx(by_hand.llf + np.log(slopes).sum(), abs=0.1)

    lowest = data[data.g == data.g[data.y.idxmin()]].assign(g="new")
    distribution = fit.predict_distribution(lowest[:1].assign(x=0.5), history=lowest)
    draws = distribution.rvs(20_000, random_state=0).to_numpy()
    assert draws.min() == 0 == distribution.cdf(-1e-9).iloc[0]
    assert distribution.cdf(0).iloc[0] == pytest.approx((draws == 0).mean(), abs=0.015)


@pytest.mark.parametrize("transform", ["log", "boxcox", 0, -0.5])
def test_other_transforms_refuse_zeros_and_name_what_works(transform):
    data = with_zeros()
    with pytest.raises(
        qm.InputError, match=f"is zero in {(data.y == 0).sum()} rows.*censored=.*transform=0.5"
    ):
        qm.qmer(FORMULA, data, transform=transform)
    limited = data.assign(y=data.y.clip(lower=1), below=-1 * (data.y < 1))
    assert np.isfinite(qm.qmer(FORMULA, limited, transform=transform, censored="below").llf)


def test_no_transform_takes_a_negative_response():
    with pytest.raises(qm.InputError, match="needs a response of zero or more, but 'y' is negative in"):
        qm.qmer(FORMULA, with_zeros().eval("y = y - 1"), transform=0.5)
