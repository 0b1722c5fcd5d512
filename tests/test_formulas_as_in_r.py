"""A formula means what it means in R, or says that it does not; the advice that it then gives works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qmixed as qm
from qmixed.design import functions
from qmixed.design.builder import build_design
from tests.models import each_function, make_data

DATA = make_data().assign(k=lambda d: 2 + d.visit % 3, site=lambda d: d.g.str[1:].astype(int) % 6)
GAPS = DATA.assign(y=DATA.y.where(DATA.x < 2.5))
TIED = pd.DataFrame({"t": [0, 0, 0, 0, 1, 2, 3, 4, 5, 6], "y": np.arange(10.0)})


def draft(terms, data=DATA, **options):
    return build_design(data, "y", {"fixed": terms}, **options)


def matrix(terms, data=DATA, **options):
    return draft(terms, data, **options).values.matrices["fixed"]


def names(terms, data=DATA, **options):
    return draft(terms, data, **options).design.linear["fixed"].names


def said(terms, data=DATA, **options):
    return " ".join(note.message for note in draft(terms, data, **options).design.notes)


def on_new(terms, new, data=DATA, **options):
    return draft(terms, data, **options).design.evaluate(new).values.matrices["fixed"]


def assert_same_columns(found, expected):
    """patsy puts factors first, so the order is free."""
    assert found.shape == expected.shape
    assert all(np.isclose(found, column[:, None], atol=1e-9).all(axis=0).any() for column in expected.T)


@pytest.fixture(scope="module")
def liver(r):
    own = qm.datasets.load("pbcseq").dropna().head(300)
    table = own.rename(columns={"bili": "y", "age": "x", "albumin": "a", "stage": "k", "hepato": "b"})
    table = table[["y", "x", "a", "k", "b"]].assign(t=own.day / 365, h=np.array(list("pqr"))[own.id % 3])
    r.library("lme4")
    r.library("splines")
    r.assign("liver", table)
    return table


AS_IN_R = """
pmax(x, 50, 10 * t); pmin(x, 50, 10 * t, 20 * a); log(x, base=10); log(x, a); round(a, digits=1)
round(x, -1); I(x / max(x)); I(x - min(x, t)); I(x / sum(x, t)); I((x - mean(x)) / sd(x)); I(x / var(x))
I(x - mean(x, 0.1)); I(x - median(x, na.rm=T)); I(x > quantile(x, probs=0.75))
I(x - quantile(a, 0.3, type=6)); ceiling(t) + trunc(x) + sign(a - 3); ifelse(test=x > 50, yes=a, no=0)
ifelse(k == "2", a, t); ifelse(factor(k) != 2, a, t); cut(x, 3); cut(x, 4, right=FALSE)
cut(x, 3, labels=FALSE); cut(x, seq(20, 80, by=20)); cut(x, c(-Inf, 40, 60, Inf), c("young", "mid", "old"))
cut(x, quantile(x), include.lowest=TRUE); cut(a, quantile(a), include.lowest=TRUE, right=FALSE)
cut(x, 3, ordered_result=TRUE); relevel(cut(x, 3), 2); ordered(k); 0 + ordered(k); ordered(k) * x
ordered(k):x; ordered(h, levels=c("r", "p", "q")); factor(k, ordered=T)
factor(k, levels=c("4", "3", "2", "1")); factor(k, c(1, 2, 3, 4), c("low", "low", "high", "high"))
relevel(h, 2); relevel(factor(b), ref="1"); dummy(h); dummy(h, "p"):x; lme4::dummy(h, c("r", "p")); bs(x)
bs(x, degree=1, knots=c(40, 60)); 0 + bs(x, df=5, intercept=TRUE); bs(x, df=5, Boundary.knots=c(40, 60))
ns(x, knots=c(4, 6) * 10); ns(x, knots=quantile(x, c(0.25, 0.75)), Boundary.knots=range(x))
poly(x, 2, raw=T); scale(x, center=F); h / x; (x + t + h)^2; x + x:t + x:h; I((x > 50) * (x - 50))
"""


@pytest.mark.r
@pytest.mark.parametrize("terms", re.split(r"; |\n", AS_IN_R.strip()))
def test_the_columns_are_those_of_r(r, liver, terms):
    assert_same_columns(matrix(terms, liver), r(f"suppressWarnings(model.matrix(y ~ {terms}, liver))"))


# Arithmetic


def test_pmax_and_pmin_take_any_number_of_columns_and_change_none():
    data = DATA.copy()
    found = matrix("0 + pmax(x, t, w) + pmin(x, t, w, 1.5)", data)
    assert_array_equal(
        found.T, [DATA[["x", "t", "w"]].max(axis=1), DATA[["x", "t", "w"]].min(axis=1).clip(0, 1.5)]
    )
    pd.testing.assert_frame_equal(data, DATA)


def test_round_takes_the_side_that_r_takes():
    data = {"x": [0.15, 0.25, 0.35, -0.15, 2.5], "y": np.arange(5.0)}
    assert_array_equal(matrix("0 + round(x, 1)", data)[:, 0], [0.1, 0.2, 0.3, -0.1, 2.5])


def test_python_s_own_uses_of_these_names_still_work():
    terms = "0 + I(x.clip(max(0, 1))) + I(sum([x, t])) + I(x * len(range(3))) + ns(t, round(1.2))"
    assert_allclose(matrix(terms)[:, :3].T, [DATA.x.clip(1), DATA.x + DATA.t, 3 * DATA.x])


@pytest.mark.parametrize(
    ("terms", "advice", "followed"),
    [
        ("np.maximum(x, t, w)", "Write pmax(a, b, c)", "pmax(x, t, w)"),
        ("np.log(x, t)", "Write log(x, base)", "log(x, 2)"),
        ("sqrt(x, t)", "Leave out the others", "sqrt(x)"),
        ("pmax(x, t, na.rm=TRUE)", "np.fmax(data.a, data.b)", "np.fmax(x, t)"),
        ("max(x, 1)", "use pmax or pmin", "pmax(x, 1) + I(x / max(x))"),
        ("I(x - mean(x, t))", "(a + b) / 2", "I((x + t) / 2)"),
        ("I(visit %% 2)", "(x % 2)", "I((visit % 2))"),
        ("I(visit %/% 2)", "(x // 2)", "I((visit // 2))"),
        ("DATA$x", "data.x", "DATA.x"),
        ("factor(k, levels=2:4)", "seq(1, 4)", "factor(k, levels=seq(2, 4))"),
        ("poly(x, 2)[, 1:2]", "m[:, 0]", "poly(x, 2)[:, 0]"),
        ("poly(x, t)", "poly(a, 2) * poly(b, 2)", "poly(x, 2) * poly(t, 2)"),
        ("poly(x, 2, raw='no')", "TRUE or FALSE", "poly(x, 2, raw=FALSE)"),
        ("ti(x, t)", "ns(a, 3) * ns(b, 3)", "ns(x, 3) * ns(t, 3)"),
        ("t2(x, t)", "ns(a, 3) * ns(b, 3)", "ns(x, 3) * ns(t, 3)"),
        ("cut(x, 1.5)", "c(-Inf, 5, Inf)", "cut(x, c(-Inf, 1.5, Inf))"),
        ("cut(x, c(1, 2, 3))", "from -Inf to Inf", "cut(x, c(-Inf, 1, 2, Inf))"),
        ("cut(x, quantile(x))", "include.lowest=TRUE", "cut(x, quantile(x), include.lowest=TRUE)"),
        ("cut(x, c(0, 1, 1, 4))", "Give fewer", "cut(x, c(0, 1, 4))"),
        ("cut(x, 2, c('a'))", "one for each", "cut(x, 2, c('a', 'b'))"),
        ("ifelse(x > 1, factor(k), 0)", "Use its column", "ifelse(factor(k) == 2, k, 0)"),
    ],
)
def test_what_cannot_be_read_as_in_r_is_refused_with_advice_that_works(terms, advice, followed):
    with pytest.raises(qm.InputError, match=re.escape(advice)):
        draft(terms)
    assert not said(followed)


@pytest.mark.parametrize(
    ("terms", "advice", "followed"),
    [
        ("I(x - x[1])", "x.iloc[0] for R's", "I(x - x.iloc[0])"),
        ("I(x > quantile(x)[2])", "quantile(x, 0.25)", "I(x > quantile(x, 0.25))"),
        ("C(k, Treatment(1))", "takes the level 3", "C(k, Treatment(3))"),
        ("te(x, t)", "ns(a, 3) * ns(b, 3)", "ns(x, 3) * ns(t, 3) + x:t"),
        ("te(cr(x, df=3), t)", "straight line", "te(cr(x, df=3), cr(t, df=3))"),
        ("t + x > 2", "a + I(b > 2) or I(a + b > 2)", "t + I(x > 2) + I(t + x > 2)"),
        ("x:t + x:f", "Add the term x", "x + x:t + x:f"),
        ("bs(x, 4, Boundary.knots=c(1, 2))", "Widen them", "bs(x, 4, Boundary.knots=c(0, 4))"),
    ],
)
def test_what_keeps_another_meaning_than_in_r_warns_with_advice_that_works(terms, advice, followed):
    (note,) = draft(terms).design.notes
    assert advice in note.message and note.category == "DataWarning"
    assert not said(followed)


def test_an_indicator_of_missing_values_is_made_as_a_column():
    with pytest.raises(qm.InputError, match=re.escape("data.x.isna()")):
        draft("is.na(x)")
    assert_array_equal(matrix("gap", DATA.assign(gap=GAPS.y.isna()))[:, 1], GAPS.y.isna())


def test_rows_that_r_would_drop_as_undefined_are_pointed_out():
    assert "R leaves such rows out" in said("ifelse(sqrt(x - 1) > 1, 1, 0)")
    assert not said("ifelse(sqrt(x - 1) > 1, 1, 0)", subset="x >= 1")
    assert not said("cut(x, c(1, 2, 3))", subset="x > 1")


def test_a_summary_of_a_column_is_recomputed_on_new_rows_as_in_r_with_a_warning():
    with pytest.warns(qm.DataWarning, match="depends on the other rows"):
        assert_allclose(on_new("0 + I(x / sd(x))", {"x": [1.0, 3.0, 5.0]})[:, 0], [0.5, 1.5, 2.5])


def curve(text):
    return qm.NLRQ.from_formula(f"y ~ {text}", DATA, start={"a": 2.0})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pmax(a, x, w)", np.maximum(2, np.maximum(DATA.x, DATA.w))),
        ("a * pmin(x, t, w)", 2 * DATA[["x", "t", "w"]].min(axis=1)),
        ("a * log(x, base=2)", 2 * np.log2(DATA.x)),
        ("a * (x - mean(x, na.rm=TRUE))", 2 * (DATA.x - DATA.x.mean())),
    ],
)
def test_a_curve_reads_these_functions_as_r_does(text, expected):
    model = curve(text)
    values = model.curve.value([np.array(2.0)], model.sample.rows.covariates)
    assert_allclose(model.design.unsort(values), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [("np.fmax(a, x, t)", "Write pmax"), ("a * (visit %% 2)", "x % 2"), ("max(a, x)", "cannot take a param")],
)
def test_a_curve_refuses_what_it_would_misread(text, message):
    with pytest.raises(qm.InputError, match=message):
        curve(text)


def test_a_fit_saved_with_an_earlier_meaning_keeps_its_predictions(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setitem(functions.FUNCTIONS, "round", functions.FIRST_MEANINGS["round"])
        res = qm.lqm("y ~ round(x, 1)", DATA.assign(x=DATA.visit / 10 + 0.05), method="exact")
        expected = res.predict({"x": [0.15, 0.35]})
    res.save(tmp_path / "fit.qm")
    with pytest.warns(qm.DataWarning, match="Fit again"):
        assert_array_equal(qm.load(tmp_path / "fit.qm").predict({"x": [0.15, 0.35]}), expected)


# Labels and positions


def test_a_number_that_is_both_a_label_and_a_position_stays_the_label_and_warns():
    assert 'takes the level "2"' in (message := said("relevel(factor(k), ref=2)"))
    assert '"2" for the former, "3" for the latter' in message
    assert_array_equal(matrix("relevel(factor(k), ref=2)"), matrix("factor(k)"))
    assert_array_equal(matrix('relevel(factor(k), ref="2")'), matrix("factor(k)"))
    assert_array_equal(matrix('relevel(factor(k), ref="3")')[:, 1:].T, [DATA.k == 2, DATA.k == 4])
    assert not said('relevel(factor(k), ref="2") + relevel(factor(visit), 2) + relevel(factor(k), 4)')
    assert 'takes the level "3"' in said("dummy(k, 2)")


def test_a_position_counts_the_levels_of_all_rows_as_in_r():
    assert not said("relevel(factor(visit), ref=2)", subset="visit > 1")
    assert names("relevel(f, 3)", subset="f != 'a'")[1].endswith("[T.b]")


# Rows that are left out

LEARNING = ["scale(x)", "poly(x, 2)", "ns(x, 3)", "bs(x, df=4)", "cut(x, 3)", "I(x - mean(x))", "scale(x):f"]


@pytest.mark.r
@pytest.mark.parametrize("terms", LEARNING)
def test_na_omit_gives_the_columns_of_lm(r, terms):
    r.library("splines")
    r.assign("gaps", GAPS)
    expected = r(f"model.matrix(lm(y ~ {terms}, gaps, subset = t > 0.5))")
    assert_same_columns(matrix(terms, GAPS, missing="na.omit", subset="t > 0.5"), expected)


@pytest.mark.parametrize("terms", LEARNING)
def test_the_default_learns_from_the_fitted_rows_and_says_so(terms):
    assert_array_equal(matrix(terms, GAPS), matrix(terms, GAPS.dropna()))
    (note,) = draft(terms, GAPS).design.notes
    assert note.message.startswith("Dropped") and "missing='na.omit'" in note.message
    assert_allclose(matrix(terms, GAPS, missing="na.omit"), matrix(terms)[GAPS.y.notna()])
    assert "na.omit" not in said(terms, GAPS, missing="na.omit")


def test_a_subset_gets_a_remark_and_terms_that_learn_nothing_get_none():
    (note,) = draft("scale(x)", subset="x < 2").design.notes
    assert "missing='na.omit'" in note.message and note.category is None
    terms = "log(x) + poly(x, 2, raw=TRUE) + factor(k) + cut(x, c(0, 1, 2.6)) + x.clip(1)"
    assert "na.omit" not in said(terms, GAPS)
    variables = draft(terms, GAPS, missing="na.omit").design.variables.values()
    assert not any(hasattr(variable, "learning") for variable in variables)


def test_a_negated_query_says_that_it_keeps_missing_values():
    data = DATA.assign(a=DATA.k.where(DATA.visit > 1))
    assert "keeps 24 rows in which 'a' is missing" in said("x", data, subset="a != 2")
    assert len(matrix("x", data, subset="a != 2 and a.notna()")) == 72
    assert not said("x", data, subset="a != 2 and a.notna()") + said("x", data, subset="a > 2")


def test_each_term_learns_from_the_values_of_its_own_column():
    data = DATA.assign(x=DATA.x.where(DATA.visit > 1), t=DATA.t.where(DATA.visit < 6))
    scaled = ((data[["x", "t"]] - data[["x", "t"]].mean()) / data[["x", "t"]].std()).dropna()
    assert_allclose(matrix("0 + scale(x) + scale(t)", data, missing="na.omit"), scaled)
    assert "as a column beforehand" in said("I(scale(x) + scale(t))", data, missing="na.omit")
    assert_allclose(matrix("0 + z", data.assign(z=scaled.x + scaled.t))[:, 0], scaled.x + scaled.t)


@each_function
def test_every_model_predicts_such_terms_on_new_rows_and_after_loading(case, tmp_path):
    data = case.data().assign(k=DATA.k, u=np.linspace(0, 1, len(DATA)) ** 2)
    data.loc[data.x > 2.8, "y"] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qm.QMixedWarning)
        res = case.fit(data, "scale(x) + cut(u, 2) + ordered(k) + dummy(f)", missing="na.omit")
    scaled = next(own for own in res.model.design.variables.values() if own.label == "scale(x)")
    assert_allclose(scaled.probe[0], (data.x.dropna()[data.y.notna()].iloc[0] - data.x.mean()) / data.x.std())
    res.save(tmp_path / "fit.qm")
    new = data.dropna().iloc[[3, 50, 100]]
    with pytest.warns(qm.DataWarning, match="has no interval for 2.0"):
        found = qm.load(tmp_path / "fit.qm").predict(new.assign(u=[*new.u[:2], 2]))
    assert_allclose(found, [*res.predict()[new.index[:2]], np.nan])


# The dot


@pytest.mark.parametrize("form", [lambda column: column.name, lambda column: column, np.asarray])
def test_a_column_with_a_role_is_not_in_the_dot(form):
    data = DATA[["y", "x", "g", "w"]].assign(c=np.where(DATA.y < 7, "left", "none"), keep=DATA.visit > 1)
    roles = {"censored": form(data.c), "weights": form(data.w), "subset": form(data.keep)}
    assert list(qm.QMER.from_formula("y ~ . + (1 | g)", data, **roles).param_names) == ["Intercept", "x"]
    counts = DATA[["x", "g", "t", "visit"]].assign(y=DATA.y.round())
    roles = {"time": form(counts.visit), "offset": form(counts.t), "group": form(counts.g)}
    assert list(qm.GLQMM.from_formula("y ~ .", counts, **roles).param_names) == ["Intercept", "x"]


def test_a_column_that_an_argument_is_computed_from_stays_in_the_dot_with_a_warning():
    data, weights = DATA[["y", "x", "w"]], 1 / DATA.w
    assert "Write . - w to leave it out, or . + w" in said(".", data, weights=weights)
    for terms, expected in ((". - w", ["x"]), (". + w", ["x", "w"])):
        assert names(terms, data, weights=weights)[1:] == expected
        assert not said(terms, data, weights=weights)


# Factors and splines, against what R prints


@pytest.mark.parametrize(
    ("terms", "levels"),
    [
        ("cut(t, 3)", ["(-0.006,2]", "(2,4]", "(4,6.01]"]),
        ("cut(t + 1000, 3)", ["(1000,1002]", "(1002,1004]", "(1004,1006]"]),
        ("cut(t * 1000 + 0.5, 3)", ["(-5.5,2e+03]", "(2e+03,4e+03]", "(4e+03,6.01e+03]"]),
        ("cut(t, c(0, 2, 6), include.lowest=TRUE, right=FALSE)", ["[0,2)", "[2,6]"]),
    ],
)
def test_intervals_are_labelled_as_in_r(terms, levels):
    assert [
        name.removeprefix(terms.replace(".l", "_l"))[1:-1] for name in names(f"0 + {terms}", TIED)
    ] == levels


def test_ordered_factors_and_indicators_are_named_by_what_they_hold():
    assert names("ordered(k) + dummy(f)")[1:] == [
        "ordered(k).L",
        "ordered(k).Q",
        "dummy(f)[b]",
        "dummy(f)[c]",
    ]
    assert_allclose(on_new("ordered(k)", {"k": [2]}), [[1, -0.7071068, 0.4082483]], 1e-6)
    with pytest.raises(qm.InputError, match="'z' is not one of"):
        on_new("dummy(f)", {"f": ["z"]})


def test_bs_continues_beyond_its_range_with_a_warning():
    with pytest.warns(qm.DataWarning, match="extrapolated beyond its boundary knots, 0 and 6"):
        found = on_new("0 + bs(t, df=4)", {"t": [-1, 6, 7]}, TIED)
    expected = [
        [-4.0555556, 0.4444444, -0.0185185, 0],
        [0, 0, 0, 1],
        [-0.0061728, 0.1316872, -0.9513032, 1.8257888],
    ]
    assert_allclose(found, expected, atol=1e-7)


def test_a_knot_on_the_boundary_moves_inside_as_in_r_4_6():
    expected = [[0, 0, 0], [-0.07152921, 0.49929728, -0.32371163], [-0.14669927, 0.42176039, 0.72493888]]
    assert_allclose(on_new("0 + ns(t, df=3)", {"t": [0, 1, 6]}, TIED), expected, atol=1e-8)
    assert_allclose(matrix("ns(t, knots=c(0.375, 3))", TIED), matrix("ns(t, df=3)", TIED))
    for terms, knots in (("ns(t, 3)", "0.375, 3"), ("bs(t, 5)", "0.375, 3"), ("ns(6 - t, 3)", "3, 5.625")):
        assert f"gives knots=c({knots})" in said(terms, TIED) and "write knots=c(3)" in said(terms, TIED)
    # The first column of R 4.2's ns(t, df=3), whose three span no more than these two and the intercept.
    old = [*[-0.45528153] * 4, -0.03180509, 0.30638115, 0.47398699, 0.41415228, 0.18373717, -0.13196814]
    assert np.linalg.lstsq(matrix("ns(t, knots=c(3))", TIED), old)[1] < 1e-14


# Random terms


def test_weights_that_vary_within_the_outermost_groups_name_that_factor():
    weights = DATA.g.str[1:].astype(int) + 1.0
    with pytest.raises(qm.InputError, match=r"of 'site'.*outermost.*leave 'site' out"):
        qm.QMER.from_formula("y ~ x + (1 | site/g)", DATA, weights=weights)
    qm.QMER.from_formula("y ~ x + (1 | g)", DATA, weights=weights)
    qm.QMER.from_formula("y ~ x + (1 | site/g)", DATA, weights=DATA.site + 1)


@pytest.mark.parametrize(
    ("terms", "count"), [("f", 3), ("0 + f", 3), ("x + factor(k)", 4), ("0 + x:f", 3), ("poly(t, 2)", 3)]
)
def test_two_bars_leave_a_factor_correlated_and_say_how_to_part_it(terms, count):
    with pytest.warns(qm.DataWarning, match="stay correlated") as caught:
        model = qm.QMER.from_formula(f"y ~ x + ({terms} || g)", DATA)
    assert max(model._structure.blocks[0]) > 1
    advised = str(caught[0].message).partition("independent effects write ")[2].removesuffix(".")
    apart = qm.QMER.from_formula(f"y ~ x + {advised}", DATA)
    assert apart._structure.blocks == ((1,) * count,) and not apart.design.notes
    assert_same_columns(apart.design.unsort(apart.sample.rows.Z), matrix(terms))
