"""Input that gets an error naming its cause, or a warning and a note in the summary."""

import numpy as np
import pandas as pd
import pytest

import qmixed as qm
from tests.models import each_function, make_data, mixed_models, over


def with_cell(column, value):
    def change(data):
        data[column] = data[column].astype(object if isinstance(value, str) else float)
        data.loc[5, column] = value
        return data

    return change


BAD = {
    "unknown column": (
        lambda d: d.rename(columns={"x": "Dose "}),
        {"terms": "dose"},
        "'dose'.*Did you mean 'Dose '",
    ),
    "unknown weights": (None, {"weights": "W"}, "'W'.*Did you mean 'w'"),
    "text response": (lambda d: d.assign(y=d.f), {}, "'y' must be numeric"),
    "decimal comma": (with_cell("x", "1,5"), {}, "'x' holds numbers as text.*'1,5'"),
    "detection limit": (with_cell("x", "<0.1"), {}, "'<0.1'.*C\\(x\\)"),
    "text for a gap": (with_cell("x", "n/a"), {"terms": "log(x)"}, "'n/a'"),
    "infinite covariate": (with_cell("x", np.inf), {}, "x is infinite in 1 of"),
    "infinite response": (with_cell("y", np.inf), {}, "y is infinite"),
    "log of zero": (with_cell("x", 0), {"terms": "log(x)"}, r"log\(x\) is infinite"),
    "log of a negative": (with_cell("x", -1), {"terms": "log(x)"}, r"log\(x\) is undefined"),
    "constant response": (lambda d: d.assign(y=3), {}, "'y' is constant"),
    "no rows": (lambda d: d[:0], {}, "No rows"),
    "only gaps": (lambda d: d.assign(x=np.nan), {}, "No rows.*'x'"),
    "too few rows": (lambda d: d[::24].assign(f=list("abcdef")), {}, "rows"),
    "collinear": (
        lambda d: d.assign(x2=2 * d.x + 1),
        {"terms": "x + x2"},
        "'x2' is a linear combination of.*'x'",
    ),
    "empty cell": (
        lambda d: d.assign(h=(d.x > 2) & (d.f != "c")),
        {"terms": "f * h"},
        r"f\[T.c\]:h\[T.True\]",
    ),
    "one level": (lambda d: d.assign(f="a"), {}, "'f' has only the level 'a'"),
    "dates": (lambda d: d.assign(x=pd.to_datetime(d.visit, unit="D")), {}, "'x' holds dates"),
    "repeated column": (lambda d: pd.concat([d, d.x], axis=1), {}, "several columns named 'x'"),
    "percent": (None, {"tau": 90}, "between 0 and 1.*0.9"),
    "tau of zero": (None, {"tau": [0, 0.5]}, "between 0 and 1"),
    "tau as text": (None, {"tau": "0.5"}, "between 0 and 1"),
    "repeated tau": (None, {"tau": [0.3, 0.1 + 0.2]}, "repeats"),
    "negative weights": (lambda d: d.assign(w=d.w - 2.5), {"weights": "w"}, "negative"),
    "short weights": (None, {"weights": [1.0, 2.0]}, "2 values.*144 rows"),
    "foreign index": (None, {"weights": pd.Series(1.0, np.arange(144) + 1)}, "index"),
    "offset in a product": (None, {"terms": "x * offset(t)"}, "offset stands among the fixed terms"),
    "an operator of R": (None, {"terms": "I(visit %in% c(1, 2))"}, "isin"),
    "unknown function": (None, {"terms": "sqrtt(x)"}, "sqrtt.*'sqrt'"),
    "unbracketed and": (None, {"terms": "I(visit == 1 & visit)"}, "bind before comparisons"),
    "numeric subset": (None, {"subset": "visit"}, "'visit' is not boolean"),
    "date objects": (lambda d: d.assign(x=pd.to_datetime(d.visit, unit="D").dt.date), {}, "'x' holds dates"),
    "unknown control": (None, {"control": {"maxiterr": 3}}, "maxiterr"),
    "unknown missing": (None, {"missing": "omit"}, "missing='omit'"),
}


@each_function
@pytest.mark.parametrize("name", BAD)
def test_bad_input_names_its_cause(case, name):
    change, options, message = BAD[name]
    with pytest.raises(qm.InputError, match=message):
        case.fit(change(case.data()) if change else None, **options)


@mixed_models
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": "g == 'g01'"}, "only one group"),
        ({"weights": "x"}, "vary within the groups 'g00'"),
        ({"weights": np.arange(144) > 0}, "vary within the groups 'g00'"),
        ({"group": ["g", "f"]}, "one grouping factor"),
        ({"group": "g/f"}, "one grouping factor"),
        ({"group": "G"}, "Did you mean 'g'"),
        ({"group": None}, "group"),
    ],
)
def test_bad_groups(case, options, message):
    if "group" in options and case.has_bars:
        message = r"as in \"y ~ x \+ \(1 \+ x \| g\)"
    if options.get("group", "") is None and case.name.startswith("aqmm"):
        options = options | {"random": "~x"}  # With no random term it fits independent rows.
    with pytest.raises(qm.InputError, match=message):
        case.fit(**options)


