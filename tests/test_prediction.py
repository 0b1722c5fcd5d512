"""Prediction on new data, for every model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_index_equal

import qmixed as qm
from tests.models import MODELS, each_function, every_model, make_data, mixed_models

LINEAR = MODELS[1]


@every_model
def test_new_rows_need_no_response_and_at_level_0_no_group(case):
    res, data = case.clean(), case.data()
    assert_allclose(res.predict(data[["x", "f", "t"]]), res.predict())
    assert_allclose(res.predict(data.drop(columns="y"), level=1), res.fittedvalues)
    for one_row in (data.iloc[[7]], data.iloc[7], data.iloc[7].to_dict()):
        assert_allclose(res.predict(one_row), [res.predict()[7]])
    assert res.predict(data[:0]).empty


@each_function
def test_stateful_transforms_keep_their_training_values(case):
    data = case.data().assign(v=lambda d: np.cos(d.index), u=lambda d: np.sin(2.0 * d.index))
    res = case.fit(data, "bs(x, df=3) + center(v) + poly(u, 2) + f")
    part = data[data.f == "b"][::-3]
    assert_allclose(res.predict(part), res.predict()[part.index])


@every_model
def test_a_gap_gives_nan_for_its_row_only(case):
    data = case.data()[:6].copy()
    data.loc[1, "x"] = data.loc[2, "f"] = data.loc[3, "g"] = None
    predicted = case.clean().predict(data, level=1)
    assert predicted.isna().tolist() == [False, True, True, case.mixed, False, False]
    assert_allclose(predicted.dropna(), case.clean().fittedvalues[predicted.dropna().index])
    assert case.clean().predict(data[1:3]).isna().all()


@each_function
def test_new_data_errors_name_the_column(case):
    res, data = case.clean(), case.data()
    with pytest.raises(qm.InputError, match="'f' has the level 'd'"):
        res.predict(data.assign(f="d"))
    with pytest.raises(qm.InputError, match="no column 'x'"):
        res.predict(data.drop(columns="x"))
    with pytest.raises(qm.InputError, match="'x' was numeric"):
        res.predict(data.assign(x="high"))
    with pytest.raises(qm.InputError, match="level=2"):
        res.predict(level=2)


@mixed_models
def test_unseen_groups(case):
    res, data = case.clean(), case.data()[:3].assign(g=["g00", "new", "g00"])
    with pytest.raises(qm.InputError, match="'new'"):
        res.predict(data, level=1)
    known = res.fittedvalues
    assert_allclose(res.predict(data, 1, "typical"), [known[0], res.predict()[1], known[2]])
    assert_allclose(res.predict(data, 1, "nan"), [known[0], np.nan, known[2]])


@mixed_models
def test_level_1_uses_the_effects_of_the_fit(case):
    part = case.data().sample(9, random_state=1).assign(y=1000)
    predicted = case.clean().predict(part, level=1)
    assert_index_equal(predicted.index, part.index)
    assert_allclose(predicted, case.clean().fittedvalues[part.index])


@every_model
def test_intervals_surround_the_prediction(case):
    res, part = case.process()[0.5], case.data()[::20]
    for level in (0, 1):
        wide, narrow = (res.predict_interval(part, level, alpha) for alpha in (0.01, 0.2))
        assert_allclose(wide.estimate, res.predict(part, level))
        assert (
            (wide.lower <= narrow.lower) & (narrow.lower <= wide.estimate) & (wide.estimate <= narrow.upper)
        ).all()
        assert (wide.upper > wide.lower).all()


@pytest.mark.parametrize("cov_type", ["sandwich", "bootstrap"])
def test_level_0_interval_is_the_linear_form(cov_type):
    res = LINEAR.clean().with_inference(cov_type)
    X = res.model.exog
    assert_allclose(
        res.predict_interval().std_error, np.sqrt(np.diag(X @ res.cov_params().to_numpy() @ X.T)), 1e-6
    )


def test_percentile_interval_comes_from_the_replicates():
    res = LINEAR.clean().with_inference("bootstrap", n_boot=30)
    expected = np.quantile(res.model.exog @ res.bootstrap(30).params.T.to_numpy(), [0.025, 0.975], axis=1)
    assert_allclose(res.predict_interval(method="percentile")[["lower", "upper"]].T, expected)


def test_level_1_interval_covers_the_groups_true_median():
    rng = np.random.default_rng(5)
    g, x = np.repeat(np.arange(400), 6), rng.normal(size=2400)
    truth = 1 + x + rng.normal(0, 2, 400)[g]
    res = qm.lqmm("y ~ x", {"y": truth + rng.laplace(size=2400), "x": x, "g": g}, group="g", method="exact")
    interval = res.predict_interval(level=1)
    assert 0.92 < ((interval.lower < truth) & (truth < interval.upper)).mean() < 0.98


@every_model
def test_check_loss_on_new_data(case):
    res, fresh = case.process()[0.75], case.data(seed=9)
    residuals = fresh.y - res.predict(fresh)
    assert res.check_loss(fresh) == pytest.approx(
        np.where(residuals > 0, 0.75 * residuals, -0.25 * residuals).mean()
    )
    assert case.process().check_loss(fresh)[0.75] == res.check_loss(fresh)


def test_an_expression_that_depends_on_other_rows_warns():
    data = make_data()
    res = LINEAR.fit(data, "I(x - x.mean())")
    with pytest.warns(qm.DataWarning, match="depends on the other rows"):
        res.predict(data[:3])


def test_outside_a_spline_there_is_a_warning():
    with pytest.warns(qm.DataWarning, match="extrapolated beyond"):
        LINEAR.fit(None, "bs(x, df=4)").predict(pd.DataFrame({"x": [100.0]}))


def test_changing_the_frame_afterwards_changes_nothing():
    data = make_data()
    res = LINEAR.fit(data, "center(x)")
    before = res.predict(make_data())
    data.loc[:, ["x", "y"]] = 0.0
    assert_allclose(res.predict(make_data()), before)
    assert_allclose(res.predict(), before)
