"""Data and expressions that could change a number without a word."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qmixed as qm
from qmixed.design.builder import build_design
from qmixed.design.doubts import missing_codes
from tests import saved_formulas
from tests.models import MODELS, assert_same_fit, each_function, make_data

pytestmark = pytest.mark.filterwarnings("error::qmixed.DataWarning")
GLQMM = next(case for case in MODELS if case.function == "glqmm")


def data(**columns):
    return make_data().assign(**columns)


def dated(**columns):
    days = np.arange(144) * 37 % 400
    return data(day=days, date=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).assign(**columns)


def fit(terms, table, **options):
    return qm.lqm(f"y ~ {terms}", table, method="exact", **options)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("I(a + b + c)", lambda a, b, c, x: a + b + c),
        ("I(a - b)", lambda a, b, c, x: a - b),
        ("I(-(x > 2) * x)", lambda a, b, c, x: np.where(x > 2, -x, 0)),
        ("I((a + b) / 2 + a * c)", lambda a, b, c, x: (a + b) / 2 + a * c),
        ("exp(a)", lambda a, b, c, x: np.e**a),
        ("I(a.add(b) + as.numeric(c))", lambda a, b, c, x: a + b + c),
        ("np.add(a, b)", lambda a, b, c, x: a + b),
        ("I(x * ((a + b) & c))", lambda a, b, c, x: x * np.maximum(a, b) * c),
        ("I(x * ~(a * b))", lambda a, b, c, x: x * (1 - a * b)),
        ("poly(a + b + c, 1, raw=True)", lambda a, b, c, x: a + b + c),
    ],
)
@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_are_numbers_in_arithmetic(expression, expected, dtype):
    flags = pd.DataFrame(np.random.default_rng(0).random((144, 3)) < 0.5, columns=list("abc"))
    table = data().join(flags.astype(dtype))
    res = fit(expression, table)
    assert_allclose(res.model.exog[:, 1], expected(*flags.to_numpy(float).T, table.x), rtol=1e-14)
    assert_allclose(res.predict(table[:3]), res.fittedvalues[:3])


def test_a_query_adds_booleans_and_reads_the_index():
    table = data().rename(columns={"t": "t.c"}).set_index("visit")
    chosen = (table.x > 2) & (table.index > 2) & (table["t.c"] < 1.9)
    assert fit("x", table, subset="(x > 2) + (visit > 2) + (t.c < 1.9) == 3").nobs == chosen.sum()


def test_a_fit_of_format_1_keeps_the_meaning_that_its_expressions_had():
    res, table = qm.load(saved_formulas.PATH), saved_formulas.table()
    assert "I(a + b)[T.True]" in res.params
    for new in (table, table.astype({"date": "M8[ns]"})):
        assert_allclose(res.predict(new), res.fittedvalues, rtol=1e-10)


SAME_DAYS = {
    "seconds": lambda dates: dates.astype("M8[s]"),
    "nanoseconds": lambda dates: dates.astype("M8[ns]"),
    "objects": lambda dates: dates.dt.date,
    "arrow": lambda dates: dates.astype(pd.ArrowDtype(pa.date32())),
    "utc": lambda dates: dates.dt.tz_localize("UTC"),
}


@pytest.mark.parametrize("terms", ["scale({})", "poly({}, 2)", "center({})", "ns({}, 3)", "bs({}, df=4)"])
def test_dates_count_in_days_at_any_resolution(terms):
    table = dated()
    expected = fit(terms.format("day"), table)
    for fitted in SAME_DAYS.values():
        res = fit(terms.format("date"), table.assign(date=fitted(table.date)))
        assert_allclose(res.params, expected.params, rtol=1e-6)
        for new in (*SAME_DAYS.values(), lambda dates: dates.astype(str)):
            assert_allclose(res.predict({"date": new(table.date[:2])}), expected.fittedvalues[:2], rtol=1e-7)


def test_new_dates_take_the_fitted_zone_and_resolution():
    table = dated()
    table["date"] = (table.date + pd.to_timedelta(table.visit, "h")).dt.tz_localize("Asia/Tokyo")
    res = fit("date.dt.hour + I(date.astype('int64') / 1e15)", table)
    for new in (table.date.dt.tz_convert("UTC").dt.as_unit("ms"), pl.from_pandas(table.date)):
        assert_allclose(res.predict({"date": new}), res.fittedvalues)
    with pytest.raises(qm.InputError, match="held dates in the fit"):
        fit("scale(date)", table).predict({"date": [18262]})
    with pytest.raises(qm.InputError, match="now holds dates"):
        fit("scale(day)", table).predict({"day": table.date})


@pytest.mark.parametrize("kind", SAME_DAYS)
def test_dates_among_arrays_are_days(kind):
    table = dated(const=1.0)
    exog = table[["const"]].assign(date=SAME_DAYS[kind](table.date))
    res, expected = qm.LQM(table.y, exog).fit(method="exact"), fit("day", table)
    assert res.params["date"] == pytest.approx(expected.params["day"])
    assert_allclose(res.predict(table.astype({"date": "M8[ms]"})), expected.fittedvalues)
    assert_allclose(res.predict(res.model.exog), expected.fittedvalues)
    assert_allclose(qm.LQM(table.y, pl.from_pandas(exog)).exog, res.model.exog)
    assert "counted in days" in " ".join(repr(res).split())


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y", "%B %d, %Y", "%a %d-%b-%y", "%Y-%m-%dT%H:%M:%SZ", "%Y%m%d",
     "%d. März %Y", "%Y年%m月%d日", "%Y-%m", "%b %Y", "%d:%m", "period", "categorical"],
)  # fmt: skip
def test_dates_as_a_factor_are_named(spelling):
    dates = dated().date
    special = {"period": dates.dt.to_period("M"), "categorical": dates.astype(str).astype("category")}
    table = data(date=special[spelling] if spelling in special else dates.dt.strftime(spelling))
    with pytest.raises((qm.InputError, qm.DataWarning), match=r"holds dates.*to_datetime.*C\(date\)"):
        fit("date", table)
    assert not build_design(table, "y", {"fixed": "C(date)"}).design.notes


@pytest.mark.parametrize(
    ("written", "message"),
    [(lambda x: x.astype(str) + " kg", "with a unit"), (lambda x: x.astype(str) + "°C", "with a unit"),
     (lambda x: x.astype(str) + " mg / dL", "with a unit"), (lambda x: "USD " + x.astype(str), "with a unit"),
     (lambda x: x.astype(str).str.replace(".", ",").astype("category"), "numbers as text")],
)  # fmt: skip
def test_measurements_as_a_factor_are_named(written, message):
    with pytest.warns(qm.DataWarning, match=f"{message}.*to_numeric"):
        fit("x", data(x=lambda d: written(d.x)))
    with pytest.raises(qm.InputError, match=message):
        fit("t", data(t=lambda d: written(d.t.round(2))))


@pytest.mark.parametrize(
    "levels",
    [["0 mg", "10 mg", "20 mg"], pd.Categorical(list("123456789")), [f"week {k}" for k in range(12)],
     [f"{k}0-{k}9 years" for k in range(1, 9)], ["May", "June", "July"],
     [f"{k}{c}" for k in "123" for c in "abc"],
     [f"s{site}.{k}" for site in (1, 2) for k in range(1, 11)], ["None", "Some", "NA"]],
)  # fmt: skip
def test_ordinary_factors_draw_no_warning(levels):
    fit("f", data(f=pd.Series(levels).iloc[np.arange(144) % len(levels)].array), group="f")


@each_function
@pytest.mark.parametrize(("blank", "dtype"), [("", "str"), ("\u00a0 ", "category")])
def test_blank_labels_are_missing(case, blank, dtype):
    table = case.data()
    expected = case.fit(table.drop([0, 7]), group="g")
    table.loc[0, "g"] = table.loc[7, "f"] = blank
    table = table.astype({"f": dtype, "g": dtype})
    with pytest.warns(qm.DataWarning, match="Dropped 2 of 144 rows.*blank"):
        res = case.fit(table, group="g")
    assert_same_fit(res, expected)
    assert np.flatnonzero(res.predict(table).isna()).tolist() == [7]


def test_a_blank_that_the_formula_names_is_a_level():
    table = data(f=lambda d: d.f.replace("a", ""))
    assert fit("I(f == '')", table).predict(table).notna().sum() == 144


@pytest.mark.parametrize(
    ("first", "second"),
    [(1, "1"), ("007", "7"), ("7.0", "7"), (7.0, "7"), ("Zo\u00eb", "Zoe\u0308"), ("S07", "s7"),
     ("a b", "a\u00a0 b"), ("\ufeffid", "id"), (b"id", "id")],
)  # fmt: skip
def test_labels_that_are_written_in_two_ways(first, second):
    table = data().astype({"g": object})
    table.loc[:2, "g"], table.loc[3:5, "g"] = first, second
    if isinstance(first, bytes):
        table.loc[:2, "g"] = pd.Series([first] * 3, dtype=object)
    for options in ({"terms": "x", "group": "g"}, {"terms": "C(g)"}):
        with pytest.warns(qm.DataWarning, match="differ only by case"):
            fit(table=table, **options)


def test_missing_values_turned_into_labels():
    with pytest.warns(qm.DataWarning, match="include 'nan'"):
        fit("x", data(g=lambda d: d.g.replace("g03", "nan")), group="g")
    with pytest.warns(qm.DataWarning, match="include -999"):
        fit("x", data(g=lambda d: d.visit.replace(2, -999)), group="~g")


def test_a_new_label_that_looks_like_a_fitted_one():
    with pytest.warns(qm.DataWarning, match="'G03 ' for 'g03'"):
        MODELS[0].clean().predict(data(g="G03 ")[:1], level=1, new_groups="population")


@each_function
@pytest.mark.parametrize("header", ["x ", "\ufeffx", "X"])
def test_a_leftover_variable_beside_a_near_column(case, header):
    x = case.data().x.to_numpy()[::-1]  # noqa: F841 - the formula reads it
    with pytest.warns(qm.DataWarning, match="your variable of that name is used, and not the column"):
        getattr(qm, case.function)(data=case.data().rename(columns={"x": header}), **case.arguments())


def test_leftover_variables_in_other_places():
    table = data().rename(columns={"g": "g ", "t": "t ", "x": "X"})
    g, t, x = np.arange(144) % 9, 2.0, table.X  # noqa: F841, RUF100 - the formulas read them
    with pytest.warns(qm.DataWarning, match="column 'g '"):
        qm.lqm("y ~ X", table, group="g")
    with pytest.warns(qm.DataWarning, match="column 't '"):
        qm.lqm("y ~ I(t * X)", table)
    with pytest.warns(qm.DataWarning, match="column 't '"):
        qm.nlrq("y ~ a + b * X^t", table, start={"a": 5, "b": 1})
    qm.lqm("y ~ x", table)


@pytest.mark.parametrize(
    "expression",
    ["I(v - v.mean())", "I(v - mean(v))", "I(v / v.max())", "I(v > v.median())", "v.rank()",
     "log(v - v.min() + 1)", "I(v - v.groupby(g).transform('first'))"],
)  # fmt: skip
@pytest.mark.parametrize("order", [["g", "v"], ["v", "g"]])
def test_an_expression_that_reads_other_rows_warns_at_each_prediction(expression, order):
    table = data(v=lambda d: d.visit).sort_values(order)
    res = fit(expression, table)
    for _ in range(2):
        with pytest.warns(qm.DataWarning, match="depends on the other rows"):
            res.predict(table[:1])


SETTINGS = {"cap": 2.9}


def capped(x, slope=1.0):
    return slope * np.minimum(x, SETTINGS["cap"])


@pytest.mark.parametrize("formula", ["y ~ capped(x)", "y ~ a + capped(x, b)", "y ~ a + b * capped(x)"])
@pytest.mark.parametrize("used", [False, True])
def test_a_function_that_changes_after_the_fit_is_noticed(formula, used, monkeypatch):
    table = data()
    res = qm.nlrq(formula, table, start={"a": 5, "b": 0}) if "a +" in formula else qm.lqm(formula, table)
    expected = res.predict(table) if used else res.fittedvalues
    with monkeypatch.context() as changed:
        changed.setitem(SETTINGS, "cap", 2.95)
        with pytest.raises(qm.InputError, match="no longer gives"):
            res.predict(table)
        if "capped(x, b)" in formula:
            with pytest.raises((qm.InputError, qm.EstimationError), match="no longer gives"):
                res.bootstrap(3)
    assert_allclose(res.predict(table), expected)


def test_the_order_of_an_arrow_dictionary_counts_only_if_it_was_chosen():
    table = data().sort_values("f", ascending=False).reset_index(drop=True)
    encoded = pa.array(table.f.tolist()).dictionary_encode()
    for given_as in (
        pa.table({"y": table.y, "f": encoded}),
        table.assign(f=pd.arrays.ArrowExtensionArray(encoded)),
    ):
        assert fit("f", given_as).params.index.tolist() == ["Intercept", "f[T.b]", "f[T.c]"]
    chosen = pa.Table.from_pandas(table.astype({"f": pd.CategoricalDtype(list("bca"))}))
    assert fit("f", chosen).params.index.tolist() == ["Intercept", "f[T.c]", "f[T.a]"]


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_integers_beyond_int64(convert, tmp_path):
    table = data(
        k=lambda d: d.visit.astype("uint64") + np.uint64(2**63), u=lambda d: d.w.astype("uint64") * 2**62
    )
    table = table.astype({"k": "UInt64"})
    table.loc[0, "k"] = pd.NA
    with pytest.warns(qm.DataWarning, match="Dropped 1"):
        res = fit("C(k) + I(-u / 2^62)", convert(table), group="k")
    assert_allclose(res.params, fit("C(visit) + I(-w)", table[1:]).params, atol=1e-6)
    res.save(tmp_path / "fit")
    assert_allclose(qm.load(tmp_path / "fit").predict(convert(table))[1:], res.fittedvalues)


def test_a_dask_frame_and_decimals():
    table = data()
    assert_same_fit(fit("x + f", dd.from_pandas(table, npartitions=3), group="g"), fit("x + f", table))
    assert_same_fit(fit("x", table.assign(x=table.x.map(Decimal))), fit("x", table))


@each_function
@pytest.mark.parametrize(("column", "code"), [("x", -999), ("y", 9999)])
def test_a_code_for_missing_values(case, column, code):
    table = case.data()
    table.loc[[3, 50, 99], column] = code
    with pytest.raises(qm.DataWarning, match=f"'{column}' is {code} in 3 rows"):
        case.fit(table)


@pytest.mark.parametrize(
    ("values", "found"),
    [
        ([*range(50), 99, 99, 999, 999, -9, -8, -9], {999: 2, -9: 2, -8: 1}),
        ([*np.linspace(18, 40, 50), 999.9, 999.9], {999.9: 2}),
        ([*range(100, 200), *np.float32([999.9, 999.9])], {float(np.float32(999.9)): 2}),
        ([*range(0, 5000, 9), -99, -99], {-99: 2}),
        ([*range(50), 32767, 32767], {32767: 2}),
        ([0, 1] * 20 + [9, 9], {9: 2}),
        ([*range(40, 90), 99, 99], {}),
        ([0, 1, 10, 100, 1000] * 9, {}),
        ([0, 1, 9] * 9, {}),
        ([0, 99] * 9, {}),
        ([*range(-9, 10)] * 2, {}),
        ([*range(-9, 0)] * 2, {}),
        ([0] * 9 + [*range(100, 130)], {}),
    ],
)
def test_what_counts_as_a_code(values, found):
    assert missing_codes(np.array(values, float)) == found


@given(st.integers(0, 2**16), st.sampled_from([0.3, 1, 2]), st.sampled_from([1, 10, 100]))
def test_rounded_skewed_values_hold_no_code(seed, spread, unit):
    rng = np.random.default_rng(seed)
    assert not missing_codes(np.round(unit * rng.lognormal(0, spread, 300)))
    assert not missing_codes(np.round(unit * rng.standard_t(3, 300)))


def test_a_code_that_the_formula_handles_draws_no_warning():
    fit("x + I(x == -999)", data(x=lambda d: d.x.mask(d.index % 9 == 0, -999)))


@pytest.mark.parametrize(
    "times",
    [lambda k: pd.Timestamp("2020-01-29") + pd.to_timedelta(7 * k, "D"), lambda k: pd.to_timedelta(k, "h"),
     lambda k: k.map(lambda n: pd.Timestamp("2019-12-30") + pd.DateOffset(months=n)),
     lambda k: k.map(lambda n: pd.Period("2020Q1") + n),
     lambda k: (pd.Timestamp("2020-03-26") + pd.to_timedelta(k, "D")).dt.tz_localize("Europe/Paris"),
     lambda k: (pd.Timestamp("2020-03-26") + pd.to_timedelta(k, "D")).dt.date],
    ids=["weeks", "hours", "months", "quarters", "summer-time", "objects"],
)  # fmt: skip
def test_dates_number_the_visits(times):
    assert_same_fit(GLQMM.fit(GLQMM.data().assign(visit=lambda d: times(d.visit))), GLQMM.clean())


def test_dates_written_as_digits():
    days = pd.Timestamp("2020-01-08") + pd.to_timedelta(7 * GLQMM.data().visit, "D")
    table = GLQMM.data().assign(visit=days.dt.strftime("%Y%m%d").astype(int))
    for call in (lambda: GLQMM.fit(table), lambda: fit("scale(visit)", table)):
        with pytest.raises(qm.DataWarning, match=r"dates written as digits.*%Y%m%d"):
            call()


@pytest.mark.parametrize("name", ["body mass", "dose (mg)", "weight-kg", "2nd dose", "x t", "BMI%"])
def test_a_name_that_needs_backticks_gets_that_advice(name):
    table = data().assign(**{name: lambda d: d.x})
    with pytest.raises(qm.InputError, match="in backticks") as error:
        fit(f"f + {name}", table)
    assert_same_fit(fit(f"f + {str(error.value).rpartition(': ')[2][:-1]}", table), fit("f + x", table))
