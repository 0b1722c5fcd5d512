"""The remedies for a search that stops short, and for an integral that is rough or too large."""

import numpy as np

import qmixed as qm
from tests.remedies import (
    AS_WRITTEN,
    DATA,
    LEFT_OUT,
    SLOPES,
    Remedy,
    as_written,
    clustered,
    control,
    each_way,
    model,
    quoted,
    script,
)

GRID = model("lqmm-gs")
IN_METRES = script("lqmm", "I(distance / 1000) ~ age", qm.datasets.load("orthodont"), group="Subject")
RAW_UNITS = clustered(400, 1, lambda d, rng: rng.poisson(np.exp(3 + d.u))).assign(x=lambda d: 1000 * d.x)
SMALL = clustered(12, 8, lambda d, rng: d.x + d.u + d.e)
WAVES = clustered(6, 12, lambda d, rng: rng.poisson(np.exp(4 + d.u / 3 + np.sin(d.index / 2))), 1)
WIDE = clustered(3, 18, lambda d, rng: d.x + d.u + d.e)
MANY_EFFECTS = script("lqmm", "y ~ x", SMALL, group="g", random="~x + I(x**2)", nK=101)
EXACT = {'method="exact"': AS_WRITTEN}


def with_slopes(q, n_groups, size, seed):
    """Return data with q effects, on the intercept and on z0, z1, ..., and errors with a sharp peak."""
    data = clustered(
        n_groups, size, lambda d, rng: d.x + d.u + d.e * np.where(rng.random(len(d)) < 0.2, 2, 0.1), seed
    )
    rng = np.random.default_rng(1)
    for name in (f"z{k}" for k in range(q - 1)):
        data[name] = rng.normal(size=len(data))
        data["y"] += data[name] * rng.normal(size=n_groups)[data.g]
    return data


def five_effects(seed, **changes):
    return script("qmer", "y ~ x + (1 + z0 + z1 + z2 + z3 || g)", with_slopes(5, 20, 8, seed), **changes)


def converges(before, after):
    return after.fit.converged


def reaches_the_usual_fit(name):
    usual = model(name)
    return lambda before, after: (
        after.fit.converged and np.allclose(after.fit.params, usual.outcome.fit.params, atol=0.05)
    )


