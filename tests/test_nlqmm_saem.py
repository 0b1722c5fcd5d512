"""SAEM and Monte Carlo EM, against integrals and fits that share no code with them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import qmixed as qm
from benchmarks.study_nonlinear import growth_sample
from qmixed.laplace import check_loss

LOGISTIC = "weight ~ Asym / (1 + exp((xmid - Time) / scal))"
GROWTH = "y ~ SSlogis(t, b1, b2, b3)"
#: Appendix E of Galarza and Lachos: the coefficients, the covariance and the scale.
APPENDIX_E = (
    np.array([18.80029, 54.47930, 8.25797]),
    np.array([[24.36687, 12.27297, 3.24721], [12.27297, 15.15890, 3.09129], [3.24721, 3.09129, 0.67193]]),
    0.31569,
)


@cache
def soybean_fit(method):
    start = {"Asym": 30, "xmid": 18, "scal": 22}
    data = qm.datasets.load("soybean")
    return qm.nlqmm(LOGISTIC, data, group="Plot", covariance="pdSymm", method=method, start=start)


def soybean_loglik(beta, cov_re, scale):
    """Integrate on a fine grid in two effects, and by Gauss-Hermite in the little left of the third."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(3)
    v = np.array(np.meshgrid(0.04 * np.arange(-110, 111), 0.2 * np.arange(-22, 23), nodes)).reshape(3, -1)
    log_masses = stats.norm.logpdf(v[:2]).sum(axis=0) + np.log(
        0.04 * 0.2 * np.resize(masses / masses.sum(), len(v.T))
    )
    asymptote, midpoint, width = beta[:, None] + np.linalg.cholesky(cov_re) @ v
    total = 0.0
    for _, plot in qm.datasets.load("soybean").groupby("Plot"):
        rows = zip(plot.Time, plot.weight, strict=True)
        loss = sum(np.abs(y - asymptote / (1 + np.exp((midpoint - t) / width))) / 2 for t, y in rows)
        total += special.logsumexp(log_masses - loss / scale)
    return total + 412 * np.log(0.25 / scale)


def test_the_independent_integral_reproduces_appendix_e():
    assert abs(soybean_loglik(*APPENDIX_E) + 622.8) < 0.15


@pytest.mark.parametrize("method", ["saem", "mcem"])
def test_soybean_from_a_rough_start_beats_appendix_e(method):
    fit = soybean_fit(method)
    true = soybean_loglik(fit.params.to_numpy(), fit.cov_re.to_numpy(), fit.scale)
    assert fit.converged and true > -622.8
    assert abs(fit.llf - true) < min(4 * fit.llf_error, 1)
    penalties = np.array([fit.aic, fit.bic, fit.hqic]) + 2 * fit.llf
    assert_allclose(penalties, np.array([1265.798, 1306.008, 1281.703]) - 2 * 622.899, atol=2e-3)


def test_the_error_of_the_asymptote_allows_for_the_variance_between_plots():
    fit = soybean_fit("saem")
    assert fit.cov_type == "sandwich"
    for each in (fit, fit.with_inference("opg")):
        assert 1 < each.bse["Asym"] / np.sqrt(fit.cov_re.iloc[0, 0] / 48) < 2


@pytest.mark.parametrize("tau", [0.5, 0.75, 0.95])
def test_the_papers_simulation_recovers_the_asymptote(tau):
    data = growth_sample(100, tau, np.random.default_rng(7))
    fit = qm.nlqmm(GROWTH, data, group="g", random="b1 ~ 1", tau=tau, method="saem")
    assert fit.converged and fit.bse["b1"] < 0.7
    assert (np.abs(fit.params - [200, 700, 350]) < 3 * fit.bse).all()
    assert abs(fit.scale - 0.5) < 0.06


