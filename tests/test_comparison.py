"""Which fits a likelihood ratio or a table of AIC accepts, and which coefficients count as slopes."""

import numpy as np
import pytest

import qmixed as qm
from tests.models import make_data

pytestmark = pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
DATA = make_data().assign(noise=np.cos(np.arange(144) ** 2))
SHUFFLED = DATA.sample(frac=1, random_state=0)
GROWTH = "y ~ a + exp(b * t)"


def linear(terms, data=DATA, group="g", **options):
    return qm.lqmm(f"y ~ {terms}", data, group=group, method="exact", **options)


def additive(terms):
    return qm.aqmm(f"y ~ {terms}", DATA, group="g")


def curve(formula=GROWTH, start=None, **options):
    fit = qm.nlqmm if "random" in options else qm.nlrq
    return fit(formula, DATA, group="g", start={"a": 5, "b": 0.7} | (start or {}), **options)


def slope(terms, covariance):
    return linear(terms, random="~t", covariance=covariance)


NESTED = {
    "shuffled": lambda: (linear("x + t"), linear("x", SHUFFLED)),
    "shuffled anew": lambda: (linear("x + t"), linear("x", SHUFFLED.reset_index(drop=True))),
    "groups renamed": lambda: (linear("x + t"), linear("x", group=DATA.g.str[::-1].rename("h"))),
    "no effects": lambda: (linear("x"), qm.lqm("y ~ x", DATA, method="exact")),
    "structure": lambda: (slope("x", "pdSymm"), slope("x", "pdDiag")),
    "random slope": lambda: (slope("x", "pdDiag"), linear("x")),
    "beside a smooth": lambda: (additive("s(t, k=5) + x"), additive("s(t, k=5)")),
    "line in a smooth": lambda: (additive("s(t, k=5)"), additive("t")),
    "covariate of a parameter": lambda: (curve(fixed=["a ~ x", "b ~ 1"]), curve()),
    "wider curve": lambda: (curve("y ~ a + c * exp(b * t)", {"c": 1}), curve()),
    "effect of a parameter": lambda: (curve(random="a + b ~ 1"), curve(random="a ~ 1")),
}
NOT_NESTED = {
    "groups": lambda: (linear("x + noise"), linear("x", group="visit")),
    "shuffled": lambda: (linear("f + t"), linear("x", SHUFFLED)),
    "shuffled anew": lambda: (linear("f + t"), linear("x", SHUFFLED.reset_index(drop=True))),
    "Laplace effects": lambda: (linear("x + t"), linear("x", type="robust")),
    "correlation": lambda: (slope("x + f", "pdDiag"), slope("x", "pdSymm")),
    "two variances": lambda: (slope("x + f", "pdIdent"), slope("x", "pdDiag")),
    "random slope": lambda: (linear("x + f + t"), slope("x", "pdDiag")),
    "smooths": lambda: (additive("s(t, k=5) + noise"), additive("s(x, k=5)")),
    "other parameter": lambda: (curve(fixed=["a ~ 1", "b ~ x + noise"]), curve(fixed=["a ~ x", "b ~ 1"])),
    "other curve": lambda: (curve("y ~ a + c * t + b * t^2", {"c": 1}), curve()),
    "other effect": lambda: (curve(fixed=["a ~ x", "b ~ 1"], random="a ~ 1"), curve(random="b ~ 1")),
}


@pytest.mark.parametrize("name", NESTED)
def test_nested_fits_are_compared(name):
    large, small = NESTED[name]()
    assert large.compare_lr_test(small).statistic == 2 * (large.llf - small.llf)


@pytest.mark.parametrize("name", NOT_NESTED)
def test_fits_that_are_not_nested_are_refused(name):
    large, small = NOT_NESTED[name]()
    with pytest.raises(qm.InputError, match="not nested"):
        large.compare_lr_test(small)
    assert len(qm.compare(large, small)) == 2


@pytest.mark.parametrize("group", [None, "g"])
@pytest.mark.parametrize("other", [None, DATA.t.to_numpy()[::-1]], ids=["none", "on other rows"])
def test_fits_with_different_weights_are_refused(group, other):
    fits = [qm.lqm("y ~ x", DATA, group=group, weights=weights) for weights in ("t", other)]
    with pytest.raises(qm.InputError, match="rows and weights"):
        qm.compare(fits)


def equal_slopes(fits, *terms):
    return fits.with_inference("sandwich").test_equal_slopes(*terms)


def test_equal_slopes_do_not_depend_on_how_the_intercept_is_written():
    def fit(terms):
        return qm.lqm(f"y ~ {terms}", DATA.assign(one=2.0), tau=[0.31, 0.71], method="exact")

    expected = equal_slopes(fit("f + x"), ["f", "x"])
    for terms in ("f + x", "0 + f + x", "0 + one + I(1 * (f == 'b')) + I(1 * (f == 'c')) + x"):
        found = equal_slopes(fit(terms))
        assert (found.statistic, found.df_num) == pytest.approx((expected.statistic, 3), 1e-4)


@pytest.mark.parametrize(
    ("fixed", "slopes"),
    [(["a ~ f", "b ~ x"], ["a.f", "b.x"]), (["a ~ f", "b ~ 1"], ["a.f", "b"]), (["a ~ 1", "b ~ 1"], ["b"])],
)
def test_equal_slopes_of_a_curve_leave_out_its_intercepts(fixed, slopes):
    fits = curve(fixed=fixed, tau=[0.3, 0.7])
    assert equal_slopes(fits).statistic == pytest.approx(equal_slopes(fits, slopes).statistic)
    assert "Intercept" not in str(equal_slopes(fits))
