"""The remedies for data, formulas and arguments that are refused or doubted."""

import numpy as np
import pandas as pd

from tests.models import make_data
from tests.remedies import (
    AS_WRITTEN,
    COUNTS,
    DATA,
    LEFT_OUT,
    SLOPES,
    Remedy,
    as_written,
    columns,
    each_way,
    instead,
    model,
    quoted,
    script,
)


def lqm(terms="x", data=DATA, **changes):
    return script("lqm", f"y ~ {terms}", data, method="exact").but(**changes)


def lqmm(terms="x", data=DATA, **changes):
    return script("lqmm", f"y ~ {terms}", data, method="exact").but(**changes)


def aqmm(terms, data=DATA, **changes):
    return script("aqmm", f"y ~ {terms}", data, method="twostep").but(**changes)


def qmer(terms, data=DATA, **changes):
    return script("qmer", f"y ~ {terms}", data, **changes)


def terms(pattern, template="{}"):
    """Return the way that takes the terms of the formula from the message."""
    return lambda message: {"formula": "y ~ " + template.format(quoted(pattern, message))}


def right_side(text):
    return {"formula": f"y ~ {text}"}


def with_cell(column, value, data=DATA):
    return data.assign(**{column: data[column].mask(data.index == 5, value)})


def the_call_of_qmer(message):
    call = quoted(r"call (qm\.qmer\(.*\))", message)
    return instead(eval(call.replace("qm.qmer(", "script('qmer', "), {"script": script, "data": SITES}))


SITES = DATA.assign(site=DATA.g.str[-1])
DATES = pd.Timestamp("2020-01-20") + pd.to_timedelta(DATA.index, "D")
ZERO_LEVEL = COUNTS.assign(y=COUNTS.y.mask(COUNTS.f == "c", 0))
ZEROS = COUNTS.assign(y=COUNTS.y.mask(COUNTS.index % 3 == 0, 0))
ONE_ROW_EACH = DATA.assign(g=DATA.index)
MERGED = columns(f=lambda d: d.f.replace("c", "a"))
CURVE = script("nlqmm", "y ~ a + exp(b * t)", start={"a": 5, "b": 0.7}, group="g", random="a ~ 1")
NO_EFFECTS = {"random": LEFT_OUT, "group": LEFT_OUT}