REMEDIES = [
    # Limits on the iterations
    Remedy(
        "ran out of trials",
        GRID.but(control={"LP_max_iter": 8, "UP_max_iter": 2, "UP_tol": 1}),
        {"raise LP_max_iter": control(LP_max_iter=500), "or LP_tol_ll": control(LP_tol_ll=10)},
        converges,
    ),
    Remedy(
        "ran out of trials",
        GRID.but(method="df", control={"LP_max_iter": 2}),
        {"raise LP_max_iter": control(LP_max_iter=500)},
        converges,
        never=("LP_tol_ll",),
    ),
    Remedy(
        "The scale still moved",
        GRID.but(control={"UP_max_iter": 1}),
        {"raise UP_max_iter": control(UP_max_iter=20), "or UP_tol": control(UP_tol=1)},
        converges,
    ),
    *(
        Remedy(
            "The search used all",
            model(name, method=LEFT_OUT, control={"loop_max_iter": 2}),
            {"raise loop_max_iter": control(loop_max_iter=1000), "method='exact'": AS_WRITTEN},
            converges,
        )
        for name in ("lqm-exact", "lqm_counts")
    ),
    *(
        Remedy(
            "was still rising",
            model(name, control={"max_iter": 1}),
            {"raise max_iter in control": control(max_iter=300)},
            reaches_the_usual_fit(name),
        )
        for name in ("lqmm-exact", "qmer")
    ),
    Remedy(
        "The loss was still falling",
        model("nlrq", control={"maxiter": 1}),
        {"Raise maxiter": control(maxiter=500)},
        reaches_the_usual_fit("nlrq"),
    ),
    Remedy(
        "was still changing",
        model("nlqmm-laplace", control={"max_iter": 8}),
        {"Raise max_iter": control(max_iter=500), "lower beta": control(beta=0.01)},
        reaches_the_usual_fit("nlqmm-laplace"),
    ),
    Remedy(
        "The stopping rules were not met",
        model("nlqmm-saem", control={"MaxIter": 60, "M": 2, "se_precision": 0.003}),
        {"Raise MaxIter": control(MaxIter=600), "or M": control(M=100)},
        lambda before, after: after.fit.converged and before.fit.plot_trace().axes,
    ),
    Remedy(
        "The variances were still moving",
        model("aqmm-twostep", control={"max_iter": 1}),
        {"raise max_iter": control(max_iter=500)},
        reaches_the_usual_fit("aqmm-twostep"),
    ),
    Remedy(
        "Omega was still shrinking",
        model("aqmm-laplace", control={"max_iter": 30, "beta": 0.9}),
        {
            "raise max_iter": control(max_iter=500),
            "or LL_tol": control(LL_tol=0.1),
            "lower beta": control(beta=0.3),
        },
        converges,
    ),
    Remedy(
        "The mean step used all",
        model("glqmm", control={"mean_max_iter": 1}),
        {"raise mean_max_iter": control(mean_max_iter=200)},
        reaches_the_usual_fit("glqmm"),
    ),
    Remedy(
        "The mean step used all",
        script("glqmm", "y ~ x", clustered(30, 4, lambda d, rng: np.exp(30 * d.e)), group="g", power=1.5),
        {"another power": {"power": 2}},
        converges,
        allows=(qm.BoundaryWarning,),
    ),
    Remedy(
        "The variances were still moving",
        script(
            "aqmm",
            "y ~ s(x, k=30)",
            clustered(10, 5, lambda d, rng: np.sin(8 * d.x) + d.u + 0.3 * d.e),
            group="g",
            method="twostep",
            control={"max_iter": 2},
        ),
        {"lower k": {"formula": "y ~ s(x, k=4)"}},
        converges,
    ),
    Remedy(
        "The quantile step used all",
        script("glqmm", "y ~ x", WAVES, group="g", control={"max_iter": 22}),
        {"raise max_iter": control(max_iter=200), "correlation='independence'": AS_WRITTEN},
        converges,
    ),
    # R's searches against the exact fit
    Remedy(
        "has missed the maximum",
        IN_METRES,
        EXACT,
        lambda before, after: after.fit.llf > before.fit.llf + 10,
        never=("control",),
    ),
    Remedy(
        "has missed the maximum",
        IN_METRES.but(control={"method": "gs"}),
        {'method="exact"': control(method="exact")},
    ),
    Remedy(
        "has missed the maximum",
        IN_METRES.but(control={"LP_max_iter": 1000}),
        {'method="exact", without this control': {"method": "exact", "control": LEFT_OUT}},
    ),
    Remedy(
        "are unreliable",
        IN_METRES.but(
            formula="I(distance * 1000) ~ I(age * 1000)", then=lambda fit: fit.bootstrap(12, startQR=True).bse
        ),
        EXACT,
    ),
    *(
        Remedy(
            "from the minimum of the check loss",
            script(function, "y ~ x", RAW_UNITS, tau=0.9, **options),
            EXACT,
            lambda before, after: after.fit.check_loss() < before.fit.check_loss(),
        )
        for function, options in (("lqm", {}), ("lqm_counts", {"M": 5}))
    ),
    *(
        Remedy(
            says,
            script("lqm", "y ~ x", RAW_UNITS, tau=0.9, control={"method": "gs2", "loop_max_iter": 2}),
            {"exact": control(method="exact")},
        )
        for says in ("from the minimum of the check loss", "The search used all")
    ),
    Remedy(
        "applies only to the search",
        script("lqm", "y ~ x", control={"smooth": True}),
        {"add method='gs2' to control": control(method="gs2")},
    ),
    # Grids and integrals
    Remedy(
        "has nodes for normal effects only",
        GRID.but(rule=3, type="robust"),
        {"rule 1": {"rule": 1}, ", 2": {"rule": 2}, "or 4": {"rule": 4}},
    ),
    Remedy("is above the limit of 25", GRID.but(rule=3, nK=26), {"method='exact'": AS_WRITTEN}),
    Remedy(
        "The quadrature grid for",
        MANY_EFFECTS,
        {"Lower nK": {"nK": 3}, "fewer effects": {"random": "~1"}, "method='exact'": AS_WRITTEN},
        never=("sparse",),
    ),
    Remedy(
        "The quadrature grid for",
        MANY_EFFECTS.but(
            random="~C(k)",
            data=WIDE.assign(k=WIDE.index % 9),
            nK=5,
            control={"LP_max_iter": 1, "UP_max_iter": 1},
        ),
        {"rule=2": AS_WRITTEN},
    ),
    Remedy(
        "The quadrature grid for",
        MANY_EFFECTS.but(random="~C(k)", data=WIDE.assign(k=WIDE.index % 17), nK=7),
        {"fewer effects": {"random": "~1"}},
        never=("exact",),
    ),
    Remedy(
        "through numerical integration",
        script(
            "lqmm",
            "y ~ x",
            with_slopes(4, 10, 6, 0),
            group="g",
            random="~z0 + z1 + z2",
            method="exact",
            weights=np.full(60, 40),
            control={"max_nodes": 1},
        ),
        {"to 65536": control(max_nodes=65536), "fewer random effects": {"random": "~1"}},
    ),
    Remedy(
        "random effects are rough",
        five_effects(6),
        {"fewer random effects": {"formula": "y ~ x + (1 + z0 || g)"}, "control={'refine': 1}": AS_WRITTEN},
    ),
    Remedy(
        "random effects are rough",
        five_effects(8, control={"refine": 1}),
        {"control={'refine': 2}": AS_WRITTEN},
    ),
    Remedy(
        "The sparse grid gives a negative",
        model("lqmm-gs", SLOPES, random="~t", rule=2),
        {"rule=1": AS_WRITTEN} | EXACT,
    ),
    Remedy(
        "The exact likelihood takes at most",
        script("lqmm", "y ~ x", DATA.assign(k=DATA.index % 17), group="g", random="~C(k)", method="exact"),
        {"Move some terms of `random` to the fixed part": {"formula": "y ~ x + C(k)", "random": "~1"}},
    ),
    Remedy(
        "would not fit in memory",
        model("nlqmm-saem", control={"M": 10**6}),
        {"method='laplace' without this control": {"method": "laplace", "control": LEFT_OUT}},
    ),
    # Starts
    Remedy(
        "From the nlrq start",
        model("nlqmm-laplace", tau=0.75, control={"initialize": "nlrq"}),
        {"control={'initialize': 'nlme'}": AS_WRITTEN},
    ),
    Remedy(
        "measured from start",
        model("nlqmm-laplace", control={"initialize": None}),
        {"control={'initialize': 'nlme'}": AS_WRITTEN},
        reaches_the_usual_fit("nlqmm-laplace"),
    ),
    Remedy(
        "The curve is not finite at the start",
        script("nlrq", "y ~ a + b * log(x - c)", start={"a": 8, "b": 1, "c": 0.5}),
        {"Choose another start": {"start": {"a": 8, "b": 1, "c": 0}}, "subset=": {"subset": "x > 0.5"}},
    ),
    Remedy(
        "start has no value for",
        script("nlrq", "y ~ a * x"),
        {
            "as in start=": lambda message: as_written(quoted(r"(start=\{.*\})", message)),
            "such as SSlogis": {"formula": "y ~ SSlogis(x, Asym, xmid, scal)"},
        },
    ),
]


@each_way(REMEDIES)
def test_the_remedy_works(remedy, words):
    remedy.follow(words)
