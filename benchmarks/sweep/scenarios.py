"""What the sweep fits: the bundled data as a user would, and small designs drawn at random."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import qmixed as qm

FUNCTIONS = ("qmer", "lqmm", "lqm", "lqm_counts", "nlqmm", "nlrq", "aqmm", "glqmm")
THREE = [0.1, 0.5, 0.9]


@dataclass(frozen=True, eq=False)
class Scenario:
    """A call, with a numeric covariate `x` and, if the model has one, a `factor` for the methods to use."""

    name: str
    function: str
    formula: str
    data: pd.DataFrame
    x: str | None
    factor: str | None
    options: dict[str, object] = field(default_factory=dict)

    def fit(self) -> qm.Results | qm.QuantileProcess:
        return getattr(qm, self.function)(self.formula, self.data, **self.options)

    def smaller(self, tau: float) -> "Scenario":
        """Return the same model at one quantile, without its factor."""
        formula = re.sub(rf" [+*] {self.factor}\b", "", self.formula)
        return replace(self, formula=formula, options=self.options | {"tau": tau})

    def __str__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"{self.name}: {self.function}({self.formula!r}{options})"


# For each data set: the response, a covariate, a factor, the subject, and qmer's random terms.
_ROLES = {
    "orthodont": ("distance", "age", "Sex", "Subject", "(1 | Subject)"),
    "sleepstudy": ("Reaction", "Days", None, "Subject", "(Days | Subject)"),
    "indometh": ("conc", "time", None, "Subject", "(1 | Subject)"),
    "soybean": ("weight", "Time", "Variety", "Plot", "(1 | Year/Plot)"),
    "theoph": ("conc", "Time", None, "Subject", "(1 | Subject)"),
    "epil": ("y", "period", "trt", "subject", "(1 | subject)"),
    "pbcseq": ("chol", "day", "sex", "id", "(day | id)"),
    "egsingle": ("math", "year", "female", "childid", "(1 | schoolid/childid)"),
    "penicillin": ("diameter", None, None, "plate", "(1 | plate) + (1 | sample)"),
    "star": ("read", None, "cltype", "sch", "(1 | sch/tch)"),
}
_CURVES = {
    "indometh": ("conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)", "A1 ~ 1"),
    "soybean": ("weight ~ SSlogis(Time, Asym, xmid, scal)", "Asym ~ 1"),
    "theoph": ("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "lKa + lCl ~ 1"),
}


def bundled() -> list[Scenario]:
    """Return each model on each bundled data set that it can be asked to fit, at three quantiles."""
    found = []
    for name in qm.datasets.names():
        data, (y, x, factor, group, bars) = qm.datasets.load(name), _ROLES[name]
        linear = f"{y} ~ {' * '.join(filter(None, [x, factor])) or 1}"
        calls: list[tuple[str, str, dict[str, object]]] = [
            ("qmer", f"{linear} + {bars}", {}),
            ("lqmm", linear, {"group": group}),
            ("lqmm", linear, {"group": group, "method": "exact"}),
            ("lqm", linear, {"group": group}),
        ]
        if x is not None:
            calls.append(("aqmm", f"{y} ~ s({x}, k=4)" + f" + {factor}" * bool(factor), {"group": group}))
        if data[y].min() > 0:
            calls.append(("qmer", f"{linear} + {bars}", {"transform": "log"}))
        if name == "epil":
            calls += [("glqmm", linear, {"group": group, "time": x}), ("lqm_counts", linear, {})]
        for function, formula, options in calls:
            found.append(Scenario(name, function, formula, data, x, factor, options | {"tau": THREE}))
        if name in _CURVES:
            curve, random = _CURVES[name]
            found.append(Scenario(name, "nlrq", curve, data, x, None, {"tau": THREE}))
            for method in ("laplace", "saem"):
                options = {"group": group, "random": random, "method": method, "tau": THREE}
                found.append(Scenario(name, "nlqmm", curve, data, x, None, options))
    return found


def small_bundled() -> list[Scenario]:
    """Return the bundled scenarios that are quick, among which is every model and method."""
    chosen = {
        "orthodont": ("qmer", "lqmm", "lqm", "aqmm"),
        "epil": ("qmer", "glqmm", "lqm_counts"),
        "indometh": ("nlrq", "nlqmm"),
        "theoph": ("qmer",),
        "penicillin": ("qmer",),
    }
    return [scenario for scenario in bundled() if scenario.function in chosen.get(scenario.name, ())]


class _Draw:
    """The choices of one random design."""

    def __init__(self, seed: int, function: str) -> None:
        self.rng = np.random.default_rng([seed, FUNCTIONS.index(function)])

    def one_of(self, *options: object) -> object:
        return options[self.rng.integers(len(options))]

    def chance(self, share: float) -> bool:
        return bool(self.rng.uniform() < share)

    def labels(self, codes: np.ndarray) -> object:
        """Label levels by integers, text or a categorical with an unused level."""
        text = np.array([f"l{code}" for code in codes], object)
        unused = ["unused", *dict.fromkeys(text[::-1])]
        return self.one_of(codes + 1, text, pd.Categorical(text, unused))


def _table(draw: _Draw, function: str) -> pd.DataFrame:
    """Subjects g lie in sites s, and are crossed with raters r."""
    rng, n_groups, size = draw.rng, draw.one_of(8, 15, 25, 40), draw.one_of(3, 4, 7)
    sizes = rng.integers(1, 2 * size, n_groups) if draw.chance(0.4) else np.full(n_groups, size)
    g = np.repeat(np.arange(n_groups), sizes)
    n, visit = len(g), np.concatenate([np.arange(count) for count in sizes])
    s, r = g % draw.one_of(3, 5), rng.integers(4, size=n)
    x = draw.one_of(rng.uniform(0, 2, n), 2 * visit / visit.max(), np.minimum(rng.lognormal(-0.7, 0.8, n), 3))
    f = draw.one_of(g % 2, rng.integers(3, size=n), 1 * (g < 3))
    errors = draw.one_of(rng.normal(size=n), rng.exponential(size=n), rng.standard_t(3, n).clip(-8, 8))
    effects = draw.one_of(0, 1, 1) * rng.normal(size=n_groups)[g] + np.cos(3 * s) / 2 + np.sin(2 * r) / 2
    y = 14 + np.exp(0.8 * x) + f + effects + errors * (1 + draw.one_of(0, 0.3) * x)
    if function in ("lqm_counts", "glqmm"):
        y = rng.poisson(np.exp((y - 14) / 4 + draw.one_of(0.5, 2, 2)).clip(max=1e3))
    elif draw.chance(0.2):
        y = y.round()
    table = pd.DataFrame(
        {"y": y, "x": x, "visit": visit, "f": np.array(list("abc"))[f], "w": 1 + s % 3 * draw.one_of(1, 0.37)}
    ).assign(g=draw.labels(g), s=draw.labels(s), r=draw.labels(r), shift=rng.uniform(0, 0.5, n))
    if draw.chance(0.3):
        table.loc[rng.choice(n, 2), "x"] = np.nan
    index = draw.one_of(table.index, table.index // 2, [f"row {k}" for k in range(n)])
    return table.set_axis(index).sample(frac=1, random_state=rng) if draw.chance(0.5) else table


def _qmer_call(draw: _Draw, terms: str, table: pd.DataFrame) -> tuple[str, pd.DataFrame, dict[str, object]]:
    bars = draw.one_of(
        "", " + (1 | g)", " + (1 | g)", " + (x | g)", " + (x || g)", " + (1 | s/g)", " + (1 | s) + (1 | g)",
        " + (1 | g) + (1 | r)", " + (x | g) + (1 | s)", " + (1 | s/g) + (1 | r)",
    )  # fmt: skip
    options = {"transform": draw.one_of(None, None, "log", "boxcox", 0.5, -1)}
    options["spread"] = draw.one_of(None, None, "~1", "~x")
    if draw.chance(0.3):
        low, high = table.y.quantile([draw.one_of(0.1, 0.4), draw.one_of(0.9, 1)])
        sides = np.select([table.y < low, table.y > high], ["left", "right"], "none")
        table, options["censored"] = table.assign(y=table.y.clip(low, high), side=sides), "side"
    return f"y ~ {terms}{bars}", table, options | ({"weights": None} if "| r" in bars else {})


def random_scenario(function: str, seed: int) -> Scenario:
    """Draw a design, a formula and options for one of the `FUNCTIONS`."""
    draw = _Draw(seed, function)
    table = _table(draw, function)
    terms = draw.one_of("x + f", "x * f", "x", "ns(x, df=2) + f", "0 + f + x", "x + f + offset(shift)")
    formula, options = f"y ~ {terms}", {"group": "g"}
    effects = {"random": draw.one_of("~1", "~1", "~x"), "covariance": draw.one_of("pdDiag", "pdSymm")}
    if function == "qmer":
        formula, table, options = _qmer_call(draw, terms, table)
    elif function == "lqmm":
        options |= effects | {"method": draw.one_of("gs", "df", "exact")}
        options["type"] = "robust" if effects["covariance"] == "pdDiag" and draw.chance(0.3) else "normal"
    elif function in ("lqm", "lqm_counts"):
        options = {"group": draw.one_of(None, "g"), "method": draw.one_of("gs", "exact")}
        options |= {"M": 8} if function == "lqm_counts" else {}
    elif function == "glqmm":
        options |= {"time": "visit", "observation_effects": draw.chance(0.3)}
        options["correlation"] = draw.one_of("stationary", "ar1", "exchangeable", "independence")
    elif function == "aqmm":
        formula = f"y ~ {draw.one_of('s(x, k=3)', 's(x, k=3) + f', 's(x, k=3, by=f) + f', 'x + f')}"
        options |= effects | {"method": draw.one_of("laplace", "twostep")}
    else:
        formula, terms = "y ~ a + exp(b * x)", draw.one_of("1", "f")
        options = {"fixed": [f"a ~ {terms}", "b ~ 1"], "start": {"a": 14, "b": 0.7}}
        if function == "nlqmm":
            options |= {"group": "g", "random": draw.one_of("a ~ 1", "a + b ~ 1")}
            options["method"] = draw.one_of("laplace", "laplace", "saem")
    tau = draw.one_of(
        0.5, 0.9, THREE, THREE, [0.75, 0.25], [0.05], np.linspace(0.1, 0.9, 7).round(2).tolist()
    )
    options = {"tau": tau, "weights": draw.one_of(None, None, "w")} | options
    factor = "f" if "f" in f"{formula} {options.get('fixed', [''])[0]}".replace(",", " ").split() else None
    given = {name: value for name, value in options.items() if value is not None}
    return Scenario(f"seed {seed}", function, formula, table, "x", factor, given)