DATA_REMEDIES = [
    Remedy(
        "holds numbers as text",
        lqm(data=with_cell("x", "<0.1", DATA.astype({"x": object}))),
        {
            "pandas.to_numeric": columns(x=lambda d: pd.to_numeric(d.x.astype(str).str.lstrip("<"))),
            "write C(x)": terms(r"write (C\(x\))"),
        },
    ),
    Remedy(
        "holds dates or durations",
        lqm(data=DATA.assign(x=DATES[DATA.visit])),
        {
            "days since the start": columns(x=lambda d: (d.x - d.x.min()).dt.days),
            "write C(x)": terms(r"write (C\(x\))"),
        },
    ),
    Remedy(
        "holds dates or times as text",
        lqm(data=DATA.assign(x=DATES.strftime("%Y-%m-%d"))),
        {"pandas.to_datetime": columns(x=lambda d: (pd.to_datetime(d.x) - DATES[0]).dt.days)},
    ),
    Remedy(
        "dates written as digits",
        lqm(data=DATA.assign(x=DATES.strftime("%Y%m%d").astype(int))),
        {
            "pandas.to_datetime": lambda message: columns(
                x=lambda d: (
                    (
                        eval(quoted(r"(pandas\.to_datetime.*?'\)), and", message), {"pandas": pd, "x": d.x})
                        - DATES[0]
                    ).dt.days
                )
            )
        },
    ),
    Remedy(
        "far from all its other values",
        lqm(data=DATA.assign(x=DATA.x.mask(DATA.index < 3, -999))),
        {"replace it by NaN": columns(x=lambda d: d.x.replace(-999, np.nan))},
    ),
    Remedy(
        "counts as one of them",
        lqm("f", with_cell("f", "NULL")),
        {"replace it by None": columns(f=lambda d: d.f.replace({"NULL": None}))},
    ),
    Remedy(
        "There are 1 of 144 rows with missing",
        lqm(data=with_cell("x", np.nan), missing="raise"),
        {"Fill them in": columns(x=DATA.x)},
    ),
    Remedy("is infinite in", lqm("log(x)", with_cell("x", 0)), {"subset=": {"subset": "x > 0"}}),
    Remedy(
        "several columns named",
        lqm(data=pd.concat([DATA, DATA.x], axis=1)),
        {"drop all but one": {"data": lambda d: d.loc[:, ~d.columns.duplicated()]}},
    ),
    Remedy(
        "does not match that of the data",
        lqm(weights=DATA.w.set_axis(DATA.index + 1)),
        {".to_numpy()": {"weights": DATA.w.to_numpy()}},
    ),
    Remedy(
        "The weights vary within",
        lqmm(group="g", weights="x"),
        {"give all its rows the same one": {"weights": "w"}},
    ),
    Remedy(
        "The weights average",
        aqmm("s(t, k=5)", group="g", weights=100 * DATA.w),
        {"divide them by their mean": {"weights": DATA.w / DATA.w.mean()}},
    ),
    Remedy(
        "is not boolean",
        lqm(subset="visit"),
        {"write a query": lambda message: as_written(quoted(r'(subset=".*")', message))},
    ),
    Remedy(
        "subset holds zeros and ones",
        lqm(subset=DATA.visit % 2),
        {"column == 1": {"subset": DATA.visit % 2 == 1}},
    ),
    Remedy(
        "do not say on which side",
        qmer("x", censored=DATA.y < 7),
        {
            "np.where": lambda message: {
                "censored": eval(quoted(r"(np\.where\(.*\))", message), {"np": np, "below_limit": DATA.y < 7})
            }
        },
    ),
    Remedy(
        "needs a positive response",
        qmer("x", with_cell("y", 0), transform="log"),
        {
            "give the limit and censored=": {
                "data": with_cell("y", 4),
                "censored": np.where(DATA.index == 5, "left", "none"),
            }
        },
    ),
    *(
        Remedy(
            says,
            model("glqmm", time=time),
            {
                "Pass the visit number as time": {"time": "visit"},
                "correlation='exchangeable'": AS_WRITTEN,
                "or 'independence'": {"correlation": "independence"},
            },
        )
        for says, time in (("time repeats a value", "w"), ("time must number the visits", "t"))
    ),
    # Counts
    Remedy(
        "must hold counts",
        model("lqm_counts", COUNTS.assign(y=COUNTS.y / COUNTS.w)),
        {
            "the log of the exposure as offset": {"data": COUNTS, "offset": np.log(COUNTS.w)},
            "use lqm": {"function": "lqm", "M": LEFT_OUT},
        },
    ),
    *(
        remedy
        for name in ("lqm_counts", "glqmm")
        for remedy in (
            Remedy(
                "is negative in",
                model(name, COUNTS.assign(y=COUNTS.y - 20)),
                {
                    "use lqm": instead(lqm(data=COUNTS.assign(y=COUNTS.y - 20))),
                    "or lqmm": instead(lqmm(data=COUNTS.assign(y=COUNTS.y - 20), group="g")),
                },
            ),
            Remedy(
                "The offset exceeds",
                model(name, offset=100 * COUNTS.w),
                {"the log of the exposure": {"offset": np.log(100 * COUNTS.w)}},
            ),
            Remedy(
                "zero in every row of some level",
                model(name, ZERO_LEVEL, tau=0.75),
                {"Merge that level": MERGED, "leave its rows out": {"subset": "f != 'c'"}},
            ),
        )
    ),
    Remedy(
        "at or below the share of zeros",
        model("glqmm", ZEROS, tau=0.3),
        {"a higher tau": {"tau": 0.6}, "lqm_counts": {"function": "lqm_counts", "time": LEFT_OUT, "M": 5}},
    ),
    Remedy(
        "at or below the share of zeros",
        model("glqmm", ZEROS.assign(y=ZEROS.y / 7), tau=0.3, power=1.5),
        {"a higher tau": {"tau": 0.6}},
        never=("lqm_counts",),
    ),
    Remedy(
        "has one row, so its effect",
        model("glqmm", COUNTS.assign(g=COUNTS.index)),
        {"lqm_counts": {"function": "lqm_counts", "time": LEFT_OUT, "M": 5}},
    ),
    Remedy(
        "power must be at most 0",
        model("glqmm", power=0.5),
        {
            "1 for counts": {"power": 1},
            "2 for a gamma response": {"power": 2, "data": DATA},
            "a value between": {"power": 1.5, "data": ZEROS.assign(y=ZEROS.y / 7)},
        },
    ),
    Remedy(
        "control gives nu2", model("glqmm", control={"nu2": 0.01}), {"observation_effects=True": AS_WRITTEN}
    ),
]

