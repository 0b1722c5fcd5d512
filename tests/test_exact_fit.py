"""The maximum of the exact likelihood: reached, unaffected by units and order, and right on the boundary."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qmixed as qm
from qmixed import covariance
from qmixed.exceptions import EstimationError, InputError
from qmixed.laplace import check_loss
from qmixed.records import Rows, Sample
from qmixed.solvers.exact.bfgs import Bfgs
from qmixed.solvers.exact.likelihood import exact_loglike
from qmixed.solvers.exact.solver import ExactControl, fit_exact
from qmixed.solvers.interior_point import solve_quantile_regression
from tests.reference import cases, read_data

MODEL_ARGUMENTS = ("formula", "random", "group", "covariance", "type", "weights")


def simulate(m, n, deviations=(2.0,), seed=0):
    """y = 1 + x + z + Z u + e; the columns of Z are one, x and further normal covariates."""
    rng = np.random.default_rng(seed)
    q, rows = len(deviations), m * n
    x, z = rng.uniform(0, 2, rows), np.repeat(np.arange(m) % 2, n)
    Z = np.column_stack([np.ones(rows), x, rng.normal(size=(rows, max(q - 2, 0)))])[:, :q].copy()
    effects = np.repeat(rng.normal(size=(m, q)) * deviations, n, axis=0)
    y = 1 + x + z + (Z * effects).sum(axis=1) + rng.normal(size=rows)
    return Sample(y, Rows(np.column_stack([np.ones(rows), x, z]), Z), np.arange(m + 1) * n, np.ones(m))


def fit(sample, tau=0.5, structure="pdDiag", law="normal", start=None, **control):
    return fit_exact(
        sample, tau, structure=structure, effect_law=law, control=ExactControl(**control), start=start
    )


def loglike(sample, tau, params, cov_re, scale, law="normal"):
    return sample.group_weights @ exact_loglike(sample, tau, params, cov_re, scale, effect_law=law)[0]


def assert_same(found, expected, rtol=1e-6):
    for name in ("params", "cov_re", "scale"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=rtol, atol=1e-10)


def recorded_models():
    """Group the recorded fits by their data and model."""
    models = {}
    for case in cases("lqmm"):
        arguments = tuple((name, case["args"][name]) for name in MODEL_ARGUMENTS if name in case["args"])
        models.setdefault((case["data"], arguments), []).append(case)
    return models


@cache
def recorded_model(data, arguments):
    options = dict(arguments)
    model = qm.LQMM.from_formula(options.pop("formula"), read_data(data), **options)
    return model, options["covariance"], options.get("type", "normal")


RECORDED = recorded_models()
each_recorded = pytest.mark.parametrize(
    "key", RECORDED, ids=lambda key: "-".join([key[0], *(value for _, value in key[1])])
)


@each_recorded
def test_recorded_data_converge_whatever_the_units_order_and_start(key):
    model, structure, law = recorded_model(*key)
    sample, rng = model.sample, np.random.default_rng(0)
    q = sample.Z.shape[1]
    order = np.lexsort((rng.random(len(sample.y)), sample.group_codes))
    shuffled = replace(sample, y=sample.y[order], rows=sample.rows.take(order))
    shuffled = shuffled.take_groups(rng.permutation(sample.n_groups))
    for tau, factor in ((0.02, 1e6), (0.3, 1e-6), (0.75, 1e6), (0.98, 1e-6)):
        expected = fit(sample, tau, structure, law)
        assert expected.optimizer.converged and not expected.notes
        start = {"params": 0 * expected.params, "cov_re": np.eye(q), "scale": 1.0}
        found = fit(replace(shuffled, y=factor * shuffled.y), tau, structure, law, start)
        assert found.llf + sample.row_weights.sum() * np.log(factor) == pytest.approx(expected.llf, abs=1e-5)
        found = replace(
            found, params=found.params / factor, cov_re=found.cov_re / factor**2, scale=found.scale / factor
        )
        assert_same(found, expected, rtol=1e-5)


@each_recorded
@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_likelihood_is_never_below_that_at_the_grid_estimates(key):
    model, structure, law = recorded_model(*key)
    for tau in sorted({case["args"]["tau"] for case in RECORDED[key]}):
        highest = fit(model.sample, tau, structure, law).llf
        for method in ("gs", "df"):
            grid = model.fit(tau, method=method)
            assert model.loglike(grid.params, grid.cov_re, grid.scale, tau, method="exact") < highest


@pytest.mark.parametrize(
    ("deviations", "structure", "law"),
    [((2.0,), "pdDiag", law) for law in ("normal", "robust")]
    + [((2.0, 1.0), structure, "normal") for structure in covariance.STRUCTURES]
    + [((2.0, 1.0), "pdDiag", "robust"), ((2.0, 1.0, 1.0), "pdCompSymm", "normal")],
)
def test_no_nearby_parameters_are_better(deviations, structure, law):
    sample, q = simulate(25, 6, deviations), len(deviations)
    found = fit(sample, 0.8, structure, law)
    assert found.llf == pytest.approx(
        loglike(sample, 0.8, found.params, found.cov_re, found.scale, law), abs=1e-9
    )
    assert found.n_params == 4 + covariance.n_parameters(structure, q)
    x = np.concatenate([found.params, covariance.to_parameters(structure, found.cov_re), [found.scale]])
    for step in np.concatenate([np.diag(0.03 * x), np.diag(-0.03 * x)]):
        moved = x + step
        cov_re = covariance.to_matrix(structure, moved[3:-1], q)
        assert loglike(sample, 0.8, moved[:3], cov_re, moved[-1], law) < found.llf + (q > 1) * 5e-4


@given(
    deviations=st.sampled_from([(2.0,), (2.0, 1.0)]),
    structure=st.sampled_from(["pdDiag", "pdSymm"]),
    factor=st.sampled_from([1e-6, 1e6]),
    tau=st.sampled_from([0.05, 0.5, 0.9]),
    seed=st.integers(0, 1000),
)
def test_rescaling_a_covariate_rescales_its_coefficient_and_variance(
    deviations, structure, factor, tau, seed
):
    sample = simulate(20, 5, deviations, seed)
    units = np.array([1, factor, 1])
    effect_units = units[: len(deviations)]
    found = fit(replace(sample, rows=Rows(sample.X * units, sample.Z * effect_units)), tau, structure)
    found = replace(
        found, params=found.params * units, cov_re=found.cov_re * np.outer(effect_units, effect_units)
    )
    assert_same(found, fit(sample, tau, structure), rtol=1e-5)


def test_calendar_years_fit_like_centred_time():
    sample = simulate(30, 5, (2.0, 1.0))
    shift = np.array([0, 2000, 0])
    found = fit(replace(sample, rows=Rows(sample.X + shift, sample.Z + shift[:2])), structure="pdSymm")
    expected = fit(sample, structure="pdSymm")
    np.testing.assert_allclose(found.params[1:], expected.params[1:], rtol=1e-6)
    assert found.llf == pytest.approx(expected.llf, abs=1e-5)


@pytest.mark.parametrize(
    ("deviations", "law"), [((2.0,), "normal"), ((2.0,), "robust"), ((2.0, 1.0), "normal")]
)
def test_a_weight_counts_copies_of_the_group(deviations, law):
    sample, counts = simulate(15, 4, deviations), np.arange(15) % 3 + 1
    weighted = fit(sample.resampled(counts), 0.3, law=law)
    copied = fit(sample.take_groups(np.repeat(np.arange(15), counts)), 0.3, law=law)
    assert_same(weighted, copied)
    assert weighted.llf == pytest.approx(copied.llf, abs=1e-6)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_size_of_the_weights_does_not_move_the_estimate(factor):
    sample = simulate(15, 4)
    found, expected = fit(replace(sample, group_weights=sample.group_weights * factor)), fit(sample)
    assert_same(found, expected, rtol=1e-5)
    assert found.llf == pytest.approx(factor * expected.llf)


@pytest.mark.parametrize("deviations", [(0.0,), (0.0, 0.0)])
def test_identical_groups_give_zero_variances_and_the_ordinary_quantile_regression(deviations):
    sample = simulate(2, 41, deviations)
    sample = replace(sample, rows=Rows(sample.X[:, :2].copy(), sample.Z)).take_groups(np.zeros(12, int))
    found = fit(sample, 0.3, "pdSymm")
    assert found.optimizer.converged and not found.cov_re.any()
    np.testing.assert_allclose(
        found.params, solve_quantile_regression(sample.X, sample.y, 0.3).params, rtol=1e-7
    )
    assert found.llf == pytest.approx(loglike(sample, 0.3, found.params, found.cov_re, found.scale))


@pytest.mark.parametrize("law", ["normal", "robust"])
def test_a_slope_variance_of_zero_leaves_the_fit_with_an_intercept_alone(law):
    one = simulate(2, 31).take_groups(np.zeros(12, int))
    y = one.y + np.repeat(np.linspace(-3, 3, 12), 31)
    X = one.X[:, :2].copy()
    found = fit(replace(one, y=y, rows=Rows(X, X - [0, 1])), law=law)
    expected = fit(replace(one, y=y, rows=Rows(X, one.Z)), law=law)
    assert found.cov_re[1, 1] == 0
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-3)
    assert found.llf == pytest.approx(expected.llf, abs=1e-4)


@pytest.mark.parametrize("seed", [1, 8, 71])
def test_the_highest_of_several_maxima_is_found(seed):
    """Outliers can be absorbed by the scale or by the effects; the usual start finds the lower maximum."""
    sample = replace(simulate(20, 3), y=np.random.default_rng(seed).standard_cauchy(60))
    found = fit(sample, 0.9)
    for variance in np.geomspace(1e-2, 1e6, 5):
        assert_same(fit(sample, 0.9, start={"cov_re": [[variance]], "scale": 3.0}), found)
    plain = solve_quantile_regression(sample.X, sample.y, 0.9).params
    scale = check_loss(sample.y - sample.X @ plain, 0.9).mean()
    assert found.llf > loglike(sample, 0.9, plain, np.zeros((1, 1)), scale) + 5


def test_effects_far_larger_than_the_errors():
    expected = fit(simulate(40, 5, (1e3,)), 0.1)
    found = fit(simulate(40, 5, (1e5,)), 0.1)
    assert found.optimizer.converged
    assert found.params[1] == pytest.approx(expected.params[1], rel=1e-4)
    assert found.scale == pytest.approx(expected.scale, rel=1e-4)


def test_six_effects_recover_their_variances_and_report_the_integration_error():
    deviations = (2.0, 1.0, 1.0, 1.0, 1.0, 1.0)
    found = fit(simulate(60, 12, deviations), max_nodes=256)
    np.testing.assert_allclose(np.sqrt(np.diag(found.cov_re)), deviations, rtol=0.3)
    assert found.optimizer.converged and 0 < found.extra.integration_error < 1


def test_a_large_integration_error_is_a_warning():
    found = fit(simulate(80, 8, (2.0,) * 5), 0.02, "pdIdent", max_nodes=64)
    assert found.extra.integration_error > 1
    assert [note.category for note in found.notes] == ["ApproximationWarning"]


def test_groups_of_one_row_only_converge_with_a_warning():
    sample = simulate(200, 1)
    with pytest.warns(qm.BoundaryWarning, match="weakly identified"):
        assert qm.LQMM(sample.y, sample.X, sample.group_codes).fit(0.9, method="exact").converged


def test_the_thread_count_does_not_change_a_digit(monkeypatch):
    sample, found = simulate(1500, 5, (2.0, 1.0)), []
    for count in ("1", "3"):
        monkeypatch.setenv("QMIXED_NUM_THREADS", count)
        found.append(fit(sample))
    assert found[0].llf == found[1].llf and (found[0].params == found[1].params).all()


def test_running_out_of_steps_names_the_remedy():
    record = fit(simulate(30, 5), 0.9, max_iter=2).optimizer
    assert not record.converged and "raise max_iter" in record.message


def test_data_without_a_maximum_are_errors():
    sample = simulate(20, 5)
    with pytest.raises(EstimationError, match="scale falls to zero"):
        fit(replace(sample, y=np.repeat(np.arange(20.0) ** 1.5, 5)))
    with pytest.raises(EstimationError, match="collinear"):
        fit(sample.take_groups(np.arange(0, 20, 2)))
    with pytest.raises(EstimationError, match="reproduce the response"):
        fit(replace(sample, y=sample.X @ [1.0, 2.0, 3.0]))


@pytest.mark.parametrize(
    "options", [{"max_iter": 0}, {"tol": -1.0}, {"max_nodes": 1.5}, {"max_nodes": 10**9}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ExactControl(**options)


def test_bfgs_converges_onto_a_kink():
    def objective(x):
        return abs(x[0] - x[1]) + (x[1] - 1) ** 2, np.sign(x[0] - x[1]) * np.array([1, -1]) + [
            0,
            2 * (x[1] - 1),
        ]

    search = Bfgs(np.array([3.0, -2.0]), lambda x: np.eye(2), lambda x, direction: np.inf, 1e-15)
    search.minimise(objective, 1e-12, 500, lambda x: False)
    np.testing.assert_allclose(search.x, 1, atol=1e-5)
