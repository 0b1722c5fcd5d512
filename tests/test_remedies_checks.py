"""The remedies that the checks of a fit name."""

import numpy as np

import qmixed as qm
from tests.remedies import (
    AS_WRITTEN,
    COUNTS,
    LEFT_OUT,
    Remedy,
    clustered,
    columns,
    control,
    each_way,
    instead,
    model,
    quoted,
    script,
)


def exact(formula, data, **changes):
    return script("lqmm", formula, data, group="g", method="exact").but(**changes)


def qmer(data, terms="x", **changes):
    return script("qmer", f"y ~ {terms} + (1 | g)", data, **changes)


def nearer(truth, read):
    """Tell whether what is `read` off the fit has lost half its error."""
    return lambda before, after: abs(read(after.fit) - truth) < abs(read(before.fit) - truth) / 2


def censored_at(limit, side):
    return lambda data: data.assign(side=np.where(data.y == limit, side, "none"))


def slopes(data, rng):
    return data.x * (1 + rng.normal(size=len(data))[data.g]) + data.u + 0.3 * data.e


LOGNORMAL = clustered(150, 7, lambda d, rng: np.exp(d.u + 0.6 * d.e + 0.3 * d.x))
GROWING = clustered(100, 5, lambda d, rng: np.exp(2.5 * d.x + 0.2 * d.u + 0.2 * d.e))
SKEWED_EFFECTS = clustered(80, 6, lambda d, rng: np.exp(1.5 * d.u) * (1 + d.x) + 0.2 * d.e)
SEASONS = clustered(
    100, 12, lambda d, rng: rng.poisson(1000 * np.exp(0.2 * d.u + np.cos(np.pi * d.index / 6)))
).assign(season=lambda d: np.cos(np.pi * d.index / 6))
CEILING = clustered(100, 12, lambda d, rng: np.minimum(2 * d.x + d.u + d.e, 4.5))
FLOOR = clustered(60, 6, lambda d, rng: np.maximum(d.x + 0.5 * d.u + d.e, 0.5))
SCORES = clustered(40, 12, lambda d, rng: np.clip(np.round(1 + 0.3 * d.u + d.e), 1, 5))
FEW_COUNTS = clustered(60, 6, lambda d, rng: rng.poisson(np.exp(0.3 * d.x + 0.3 * d.u)))
WIDENING = clustered(300, 5, lambda d, rng: 2 * d.u + d.e * (1 + d.x / 2))
OUTLIERS = clustered(200, 4, lambda d, rng: 2 * d.u + d.e * np.where(rng.random(len(d)) < 0.02, 30, 1))
CURVED = clustered(60, 5, lambda d, rng: 6 * (d.x - 1) ** 2 + d.u + d.e)
NO_EFFECTS = clustered(40, 6, lambda d, rng: 5 + d.x + d.e - d.e.groupby(d.g).transform("mean"))
# The slope's effect is a multiple of the intercept's; or it is not, and only far from x = 0 seems to be.
ONE_EFFECT = clustered(40, 6, lambda d, rng: np.tile([0.3, -0.3, -0.3, 0.3, 0.03, -0.03], 40)).assign(
    x=np.tile(np.arange(6) / 3, 40), y=lambda d: d.y + d.x + d.u * (1 + d.x)
)
YEARS = clustered(30, 6, slopes).assign(x=lambda d: d.x + 100)
PAIRS = clustered(60, 2, slopes)
LINE = {"start": {"a": 1, "b": 1}, "group": "g"}
INDEPENDENT = {"function": "lqm", "random": LEFT_OUT}

