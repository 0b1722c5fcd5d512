"""Awkward input that must give the same answer as the clean input."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal

import qmixed as qm
from tests.models import assert_same_fit, each_function, every_model, mixed_models, over

seeds = st.integers(0, 2**16)
few = settings(max_examples=3)


@every_model
@few
@given(seed=seeds)
def test_row_order_does_not_matter(case, seed):
    shuffled = case.data().sample(frac=1, random_state=seed)
    res = case.fit(shuffled)
    assert_same_fit(res, case.clean())
    assert_index_equal(res.resid.index, shuffled.index)
    assert_allclose(res.fittedvalues.sort_index(), case.clean().fittedvalues, rtol=1e-6)
    assert_allclose(res.resid + res.fittedvalues, shuffled.y)


@over(lambda case: case.mixed and case.name != "nlqmm-saem")
@few
@given(seed=seeds)
def test_group_labels_do_not_matter(case, seed):
    data = case.data()
    names = dict(zip(data.g.unique(), np.random.default_rng(seed).permutation(1000).tolist(), strict=False))
    res = case.fit(data.assign(g=data.g.map(names)))
    assert_same_fit(res, case.clean(), 1e-4)
    assert_allclose(res.ranef().loc[list(names.values())], case.clean().ranef(), atol=1e-4)


@over(lambda case: case.optimum)
@few
@given(doubled=st.sets(st.integers(0, 23), min_size=1, max_size=8))
def test_a_weight_of_two_is_a_duplicated_group(case, doubled):
    data = case.data()
    chosen = data.g.isin([f"g{number:02}" for number in doubled])
    weighted = case.fit(data, weights=1 + chosen, tau=0.43)
    duplicated = case.fit(pd.concat([data, data[chosen].assign(g=lambda d: d.g + "copy")]), tau=0.43)
    # A smooth is centred over the rows as given, so compare predictions and not coefficients.
    assert_allclose(weighted.predict(data), duplicated.predict(data), rtol=2e-3)
    assert_allclose(weighted.cov_re, duplicated.cov_re, rtol=1e-2)


@each_function
@pytest.mark.parametrize("kind", ["text", "duplicates", "multi"])
def test_output_follows_any_index(case, kind):
    data = case.data()
    data.index = {
        "text": [f"row {len(data) - i}" for i in range(len(data))],
        "duplicates": np.arange(len(data)) % 5,
        "multi": pd.MultiIndex.from_arrays([data.f.to_numpy(), data.visit.to_numpy()]),
    }[kind]
    res = case.fit(data)
    for output in (res.fittedvalues, res.residuals(), res.predict(data, level=1)):
        assert_index_equal(output.index, data.index)
    assert_allclose(res.fittedvalues, case.clean().fittedvalues)


@over(lambda case: case.name in ("lqmm-gs", "nlqmm-laplace", "aqmm-laplace", "glqmm"))
@pytest.mark.parametrize("kind", ["int", "float", "date", "categorical", "list", "array", "index"])
def test_kinds_of_group(case, kind):
    data, options = case.data(), {}
    number = data.g.str[1:].astype(int)
    if kind in ("list", "array"):
        options["group"] = ["g"] if kind == "list" else data.g.to_numpy()
    elif kind == "index":
        data = data.set_index("g")
    else:
        data["g"] = {
            "int": number,
            "float": number / 4,
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(number, "D"),
            "categorical": pd.Categorical(data.g, ["unused", *data.g.unique(), "absent"]),
        }[kind]
    res = case.fit(data, **options)
    assert res.n_groups == len(res.ranef()) == 24
    assert_same_fit(res, case.clean())
    assert_allclose(res.predict(data, level=1), res.fittedvalues)


DTYPES = [
    {"f": "str", "g": "str", "x": "float32"},
    {"f": "string", "g": "string[pyarrow]", "x": "Float64", "y": "Float64"},
    {"f": pd.ArrowDtype(pa.string()), "g": pd.ArrowDtype(pa.large_string()), "x": "double[pyarrow]"},
    {"f": object, "g": object, "x": object, "y": object},
    {"f": pd.CategoricalDtype(["unused", "a", "b", "absent", "c"]), "visit": "Int64"},
]


@each_function
@pytest.mark.parametrize("dtypes", DTYPES, ids=["numpy", "nullable", "arrow", "object", "unused-levels"])
def test_column_types(case, dtypes):
    data = case.data().astype(dtypes)
    before = data.copy()
    res = case.fit(data, "x + C(f)")
    assert_same_fit(res, case.clean())
    assert_allclose(res.predict(data, level=1), case.clean().fittedvalues, rtol=1e-6)
    assert_frame_equal(data, before)


@each_function
def test_nullable_columns_with_gaps(case):
    data = case.data().assign(flag=lambda d: d.f == "b", k=lambda d: d.visit % 3)
    expected = case.fit(data.drop([0, 1]), "x + flag + C(k)")
    data = data.astype({"flag": "boolean", "k": "Int64"})
    data.loc[0, "flag"] = data.loc[1, "k"] = pd.NA
    with pytest.warns(qm.DataWarning):
        res = case.fit(data, "x + flag + C(k)")
    assert_index_equal(res.params.index, expected.params.index)
    assert_same_fit(res, expected)


@each_function
@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: {name: d[name].to_numpy() for name in d}],
    ids=["polars", "arrow", "dict"],
)  # fmt: skip
def test_other_tables(case, convert):
    table = convert(case.data())
    res = case.fit(table)
    assert_same_fit(res, case.clean())
    assert_allclose(res.predict(table, level=1), case.clean().fittedvalues)


@each_function
def test_gaps_drop_their_rows_with_one_warning(case):
    data = case.data().assign(unused=np.nan)
    columns = ["y", "x", "f", "w", *["g"] * case.mixed]
    rows = [3 + 7 * position for position in range(len(columns))]
    expected = case.fit(data.drop(rows), "center(x) + f", weights="w")
    for row, column in zip(rows, columns, strict=True):
        data[column] = data[column].mask(data.index == row)
    with pytest.warns(qm.DataWarning, match=f"Dropped {len(rows)} of 144 rows") as caught:
        res = case.fit(data, "center(x) + f", weights="w")
    assert len(caught) == 1
    assert not caught[0].filename.endswith(("base.py", "api.py"))
    assert_same_fit(res, expected)
    assert_index_equal(res.resid.index, data.index.drop(rows))
    assert f"{len(rows)} dropped" in repr(res)
    with pytest.raises(qm.InputError, match="missing values in"):
        case.fit(data, weights="w", missing="raise")


@each_function
@pytest.mark.parametrize(
    ("name", "spelling"),
    [("age.c", "age.c"), ("x.T", "x.T"), ("body mass", "`body mass`"), ("body mass", 'Q("body mass")'),
     ("yield", "yield"), ("class", "class"), ("Größe", "Größe"), ("C", "C"), ("I", "I"), ("s", "s")],
)  # fmt: skip
def test_awkward_column_names(case, name, spelling):
    data = case.data().rename(columns={"x": name, "y": "the y"})
    res = case.fit(data, f"{spelling} + C(f)", "`the y`")
    assert_same_fit(res, case.clean())
    assert any(name in label for label in res.params.index)
    assert_allclose(res.predict(data), case.clean().predict(), rtol=1e-6)


@each_function
@pytest.mark.parametrize(
    ("r_terms", "terms"),
    [("x + I(x^2)", "x + I(x * x)"), ("(x + f)^2", "x * f"), ("log(x) + factor(f)", "np.log(x) + f"),
     ("exp(-x) + sqrt(x)", "np.exp(-x) + np.sqrt(x)")],
)  # fmt: skip
def test_r_spellings(case, r_terms, terms):
    assert_same_fit(case.fit(None, r_terms), case.fit(None, terms))


@over(lambda case: case.name in ("lqmm-gs", "lqm-exact", "lqm_counts", "glqmm"))
def test_dot_is_the_other_columns(case):
    data = case.data()[["y", "x", "f", *["g"] * case.mixed, *["visit"] * ("time" in case.options)]]
    assert_same_fit(case.fit(data, "."), case.clean())


@over(lambda case: case.function in ("lqmm", "aqmm"))
def test_group_inside_random(case):
    assert_same_fit(case.fit(random="~ x | g", group=None), case.fit(random="~x"))


@each_function
@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_the_callers_functions_and_variables(case):
    def twice(values):
        return 2 * values

    half = 0.5  # noqa: F841 - the formula reads it
    res = getattr(qm, case.function)(data=case.data(), **case.arguments("I(half * twice(x)) + f"))
    assert_same_fit(res, case.clean())
    assert_allclose(res.predict(case.data()), case.clean().predict(), rtol=1e-6)


@each_function
@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_without_data_names_come_from_the_caller(case):
    y, x, f, g, t, visit = (case.data()[name].to_numpy() for name in ("y", "x", "f", "g", "t", "visit"))  # noqa: RUF059
    assert_same_fit(getattr(qm, case.function)(**case.arguments()), case.clean())


@each_function
def test_subset(case):
    data = case.data()
    expected = case.fit(data[data.f != "c"])
    for subset in (data.f != "c", "f != 'c'", data.index[data.f != "c"]):
        assert_same_fit(case.fit(data, subset=subset), expected)


@mixed_models
def test_groups_of_one_row_and_of_two_thousand(case):
    small = case.data()
    small = small[(small.g > "g05") | (small.visit == 1)]
    large = case.data(n_groups=1, size=2000, seed=4).assign(g="large")
    res = case.fit(pd.concat([small, large]))
    slope = res.params.filter(regex="x$").item()
    assert slope == pytest.approx(0.2 if case.counts else 1, rel=0.15)
    assert np.isfinite(res.ranef().to_numpy()).all()
