"""The remedies for requests past a limit, things given twice, and calls on results that cannot be met."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import qmixed as qm
from tests.models import make_data
from tests.remedies import (
    DATA,
    LEFT_OUT,
    Remedy,
    columns,
    each_way,
    instead,
    script,
)
from tests.test_remedies_inputs import lqm

FLAGS = [f"v{k}" for k in range(13)]
WIDE = DATA.join(pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 13)), columns=FLAGS))
TIED = DATA.assign(x=DATA.x.clip(lower=2.5))
DAYS = DATA.assign(x=pd.Timestamp("2020-01-01") + pd.to_timedelta(8 * DATA.x, "D"))
FORMULA, CURVE = "y ~ x + f + (1 | g)", {"start": {"a": 5, "b": 1}}


def formula(text):
    return {"formula": text}


def then(use):
    return {"then": use}


def qmer(use, text=FORMULA, data=DATA, **changes):
    return script("qmer", text, data, then=use, **changes)


def lqmm(text="y ~ x", **changes):
    return script("lqmm", text, group="g", method="exact").but(**changes)


def aqmm(text, data=DATA):
    return script("aqmm", text, data, group="g", method="twostep")


def forecast(new, **options):
    return lambda fit: fit.predict_distribution(new, **options).median()


# Each row is a complaint, a script that draws it, and the ways out.
TERMS = [
    ("Ask for fewer", lqm("ns(x, df=6000)"), {"3 to 10": formula("y ~ ns(x, df=3)")}),
    (
        "beyond floating point",
        lqm("poly(t, 100)", DATA.eval("t = t * 1e6")),
        {"ns()": formula("y ~ ns(t, 5)")},
    ),
    (
        "must lie strictly between",
        lqm("ns(x, df=3)", TIED),
        {"lower df": formula("y ~ ns(x, df=1)"), "give knots=": formula("y ~ ns(x, knots=2.7)")},
    ),
    ("also stands among the terms", lqm("x + y"), {"remove it": formula("y ~ x")}),
    (
        "position of each level",
        lqm("as.numeric(f)"),
        {"Make a column": formula("y ~ k") | columns(k=DATA.f.map({"a": 1, "b": 2, "c": 4}))},
    ),
    ("expand to more than", lqm("*".join(FLAGS), WIDE), {"(a + b + c)^2": formula("y ~ (v0 + v1 + v2)^2")}),
    ("overflow", lqm(data=DATA.eval("x = x * 1e200")), {"rescale": columns(x=lambda d: d.x / 1e200)}),
    ("complex numbers", lqm(data=DATA.assign(x=DATA.x + 1j)), {"their size": columns(x=lambda d: d.x.abs())}),
    ("has no fixed effect", lqmm("y ~ 0"), {"at least the intercept": formula("y ~ 1")}),
    (
        "into the same groups",
        script("qmer", "y ~ x + (1 | g) + (1 | h)", DATA.assign(h=DATA.g + "h")),
        {"Keep one": formula("y ~ x + (1 | g)")},
    ),
    (
        "may have at most 12",
        script("qmer", "y ~ x + (k | g)", DATA.assign(k=(DATA.index // 3 % 13).map("k{}".format))),
        {"(1 | g:f)": formula("y ~ x + (1 | g:k)")},
    ),
    ("twice; keep one", aqmm("y ~ s(t, k=5) + s(t, k=5)"), {"keep one": formula("y ~ s(t, k=5)")}),
    ("k is above the limit", aqmm("y ~ s(t, k=600)"), {"10 to 40": formula("y ~ s(t, k=10)")}),
    (
        "is zero in every row",
        aqmm("y ~ x + s(t, by=z)", DATA.assign(z=0.0)),
        {"drop the term": formula("y ~ x")},
    ),
    ("also stands in an s() term", aqmm("y ~ s(t, k=5) + s(y)"), {"remove it": formula("y ~ s(t, k=5)")}),
    (
        "also stands in the curve",
        script("nlrq", "y ~ a + b * x + y", **CURVE),
        {"remove it": formula("y ~ a + b * x")},
    ),
    (
        "two formulas",
        script("nlrq", "y ~ a + b * x", fixed=["a ~ 1", "a ~ f", "b ~ 1"], **CURVE),
        {"keep one": {"fixed": ["a ~ f", "b ~ 1"]}},
    ),
    (
        "has no term",
        script("nlrq", "y ~ a + b * x", fixed=["a ~ 0", "b ~ 1"], **CURVE),
        {"at least the intercept": {"fixed": ["a ~ 1", "b ~ 1"]}},
    ),
]

ARGUMENTS = [
    ("tau repeats", lqm(tau=[0.5, 0.5]), {"give each once": {"tau": [0.5]}}),
    ("another name for random", lqmm(random="~t", re_formula="~t"), {"only one": {"re_formula": LEFT_OUT}}),
    (
        "both in the formula and in random",
        lqmm("y ~ x + (1 | g)", random="~t"),
        {"once": {"random": LEFT_OUT}},
    ),
    (
        "both theta_z and cov_re",
        lqmm(start={"theta_z": [1], "cov_re": [[1]]}),
        {"give one": {"start": {"cov_re": [[1]]}}},
    ),
    ("'offset'", lqm(offset="t"), {'"y ~ x + offset(t)"': instead(lqm("x + offset(t)"))}),
    ("'contrasts'", lqm(contrasts="Sum"), {"C(f, Sum)": instead(lqm("C(f, Sum)"))}),
    ("'se'", lqm(se="nid"), {"with_inference()": instead(lqm(cov_type="nid"))}),
    ("'random'", lqm(random="~x"), {'"y ~ x + (1 + x | g)"': instead(script("qmer", "y ~ x + (1 + x | g)"))}),
]

RESULTS = [
    (
        "in the fit, but now holds",
        lqm(data=DAYS, terms="scale(x)", then=lambda fit: fit.predict({"x": [3]})),
        {"pandas.to_datetime": then(lambda fit: fit.predict({"x": pd.to_datetime(["2020-01-10"])}))},
    ),
    (
        "is already fitted",
        lqm(then=lambda fit: fit.fit()),
        {
            ".summary()": then(lambda fit: fit.summary()),
            ".model.fit(": then(lambda fit: fit.model.fit(0.4, method="exact")),
        },
    ),
    (
        "are used already",
        qmer(forecast(DATA[:1], history=DATA[1:6])),
        {"under a new label": then(forecast(DATA[:1].assign(g="new"), history=DATA[1:6].assign(g="new")))},
    ),
    (
        "For a new group",
        qmer(forecast(DATA[["x", "f"]])),
        {
            "any new label": then(forecast(DATA[["x", "f"]].assign(g="new"))),
            "population=True": then(forecast(DATA[["x", "f"]], population=True)),
        },
    ),
    (
        "name one of",
        qmer(lambda fit: fit.ranef(), "y ~ x + (1 | g) + (1 | f)"),
        {"'g'": then(lambda fit: fit.ranef("g"))},
    ),
    (
        "too few to test",
        qmer(lambda fit: fit.test_equal_slopes(), data=make_data(10), tau=[0.2, 0.4, 0.5, 0.6, 0.8]),
        {
            "Name fewer terms": then(lambda fit: fit.test_equal_slopes("x")),
            "at()": then(lambda fit: fit.at([0.2, 0.8]).test_equal_slopes()),
        },
    ),
    (
        "give a numeric column",
        qmer(lambda fit: fit.plot_subject(DATA[:1], "f")),
        {"as x": then(lambda fit: fit.plot_subject(DATA[:1], "x"))},
    ),
    (
        "but ax holds",
        lqm(then=lambda fit: fit.plot_coefficients(ax=plt.subplots()[1])),
        {
            "Pass more": then(lambda fit: fit.plot_coefficients(ax=plt.subplots(2)[1])),
            "fewer panels": then(lambda fit: fit.plot_coefficients("x", ax=plt.subplots()[1])),
        },
    ),
    (
        "the limit is 100",
        lqm("x + t", then=lambda fit: fit.plot_centiles("x", by="t")),
        {"Choose fewer": then(lambda fit: fit.plot_centiles("x"))},
    ),
]


@each_way([Remedy(*row) for row in TERMS + ARGUMENTS + RESULTS])
def test_the_remedy_works(remedy, words):
    remedy.follow(words)
    plt.close("all")


def test_crossed_factors_past_the_limit_can_be_written_as_nested():
    site, subject = np.arange(5002).repeat(4), np.arange(4 * 5002) // 2 % 5003
    data = {"y": np.random.default_rng(0).normal(size=len(site)), "site": site, "subject": subject}
    with pytest.raises(qm.InputError, match=r"write \(1 \| outer/inner\)"):
        qm.QMER.from_formula("y ~ 1 + (1 | site) + (1 | subject)", data)
    assert not qm.QMER.from_formula("y ~ 1 + (1 | site/subject)", data).is_crossed


def test_a_matrix_has_no_grid_but_has_intervals():
    data = {"y": DATA.y, "m": DATA[["x", "t"]].to_numpy()}
    fit = qm.lqm("y ~ m", data, method="exact")
    with pytest.raises(qm.InputError, match="use predict_interval on rows of your own"):
        fit.adjusted_predictions()
    assert fit.predict_interval({"m": data["m"][:2]}).notna().all(axis=None)


def test_a_model_can_be_built_without_a_fit():
    with pytest.raises(qm.InputError, match=r"LQMM\.from_formula\(\)"):
        qm.lqmm("y ~ x", DATA, group="g", fit=False)
    assert qm.LQMM.from_formula("y ~ x", DATA, group="g").param_names == ["Intercept", "x"]