REMEDIES = [
    # Calibration
    Remedy(
        "is not calibrated", exact("y ~ x", LOGNORMAL, tau=0.1), {"the logarithm": {"formula": "log(y) ~ x"}}
    ),
    Remedy(
        "has a limit at 4.5",
        exact("y ~ x", CEILING, tau=0.9),
        {
            "a quantile further from it": {"tau": 0.5},
            "censored in qmer": instead(qmer(censored_at(4.5, "right")(CEILING), tau=0.9, censored="side")),
        },
    ),
    Remedy(
        "is not calibrated",
        exact("y ~ x", clustered(60, 30, lambda d, rng: 2 * d.u + rng.lognormal(0, 1.3, len(d)))),
        {'predictor="conditional"': AS_WRITTEN},
        nearer(0.5, lambda fit: fit.pnr),
    ),
    Remedy(
        "is not calibrated",
        script("lqm", "y ~ x", GROWING, method="exact", tau=0.1),
        {
            "plot_share_below()": {"formula": "y ~ ns(x, 4)", "then": lambda fit: fit.plot_share_below()},
            "the logarithm": {"formula": "log(y) ~ x"},
        },
    ),
    Remedy(
        "is not calibrated",
        script("lqm", "y ~ x", GROWING.assign(y=GROWING.y - GROWING.y.min()), method="exact", tau=0.1),
        {"the square root": {"formula": "sqrt(y) ~ x"}},
    ),
    Remedy(
        "is not calibrated",
        qmer(GROWING, tau=0.1),
        {
            "plot_residuals()": {
                "formula": "y ~ ns(x, 4) + (1 | g)",
                "then": lambda fit: fit.plot_residuals(),
            },
            "transform='log'": AS_WRITTEN,
            "or 'boxcox'": {"transform": "boxcox"},
        },
    ),
    Remedy(
        "is not calibrated",
        script(
            "lqm_counts",
            "y ~ x",
            clustered(300, 2, lambda d, rng: rng.poisson(np.exp(2 + 3 * np.sin(3 * d.x)))),
            M=5,
            tau=0.9,
        ),
        {
            "plot_share_below()": {
                "formula": "y ~ ns(x, 4)",
                "method": "exact",
                "then": lambda fit: fit.plot_share_below(),
            }
        },
        never=("transform",),
    ),
    Remedy(
        "of the rows lie below level 0",
        script("nlqmm", "y ~ a * (1 + b * x)", SKEWED_EFFECTS, random="a ~ 1", **LINE),
        {"nlrq for the population": {"function": "nlrq", "random": LEFT_OUT}},
        lambda before, after: abs(before.fit.pnr - 0.5) < 0.05 and abs(after.fit.pnr - 0.5) < 0.01,
    ),
    Remedy(
        "pass through nearly every row",
        script(
            "aqmm",
            "y ~ s(x, k=20)",
            clustered(3, 8, lambda d, rng: np.sin(5 * d.x) + d.u * d.x + d.u**2 + 0.001 * d.e, 1),
            group="g",
            random="~x",
        ),
        {"fewer random effects": {"random": "~1"}, "lower k": {"formula": "y ~ s(x, k=5)"}},
        allows=(qm.BoundaryWarning,),
    ),
    # Small groups and outliers
    Remedy(
        "The spread within groups changes",
        exact("y ~ x", WIDENING, tau=0.9),
        {"Use qmer": instead(qmer(WIDENING, tau=0.9))},
        nearer(1.2816 / 2, lambda fit: fit.params["x"]),
    ),
    Remedy(
        "Groups this small pull",
        script("aqmm", "y ~ s(x, k=5)", WIDENING, group="g", tau=0.9),
        {
            "qmer with a spline": lambda message: instead(
                qmer(WIDENING, quoted(r"such as (bs\(.*?\))", message), tau=0.9)
            )
        },
        nearer(1.2816 * 0.8, lambda fit: np.diff(fit.predict({"x": [0.2, 1.8]}))[0]),
    ),
    Remedy(
        "Outlying rows have inflated",
        exact("y ~ x", OUTLIERS, tau=0.9),
        {"Use qmer": instead(qmer(OUTLIERS, tau=0.9))},
        nearer(4, lambda fit: fit.cov_re.iloc[0, 0]),
    ),
    Remedy(
        "weakly identified",
        exact("y ~ x", PAIRS, random="~x"),
        {"fewer random effects": {"random": "~1"}, "or none": INDEPENDENT},
    ),
    # Variances on the boundary
    Remedy("is estimated at zero", exact("y ~ x", NO_EFFECTS), {"left out of the model": INDEPENDENT}),
    Remedy("is estimated at zero", qmer(NO_EFFECTS), {"left out of the model": {"formula": "y ~ x"}}),
    Remedy(
        "is estimated at zero",
        script("aqmm", "y ~ s(x, k=5)", NO_EFFECTS, group="g"),
        {"left out of the model": {"group": LEFT_OUT}},
    ),
    Remedy(
        "plus or minus one",
        exact("y ~ x", ONE_EFFECT, random="~x", covariance="pdSymm"),
        {"covariance='pdDiag'": AS_WRITTEN},
    ),
    Remedy(
        "plus or minus one",
        exact("y ~ x + (1 + x | g)", ONE_EFFECT),
        {"two bars": {"formula": "y ~ x + (1 + x || g)"}},
    ),
    Remedy(
        "plus or minus one",
        script("aqmm", "y ~ s(x, k=4) + (1 + x | g)", ONE_EFFECT),
        {"two bars": {"formula": "y ~ s(x, k=4) + (1 + x || g)"}},
    ),
    Remedy(
        "plus or minus one",
        exact("y ~ x", YEARS, random="~x", covariance="pdSymm"),
        {"far from zero, centre it": columns(x=lambda d: d.x - d.x.mean())},
    ),
    Remedy(
        "plus or minus one",
        script("qmer", "y ~ x + (1 + x | g)", ONE_EFFECT),
        {
            "make the effects independent": lambda message: {
                "formula": "y ~ x + " + quoted(r"as in (\(.*?\))", message)
            }
        },
    ),
    Remedy(
        "plus or minus one",
        script("qmer", "y ~ x + (1 + x | g)", YEARS),
        {"entre": columns(x=lambda d: d.x - d.x.mean())},
    ),
    Remedy(
        "plus or minus one",
        script("nlqmm", "y ~ a + b * x", ONE_EFFECT, covariance="pdSymm", **LINE),
        {"drop the other": {"random": "b ~ 1"}, "covariance='pdDiag'": AS_WRITTEN},
    ),
    Remedy(
        "The data do not determine",
        script("nlrq", "y ~ a * b * x", start={"a": 1, "b": 1}),
        {"fewer parameters": {"formula": "y ~ a * x", "start": {"a": 1}}},
    ),
    # Ties
    Remedy(
        "collapsed on a point mass",
        exact("y ~ I(x > 1)", SCORES, tau=0.25),
        {"lqm_counts": {"function": "lqm_counts", "M": 5}},
    ),
    *(
        Remedy(
            "collapsed on a point mass",
            script("lqm", "y ~ x", FLOOR.assign(y=FLOOR.y + shift), method="exact", tau=0.1),
            {"a quantile beyond the ties": {"tau": 0.75}},
            never=("lqm_counts",),
        )
        for shift in (0, -3)
    ),
    Remedy(
        "quantile is zero in every row",
        script("lqm_counts", "y ~ x", FEW_COUNTS, M=5, method="exact", tau=0.05),
        {"a higher tau": {"tau": 0.6}},
    ),
    Remedy(
        "has too few values",
        qmer(FEW_COUNTS, tau=0.75),
        {
            "glqmm": instead(script("glqmm", "y ~ x", FEW_COUNTS, group="g", tau=0.75)),
            "lqm_counts": instead(script("lqm_counts", "y ~ x", FEW_COUNTS, group="g", tau=0.75, M=5)),
        },
    ),
    Remedy(
        "has too few values",
        qmer(FLOOR.assign(y=FLOOR.y.clip(lower=1)), tau=0.75),
        {"censored=": {"data": censored_at(1, "left"), "censored": "side"}},
    ),
    Remedy(
        "sits on a point mass",
        qmer(FLOOR, tau=0.3),
        {
            "a quantile away from it": {"tau": 0.6},
            "in censored=": lambda message: {
                "data": censored_at(0.5, quoted(r"mark them '(\w+)'", message)),
                "censored": "side",
            },
        },
    ),
    # qmer
    Remedy(
        "The spread grows",
        qmer(LOGNORMAL),
        {"transform='log'": AS_WRITTEN, "or 'boxcox'": {"transform": "boxcox"}},
    ),
    Remedy("The spread grows", qmer(LOGNORMAL, transform=1.0), {"transform='boxcox'": AS_WRITTEN}),
    Remedy(
        "The spread grows",
        qmer(LOGNORMAL.assign(y=LOGNORMAL.y - 1)),
        {"Add a constant": columns(y=lambda d: d.y - d.y.min() + 0.1) | {"transform": "log"}},
    ),
    Remedy(
        "The response curves with",
        qmer(CURVED.rename(columns={"x": "age"}), "age"),
        {
            "Add its square": lambda message: {
                "formula": f"y ~ age + {quoted(r'(I[(].*?[)])', message)} + (1 | g)"
            },
            "replace it by a spline": lambda message: {
                "formula": f"y ~ {quoted(r'(bs[(].*?[)])', message)} + (1 | g)"
            },
        },
        never=("transform",),
    ),
    Remedy(
        "The response curves with",
        qmer(clustered(60, 5, lambda d, rng: np.exp(2 * d.x + 0.1 * d.u + 0.1 * d.e))),
        {"transform='log'": AS_WRITTEN},
    ),
    Remedy(
        "too extreme for the data",
        script("qmer", "y ~ x + t + f + visit", tau=0.96),
        {"spread=": {"spread": "~x"}},
    ),
    Remedy(
        "too extreme for the data",
        script("qmer", "y ~ x + t + f + visit", tau=0.99),
        {"Keep tau between": lambda message: {"tau": float(quoted(r"and (0\.\d+)", message))}},
        never=("spread=",),
    ),
    Remedy(
        "below the censoring limit",
        qmer(censored_at(0.5, "left")(FLOOR), censored="side", tau=0.1),
        {"a higher tau": {"tau": 0.5}},
    ),
    Remedy(
        "The Box-Cox power is at the end",
        script("qmer", "y ~ x", clustered(60, 1, lambda d, rng: 1000 + d.x + d.e), transform="boxcox"),
        {"without a transform": {"transform": LEFT_OUT}},
    ),
    # glqmm
    Remedy(
        "is not calibrated",
        script("glqmm", "y ~ x", SEASONS, group="g", control={"check_shares": False}),
        {'correlation="independence"': AS_WRITTEN, "add that pattern": {"formula": "y ~ x + season"}},
        nearer(0.5, lambda fit: fit.pnr),
    ),
    Remedy(
        "gamma2 went to 0",
        script("glqmm", "w ~ 1", group="g", power=2),
        {"Give gamma2 in control": control(gamma2=0.1)},
    ),
    Remedy(
        "takes the response for Poisson counts",
        model("glqmm", COUNTS.assign(y=COUNTS.y / 7)),
        {"a power above 1": {"power": 1.5}},
    ),
    *(
        Remedy(
            "nu2 was set to 0",
            script(
                "glqmm",
                "y ~ lbase + trt",
                qm.datasets.load("epil"),
                group="subject",
                power=power,
                observation_effects=True,
            ),
            {"give gamma2 in control": control(gamma2=gamma2)},
            lambda before, after: after.saying("Each observation effect contains"),
        )
        for power, gamma2 in ((2, 0.1), (3, 0.01))
    ),
    Remedy(
        "times the median effect",
        model("glqmm", COUNTS.assign(y=COUNTS.y.mask(COUNTS.g == "g03", 100 * COUNTS.y))),
        {
            "compare the fit without it": lambda message: {
                "subset": "g != " + quoted(r"the group ('\w+')", message)
            }
        },
    ),
    Remedy(
        "is not calibrated",
        exact("y ~ x", clustered(150, 7, lambda d, rng: np.exp(d.u + 0.6 * d.e + 0.3 * d.x) - 1), tau=0.1),
        {"after adding a constant": {"formula": "log(y + 1) ~ x"}},
        never=("square root",),
    ),
    Remedy(
        "has a limit at 5.5",
        script(
            "nlrq",
            "y ~ a + b * x",
            clustered(100, 12, lambda d, rng: np.minimum(3 * d.x + d.u + d.e, 5.5)),
            start={"a": 0, "b": 1},
            tau=0.9,
        ),
        {"a quantile further from it": {"tau": 0.5}},
        never=("qmer",),
    ),
]


@each_way(REMEDIES)
def test_the_remedy_works(remedy, words):
    remedy.follow(words)
