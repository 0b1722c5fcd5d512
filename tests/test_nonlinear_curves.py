"""Writing a nonlinear model: expressions, functions, starts, and the mistakes that users make in them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import qmixed as qm
from qmixed.design.curve import ExpressionCurve
from qmixed.design.self_start import SELF_STARTING

START = {"a": 1.5, "b": 0.4}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, g = rng.uniform(0.2, 3, 90), np.repeat(np.arange(15), 6)
    y = rng.normal(2, 0.3, 15)[g] * np.exp(0.5 * x) + rng.normal(0, 0.2, 90)
    return pd.DataFrame({"y": y, "x": x, "g": g, "f": rng.choice(["u", "v"], 90)})


@pytest.fixture(scope="module")
def plain(data):
    return qm.nlrq("y ~ a * exp(b * x)", data, start=START)


FUNCTIONS = {
    "log(p0 * c0, 3) + log10(p1) + log2(p1 + c0)": lambda a, b, x: (
        np.log(a * x) / np.log(3) + np.log10(b) + np.log2(b + x)
    ),
    "log1p(p0 * c0) * expm1(p1) / sqrt(p0)": lambda a, b, x: np.log1p(a * x) * np.expm1(b) / np.sqrt(a),
    "p0 * sin(2 * pi * c0 / p1) + atan(p1) * tanh(c0)": lambda a, b, x: (
        a * np.sin(2 * np.pi * x / b) + np.arctan(b) * np.tanh(x)
    ),
    "pnorm((c0 - p0) / p1) + dnorm(p0) + plogis(p1 * c0)": lambda a, b, x: (
        stats.norm.cdf(x, a, b) + stats.norm.pdf(a) + special.expit(b * x)
    ),
    "gamma(p0) * c0 ** p1 + lgamma(p1)": lambda a, b, x: special.gamma(a) * x**b + special.gammaln(b),
    "pmax(c0 - p0, 0) * p1 + abs(c0 - p1) + pmin(c0, p0)": lambda a, b, x: (
        np.maximum(x - a, 0) * b + np.abs(x - b) + np.minimum(x, a)
    ),
    "ifelse(c0 < p0, p1, p0 * c0) + (c0 > p1) * p0": lambda a, b, x: np.where(x < a, b, a * x) + (x > b) * a,
    "p1 * pmin(pmax(c0, 2 * p1), 2 * p0) + abs(abs(c0 - p0) - p1)": lambda a, b, x: (
        b * np.clip(x, 2 * b, 2 * a) + np.abs(np.abs(x - a) - b)
    ),
    "ifelse(pmax(c0, p1) >= abs(p0), ifelse(c0 <= 2, p0, p1), clip(c0, p1, 1)) * ifelse(c0 > p1, 2, 3)": (
        lambda a, b, x: np.where(x >= a, np.where(x <= 2, a, b), np.clip(x, b, 1)) * np.where(x > b, 2, 3)
    ),
}


@pytest.mark.parametrize("code", FUNCTIONS)
def test_values_and_exact_derivatives(code):
    x, a, b, step = np.linspace(0.1, 3, 12), np.full(12, 1.3), np.full(12, 0.7), 1e-6
    curve, truth = ExpressionCurve(code, ["a", "b"], ["x"]), FUNCTIONS[code]
    assert_allclose(curve.value([a, b], {"x": x}), truth(a, b, x), rtol=1e-13)
    differences = [
        truth(a + step, b, x) - truth(a - step, b, x),
        truth(a, b + step, x) - truth(a, b - step, x),
    ]
    assert_allclose(curve.gradient([a, b], {"x": x}), np.array(differences) / (2 * step), atol=1e-6)


def test_a_derivative_is_found_where_its_formula_overflows():
    hill = ExpressionCurve("p0 * c0 ** p1 + 1 / (1 + exp(800 * p1))", ["a", "b"], ["x"])
    gradient = hill.gradient([np.full(2, 3.0), np.full(2, 2.0)], {"x": np.array([0.0, 2.0])})
    assert_allclose(gradient, [[0, 4], [0, 12 * np.log(2)]], rtol=1e-8)


@pytest.mark.parametrize(
    "name",
    ["age.c", "`body mass`", "Q('a b')", "yield", "lambda", "gamma", "E", "I", "S", "pi", "exp", "Größe"],
)
def test_any_name_serves_as_a_column_or_a_parameter(data, plain, name):
    bare = name.strip("`").removeprefix("Q('").removesuffix("')")
    as_column = qm.nlrq(f"y ~ a * exp(b * {name})", data.rename(columns={"x": bare}), start=START)
    assert_allclose(as_column.params, plain.params, rtol=1e-8)
    as_parameter = qm.nlrq(f"y ~ a * exp({name} * x)", data, start={"a": 1.5, bare: 0.4})
    assert list(as_parameter.params.index) == ["a", bare]
    assert_allclose(as_parameter.params, plain.params, rtol=1e-8)


def test_the_caret_is_a_power_with_the_precedence_of_r(data):
    fit = qm.nlrq("y ~ a + -x^2 * b + 2^-x", data, start=START)
    a, b = fit.params
    assert_allclose(fit.predict(), a - data.x**2 * b + 2.0**-data.x)


def test_parts_without_parameters_are_covariates_that_keep_their_state(data):
    fit = qm.nlrq("y ~ a * np.exp(b * center(x)) + c * (f == 'v')", data, start=START | {"c": 0})
    a, b, c = fit.params
    assert_allclose(fit.predict({"x": [1.0], "f": ["v"]}), a * np.exp(b * (1 - data.x.mean())) + c)


def test_the_callers_constants_and_functions(data, plain):
    half = 0.5  # noqa: F841 - the formula reads it

    def rise(x, rate):
        out = np.zeros(len(x))
        out[x > 0] = np.exp(rate * x)[x > 0]
        return out

    fit = qm.nlrq("y ~ 2 * half * a * rise(x, rate=b)", data, start=START)
    assert_allclose(fit.params, plain.params, rtol=1e-7)
    assert "half = 0.5" in repr(fit.with_inference("sandwich").summary())


def test_a_callable_gives_the_fit_of_the_expression(data, tmp_path):
    def growth(x, a, b):
        return a * np.exp(b * x)

    text = qm.nlqmm("y ~ a * exp(b * x)", data, group="g", random="a ~ 1", start=START)
    for exog in (data[["f", "x"]], data.x.to_numpy(), data.x.rename("time")):
        fit = qm.NLQMM(data.y, exog, data.g, growth, random="a ~ 1").fit(start=START)
        assert_allclose(fit.params, text.params, rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(), text.predict(), rtol=1e-6)

    with pytest.warns(qm.DataWarning, match="cannot hold your own 'growth'"):
        fit.with_inference("bootstrap", n_boot=3).save(tmp_path / "fit")
    assert_allclose(qm.load(tmp_path / "fit").predict(), fit.predict())
    assert qm.load(tmp_path / "fit").bootstrap(n_boot=3, n_jobs=2).n_failed == 0
    growth = lambda x, a, b: a + b * x  # noqa: E731
    with pytest.raises(qm.InputError, match="'growth' no longer gives"):
        qm.load(tmp_path / "fit").predict()
    del growth
    with pytest.raises(qm.InputError, match="Define 'growth' again"):
        qm.load(tmp_path / "fit").predict()


def test_labels_and_every_form_of_start(data):
    model = qm.NLRQ.from_formula("y ~ a * exp(b * x)", data, fixed=["a ~ f", "b ~ 1"])
    fit = model.fit(start=START | {"a.f[T.v]": 0.1})
    assert list(fit.params.index) == ["a.Intercept", "a.f[T.v]", "b"]
    assert_allclose(fit.optimizer.start["params"], [1.5, 0.1, 0.4])
    for start in ([1.5, 0, 0.4], {"b1": 1.5, "b2": 0, "b3": 0.4}, fit, fit.params, {"params": START}):
        assert_allclose(model.fit(start=start).params, fit.params, rtol=1e-7)
    cells = qm.nlrq("y ~ a * exp(b * x)", data, fixed="a ~ 0 + f", start=START)
    assert_allclose(cells.optimizer.start["params"], [1.5, 1.5, 0.4])
    assert_allclose(cells.predict(), fit.predict(), rtol=1e-7)


def test_a_parameter_may_be_called_scale(data):
    fit = qm.nlqmm(
        "y ~ scale * exp(b * x)", data, group="g", random="scale ~ 1 | g", start={"scale": 2, "b": 1}
    )
    assert abs(fit.params["scale"] - 2) < 0.3 and fit.scale < 0.2


@pytest.mark.parametrize(
    ("curve", "options", "message"),
    [
        ("a * exp(b * xx)", {}, "'xx', which is neither a parameter nor a column"),
        ("a * exp(b * X)", {}, "Did you mean 'x'"),
        ("a * exp(b * x) + c", {"fixed": "a + b + c ~ 1"}, "no value for 'c'"),
        ("a * exp(b * x)", {"start": None}, "no value for 'a', 'b'"),
        ("a * exp(b * x)", {"start": START | {"B": 1}}, "start names 'B'"),
        ("a * exp(b * x)", {"start": {"a": 1, "b": np.nan}}, "start of 'b' must be finite"),
        ("a * exp(b * x)", {"start": {"a": 1, "b": 500}}, "not finite at the start .a = 1, b = 500"),
        ("a * log(x - b)", {}, "not finite at the start .* such as where x = 0"),
        ("a * exp(b * x)", {"fixed": "A ~ f"}, "parameter 'A', which is not in the curve"),
        ("a * exp(b * x)", {"fixed": ["a ~ f", "a + b ~ 1"]}, "'a' two formulas"),
        ("a * exp(b * x)", {"random": "~1"}, "parameters on its left"),
        ("a * exp(b * x)", {"random": "a ~ 0"}, "no term"),
        ("a * exp(b * f)", {}, "'f' is a factor"),
        ("a * exp(b * y)", {}, "response 'y' also stands"),
        ("a * ekp(b * x)", {}, r"ekp\(\), which is not defined"),
        ("a * exp(b * x", {}, "cannot be read"),
        ("a * (b % x)", {}, "cannot stand in 'b % x'"),
        ("SSlogis(x, a, b)", {}, "takes x, Asym, xmid, scal"),
        ("SSmicmen(dose, a, b)", {"start": None}, "'dose', which is neither"),
        ("2 * x", {"start": None}, "has no parameter"),
    ],
)
def test_mistakes_are_named(data, curve, options, message):
    with pytest.raises(qm.InputError, match=message):
        qm.nlqmm(f"y ~ {curve}", data, **{"group": "g", "start": START} | options)


#: The true parameters of each self-starting curve, for an input from 0 to 10.
TRUTHS = {
    "SSlogis": [8, 4, -1.2],
    "SSfpl": [9, 2, 5, 0.8],
    "SSbiexp": [6, 0.7, 2, -1.8],
    "SSasymp": [3, 9, -0.7],
    "SSasympOff": [8, -0.7, -0.9],
    "SSasympOrig": [8, -0.9],
    "SSweibull": [9, 6, -3.5, 2.4],
    "SSgompertz": [7, 4, 0.6],
    "SSmicmen": [9, 1.5],
    "SSfol": [-1.6, 0.4, -3],
}


def self_starting_call(name):
    shape = SELF_STARTING[name]
    return f"{name}({', '.join(shape.inputs + shape.parameters)})"


@pytest.mark.parametrize("name", TRUTHS)
@given(seed=st.integers(0, 999), unit=st.sampled_from([1e-4, 1.0, 1e5]))
def test_self_starting_curves_find_the_truth(name, seed, unit):
    rng, shape = np.random.default_rng(seed), SELF_STARTING[name]
    frame = pd.DataFrame({"x": np.linspace(0, 10, 80), "Dose": rng.choice([1.0, 2.0], 80)})
    names = {"exp": np.exp, **frame, **dict(zip(shape.parameters, TRUTHS[name], strict=True))}
    truth = eval(shape.text, names)
    frame["y"] = unit * (truth + rng.normal(0, 0.02, 80) + 50 * (np.arange(80) == seed % 70 + 10))
    fit = qm.nlrq(f"y ~ {self_starting_call(name)}", frame)
    assert fit.converged
    assert_allclose(fit.predict() / unit, truth, atol=0.1)
    if unit == 1:
        assert_allclose(fit.params, TRUTHS[name], rtol=0.1, atol=0.05)


@pytest.mark.r
@pytest.mark.filterwarnings("ignore::qmixed.TiesWarning")
@pytest.mark.parametrize(
    ("formula", "frame"),
    [
        ("uptake ~ SSasympOff(conc, Asym, lrc, c0)", "CO2"),
        ("height ~ SSasympOrig(age, Asym, lrc)", "Loblolly[Loblolly$Seed == '329', ]"),
        ("weight ~ SSweibull(Time, Asym, Drop, lrc, pwr)",
         "ChickWeight[ChickWeight$Chick == 6 & ChickWeight$Time > 0, ]"),
        ("density ~ SSweibull(conc, Asym, Drop, lrc, pwr)", "DNase"),
    ],
)  # fmt: skip
def test_a_self_started_fit_is_as_good_as_quantregs(r, formula, frame):
    r.library("quantreg")
    r.eval(f"d <- {frame}; fit <- nlrq({formula}, d, start = coef(nls({formula}, d)))")
    columns = formula.partition(" ")[0], formula.partition("(")[2].partition(",")[0]
    fit = qm.nlrq(formula, {name: r(f"d${name}") for name in columns})
    assert fit.resid.abs().sum() <= r("sum(abs(resid(fit)))")[0] * (1 + 1e-6)
    assert_allclose(fit.params, r("coef(fit)"), rtol=0.05)


@pytest.mark.r
@pytest.mark.parametrize("name", TRUTHS)
def test_self_starting_curves_are_those_of_r(r, name):
    shape, x = SELF_STARTING[name], np.arange(1.0, 10)
    inputs = {"x": "1:9", "Dose": "rep(2, 9)"}
    expected = r(f"c({name}({', '.join([*map(inputs.get, shape.inputs), *map(str, TRUTHS[name])])}))")
    stand_ins = [f"c{k}" for k in range(len(shape.inputs))] + [f"p{k}" for k in range(len(TRUTHS[name]))]
    curve = ExpressionCurve(f"{name}({', '.join(stand_ins)})", shape.parameters, shape.inputs)
    assert_allclose(curve.value(np.array(TRUTHS[name], float), {"x": x, "Dose": 2.0}), expected, rtol=1e-12)
