"""lme4's bar terms, several grouping factors in a design, and the models that take only one."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qmixed as qm
from qmixed.design.bars import BarTerm, split_bars
from qmixed.design.builder import build_design
from qmixed.design.tokens import quote
from tests.models import ONE_METHOD_EACH, assert_same_fit, make_data, over


@pytest.mark.parametrize(
    ("terms", "fixed", "random"),
    [
        ("x + z", "x + z", ""),
        ("(1 | g)", "1", "(1 | g)"),
        ("(1 | g) - 1 + x", "1 - 1 + x", "(1 | g)"),
        ("x + (1 + x | a/b/c) + z", "x + z", "(1 + x | a) (1 + x | a:b) (1 + x | a:b:c)"),
        ("(0+t||d)+(1|a:b)", "1", "(0+t || d) (1 | a:b)"),
        ("(1 | a/b:c) + (x | (d/e)/f)", "1", "(1 | a) (1 | a:b:c) (x | d) (x | d:e) (x | d:e:f)"),
        ("I(a | b) + ((1 | factor(g)))", "I(a | b)", "(1 | g)"),
        ("(x + (I(a | b) | interaction(g, h)))", "x", "(I(a | b) | g:h)"),
        ("x +\n (`a|b` | `site/no` / Q('id (2)') / p.id)", "x",
         "(`a|b` | `site/no`) (`a|b` | `site/no`:`id (2)`) (`a|b` | `site/no`:`id (2)`:`p.id`)"),
    ],
)  # fmt: skip
def test_bars_are_split_from_the_fixed_part(terms, fixed, random):
    found, random_terms = split_bars(terms)
    assert (found, " ".join(map(str, random_terms))) == (fixed, random)


@given(st.lists(st.text(min_size=1, max_size=6), min_size=2, max_size=2, unique=True))
def test_any_name_can_be_a_grouping_column(names):
    _, random = split_bars(f"x + (1 || {quote(names[0])}/{quote(names[1])})")
    assert random == [BarTerm("1", tuple(names[:1]), False), BarTerm("1", tuple(names), False)]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + 1 | g", "in brackets"),
        ("x * (1 | g)", "on its own"),
        ("x - (1 | g)", "on its own"),
        ("(1 | a | b)", "one bar"),
        ("( | g)", "must have effects"),
        ("(1 | a/)", "column is missing"),
        ("(1 | a + b)", r"\(1 \| a\) \+ \(1 \| b\)"),
        ("(1 | a/b) + (1 | b:a)", "twice"),
        ("x + (1 | g", "never closed"),
        ("x + (1 | g) +", "missing at the end"),
    ],
)
def test_bad_bar_terms(terms, message):
    with pytest.raises(qm.InputError, match=message):
        split_bars(terms)


@pytest.mark.r
@pytest.mark.parametrize("terms", ["(1 + x | a/b/c) + (1 | d:e)", "(x | a/b:c)"])
def test_nesting_expands_as_in_lme4(r, terms):
    r.library("lme4")
    theirs = r(
        f"sapply(findbars(y ~ {terms}), function(bar) paste(sort(all.vars(bar[[3]])), collapse = ' '))"
    )
    assert sorted(theirs) == sorted(" ".join(sorted(term.factor)) for term in split_bars(terms)[1])


def test_a_design_with_several_factors_on_fitted_and_new_rows():
    data = pd.DataFrame({"a": ["s", "s", "r", "r", "R", None], "b": [2, 1, 1, 1, 2, 2], "y": np.arange(6.0)})
    data["x"] = data.y**2
    formulas = {"fixed": ".", "random 0": "1", "random 1": "x"}
    draft = build_design(data, "y", formulas, factors=[("a",), ("a", "b")])
    design, (outer, inner) = draft.design, draft.design.factors
    assert design.linear["fixed"].names == ["Intercept", "x"]
    assert inner.labels.tolist() == [("R", 2), ("r", 1), ("s", 1), ("s", 2)]
    assert draft.factor_codes["a:b"].tolist() == [3, 2, 1, 1, 0]
    assert ["Dropped 1" in design.notes[0].message, "'R' and 'r'" in design.notes[1].message] == [True, True]

    new = pd.DataFrame({"a": pd.Categorical(["s", "r", "t", "s"]), "b": [1.0, 2.0, 1.0, np.nan], "x": 1.0})
    rows = design.evaluate(new, 1, factors=["a", "a:b"])
    assert rows.complete.tolist() == [True, True, True, False]
    assert inner.codes(rows.factors["a:b"]).tolist() == [2, -1, -1]
    rows = design.evaluate(new.drop(columns="b"), 1, factors=["a"], skip=["random 1"])
    assert outer.codes(rows.factors["a"]).tolist() == [2, 1, -1, 2]
    assert not rows.values.matrices["random 1"].any()


def suggested(error):
    return re.search(r'qm\.qmer\("(.*)", data\)', str(error.value))[1]


@pytest.mark.parametrize(
    ("options", "bars"),
    [
        ({"group": "g/f"}, "(1 | g/f)"),
        ({"group": ["g", "f"], "random": "~t"}, "(t | g) + (t | f)"),
        ({"group": "f %in% g"}, "(1 | g/f)"),
        ({"group": [make_data().g, make_data().f]}, "(1 | g) + (1 | f)"),
        ({"group": "g + f"}, "(1 | g) + (1 | f)"),
        ({"group": make_data()[["g", "f"]]}, "(1 | g) + (1 | f)"),
        ({"random": "~ t | g/f"}, "(t | g/f)"),
        ({"random": "~ 1 | g:f"}, "(1 | g:f)"),
        ({"random": "~ t | g", "group": "f"}, "(t | g) + (1 | f)"),
        ({"random": "(1 | g) + (t || f)"}, "(1 | g) + (t || f)"),
        ({"random": ["~1 | g", "~1 | f"]}, "(1 | g) + (1 | f)"),
        ({"random": {"f": "~1", "g": "~t"}}, "(1 | f) + (t | f:g)"),
        ({"formula": "y ~ x + (1 | g) + (1 | f)"}, "(1 | g) + (1 | f)"),
        ({"formula": "y ~ (1 | g/f) + x"}, "(1 | g/f)"),
        ({"formula": "y ~ x + (1 | g)", "groups": "f"}, "(1 | g) + (1 | f)"),
        ({"formula": "y ~ x + (1 | g) + (0 + f | g)"}, "(1 | g) + (0 + f | g)"),
        ({"formula": "y ~ x + (t | g) + (0 + x | g)"}, "(t | g) + (0 + x | g)"),
    ],
)
def test_more_factors_show_the_model_for_qmer(options, bars):
    with pytest.raises(qm.InputError, match="one grouping factor") as error:
        qm.lqmm(**{"formula": "y ~ x", "data": make_data()} | options)
    assert suggested(error) == f"y ~ x + {bars}"


@over(lambda case: case in ONE_METHOD_EACH and not case.has_bars)
def test_every_model_shows_its_terms_for_qmer(case):
    with pytest.raises(qm.InputError) as error:
        case.fit(group="g/f")
    curve = " + ns(t, 4)" * (case.function in ("aqmm", "nlqmm", "nlrq"))
    assert suggested(error) == f"y ~ x + f{curve} + (1 | g/f)"


@pytest.mark.parametrize(
    ("curve", "random", "bars"),
    [("", {"f": "a ~ 1", "g": "a + b ~ 1"}, "(1 | f) + (1 | f:g)"), (" + (1 | f/g)", None, "(1 | f/g)")],
)
def test_more_factors_in_the_spellings_of_a_curve(curve, random, bars):
    with pytest.raises(qm.InputError) as error:
        qm.nlqmm(f"y ~ a * exp(b * t){curve}", make_data(), random=random, start={"a": 1, "b": 1})
    assert sorted(suggested(error).split(" + ")) == sorted(f"y ~ ns(t, 4) + {bars}".split(" + "))


with_bars = over(lambda case: case.name in ("lqmm-exact", "aqmm-laplace"))


@with_bars
@pytest.mark.parametrize(
    ("bars", "given", "random", "covariance"),
    [
        ("(1 | g)", {}, "~1", "pdDiag"),
        ("(1 + t | g)", {}, "~t", "pdSymm"),
        ("(t | g)", {"covariance": "pdCompSymm", "group": "g"}, "~t", "pdCompSymm"),
        ("(1 + t || g)", {}, "~t", "pdDiag"),
        ("(0 + t | g) + (1 | g)", {}, "~t", "pdDiag"),
        ("(t - 1 | g)", {}, "~0 + t", "pdDiag"),
    ],
)
def test_bars_in_the_formula_have_the_meaning_of_lme4(case, bars, given, random, covariance):
    res = case.fit(terms=f"x + {bars}", **{"group": None} | given)
    assert_same_fit(res, case.fit(terms="x", random=random, covariance=covariance), 1e-12)
    assert_allclose(res.predict(case.data(), level=1), res.fittedvalues)


@with_bars
@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("x + (t | g)", {"covariance": "pdDiag"}, "contradicts"),
        ("x + (t || g)", {"covariance": "pdSymm"}, "contradicts"),
        ("x + (1 | g)", {"random": "~t"}, "give them once"),
        ("x + (1 | G)", {"group": None}, "Did you mean 'g'"),
    ],
)
def test_bars_that_contradict_the_arguments(case, terms, options, message):
    with pytest.raises(qm.InputError, match=message):
        case.fit(terms=terms, **options)


@with_bars
@pytest.mark.parametrize("spelling", [{"random": "(1 + t | g)"}, {"random": "~t | g"}, {"re_formula": "~t"}])
def test_other_packages_spellings_in_an_argument_stay_uncorrelated_with_a_note(case, spelling):
    res, chosen = case.fit(**spelling), case.fit(covariance="pdDiag", **spelling)
    assert_same_fit(res, case.fit(random="~t"), 1e-12)
    assert ["uncorrelated" in repr(fit) for fit in (res, chosen)] == [True, False]


@over(lambda case: case.function not in ("lqmm", "aqmm", "qmer"))
def test_the_other_models_say_where_the_group_goes(case):
    with pytest.raises(qm.InputError, match=r"andom (terms|effects).*group="):
        case.fit(terms="x + (1 | g)")