@pytest.mark.filterwarnings("ignore::qmixed.BoundaryWarning", "ignore::qmixed.InferenceWarning")
@pytest.mark.parametrize(
    ("structure", "tau", "method"),
    [
        ("pdSymm", 0.9, "saem"),
        ("pdDiag", 0.5, "mcem"),
        ("pdIdent", 0.25, "saem"),
        ("pdCompSymm", 0.5, "saem"),
    ],
)
def test_a_linear_curve_agrees_with_the_exact_linear_fit(structure, tau, method):
    data = qm.datasets.load("sleepstudy").assign(w=lambda frame: 1.0 + pd.factorize(frame.Subject)[0] % 2)
    shared = {"group": "Subject", "covariance": structure, "tau": tau, "weights": "w"}
    exact = qm.lqmm("Reaction ~ Days", data, random="~Days", method="exact", **shared)
    fit = qm.nlqmm("Reaction ~ a + b * Days", data, start={"a": 1, "b": 1}, method=method, **shared)
    true = exact.model.loglike(fit.params.to_numpy(), fit.cov_re.to_numpy(), fit.scale, tau, method="exact")
    assert exact.llf - true < 0.05 and abs(fit.llf - true) < 4 * fit.llf_error
    assert (np.abs(fit.params.to_numpy() - exact.params) < 0.1 * exact.bse).all()
    assert_allclose(
        fit.ranef(), exact.ranef("conditional"), atol=0.2 * exact.ranef_sd("conditional").max().max()
    )
    assert_allclose(fit.ranef_sd(), exact.ranef_sd("conditional"), rtol=0.2)
    assert_allclose(fit.bse, exact.bse, rtol=0.2)
    if structure in ("pdSymm", "pdDiag"):  # The others misfit these data, and exact allows for that in full.
        assert_allclose(fit.variance_components().std_error, exact.variance_components().std_error, rtol=0.25)


def test_opg_is_the_outer_product_of_the_exact_scores():
    rng = np.random.default_rng(2)
    g, x = np.repeat(np.arange(40), 5), rng.uniform(0, 2, 200)
    data = pd.DataFrame({"g": g, "x": x, "y": x + rng.normal(0, 1, 40)[g] + rng.laplace(0, 0.5, 200)})
    fit = qm.nlqmm("y ~ a + b * x", data, group="g", random="a ~ 1", start={"a": 0, "b": 1}, method="saem")
    u = np.linspace(-7, 7, 2801)

    def logliks(a, b, variance, scale):
        loss = (
            check_loss((data.y - a - b * data.x).to_numpy()[:, None] - u, 0.5).reshape(40, 5, -1).sum(axis=1)
        )
        return special.logsumexp(stats.norm.logpdf(u, 0, variance**0.5) - loss / scale, axis=1) - 5 * np.log(
            scale
        )

    point = np.array([*fit.params, fit.cov_re.iloc[0, 0], fit.scale])
    scores = np.array([logliks(*point + step) - logliks(*point - step) for step in 0.005 * np.eye(4)]) / 0.01
    expected = np.sqrt(np.diag(np.linalg.inv(40 * np.cov(scores, bias=True))))
    opg = fit.with_inference("opg")
    assert_allclose([*opg.bse, *opg.variance_components().std_error], expected, rtol=0.05)


def test_opg_warns_when_the_errors_are_normal_and_the_default_is_wider():
    data = growth_sample(50, 0.95, np.random.default_rng(1), normal=True)
    fit = qm.nlqmm(GROWTH, data, group="g", random="b1 ~ 1", tau=0.95, method="saem")
    with pytest.warns(qm.InferenceWarning, match="may not follow the asymmetric Laplace distribution"):
        narrow = fit.with_inference("opg").bse
    # Over many such samples the midpoint has a standard deviation of 3.
    assert narrow["b2"] < 1.7 < fit.bse["b2"] < 5