FORMULA_REMEDIES = [
    Remedy(
        "In a formula x^2 is just x",
        lqm("x + x^2"),
        {"I(x^2)": terms(r"write (I\(.*\))", "x + {}")},
        lambda before, after: len(after.fit.params) == 3,
    ),
    *(
        Remedy(
            "is written as in",
            lqm(f"I({code})", DATA.assign(a=DATA.x, b=DATA.t, x=DATA.visit)),
            {f"R's {token}": terms(r"as in (.*)\.$", "I({})")},
        )
        for token, code in (
            ("!", "!(x > 1)"),
            ("&&", "a > 1 && b > 1"),
            ("||", "a > 1 || b > 1"),
            ("%in%", "x %in% c(1, 2)"),
        )
    ),
    Remedy(
        "bind before comparisons",
        lqm("I(a > 1 & b > 1)", DATA.assign(a=DATA.visit, b=DATA.visit % 3)),
        {"write": terms(r"write (\(.*\))", "I({})")},
    ),
    Remedy("An offset stands among", lqm("x * offset(t)"), {"as in": terms(r'"y ~ (.*)"')}),
    Remedy(
        "has no column",
        lqm("my dose", DATA.rename(columns={"x": "my dose"})),
        {"in backticks": terms(r"(`my dose`)")},
    ),
    Remedy(
        "like the constant term",
        lqm("Intercept", DATA.assign(Intercept=DATA.x)),
        {"add 0 +": right_side("0 + Intercept")},
    ),
    Remedy(
        "has only the level", lqm("x + f", subset="f == 'a'"), {"drop it from the formula": right_side("x")}
    ),
    Remedy("are collinear", lqm("x + I(2 * x)"), {"Drop one of these terms": right_side("x")}),
    Remedy(
        "empty cell",
        lqm("f * h", DATA.assign(h=(DATA.x > 2) & (DATA.f != "c"))),
        {"Drop the term": right_side("f + h"), "merge levels": MERGED},
    ),
    Remedy(
        "depends on the other rows",
        lqm("I(x - x.mean())", then=lambda fit: fit.predict(DATA[:3])),
        {"center()": right_side("center(x)"), "scale()": right_side("scale(x)")},
    ),
    Remedy(
        "Smooth terms belong to",
        lqmm("s(x)", group="g"),
        {
            "aqmm": {"function": "aqmm", "method": LEFT_OUT},
            "ns()": right_side("ns(x, 3)"),
            "bs()": right_side("bs(x, 4)"),
        },
    ),
    # Smooths
    Remedy("must stand as a term of its own", aqmm("s(x):f"), {"s(x, by=f)": terms(r"write (s\(.*\))")}),
    Remedy(
        "are centred; add", aqmm("s(x, by=f, k=4)"), {"add + f": terms(r"add (\+ \w+)", "s(x, by=f, k=4) {}")}
    ),
    Remedy(
        "must have exactly one covariate",
        aqmm("s(x, t)"),
        {"add an s() for each": right_side("s(x) + s(t)"), "by=": right_side("s(x, by=t)")},
    ),
    Remedy("terms are not supported", aqmm("te(x, t)"), {"by=": right_side("s(x, by=t)")}),
    Remedy(
        "must be numeric, but is a factor",
        aqmm("s(f)"),
        {"as a linear term": right_side("f"), "as by=": right_side("f + s(x, by=f, k=4)")},
    ),
    Remedy(
        "so its basis was shrunk", aqmm("s(visit)"), {"to say so": terms(r"Write (k=\d+)", "s(visit, {})")}
    ),
    Remedy(
        "which gives no curve",
        aqmm("f + s(x, by=f, k=4)", DATA.assign(x=DATA.x.mask(DATA.f == "c", 1))),
        {"Merge that level": MERGED, "subset=": {"subset": "f != 'c'"}},
    ),
    # Random terms
    *(
        Remedy(
            "takes no random terms",
            model(name, terms="x + (1 | g)", group=LEFT_OUT),
            {
                "Write": lambda message: as_written(
                    "formula=" + quoted(r'Write (".*?" with group=".*?")', message).replace(" with", ",")
                )
            },
        )
        for name in ("lqm-exact", "lqm_counts", "glqmm")
    ),
    *(
        Remedy("takes one grouping factor", first, {"call qm.qmer": the_call_of_qmer})
        for first in (lqmm("x + (1 | site/g)", SITES), aqmm("s(t) + (1 | g) + (1 | visit)", SITES))
    ),
    Remedy("put each random term in brackets", qmer("x + 1 | g", SLOPES), {"as in": terms(r'as in "(.*)"')}),
    Remedy(
        "join grouping columns by",
        qmer("x + (1 | site + g)", SITES),
        {
            "/ for nested groups": right_side("x + (1 | site/g)"),
            "by : for": right_side("x + (1 | site:g)"),
            "a term each": right_side("x + (1 | site) + (1 | g)"),
        },
    ),
    Remedy(
        "has no effect; write",
        qmer("x + (0 | g)"),
        {"write": terms(r"write (\(.*?\))", "x + {}"), "leave it out": right_side("x")},
    ),
    Remedy(
        "stands in two terms",
        qmer("x + (1 | g) + (x | g)"),
        {"write it as": terms(r"as (\(.*?\))", "x + (1 | g) + {}")},
    ),
    Remedy(
        "has a level for every row",
        qmer("x + (1 | g)", ONE_ROW_EACH),
        {"Leave its term out": right_side("x")},
    ),
    Remedy(
        "these factors have none",
        qmer("x + (1 | g) + (1 | visit)", weights="w"),
        {"Leave weights out": {"weights": LEFT_OUT}},
    ),
    Remedy(
        "leaves no random effect",
        lqmm(group="g", random="~0"),
        {"use lqm": {"function": "lqm", "random": LEFT_OUT}},
    ),
    Remedy(
        "There is only one group",
        lqmm(group="g", subset="g == 'g01'"),
        {"as in lqm": {"function": "lqm", "group": LEFT_OUT}},
    ),
    Remedy(
        "group is required", lqmm(data=DATA.rename(columns={"g": "Subject"})), {"group='Subject'": AS_WRITTEN}
    ),
    Remedy(
        "contradicts the random terms",
        lqmm("t + (1 + t | g)", SLOPES, covariance="pdDiag"),
        {"Leave covariance out": {"covariance": LEFT_OUT}, "change the bars": right_side("t + (1 + t || g)")},
    ),
    Remedy(
        "The random effects are uncorrelated",
        lqmm("t", SLOPES, random="~t | g"),
        {
            "covariance='pdSymm'": AS_WRITTEN,
            "one bar in the formula": right_side("t + (1 + t | g)") | NO_EFFECTS,
        },
        lambda before, after: after.fit.cov_re.iloc[0, 1] != 0,
    ),
    Remedy(
        "has independent effects",
        lqmm("t + (1 + t | g)", SLOPES, type="robust"),
        {"two bars": right_side("t + (1 + t || g)")},
        never=("pdDiag",),
    ),
    Remedy(
        "has independent effects",
        lqmm("t", SLOPES, group="g", random="~t", covariance="pdSymm", type="robust"),
        {"covariance='pdDiag'": AS_WRITTEN, "'pdIdent'": {"covariance": "pdIdent"}},
        never=("bars",),
    ),
    # Curves
    Remedy(
        "belong to its parameters",
        CURVE.but(formula="y ~ Asym + exp(b * t) + (1 + t | g)", start={"Asym": 5, "b": 0.7}, **NO_EFFECTS),
        {
            'random="Asym ~ 1" and group=': {
                "formula": "y ~ Asym + exp(b * t)",
                "random": "Asym ~ 1",
                "group": "g",
            }
        },
    ),
    Remedy("random is empty", CURVE.but(random=[]), {"use nlrq": {"function": "nlrq", "random": LEFT_OUT}}),
    Remedy(
        "needs one number per row",
        CURVE.but(formula="y ~ a + exp(b * t) + f"),
        {
            "in the formula of a parameter": lambda message: (
                as_written(quoted(r"(fixed='.*')", message)) | {"formula": "y ~ a + exp(b * t)"}
            )
        },
    ),
    Remedy(
        "neither a parameter nor a column",
        CURVE.but(formula="y ~ a + c * x + exp(b * t)"),
        {"give it a value in start": {"start": {"a": 5, "b": 0.7, "c": 1}}},
    ),
    Remedy(
        "needs more than 1 rows per group",
        CURVE.but(data=ONE_ROW_EACH[:40], random="a + b ~ 1"),
        {"fewer random effects": {"random": "a ~ 1"}, "method='saem'": AS_WRITTEN},
        never=("control",),
    ),
    Remedy(
        "needs more than 1 rows per group",
        CURVE.but(data=ONE_ROW_EACH[:40], random="a + b ~ 1", control={"max_iter": 100}),
        {"method='saem' without this control": {"method": "saem", "control": LEFT_OUT}},
    ),
    Remedy(
        "is extrapolated beyond its boundary knots",
        lqm("bs(x, df=4)", then=lambda fit: fit.predict({"x": [4.0]})),
        {
            "Boundary.knots=": {"formula": "y ~ bs(x, df=4, Boundary.knots=c(0, 5))"},
            "ns()": {"formula": "y ~ ns(x, 4)"},
        },
    ),
    Remedy(
        "has a knot on its boundary",
        lqm("ns(x, df=4)", DATA.assign(x=DATA.x.clip(lower=1.5))),
        {"knots=c(1.75, 2.375)": {"formula": "y ~ ns(x, knots=c(1.75, 2.375))"}},
    ),
    Remedy(
        "Its widest term is g",
        script("qmer", "y ~ g", make_data(5001, 2)),
        {"(1 | g)": {"formula": "y ~ 1 + (1 | g)"}},
    ),
]

