"""Geraci's algorithm beside the paper and R, its starts, and the normal mixed model beside nlme."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

import qmixed as qm
from benchmarks.study_nonlinear import PAPER, SCENARIOS, SOYBEAN_FIXED, TABLE_5, geraci_sample
from qmixed import covariance
from qmixed.inference.draws import bootstrap_resamples
from qmixed.laplace import check_loss
from qmixed.solvers.nonlinear import start as nlqmm_start
from qmixed.solvers.nonlinear.normal import fit_normal_nlme
from tests.reference import cases, read_data

pytestmark = pytest.mark.filterwarnings("ignore::qmixed.BoundaryWarning")
LOGISTIC = "weight ~ SSlogis(Time, Asym, xmid, scal)"
BIEXPONENTIAL = "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)"


def indometh(**options):
    data = options.pop("data", qm.datasets.load("indometh"))
    return qm.nlqmm(BIEXPONENTIAL, data, **{"group": "Subject", "random": "A1 + lrc1 + A2 ~ 1"} | options)


@pytest.mark.parametrize("tau", TABLE_5)
def test_indomethacin_is_near_table_5(tau):
    fit, (published, errors) = indometh(tau=tau, control=PAPER), TABLE_5[tau]
    assert fit.converged
    assert np.abs((fit.params - published) / errors).max() < 1.5


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_level_0_is_the_quantile_of_a_group_whose_effects_are_zero(tau):
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(150), 12), rng.uniform(0, 20, 1800)
    baselines = rng.normal(size=150)
    y = (baselines - baselines.mean())[g] + 20 / (1 + np.exp((10 - x) / 2)) + rng.normal(size=1800)
    model = qm.NLQMM(y, x, g, "low + SSlogis(x, Asym, xmid, scal)", random="low ~ 1")
    start, grid = {"low": 1, "Asym": 15, "xmid": 8, "scal": 3}, np.linspace(0, 20, 9)
    truth = norm.ppf(tau) + 20 / (1 + np.exp((10 - grid) / 2))

    fit = model.fit(tau, start=start)
    assert_allclose(fit.predict({"x": grid}), truth, atol=0.2)
    assert abs(fit.cov_re.iloc[0, 0] - baselines.var()) < 0.2 and "level 0 is not" not in repr(fit)

    paper = model.fit(tau, start=start, control=PAPER)
    assert np.abs(paper.predict({"x": grid}) - truth).min() > 1
    assert "level 0 is not the quantile of a group whose effects are zero" in " ".join(repr(paper).split())


@pytest.mark.parametrize(
    ("name", "formula", "group", "random"),
    [
        ("soybean", LOGISTIC, "Plot", "Asym + xmid ~ 1"),
        ("theoph", "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "Subject", "lKa + lCl ~ 1"),
        ("indometh", BIEXPONENTIAL, "Subject", "A1 + lrc1 + A2 ~ 1"),
    ],
)
def test_the_effects_centre_on_zero_in_the_tails_of_real_data(name, formula, group, random):
    for fit in qm.nlqmm(formula, qm.datasets.load(name), group=group, random=random, tau=[0.1, 0.9]).values():
        assert (fit.ranef().mean().abs() < 0.25 * fit.ranef().std()).all()


@pytest.mark.parametrize("case", cases("nlqmm"), ids=lambda case: f"{case['r_start']}-{case['truth']}")
def test_level_1_error_is_no_worse_than_rs(case):
    data = read_data(case["data"])
    fit = qm.nlqmm(data=data, **case["args"], control={"initialize": case["r_start"]})
    assert fit.converged and fit.optimizer.start["source"] == case["r_start"]
    assert np.sqrt(((fit.fittedvalues - data[case["truth"]]) ** 2).mean()) <= 1.1 * case["rmse"]
    assert abs(fit.pnr - fit.tau) < 0.025
    # The midpoint is what the start decides: near the marginal quantile, or near the conditional truth.
    assert abs(fit.params["B"] - case["params"]["B"]) < 0.5


def test_the_13_coefficients_of_soybean_fit_in_both_tails():
    soybean = qm.datasets.load("soybean")
    fits = qm.nlqmm(LOGISTIC, soybean, group="Plot", fixed=SOYBEAN_FIXED, random="Asym ~ 1", tau=[0.05, 0.95])
    for tau, fit in fits.items():
        assert fit.converged and len(fit.params) == 13 and abs(fit.pnr - tau) < 0.03
    assert (fits[0.05].predict() < fits[0.95].predict()).all()


def test_the_last_modes_minimise_each_groups_penalised_loss():
    fit, data = indometh(tau=0.25), qm.datasets.load("indometh")
    precision = np.linalg.inv(fit.cov_re)
    for subject, rows in data.groupby("Subject"):

        def objective(u, rows=rows):
            t, y = rows.time.to_numpy(), rows.conc.to_numpy()
            a1, lrc1, a2, lrc2 = fit.params.to_numpy() + np.append(u, 0)
            curve = a1 * np.exp(-np.exp(lrc1) * t) + a2 * np.exp(-np.exp(lrc2) * t)
            return check_loss(y - curve, 0.25).sum() / fit.scale + u @ precision @ u / 2

        mode = fit.ranef().loc[subject].to_numpy()
        best = minimize(objective, mode, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-8})
        assert objective(mode) < best.fun + 1e-3


@pytest.mark.parametrize("structure", covariance.STRUCTURES)
def test_a_weight_of_two_is_a_repeated_group(structure):
    data = qm.datasets.load("indometh")
    first = data[data.Subject == data.Subject.iloc[0]]
    weighted = indometh(weights=1.0 + data.index.isin(first.index), covariance=structure, tau=0.3)
    twice = data.loc[[*data.index, *first.index]].assign(Subject=[*data.Subject, *[99] * len(first)])
    repeated = indometh(data=twice, covariance=structure, tau=0.3)
    assert_allclose(weighted.params, repeated.params, rtol=1e-3)
    assert_allclose(weighted.cov_re, repeated.cov_re, rtol=1e-2, atol=1e-6)
    assert_allclose(covariance.project(structure, weighted.cov_re.to_numpy()), weighted.cov_re)


@pytest.mark.parametrize("options", [{}, {"method": "saem", "control": {"MaxIter": 20}}], ids=str)
@pytest.mark.filterwarnings("ignore::qmixed.ConvergenceWarning")
def test_units_do_not_matter(options):
    soybean, units = qm.datasets.load("soybean"), np.array([1e-7, 1e5, 1e5])
    plain, scaled = (
        qm.nlqmm(LOGISTIC, data, group="Plot", covariance="pdSymm", tau=0.8, **options)
        for data in (soybean, soybean.assign(weight=soybean.weight * 1e-7, Time=soybean.Time * 1e5))
    )
    assert_allclose(scaled.params / units, plain.params, rtol=1e-5)
    assert_allclose(scaled.cov_re / np.outer(units, units), plain.cov_re, rtol=1e-4)
    assert_allclose(scaled.llf + 412 * np.log(1e-7), plain.llf, atol=1e-3)


def test_one_wild_response_does_not_ruin_the_start():
    soybean = qm.datasets.load("soybean")
    clean, wild = (
        qm.nlqmm(LOGISTIC, data, group="Plot", random="Asym ~ 1")
        for data in (soybean, soybean.assign(weight=soybean.weight.mask(soybean.index == 100, 1000)))
    )
    assert_allclose(wild.params, clean.params, rtol=0.02)
    assert_allclose(wild.cov_re, clean.cov_re, rtol=0.2)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_papers_scenarios_converge(scenario):
    formula, random, structure = SCENARIOS[scenario]
    data = geraci_sample(scenario, 50, 5, np.random.default_rng(scenario))
    assert qm.nlqmm(formula, data, group="g", random=random, covariance=structure, tau=[0.1, 0.9]).converged


def test_a_normal_fit_that_runs_off_is_not_used():
    data = geraci_sample(4, 100, 10, np.random.default_rng(0))
    fit = qm.nlqmm(SCENARIOS[4][0], data, group="g", control={"initialize": "nlme"})
    assert fit.optimizer.start["source"] == "nls"
    assert_allclose(fit.params, [2, 0.8, 0.4, -1.5], atol=0.2)


def test_the_fall_backs_follow_the_papers_order(monkeypatch):
    working = nlqmm_start.minimise_check_loss
    monkeypatch.setattr(nlqmm_start, "minimise_check_loss", lambda *given: (working(*given)[0], False))
    fit = indometh(control=PAPER)
    assert fit.optimizer.start["source"] == "nlme" and "start by nlrq failed" in repr(fit)

    def fail(*given, **named):
        raise qm.EstimationError

    monkeypatch.setattr(nlqmm_start, "fit_normal_nlme", fail)
    with pytest.warns(qm.ConvergenceWarning, match="variances started from a guess"):
        fit = indometh()
    assert fit.optimizer.start["source"] == "nls"
    assert np.abs((fit.params - TABLE_5[0.5][0]) / TABLE_5[0.5][1]).max() < 1.5


def test_controls(capsys):
    default = indometh()
    slow = indometh(control={"beta": 0.5, "method": "BFGS", "LL_tol": 1e-7, "verbose": True})
    assert_allclose(slow.trace.omega.iloc[1] / slow.trace.omega.iloc[0], 0.5)
    assert_allclose(slow.params, default.params, atol=1e-4)
    assert "round 1: omega" in capsys.readouterr().err and "(method) has no effect" in repr(slow)
    start = {"A1": 3, "lrc1": 0.5, "A2": 0.5, "lrc2": -1, "cov_re": [0.3, 0.02, 0.01], "scale": 0.05}
    used = indometh(start=start, control={"initialize": None}).optimizer.start
    assert_allclose([*used["params"], *np.diag(used["cov_re"]), used["scale"]], np.hstack([*start.values()]))
    with pytest.warns(qm.ConvergenceWarning, match="Raise max_iter"):
        assert indometh(control={"max_iter": 2}).optimizer.iterations == 2
    for control in ({"beta": 1}, {"initialize": "lme"}, {"MaxIter": 5}, {"method": "CG"}):
        with pytest.raises(qm.InputError, match=next(iter(control))):
            indometh(control=control)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"control": PAPER, "covariance": "pdSymm", "weights": "w"},
        {"control": {"initialize": "nls"}, "start": {"cov_re": [0.3, 0.03], "scale": 0.02}},
    ],
    ids=["default", "paper", "given variances"],
)
def test_a_replicate_is_the_fit_to_its_resample(options):
    data = qm.datasets.load("theoph").assign(w=lambda frame: 1.0 + frame.Subject.astype(int) % 2)
    formula, shared = (
        "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)",
        {"group": "Subject", "random": "lKa + lCl ~ 1"},
    )
    shared |= {"tau": [0.2, 0.9], **options}
    fits = qm.nlqmm(formula, data, **shared)
    refitter = fits[0.2]._fit.estimator.refitter([fit._fit.estimate for fit in fits.values()])
    counts = np.random.default_rng(0).multinomial(12, np.full(12, 1 / 12), 3).astype(float)
    together = refitter(fits.model.sample, counts)
    for row, replicates in zip(counts, together, strict=True):
        times = data.Subject.map(dict(zip(fits[0.2].ranef().index, row, strict=True))).astype(float)
        weights = times * (data.w if "weights" in options else 1)
        direct = qm.nlqmm(formula, data[times > 0], **shared | {"weights": weights[times > 0]})
        for replicate, fit in zip(replicates, direct.values(), strict=True):
            assert_allclose(replicate.params, fit.params, atol=0.01)
            assert_allclose(replicate.cov_re, fit.cov_re, rtol=0.02, atol=1e-3)
            assert_allclose(replicate.scale, fit.scale, rtol=0.01)
    assert_allclose(refitter(fits.model.sample, counts[1:2])[0][1].params, together[1][1].params, rtol=1e-9)


@pytest.mark.r
def test_the_normal_fit_settles_on_chickweight_where_nlme_cycles(r):
    data = {name: r(f"as.numeric(ChickWeight${name})") for name in ("weight", "Time", "Chick")}
    for fit in qm.nlqmm(LOGISTIC, data, group="Chick", tau=[0.1, 0.9]).values():
        assert fit.optimizer.start["source"] == "nlme"
        assert (fit.ranef().mean().abs() < 0.15 * fit.ranef().std()).all()


def test_a_correlation_of_one_gets_advice_that_suits_a_curve():
    with pytest.warns(qm.BoundaryWarning, match="minus one. One effect then does the work of both"):
        qm.nlqmm(
            LOGISTIC, qm.datasets.load("soybean"), group="Plot", random="xmid + scal ~ 1", covariance="pdSymm"
        )


def test_repeated_resamples_of_few_groups_keep_their_places():
    found = indometh(random="A1 ~ 1").bootstrap(n_boot=40, seed=3).params
    drawn = [np.concatenate(each).tobytes() for each in bootstrap_resamples(6, 40, 3)]
    assert len(set(drawn)) < 40
    assert (pd.factorize(found["A1"])[0] == pd.factorize(pd.Series(drawn))[0]).all()


def test_too_many_effects_for_the_rows_are_refused():
    with pytest.raises(qm.InputError, match=r"more than 1\.5 rows per group"):
        indometh(group=np.arange(66))


@pytest.mark.r
@pytest.mark.parametrize(
    ("name", "formula", "group", "fixed", "random", "structure"),
    [
        ("indometh", BIEXPONENTIAL, "Subject", ["A1 + lrc1 + A2 + lrc2 ~ 1"], "A1 + lrc1 + A2 ~ 1", "pdDiag"),
        ("indometh", BIEXPONENTIAL, "Subject", ["A1 + lrc1 + A2 + lrc2 ~ 1"], "lrc1 + A2 ~ 1", "pdIdent"),
        ("soybean", LOGISTIC, "Plot", ["Asym ~ Variety", "xmid + scal ~ 1"], "Asym + xmid ~ 1", "pdSymm"),
        ("soybean", LOGISTIC, "Plot", ["Asym + xmid + scal ~ 1"], "Asym + xmid ~ 1", "pdIdent"),
    ],
)
def test_the_normal_fit_agrees_with_nlme(r, name, formula, group, fixed, random, structure):
    data = qm.datasets.load(name)
    model = qm.NLQMM.from_formula(formula, data, group=group, fixed=fixed, random=random)
    start = qm.nlrq(formula, data, fixed=fixed).params.to_numpy()
    ours = fit_normal_nlme(model.sample, model._mixed_curve, structure, start, tolerance=1e-9, max_rounds=200)
    r.library("nlme")
    r.assign("d", data)
    r.eval(
        f"fit <- nlme({formula}, d, fixed = list({', '.join(fixed)}), random = {structure}({random}), "
        f"groups = ~{group}, start = c({', '.join(map(str, start))}), "
        "control = nlmeControl(tolerance = 1e-7, pnlsTol = 1e-4, msMaxIter = 200))"
    )
    assert ours.converged
    assert_allclose(ours.params, r("fixef(fit)"), rtol=2e-3)
    assert_allclose(ours.sigma, r("fit$sigma"), rtol=1e-3)
    assert_allclose(ours.llf, r("c(logLik(fit))"), atol=0.01)
    assert_allclose(ours.cov_re, r("pdMatrix(fit$modelStruct$reStruct)[[1]] * fit$sigma^2"), rtol=0.01)
