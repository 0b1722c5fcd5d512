"""The remedies for standard errors and tests that are in doubt, or that a fit cannot give."""

import numpy as np

import qmixed as qm
from tests.models import make_data
from tests.remedies import (
    AS_WRITTEN,
    DATA,
    Remedy,
    clustered,
    columns,
    each_way,
    model,
    script,
)

LQM = model("lqm-exact")
LONE_LEVEL = DATA.assign(f=DATA.f.mask(DATA.g == "g00", "lone"))
LARGE_COUNTS = clustered(60, 1, lambda d, rng: np.round(np.exp(9 + d.e)))
SCORES = clustered(40, 12, lambda d, rng: np.clip(np.round(1 + 0.3 * d.u + d.e), 1, 5))
BOOTSTRAP = {"cov_type": "bootstrap"}


def saem(n_groups, **changes):
    return model("nlqmm-saem", make_data(n_groups), "x", control={"MaxIter": 60}, **changes)


def wider(before, after):
    return after.fit.bse.iloc[0] > before.fit.bse.iloc[0]


REMEDIES = [
    *(
        Remedy(
            "sandwich intervals can be too narrow",
            model(name, make_data(12), "x", cov_type="sandwich"),
            {'with_inference("bootstrap")': AS_WRITTEN},
        )
        for name in ("lqmm-exact", "aqmm-twostep", "qmer")
    ),
    Remedy(
        "sandwich intervals can be too narrow",
        saem(12, cov_type="sandwich"),
        {'with_inference("bootstrap")': AS_WRITTEN},
        allows=(qm.InferenceWarning,),
    ),
    Remedy(
        "passes through many tied values",
        script("lqmm", "y ~ I(x > 1)", SCORES, group="g", method="exact", tau=0.25, cov_type="sandwich"),
        {
            'with_inference("bootstrap")': AS_WRITTEN,
            "lqm_counts for counts": {"function": "lqm_counts", "M": 5, "cov_type": "kernel"},
        },
    ),
    Remedy(
        "A single group determines",
        LQM.but(data=LONE_LEVEL, group="g", cov_type="sandwich"),
        {"merge that level": columns(f=lambda d: d.f.replace("lone", "a"))},
    ),
    Remedy(
        "ignore the groups",
        LQM.but(data=make_data(40), group="g", cov_type="nid"),
        {"'sandwich'": {"cov_type": "sandwich"}},
        wider,
    ),
    Remedy(
        "'nid' standard errors do not exist",
        script("lqm", "y ~ x", SCORES, method="exact", tau=0.25, cov_type="nid"),
        {"with_inference('bootstrap')": AS_WRITTEN},
    ),
    Remedy(
        "too few counts equal their fitted quantile for",
        script("lqm_counts", "y ~ x", LARGE_COUNTS, M=2, cov_type="sandwich"),
        {"with_inference('kernel')": AS_WRITTEN},
    ),
    Remedy(
        "standard errors are unreliable",
        script("lqm_counts", "y ~ x", LARGE_COUNTS, M=5, method="exact", cov_type="sandwich"),
        {"with_inference('kernel')": AS_WRITTEN},
    ),
    Remedy(
        "'opg' needs more groups",
        saem(4, cov_type="opg"),
        {"with_inference('sandwich')": AS_WRITTEN, "the bootstrap": BOOTSTRAP},
    ),
    Remedy(
        "the empirical information is rough",
        saem(8, cov_type="opg"),
        {"with_inference('sandwich')": AS_WRITTEN},
    ),
    Remedy(
        "that 'opg' assumes",
        saem(40, tau=0.1, cov_type="opg"),
        {"with_inference('sandwich')": AS_WRITTEN, "the bootstrap": BOOTSTRAP},
    ),
    Remedy(
        "may be far too small",
        script(
            "lqmm",
            "y ~ arm + x",
            clustered(10, 4, lambda d, rng: d.u + d.e).assign(arm=np.tile([0, 1], 20)),
            group="g",
            method="exact",
            tau=0.1,
            cov_type="sandwich",
        ),
        {"fit fewer terms": {"formula": "y ~ arm"}},
    ),
    Remedy(
        "Conditional standard errors are too small",
        model("glqmm", cov_type="conditional"),
        {"report the bootstrap": BOOTSTRAP},
        wider,
    ),
    Remedy(
        "needs independent groups",
        script("qmer", "y ~ x + (1 | g) + (1 | visit)", cov_type="sandwich"),
        {"'model'": {"cov_type": "model"}, "'bootstrap'": BOOTSTRAP},
    ),
    # What only the bootstrap gives
    *(
        Remedy(
            "Percentile intervals need",
            model(name, cov_type=kind, then=lambda fit: fit.conf_int(method="percentile")),
            {"with_inference('bootstrap')": AS_WRITTEN},
        )
        for name, kind in (("lqmm-exact", None), ("lqm-exact", "nid"), ("lqm_counts", None), ("qmer", None))
    ),
    *(
        Remedy(
            "covers the coefficients only",
            model(name, cov_type=kind, then=lambda fit: fit.variance_components()),
            {"with_inference('bootstrap')": AS_WRITTEN},
        )
        for name, kind in (("lqm-exact", "sandwich"), ("nlrq", "sandwich"), ("glqmm", "conditional"))
    ),
    Remedy(
        "say nothing across quantiles",
        model("glqmm", tau=[0.4, 0.6], cov_type="conditional", then=lambda fit: fit.difference(0.4, 0.6)),
        {'with_inference("bootstrap")': AS_WRITTEN},
    ),
    # Options of the bootstrap
    Remedy(
        "disjoint subsets of",
        LQM.but(then=lambda fit: fit.with_inference("blb", n_boot=4, n_subsets=4, subset_size=50).bse),
        {
            "lower n_subsets": {
                "then": lambda fit: fit.with_inference("blb", n_boot=4, n_subsets=2, subset_size=50).bse
            },
            "or subset_size": {
                "then": lambda fit: fit.with_inference("blb", n_boot=4, n_subsets=4, subset_size=36).bse
            },
        },
    ),
    Remedy(
        "startQR is an option of",
        model("nlrq", then=lambda fit: fit.bootstrap(4, startQR=True)),
        {"leave it out": {"then": lambda fit: fit.bootstrap(4)}},
    ),
    Remedy(
        "has too low a rank",
        LQM.but(then=lambda fit: fit.with_inference("bootstrap", n_boot=3).wald_test(np.eye(4))),
        {
            "test fewer": {
                "then": lambda fit: fit.with_inference("bootstrap", n_boot=3).wald_test(np.eye(4)[:2])
            },
            "more replicates": {
                "then": lambda fit: fit.with_inference("bootstrap", n_boot=8).wald_test(np.eye(4))
            },
        },
    ),
    # Comparing fits
    Remedy(
        "There is no log-likelihood",
        model("aqmm-twostep", then=lambda fit: fit.aic),
        {
            "check_loss on other data": {"then": lambda fit: fit.check_loss(make_data(seed=4))},
            "use laplace": {"method": "laplace"},
        },
    ),
    Remedy(
        "There is no log-likelihood",
        model("lqm_counts", then=lambda fit: fit.aic),
        {"check_loss()": {"then": lambda fit: fit.check_loss()}},
    ),
    Remedy(
        "There is no log-likelihood",
        model("glqmm", cov_type="bootstrap", then=lambda fit: fit.aic),
        {
            "Wald tests": {"then": lambda fit: fit.wald_test("x = 0")},
            "check_loss()": {"then": lambda fit: fit.check_loss()},
        },
    ),
    Remedy(
        "must have fewer parameters",
        LQM.but(formula="y ~ x", then=lambda fit: fit.compare_lr_test(LQM.outcome.fit)),
        {"full.compare_lr_test(restricted)": {"then": lambda fit: LQM.outcome.fit.compare_lr_test(fit)}},
    ),
    Remedy(
        "The fits are not nested",
        LQM.but(formula="y ~ t", then=lambda fit: LQM.outcome.fit.compare_lr_test(fit)),
        {"qmixed.compare": {"then": lambda fit: qm.compare([LQM.outcome.fit, fit])}},
    ),
]


@each_way(REMEDIES)
def test_the_remedy_works(remedy, words):
    remedy.follow(words)
