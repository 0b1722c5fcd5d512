"""The linear model on a fixed grid: its likelihood, its options, and each place where R is wrong."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import qmixed as qm
from qmixed import covariance, quadrature
from qmixed.kernels import grid_likelihood, grid_search
from qmixed.solvers.grid import solver as grid
from tests.models import assert_same_fit, make_data
from tests.reference import cases, read_data

pytestmark = pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
ORTHODONT = read_data("orthodont.csv")


def orthodont(data=ORTHODONT, **options):
    return qm.lqmm("distance ~ age_c", data, group="Subject", **options)


def clustered(n_groups, size, sd=2.0, seed=0):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(n_groups), size), rng.normal(size=n_groups * size)
    return pd.DataFrame(
        {"y": 1 + x + rng.normal(0, sd, n_groups)[g] + rng.normal(size=len(g)), "x": x, "g": g}
    )


def plain_loglike(sample, rule, structure, theta, scale, tau):
    """Equation 6 of the paper, a group at a time; as in R, a group with a negative sum is left out."""
    p, q = sample.X.shape[1], sample.Z.shape[1]
    effects = rule.nodes @ covariance.to_matrix(structure, theta[p:], q)
    errors = (sample.y - sample.X @ theta[:p])[:, None] - sample.Z @ effects.T
    logs = np.log(tau * (1 - tau) / scale) - errors * (tau - (errors < 0)) / scale
    values, signs = logsumexp(sample.group_sums(logs), axis=1, b=rule.weights, return_sign=True)
    return (sample.group_weights * values)[signs > 0].sum()


@given(
    seed=st.integers(0, 999),
    structure=st.sampled_from(covariance.STRUCTURES),
    random=st.sampled_from(["~1", "~0 + x", "~x", "~x + t"]),
    rule=st.integers(1, 4),
    tau=st.floats(0.02, 0.98),
    kept=st.booleans(),
)
def test_likelihood_and_gradient_equal_the_plain_formula(seed, structure, random, rule, tau, kept):
    rng = np.random.default_rng(seed)
    data = make_data(19, 9, seed).sample(frac=0.5, random_state=seed)
    model = qm.LQMM.from_formula(
        "y ~ x", data, group="g", random=random, covariance=structure, nK=4, rule=rule, weights="w"
    )
    q = len(model.effect_names)
    theta, scale = np.r_[7, 1, rng.normal(0, 0.7, covariance.n_parameters(structure, q))], rng.uniform(0.2, 2)

    def expected(theta):
        return plain_loglike(
            model.sample, quadrature.grid(q, 4, "normal", rule), structure, theta, scale, tau
        )

    assert model.loglike(theta[:2], theta_z=theta[2:], scale=scale, tau=tau) == pytest.approx(
        expected(theta), rel=1e-11
    )
    source, problem = grid._prepare(model.sample, model._grid)
    problem = problem if kept else problem._replace(losses=np.empty(0))
    grid_likelihood.pack_groups(source, model.sample.group_weights, problem)
    gradient, loss = np.empty_like(theta), grid_likelihood.Loss(tau - 1, tau, tau * (1 - tau))
    for task in (grid_likelihood.NEW_THETA, grid_likelihood.GRADIENT):
        grid_search.integrate(problem, theta, scale, loss, task, gradient)
    slopes = [(expected(theta - step) - expected(theta + step)) / 2e-7 for step in 1e-7 * np.eye(len(theta))]
    assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("method", ["gs", "df"])
def test_the_search_is_the_same_compiled_and_in_python(method, monkeypatch):
    compiled = orthodont(method=method)
    monkeypatch.setattr(grid, "_COMPILED_WORK", 0)
    assert_same_fit(orthodont(method=method), compiled, 1e-12)


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    data, fits = clustered(12_000, 10), []
    for count in ("1", "3"):
        monkeypatch.setenv("QMIXED_NUM_THREADS", count)
        fits.append(
            qm.lqmm("y ~ x", data, group="g", control={"LP_max_iter": 40, "UP_max_iter": 200, "UP_tol": 0.1})
        )
    assert fits[0].params.equals(fits[1].params)
    assert fits[0].llf == fits[1].llf


def test_the_array_interface_agrees():
    expected = orthodont(random="~age_c", method="df")
    X = np.column_stack([np.ones(108), ORTHODONT.age_c])
    res = qm.LQMM(ORTHODONT.distance.to_numpy(), X, ORTHODONT.Subject.to_numpy(), X).fit(tau=0.5, method="df")
    assert list(res.params.index) == list(res.cov_re.index) == ["const", "x1"]
    assert_same_fit(res, expected)
    assert_allclose(res.predict(X[:3]), expected.predict()[:3])
    named = qm.LQMM.from_formula("distance ~ age_c", ORTHODONT, groups="Subject", re_formula="~age_c")
    assert_same_fit(named.fit(control=qm.LQMMControl(method="df")), expected)


def test_several_quantiles_equal_single_fits():
    process = orthodont(tau=[0.75, 0.1 + 0.2])
    assert list(process.params.columns) == [0.75, 0.1 + 0.2]
    assert_same_fit(process[0.3], orthodont(tau=0.1 + 0.2), 0)
    assert 0.5 not in process
    with pytest.raises(KeyError, match=r"0\.75, 0\.3"):
        process[0.5]


def test_a_start_from_the_paper():
    girls = read_data("orthodont_girls.csv")
    res = orthodont(girls, start={"theta_z": 0.001})
    assert_allclose([*res.params, res.scale, res.llf], [22.60618, 0.4646043, 0.8368506, -97.15939], atol=2e-5)
    for start in ({"cov_re": 1e-6}, [*res.optimizer.start["params"], 0.001]):
        assert_same_fit(orthodont(girls, start=start), res)


def test_starts_by_label_and_from_a_fit():
    first = orthodont(start={"age_c": 0.4, "scale": 0.9})
    assert (first.optimizer.start["params"][1], first.optimizer.start["scale"]) == (0.4, 0.9)
    assert_allclose(orthodont(start=first).optimizer.start["theta_z"], abs(first.theta_z))


def test_a_weight_of_two_has_the_likelihood_of_a_duplicated_group():
    doubled = pd.concat([ORTHODONT, ORTHODONT[:8].assign(Subject=lambda d: d.Subject + "b")])
    weighted = orthodont(weights=1 + (ORTHODONT.index < 8))
    at = {"params": weighted.params, "cov_re": weighted.cov_re, "scale": weighted.scale}
    assert weighted.model.loglike(**at) == pytest.approx(orthodont(doubled).model.loglike(**at), rel=1e-13)


def test_verbose_prints_each_round_and_changes_nothing(capsys):
    res = orthodont(control={"verbose": True})
    assert capsys.readouterr().out.count("log-likelihood") == res.optimizer.iterations
    assert_same_fit(res, orthodont(), 0)


@pytest.mark.parametrize("setting", ["LP_max_iter", "UP_max_iter"])
def test_no_convergence_names_the_quantile_and_the_setting(setting):
    with pytest.warns(qm.ConvergenceWarning, match=f"tau = 0.25.*raise {setting}") as caught:
        res = orthodont(tau=0.25, control={setting: 1})
    assert caught[0].filename == __file__
    assert not res.converged
    assert setting in repr(res)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "pdsym"}, "pdSymm"),
        ({"type": "t"}, "robust"),
        ({"type": "robust", "covariance": "pdSymm"}, "independent"),
        ({"type": "robust", "rule": 3}, "normal effects only"),
        ({"rule": 5}, "rule=5"),
        ({"nK": 1.5}, "nK"),
        ({"nK": 26, "rule": 3}, "limit of 25"),
        ({"nK": 199, "random": "~age_c * female"}, "1,000,000 nodes"),
        ({"nK": 199, "random": "~age_c * female", "rule": 2}, "1,000,000 nodes"),
        ({"method": "bfgs"}, "'gs', 'df', 'exact'"),
        ({"method": "gs", "control": {"method": "df"}}, "contradicts"),
        ({"control": {"beta": 1}}, "beta"),
        ({"control": {"gamma": 0.5}}, "gamma"),
        ({"control": {"LP_maxiter": 5}}, "LP_max_iter"),
        ({"random": "~0"}, "no random effect"),
        ({"random": "y ~ 1"}, "one-sided"),
        ({"random": "~1 | Sex/Subject"}, "one grouping factor"),
        ({"start": [1.0]}, "shape"),
        ({"start": {"agec": 1}}, "'age_c'"),
        ({"start": {"scale": 0}}, "scale"),
        ({"start": {"cov_re": -1}}, "semi-definite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(qm.InputError, match=message):
        orthodont(**options)


class TestWhereRIsWrong:
    @pytest.mark.parametrize("size", [553, 2000])
    def test_large_groups_do_not_underflow(self, size):
        res = qm.lqmm("y ~ x", clustered(12, size), group="g")
        assert np.isfinite(res.llf)
        assert res.params["x"] == pytest.approx(1, abs=0.05)

    def test_a_negative_theta_z_is_a_positive_variance(self):
        res = orthodont(start={"theta_z": -1})
        assert res.theta_z[0] < 0
        assert_same_fit(res, orthodont())

    def test_the_robust_likelihood_is_normalised(self):
        model = qm.LQMM.from_formula(
            "distance ~ age_c", ORTHODONT, group="Subject", type="robust", random="~age_c"
        )
        errors = ORTHODONT.distance - 24 - 0.6 * ORTHODONT.age_c
        assert model.loglike([24, 0.6], 0, 0.8) == pytest.approx(
            qm.asymmetric_laplace.logpdf(errors, 0, 0.8, 0.5).sum()
        )

    @pytest.mark.parametrize("rule", [1, 2])
    def test_the_robust_variance_is_that_of_the_integrated_law(self, rule):
        res = orthodont(type="robust", nK=12, rule=rule)
        law = quadrature.grid(1, 12, "robust", rule)
        assert res.cov_re.iloc[0, 0] == pytest.approx(law.weights @ (law.nodes[:, 0] * res.theta_z[0]) ** 2)

    def test_df_goes_on_when_the_likelihood_is_positive(self):
        small = ORTHODONT.assign(distance=ORTHODONT.distance / 100)
        res = orthodont(small, method="df", start={"theta_z": 0.01})
        assert res.llf == pytest.approx(orthodont(method="df").llf + 108 * np.log(100), abs=1.5)
        assert res.optimizer.details["last_round_trials"] > 10

    def test_groups_that_a_sparse_grid_leaves_out_give_a_warning(self):
        with pytest.warns(qm.ApproximationWarning, match=r"negative likelihood to \d+ of the 27 groups"):
            orthodont(random="~age_c", rule=2, nK=2)

    def test_the_bootstrap_multiplies_the_weights_in(self):
        data = clustered(40, 8, sd=1).assign(w=lambda d: np.where(d.g < 20, 1, 1e-3))
        data["y"] += 3 * data.x * (data.g >= 20)
        boot = qm.lqmm("y ~ x", data, group="g", weights="w").bootstrap(20)
        assert boot.params["x"].mean() == pytest.approx(1, abs=0.2)

    def test_level_1_on_some_rows_uses_the_fitted_effects(self):
        case = cases("lqmm")[0]
        data = read_data(case["data"])
        predicted = qm.lqmm(data=data, **case["args"]).predict(data.iloc[[9, 0, 5]], level=1)
        assert_allclose(predicted, np.take(case["predict1"], [9, 0, 5]), atol=1e-5)


@pytest.mark.parametrize("method", ["gs", "df"])
class TestAFailedGrid:
    @pytest.mark.parametrize("unit", [10, 1000])
    @pytest.mark.parametrize("age", ["age", "age_c"])
    def test_other_units_warn_unless_the_answer_is_right(self, method, unit, age, recwarn):
        res = qm.lqmm(f"I(distance / {unit}) ~ {age}", ORTHODONT, group="Subject", method=method)
        warned = any(
            'method="exact"' in str(w.message) for w in recwarn if w.category is qm.ApproximationWarning
        )
        assert warned or (method == "df" and 2 < res.cov_re.iloc[0, 0] * unit**2 < 8)
        assert ('method="exact"' in repr(res)) == warned

    @pytest.mark.parametrize("size", [200, 500])
    def test_hundreds_of_rows_per_group_warn(self, method, size):
        with pytest.warns(qm.ApproximationWarning, match='method="exact"'):
            qm.lqmm("y ~ x", clustered(25, size), group="g", method=method)

    def test_ordinary_fits_stay_quiet(self, method):
        fits = [
            orthodont(method=method),
            orthodont(read_data("orthodont_girls.csv"), tau=[0.5, 0.75], method=method),
        ]
        fits += [qm.lqmm("y ~ x", clustered(60, 5, 1.0, seed), group="g", method=method) for seed in range(5)]
        assert not any("Warning" in repr(fit) for fit in fits)


def test_a_control_whose_method_is_none_names_no_method():
    res = qm.lqmm("y ~ x", make_data(), group="g", method="exact", control={"method": None})
    assert res.optimizer.method == "exact"