ARGUMENT_REMEDIES = [
    Remedy(
        "takes one grouping factor",
        model("lqmm-exact", DATA, "x", group=["g", "visit"]),
        {"but not method": instead(script("qmer", "y ~ x + (1 | g) + (1 | visit)"))},
    ),
    Remedy(
        "random_effects is for one grouping factor",
        script("qmer", "y ~ x + (1 | g) + (1 | visit)", then=lambda fit: fit.random_effects),
        {"ranef('g')": {"then": lambda fit: fit.ranef("g")}},
    ),
    Remedy(
        "A joint test has no table",
        lqm(cov_type="nid", then=lambda fit: fit.wald_test("x = 0").summary_frame()),
        {"t_test": {"then": lambda fit: fit.t_test("x = 0").summary_frame()}},
    ),
    Remedy(
        "beyond the range of the transform",
        script(
            "qmer",
            "y ~ x + f + (1 | g)",
            transform=-1,
            then=lambda fit: fit.pairwise("f", {"x": 99}, scale="ratio"),
        ),
        {"scale='link'": {"then": lambda fit: fit.pairwise("f", {"x": 99}, scale="link")}},
    ),
    Remedy(
        "has no upper limit",
        script(
            "qmer", "y ~ x + (1 | g)", transform=-1, then=lambda fit: fit.plot_subject(DATA[:1].assign(x=99))
        ),
        {"transform='log'": AS_WRITTEN},
    ),
    Remedy(
        "strictly between 0 and 1",
        lqm(tau=90),
        {"For 90%": lambda message: {"tau": float(quoted(r"write ([\d.]+)\.", message))}},
    ),
    Remedy(
        "contradicts the control's method",
        lqmm(group="g", control={"method": "df"}),
        {"give it once": {"method": LEFT_OUT}},
    ),
    Remedy(
        "contradicts the control's gamm",
        aqmm("s(t, k=5)", start="normal", control={"gamm": False}),
        {"give one": {"start": LEFT_OUT}},
    ),
    Remedy(
        "is already fitted",
        lqm(then=lambda fit: fit.fit()),
        {".model.fit(...)": {"then": lambda fit: fit.model.fit(0.3, method="exact")}},
    ),
    Remedy(
        "theta_z belongs to",
        lqmm(group="g", then=lambda fit: fit.theta_z),
        {"use cov_re": {"then": lambda fit: fit.cov_re}},
    ),
    Remedy(
        "is not a factor; give the values",
        lqm(cov_type="nid", then=lambda fit: fit.pairwise("x")),
        {
            "as in at=": lambda message: {
                "then": lambda fit: fit.pairwise("x", **as_written(quoted(r"(at=\{.*\})", message)))
            }
        },
    ),
    Remedy(
        "use plot_centiles",
        lqm(then=lambda fit: fit.plot_groups()),
        {"plot_centiles": {"then": lambda fit: fit.plot_centiles()}},
    ),
]


@each_way(DATA_REMEDIES + FORMULA_REMEDIES + ARGUMENT_REMEDIES)
def test_the_remedy_works(remedy, words):
    remedy.follow(words)
