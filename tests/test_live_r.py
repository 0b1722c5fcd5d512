"""Live comparisons with base R, nlme and lqmm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qmixed as qm
from qmixed.inference.draws import r_draws
from qmixed.solvers.normal.one_factor import best_linear_predictor
from tests.models import make_data
from tests.r_reference import record
from tests.reference import cases, r_name

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")]
SOURCES = {
    "orthodont": "nlme::Orthodont",
    "sleepstudy": "lme4::sleepstudy",
    "indometh": "datasets::Indometh",
    "soybean": "nlme::Soybean",
    "theoph": "datasets::Theoph",
    "pbcseq": "survival::pbcseq",
    "egsingle": "mlmRev::egsingle",
    "penicillin": "lme4::Penicillin",
    "epil": "MASS::epil",
    "star": "subset(mlmRev::star, gr == 'K', c(sch, tch, cltype, sx, ses, read, math))",
}


@pytest.mark.parametrize("name", qm.datasets.names())
def test_data_sets_equal_rs(r, name):
    package = SOURCES[name].partition(":")[0].removeprefix("subset(")
    r.library(package)
    data = qm.datasets.load(name)
    assert package in data.attrs["source"]
    assert list(data) == list(r(f"names({SOURCES[name]})"))
    for column in data:
        theirs = r(f"sub('^NA$', 'nan', paste({SOURCES[name]}${column}))")
        if data[column].dtype.kind in "if":
            assert_allclose(data[column], theirs.astype(float), rtol=1e-13)
        else:
            assert data[column].fillna("nan").tolist() == theirs.tolist()


@pytest.mark.parametrize(
    "terms",
    ["x * f", "0 + f + x:f", "(x + t + f)^2", "f / x", "x + I(x^2) + log(t + 1) + sqrt(x)", "poly(x, 3)",
     "poly(x, 2, raw = TRUE)", "factor(visit) + scale(x)", "f * factor(w)", "bs(x, df = 5)",
     "relevel(f, ref = 'c') + log(x, 2)", "x * t - t - 1", "I(x > 2) + ifelse(t > 1, x, 0)"],
)  # fmt: skip
def test_design_matrices_equal_rs(r, terms):
    r.library("splines")
    r.assign("d", make_data())
    model = qm.LQMM.from_formula(f"y ~ {terms}", make_data(), group="g")
    theirs = r(f"model.matrix(~ {terms}, d)")
    # patsy orders the columns in its own way, so pair each with its nearest.
    distances = np.abs(model.exog[:, :, None] - theirs[:, None, :]).max(axis=0)
    assert sorted(distances.argmin(axis=1)) == list(range(theirs.shape[1]))
    assert distances.min(axis=1).max() < 1e-10


@pytest.mark.parametrize("random", ["~1", "~age"])
def test_the_predictor_equals_nlmes_at_equal_variances(r, random):
    r.library("nlme")
    data = qm.datasets.load("orthodont").drop([1, 2, 50])
    r.assign("d", data)
    r.eval(f"fit <- lme(distance ~ age, random = {random} | Subject, data = d)")
    sample = qm.LQMM.from_formula("distance ~ age", data, group="Subject", random=random).sample
    residuals = sample.y - sample.X @ r("fixef(fit)")
    effects = best_linear_predictor(
        sample, sample.Z, residuals, r("unclass(getVarCov(fit))"), r("fit$sigma")[0] ** 2
    )
    assert_allclose(effects.mean, r("as.matrix(ranef(fit))"), atol=1e-8)


@pytest.mark.parametrize(("n_groups", "seed"), [(2, 0), (27, 52), (64, -5), (40_000, 1), (70_001, 2**31 - 1)])
def test_resamples_equal_rs(r, n_groups, seed):
    draws = r_draws(n_groups, seed)
    theirs = r(f"set.seed({seed}); replicate(3, sample({n_groups}, replace = TRUE))")
    assert (np.column_stack([next(draws) for _ in range(3)]) == theirs - 1).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {"method": "gs"},
        {"method": "df", "tau": 0.8, "random": "~t", "covariance": "pdSymm"},
        {"method": "df", "weights": "w"},
    ],
)
def test_fresh_data_against_lqmm(r, seed, options):
    r.library("lqmm")
    data = make_data(30, 5, seed)
    arguments = {"formula": "y ~ x + f", "random": "~1", "group": "g", "tau": 0.5, **options}
    theirs, ours = record.fit_case(r, data, arguments, None), qm.lqmm(data=data, **arguments)
    params = [theirs["params"][r_name(name)] for name in ours.params.index]
    at_theirs = ours.model.loglike(params, theta_z=theirs["theta_z"], scale=theirs["scale"], tau=ours.tau)
    assert at_theirs == pytest.approx(theirs["llf"], abs=1e-3)
    if theirs["reproducible"]:
        assert_allclose(
            [*ours.params, ours.scale, ours.llf], [*params, theirs["scale"], theirs["llf"]], atol=1e-5, rtol=0
        )


def test_percentile_prediction_intervals_equal_predint(r):
    r.library("lqmm")
    data = qm.datasets.load("orthodont").query("Sex == 'Female'").assign(a=lambda d: d.age - 11)
    r.assign("d", data)
    r.eval("fit <- lqmm(distance ~ a, random = ~1, group = Subject, data = d, control = list(method = 'df'))")
    res = qm.lqmm("distance ~ a", data, group="Subject", method="df").with_inference(
        "bootstrap", n_boot=50, seed=52
    )
    theirs = r("as.matrix(suppressWarnings(predint(fit, R = 50, seed = 52)))")
    assert_allclose(res.predict_interval(method="percentile")[["lower", "upper"]], theirs[:, 1:3], atol=1e-4)


def test_the_recorder_reproduces_the_records(r):
    r.library("lqmm")
    for name, number in (("lqmm", 0), ("lqmm", 7), ("lqmm", 83), ("lqmm_bootstrap", 1), ("quadrature", 3)):
        case = cases(name)[number]
        again = record.RECORDERS[name][1](r, case)
        assert set(again) == set(case)
        for key in set(case) - {"drift", "args", "control"}:
            assert_close(again[key], case[key])


def assert_close(found, expected):
    if isinstance(expected, dict | list):
        assert len(found) == len(expected)
        for key in expected if isinstance(expected, dict) else range(len(expected)):
            assert_close(found[key], expected[key])
    else:
        assert found == pytest.approx(expected, abs=1e-7)