def test_the_size_of_the_weights_changes_no_estimate_or_error():
    data = growth_sample(30, 0.5, np.random.default_rng(4))
    plain, heavy = (
        qm.nlqmm(GROWTH, data, group="g", random="b1 ~ 1", method="saem", weights=np.full(300, weight))
        for weight in (1.0, 1e4)
    )
    assert_allclose(heavy.params, plain.params, rtol=1e-7)
    for cov_type in ("opg", "sandwich"):
        assert_allclose(heavy.with_inference(cov_type).bse, plain.with_inference(cov_type).bse, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::qmixed.BoundaryWarning", "ignore::qmixed.InferenceWarning")
def test_few_groups_get_the_bootstrap_with_their_own_degrees_of_freedom():
    formula, data = "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)", qm.datasets.load("indometh")
    fit = qm.nlqmm(formula, data, group="Subject", random="A1 ~ 1", method="saem")
    assert fit.cov_type == "bootstrap" and fit.with_inference("bootstrap", n_boot=8).df_inference == 5
    assert 1 < fit.with_inference("sandwich").bse["A1"] / np.sqrt(fit.cov_re.iloc[0, 0] / 6) < 2
    with pytest.raises(qm.InputError, match="6 groups for 6 parameters"):
        fit.with_inference("opg").summary()


def test_a_replicate_stops_early_but_near_the_fit_to_its_resample():
    data = growth_sample(12, 0.9, np.random.default_rng(5), normal=True)
    fit = qm.nlqmm(GROWTH, data, group="g", random="b1 ~ 1", tau=0.9, method="saem")
    resample = fit.model.sample.resampled(np.array([0, 3, 1, 0, 2, 1, 1, 0, 0, 2, 1, 1]))
    estimator = fit._fit.estimator
    quick, full = (
        each(resample, 0.9) for each in (estimator.replicate_solver(fit._fit.estimate), estimator.solver)
    )
    assert quick.optimizer.converged and quick.optimizer.iterations < full.optimizer.iterations / 2
    assert (np.abs(quick.params - full.params) < 0.3 * fit.bse).all()


@pytest.mark.r
def test_the_default_error_on_chickweight_is_the_bootstraps(r):
    data = {name: r(f"as.numeric(ChickWeight${name})") for name in ("weight", "Time", "Chick")}
    fit = qm.nlqmm("weight ~ SSlogis(Time, Asym, xmid, scal)", data, group="Chick", method="saem")
    # The effects are strongly correlated, which pdDiag denies. The bootstrap gives 30, and opg 130.
    assert 25 < fit.bse["Asym"] < 36
    assert "83% of the rows lie below level 0" in repr(fit)


@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_coefficients_that_the_data_do_not_determine_get_no_error_and_spare_the_rest():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(30), 5), rng.uniform(0, 2, 150)
    data, options = (
        {"g": g, "x": x, "y": 2 * x + rng.normal(size=30)[g] + rng.normal(size=150)},
        {"method": "saem"},
    )
    plain = qm.nlqmm("y ~ c + a * x", data, group="g", random="c ~ 1", start={"a": 1, "c": 0}, **options)
    fit = qm.nlqmm(
        "y ~ c + a * b * x", data, group="g", random="c ~ 1", start={"a": 1, "b": 2, "c": 0}, **options
    )
    assert fit.bse[["a", "b"]].isna().all() and "do not determine 'a', 'b'" in str(fit.summary())
    assert fit.bse["c"] == pytest.approx(plain.bse["c"], rel=0.15)


@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_an_estimate_near_the_edge_of_the_curves_domain_has_errors():
    rng = np.random.default_rng(1)
    g, x = np.repeat(np.arange(20), 5), np.tile([1.0, 2, 3, 4, 5], 20)
    y = np.sqrt(x - 0.99) + rng.normal(size=20)[g] + rng.normal(0, 0.3, 100)
    fit = qm.NLQMM(y, x, g, "a + sqrt(x - b)", random="a ~ 1").fit(start=[0, 0.9], method="saem")
    assert 1 - fit.params["b"] < 2 * fit.bse["b"] < 0.3
    assert fit.bse["a"] == pytest.approx(np.sqrt(fit.cov_re.iloc[0, 0] / 20), rel=0.25)


