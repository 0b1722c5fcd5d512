"""Adjusted predictions over many factors, and against emmeans."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qmixed as qm
from tests.models import each_function, make_data

FLAGS = [f"b{k}" for k in range(20)]


def with_flags(data):
    rng = np.random.default_rng(1)
    return data.assign(**{name: rng.random(len(data)) < 0.5 for name in FLAGS})


@each_function
@pytest.mark.filterwarnings("ignore::qmixed.InferenceWarning")
def test_a_contrast_beside_twenty_flags(case):
    res = case.fit(with_flags(case.data(n_groups=50)), " + ".join(["f", *FLAGS]))
    res = res.with_inference("bootstrap", n_boot=3)
    (row,) = res.pairwise("f").query("contrast == 'b - a'").itertuples()
    (name,) = res.params.filter(like="[T.b]").index
    assert_allclose([row.estimate, row.std_error], [res.params[name], res.bse[name]], 1e-6)
    middle = res.model.design.column("t").mean() if case.function in ("nlrq", "nlqmm", "aqmm") else 0
    ends = pd.DataFrame({"f": "a", "t": middle} | dict.fromkeys(FLAGS, (False, True)))
    if not case.counts:
        assert res.adjusted_predictions({"f": "a"}).estimate[0] == pytest.approx(res.predict(ends).mean())


def test_the_small_grid_gives_the_average_of_the_full_one():
    data = with_flags(make_data(100)).assign(h=np.resize(list("pqrst"), 600))
    terms = "f * b0 * b1 + b1:b2:x + (b3 + b4 + h)^2 + I(b5 & b6) + t * b7"
    res = qm.lqm(f"y ~ {terms}", data, method="exact").with_inference("sandwich")
    grid = pd.DataFrame(
        product([0, 2], "abc", "pqrst", *[[False, True]] * 8), columns=["t", "f", "h", *FLAGS[:8]]
    )
    expected = res.predict(grid.assign(x=data.x.mean())).groupby(grid.t).mean()
    assert_allclose(res.adjusted_predictions({"t": [0, 2]}).estimate, expected, 1e-10)


def fit_with_indicator():
    data = make_data().assign(treated=lambda d: (d.w == 1).astype(int))
    return data, qm.lqm("y ~ f * treated + x + visit", data, method="exact").with_inference("sandwich")


def test_numbers_are_held_at_their_mean_unless_kept():
    data, res = fit_with_indicator()
    low, high = res.adjusted_predictions({"treated": [0, 1]}).estimate
    assert res.adjusted_predictions().estimate[0] == pytest.approx(low + (high - low) * data.treated.mean())
    for keep in (2, "treated", ["treated"]):
        assert res.adjusted_predictions(cov_keep=keep).estimate[0] == pytest.approx((low + high) / 2)
    assert res.pairwise("treated").estimate[0] == pytest.approx(high - low)
    for keep in (["treat"], -1, 2.5):
        with pytest.raises(qm.InputError):
            res.adjusted_predictions(cov_keep=keep)


@pytest.mark.r
def test_emmeans_gives_the_same_from_our_coefficients(r):
    r.library("emmeans")
    data, res = fit_with_indicator()
    r.assign("d", data)
    order = ["Intercept", "f[T.b]", "f[T.c]", "treated", "x", "visit", "f[T.b]:treated", "f[T.c]:treated"]
    r.assign("v", res.cov_params().loc[order, order])
    r.assign("b", res.params[order].to_frame("value"))
    r.eval(
        "grid <- function(...) suppressMessages(emmeans(qdrg(~ f * treated + x + visit, d, b$value, "
        f"unname(as.matrix(v)), df = {res.df_inference}, ...), 'f'))"
    )
    for keep, option in ((2, ""), (None, "cov.keep = character(0)")):
        means = r(f"as.matrix(as.data.frame(grid({option}))[c('emmean', 'SE', 'lower.CL', 'upper.CL')])")
        assert_allclose(res.adjusted_predictions({"f": None}, cov_keep=keep).iloc[:, 2:], means, 1e-6)
        pairs = r(f"as.matrix(as.data.frame(pairs(grid({option}), adjust = 'none'))[c(2, 3, 6)])")
        assert_allclose(
            res.pairwise("f", cov_keep=keep)[["estimate", "std_error", "p_value"]], pairs * [-1, 1, 1], 1e-6
        )
