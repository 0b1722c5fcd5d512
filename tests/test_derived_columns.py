"""A column computed from another before the fit moves with it, or a warning says that it does not."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qmixed as qm
from qmixed.results.derived_columns import derived_from, warn_if_held
from tests.models import each_function, make_data

pytestmark = pytest.mark.filterwarnings("error::qmixed.UsageWarning")


def table(counts=False):
    data = make_data(counts=counts).assign(arm=lambda d: d.w > 1)
    return data.assign(x2=data.x**2, band=pd.cut(data.x, [0, 1.3, 2.1, 4]), product=data.x * data.arm)


def line(fit, **options):
    figure = fit.plot_centiles("x", **options)
    plt.close(figure)
    return figure.axes[-1].lines[0].get_ydata()


@each_function
def test_a_column_of_squares_gives_the_curve(case):
    data = table(case.counts)
    fit = case.fit(data, "x + x2")
    x = np.linspace(data.x.min(), data.x.max(), 120)
    expected = fit.predict(pd.DataFrame({"x": x, "x2": x**2, "t": data.t.mean()}))
    options = {"population": False} if case.function == "qmer" else {}
    assert np.mean(np.abs(line(fit, **options) / expected - 1)) < 1e-3


def test_population_centiles_and_a_subjects_plot_follow_it_too():
    data = table().eval("y = y + 3 * x2")
    by_hand, in_formula = (qm.qmer(f"y ~ x + {term} + (1 | g)", data) for term in ("x2", "I(x^2)"))
    assert_allclose(line(by_hand), line(in_formula), atol=0.02)
    figures = [fit.plot_subject(data[:1], "x") for fit in (by_hand, in_formula)]
    assert_allclose(*(figure.axes[0].lines[0].get_ydata() for figure in figures), atol=0.02)
    plt.close("all")


def test_bands_and_products_follow_within_a_panel():
    data = table()
    x = np.linspace(data.x.min(), data.x.max(), 120)
    fit = qm.lqm("y ~ x + band", data, method="exact")
    expected = fit.predict(
        pd.DataFrame({"x": x, "band": pd.cut(x, [0, 1.3125, 2.0625, 4], labels=data.band.cat.categories)})
    )
    assert_allclose(line(fit), expected)
    by_hand, in_formula = (
        qm.lqm(f"y ~ {terms}", data, method="exact") for terms in ("x + arm + product", "x * arm")
    )
    assert_allclose(line(by_hand, by="arm"), line(in_formula, by="arm"), atol=1e-6)
    with pytest.warns(qm.UsageWarning, match="'product' is a function of 'x' and 'arm'.*x:arm"):
        line(by_hand)


@pytest.mark.parametrize(("column", "term"), [("x2", "I(x^2)"), ("band", "cut(x, 3)"), ("product", "x:arm")])
def test_tables_that_hold_it_warn_and_name_the_term(column, term):
    by_hand, in_formula = (
        qm.lqm(f"y ~ x + arm + {last}", table(), tau=[0.3, 0.6], method="exact") for last in (column, term)
    )
    for call in (
        lambda fit: fit.adjusted_predictions({"x": [1, 2]}),
        lambda fit: fit.pairwise("x", {"x": [1, 2]}),
    ):
        with pytest.warns(qm.UsageWarning, match=f"{column!r} is a function of 'x'") as caught:
            call(by_hand)
        assert len(caught) == 1 and term in str(caught[0].message)
        assert call(in_formula).estimate.notna().all()


def test_a_product_that_is_held_while_its_factor_changes_warns():
    fit = qm.lqm("y ~ x + arm + product", table(), method="exact")
    with pytest.warns(qm.UsageWarning, match="'product' is a function of 'x' and 'arm'.*while 'arm' changes"):
        fit.pairwise("arm")


@given(st.integers(0, 10**6), st.integers(8, 40), st.sampled_from(["g", None]))
def test_covariates_that_are_only_correlated_are_left_alone(seed, n_groups, group):
    rng, g = np.random.default_rng(seed), np.arange(n_groups + 4 * (group is None)).repeat(4)
    age, visit = rng.uniform(20, 80, g.max() + 1)[g], np.resize(np.arange(4), len(g))
    data = {
        "g": g, "age": age, "visit": visit, "y": rng.normal(size=len(g)), "sex": g % 2,
        "weight": age + rng.normal(0, 8, g.max() + 1)[g], "dose": visit + rng.normal(0, 0.5, len(g)),
    }  # fmt: skip
    model = qm.LQM.from_formula("y ~ age + visit + sex + weight + dose", data, group=group)
    for name in ("age", "visit", "sex", "weight", "dose"):
        assert not derived_from(model, name)
        warn_if_held(model, [name])


@pytest.mark.parametrize("n_groups", [20, 400])
@pytest.mark.parametrize("group", ["g", None])
def test_covariates_on_a_grid_are_no_functions_of_each_other(n_groups, group):
    rng, g = np.random.default_rng(1), np.arange(n_groups).repeat(4)
    data = {
        "g": g, "y": rng.normal(size=len(g)), "visit": np.resize(np.arange(4), len(g)), "arm": g % 2,
        "age": rng.integers(30, 71, n_groups)[g], "x": rng.uniform(size=len(g)), "dose": g % 5,
    }  # fmt: skip
    model = qm.LQM.from_formula("y ~ age + visit + arm + x + dose", data, group=group)
    for name in ("age", "visit", "arm", "x", "dose"):
        assert not derived_from(model, name)
        warn_if_held(model, [name])