@each_function
def test_unknown_keyword_is_an_error(case):
    for keyword, meant in (
        ("iota", "tau"),
        ("weight", "weights"),
        ("Subset", "subset"),
        ("na_action", "missing"),
    ):
        with pytest.raises(TypeError, match=f"{keyword}'. Did you mean '{meant}'"):
            case.fit(**{keyword: 0.5})
    with pytest.raises(qm.InputError, match="go in control="):
        case.fit(verbose=True)
    with pytest.raises(TypeError, match="Did you mean 'control'"):
        case.clean().model.fit(contorl={})
    if not case.has_bars:
        with pytest.raises(TypeError, match="groups is another name for group"):
            case.fit(group="g", groups="g")


@each_function
def test_results_say_that_they_are_fitted(case):
    with pytest.raises(AttributeError, match="already fitted"):
        case.clean().fit()


def test_a_power_outside_i_warns():
    with pytest.warns(qm.DataWarning, match=r"write I\(x\^2\)"):
        qm.lqmm("y ~ x + x^2", make_data(), group="g", method="exact")


def test_a_factor_of_subjects_is_refused_before_it_is_coded():
    with pytest.raises(qm.InputError, match=r"5,000 columns.*widest term is g"):
        qm.lqmm("y ~ g", make_data(6000, 2), group="g")


@each_function
def test_numbers_as_text_are_a_factor_inside_c(case):
    data = case.data()
    res = case.fit(data.assign(f=data.f.map({"a": "1", "b": "2,5", "c": "<3"})), "x + C(f)")
    np.testing.assert_allclose(res.params, case.clean().params)


@each_function
@pytest.mark.parametrize("column", ["f", "g"])
def test_labels_that_differ_by_case_or_spaces(case, column):
    data = case.data()
    data.loc[:11, column] = data.loc[:11, column].where(
        data.visit[:12] > 3, data.loc[:11, column].str.upper() + " "
    )
    with pytest.warns(qm.DataWarning, match="differ only by case"):
        res = case.fit(data, group="g")
    assert "differ only by case" in " ".join(repr(res).split())


@over(lambda case: not case.counts)
@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_a_quantile_on_a_point_mass(case):
    data = case.data()
    data["y"] = data.y.where(np.arange(len(data)) % 5 > 2, 0)
    with pytest.warns(qm.TiesWarning, match="tied at 0"):
        res = case.fit(data, tau=0.25)
    assert "point mass" in repr(res)


@over(lambda case: case.name in ("lqmm-exact", "nlqmm-laplace", "aqmm-laplace", "aqmm-twostep"))
def test_a_variance_at_zero_leaves_the_fixed_effects_right(case):
    data = case.data(n_groups=60)
    noise = np.random.default_rng(1).normal(0, 0.5, len(data))
    noise -= pd.Series(noise).groupby(data.g).transform("mean")
    data["y"] = 5 + data.x + (data.f == "b") + np.exp(0.8 * data.t) * (case.function != "lqmm") + noise
    with pytest.warns(qm.BoundaryWarning, match="variance.*at zero"):
        res = case.call(data=data, **case.arguments())
    assert res.params.filter(regex="x$").item() == pytest.approx(1, abs=0.12)
    assert "at zero" in " ".join(repr(res).split())


def test_a_correlation_at_one():
    data = make_data(40)
    effect = np.random.default_rng(0).normal(0, 1, 40)[pd.factorize(data.g)[0]]
    data["y"] = data.t + effect * (1 + data.t) + 0.3 * np.tile([1, -1, -1, 1, 0.1, -0.1], 40)
    with pytest.warns(qm.BoundaryWarning, match="correlation"):
        res = qm.lqmm("y ~ t", data, group="g", random="~t", covariance="pdSymm", method="exact")
    assert res.variance_components().conf_low.isna().tolist() == [False, False, True, False]


@over(lambda case: case.name != "nlqmm-saem")
def test_replicates_that_lose_a_rare_level_are_counted(case):
    data = case.data()
    data.loc[: 3 if case.mixed else 0, "f"] = "rare"
    res = case.fit(data)
    with pytest.warns(qm.InferenceWarning, match="of 12 bootstrap replicates failed") as caught:
        boot = res.bootstrap(12)
    assert len(caught) == 1
    assert 0 < boot.n_failed == 12 - len(boot.params)
    assert np.isfinite(boot.bse).all()
    assert f"{boot.n_failed} of 12" in boot.summary().as_text()


@over(lambda case: case.mixed and not (case.counts or case.has_bars))
def test_groups_no_larger_than_their_effects_warn(case):
    data = case.data(n_groups=80).groupby("g").sample(1, random_state=0)
    assert "weakly identified" in " ".join(repr(case.fit(data)).split())