@pytest.mark.filterwarnings("ignore::qmixed.BoundaryWarning")
def test_the_viral_load_model_with_a_covariate_that_varies_in_time():
    rng, truth = np.random.default_rng(3), np.array([11.5, 32, 6.3, -1.8, 0.65])
    g, t = np.repeat(np.arange(60), 8), np.tile([0, 0.02, 0.07, 0.1, 0.14, 0.28, 0.84, 1.68], 60)
    cd4 = rng.normal(2.2, 0.6, 60)[g] + t / 2 + rng.normal(0, 0.5, 480)
    p1, l1, p2, l2 = rng.normal(truth[:4], [1, 6, 1.4, 1.5], (60, 4))[g].T
    y = np.log10(np.exp(p1 - l1 * t) + np.exp(p2 - (l2 + truth[4] * cd4) * t)) + rng.laplace(0, 0.2, 480)
    fit = qm.nlqmm(
        "y ~ log10(exp(p1 - l1 * t) + exp(p2 - l2 * t))", {"y": y, "t": t, "cd4": cd4, "g": g}, group="g",
        fixed=["p1 + l1 + p2 ~ 1", "l2 ~ cd4"], start={"p1": 10, "l1": 20, "p2": 5, "l2": 1}, method="saem",
    )  # fmt: skip
    assert fit.converged
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all() and fit.pvalues["l2.cd4"] < 0.01


def small_fit(method="saem", seed=1, tau=0.5, **control):
    data = growth_sample(15, 0.5, np.random.default_rng(0))
    return qm.nlqmm(
        GROWTH, data, group="g", random="b1 ~ 1", tau=tau, method=method, seed=seed, control=control
    )


@pytest.mark.filterwarnings("ignore::qmixed.ConvergenceWarning")
def test_a_seed_repeats_the_fit():
    first, again, other = (small_fit(seed=seed, MaxIter=10, M=1).trace for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_either_stopping_rule_ends_the_search():
    relative = small_fit(MaxIter=80, precision=2e-3, se_precision=0)
    assert relative.converged and (relative.trace.pct_change().tail(3).abs() <= 2e-3).all(axis=None)
    assert (relative.trace.pct_change().iloc[-4].abs() > 2e-3).any() or relative.optimizer.iterations == 23
    assert small_fit(MaxIter=80, precision=0, se_precision=0.01).converged
    with pytest.warns(qm.ConvergenceWarning, match="Raise MaxIter"):
        endless = small_fit(MaxIter=80, cp=0.5, precision=0, se_precision=0)
    steps = endless.trace["b2"].diff().abs()
    assert len(steps) == 81 and steps[20:40].mean() > 10 * steps[60:].mean()


@pytest.mark.filterwarnings("ignore::qmixed.ConvergenceWarning")
def test_the_progress_bar_and_the_trace_plot(capsys):
    plt = pytest.importorskip("matplotlib.pyplot")
    fits = small_fit(tau=[0.3, 0.6], MaxIter=12, verbose=True)
    assert "saem at tau=0.3" in capsys.readouterr().err
    axes = fits.plot_trace().axes
    assert [axis.get_title() for axis in axes] == ["b1", "b2", "b3", "var(b1)", "scale"]
    assert axes[3].lines[1].get_ydata()[-1] == pytest.approx(fits[0.6].cov_re.iloc[0, 0])
    assert small_fit("laplace").plot_trace().axes[3].get_title() == "omega"
    plt.close("all")


@pytest.mark.parametrize(
    ("control", "message"),
    [({"cp": 2}, "cp"), ({"M": 0}, "M must"), ({"LL_tol": 1}, "LL_tol"), ({"M": 10**7}, "Lower M to 222222")],
)
def test_bad_controls_are_refused(control, message):
    with pytest.raises(qm.InputError, match=message):
        small_fit(**control)
