"""The asymmetric Laplace law, against SciPy's own parametrisation of it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import qmixed as qm


@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning:scipy")
@given(mu=st.floats(-10, 10), sigma=st.floats(0.1, 10), tau=st.floats(0.02, 0.98))
def test_law(mu, sigma, tau):
    ours = qm.asymmetric_laplace(mu=mu, sigma=sigma, tau=tau)
    theirs = stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), mu, sigma / np.sqrt(tau * (1 - tau)))
    p = np.array([1e-9, 0.1, tau, 0.7, 1 - 1e-9])
    for name, at in (("pdf", ours.ppf(p)), ("cdf", ours.ppf(p)), ("sf", ours.ppf(p)), ("ppf", p), ("isf", p)):
        assert_allclose(getattr(ours, name)(at), getattr(theirs, name)(at), rtol=1e-6, atol=1e-9)
    assert_allclose(
        [*ours.stats("mvsk"), ours.entropy()], [*theirs.stats("mvsk"), theirs.entropy()], atol=1e-9
    )
    assert ours.cdf(mu) == pytest.approx(tau)


def test_fit_is_the_maximum():
    law = qm.asymmetric_laplace
    sample = law.rvs(3, 2, 0.8, size=5000, random_state=1)
    fitted = law.fit(sample)
    assert_allclose(fitted, [3, 2, 0.8], rtol=0.1)

    def objective(theta):
        return -law.logpdf(sample, *theta).sum()

    assert objective(fitted) <= optimize.minimize(objective, [3, 2, 0.8], method="Nelder-Mead").fun + 1e-9
    mu, sigma, tau = law.fit(sample[:101], tau=0.5)
    assert (mu, sigma, tau) == pytest.approx(
        (np.median(sample[:101]), np.abs(sample[:101] - mu).mean() / 2, 0.5)
    )
    assert law.fit(sample, mu=3)[2] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("data", [[1.0], [2, 2, 2], [1, np.nan, 3], ["a"], [1, 2]])
def test_fit_refuses_what_it_cannot_fit(data):
    with pytest.raises(qm.InputError):
        qm.asymmetric_laplace.fit(data)
