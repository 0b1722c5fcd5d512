"""What scripts written for R or statsmodels pass: offsets, other names for keywords, and startQR."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qmixed as qm
from tests.models import MODELS, assert_same_fit, each_function, make_data, over

GRID = MODELS[0]
pytestmark = pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")


@over(lambda case: not case.counts and case.name != "nlqmm-saem")
def test_an_offset_moves_the_predictions_and_nothing_else(case, tmp_path):
    data = case.data().assign(o=np.arange(144) % 7 * 8.0)
    shifted = data.assign(y=data.y + data.o + data.w)
    res, clean = case.fit(shifted, "x + offset(o) + f + offset(w)", group="g"), case.fit(group="g")
    res.save(tmp_path / "fit")
    res, offset = qm.load(tmp_path / "fit"), data.o + data.w
    assert_same_fit(res, clean, 1e-4)
    assert_allclose(res.model.endog, shifted.y)
    for new in (None, shifted):
        for level in (0, 1):
            assert_allclose(res.predict(new, level), clean.predict(level=level) + offset, atol=1e-3)
            assert_allclose(res.residuals(level, new), clean.residuals(level), atol=1e-3)
    pair = [fit.with_inference("bootstrap", n_boot=3) for fit in (res, clean)]
    moved, unmoved = (fit.predict_interval(level=1).upper for fit in pair)
    assert_allclose(moved, unmoved + offset, atol=0.02)
    moved, unmoved = (fit.adjusted_predictions().estimate for fit in pair)
    assert_allclose(moved, unmoved + offset.mean(), atol=1e-3)
    with pytest.raises(qm.InputError, match=r"no column 'o'|needs the column 'o'"):
        res.predict(data.drop(columns="o"))


@over(lambda case: case.counts)
def test_an_offset_of_counts_is_the_argument(case):
    data = case.data().assign(both=lambda d: np.log(d.w) + d.t)
    expected = case.fit(data, offset="both")
    for res in (
        case.fit(data, "x + f + offset(log(w) + t)"),
        case.fit(data, "offset(log(w)) + x + f", offset="t"),
    ):
        assert_same_fit(res, expected)
        assert_allclose(res.predict(data.drop(columns="both")), expected.predict(data))


def test_an_offset_is_a_coefficient_held_at_one():
    data = make_data()
    held, free = (qm.lqmm(f"y ~ t + {term} + (1 | g)", data, method="exact") for term in ("offset(x)", "x"))
    assert free.compare_lr_test(held)[2] == 1
    at_one = free.model.loglike([*held.params, 1], held.cov_re, held.scale, method="exact")
    assert at_one == pytest.approx(held.llf)
    shown = held.plot_centiles("t").axes[0].collections[0].get_offsets()[:, 1]
    assert_allclose(np.sort(shown), np.sort(data.y))


@each_function
def test_other_names_for_keywords(case):
    arguments = case.arguments(data=case.data(), **({} if case.has_bars else {"groups": "g"}))
    arguments.pop("group", None)
    if "fixed" not in arguments:
        arguments["fixed"] = arguments.pop("formula")
    res = case.call(**arguments)
    assert res.n_groups == 24
    assert_same_fit(res, case.fit(group="g"))


def test_whole_floats_serve_as_counts():
    control = {"LP_max_iter": 1e4, "UP_max_iter": 50.0}
    expected = GRID.fit(nK=9, control={name: int(value) for name, value in control.items()})
    for given in (control, qm.LQMMControl(**control)):
        assert_same_fit(GRID.fit(nK=9.0, control=given), expected, 0)
    assert len(expected.bootstrap(1e1).params) == 10
    with pytest.raises(qm.InputError, match="whole number"):
        GRID.fit(control={"LP_max_iter": 10.5})


@pytest.mark.parametrize("function", [qm.lqmm, qm.lqm])
def test_startqr_starts_each_replicate_at_the_fit(function):
    res = function("y ~ x + f", make_data(), group="g")
    fresh, warm = (res.bootstrap(20, startQR=flag) for flag in (False, True))
    assert "started at the fit" in warm.summary().as_text()
    moves = [(boot.params - res.params).abs().sum().sum() for boot in (fresh, warm)]
    assert 0 < moves[1] < moves[0]
    assert res.with_inference("bootstrap", n_boot=20, startQR=True).bse.equals(warm.bse)


@pytest.mark.r
def test_startqr_gives_the_replicates_of_r(r):
    r.library("lqmm")
    data = qm.datasets.load("orthodont").astype({"Subject": str}).sort_values("Subject", kind="stable")
    r.assign("d", data)
    r.eval("fit <- lqmm(fixed = distance ~ age, random = ~1, group = Subject, data = d, tau = 0.5)")
    expected = r("unclass(boot.lqmm(fit, R = 10, seed = 52, startQR = TRUE))[, 1:2]")
    res = qm.lqmm(fixed="distance ~ age", random="~1", group="Subject", data=data, tau=0.5)
    assert_allclose(res.bootstrap(10, 52, startQR=True).params, expected, rtol=1e-6)


def test_startqr_is_refused_where_it_would_do_nothing():
    with pytest.raises(qm.InputError, match="lqmm and lqm only"):
        qm.nlrq("y ~ a + b * x", make_data(), start={"a": 1, "b": 1}).bootstrap(3, startQR=True).params  # noqa: B018
