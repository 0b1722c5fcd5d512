"""Linear quantile mixed models on a fixed quadrature grid, by the searches `gs` and `df`.

Both maximise the approximate log-likelihood of Geraci (2014, equation 6),

    sum_i w_i log sum_k weight_k prod_j AL(y_ij | x_ij' beta + z_ij' S v_k, scale, tau),

where S is symmetric and linear in theta_z. They take the same path as R's lqmm 1.5.8, step for step.
"""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import log, sqrt

import numpy as np

from qmixed import covariance, quadrature, threads
from qmixed.exceptions import EstimationError
from qmixed.kernels.grid_likelihood import (
    NEW_THETA,
    UNUSABLE,
    Loss,
    Problem,
    Source,
    empty_problem,
    pack_groups,
)
from qmixed.kernels.grid_search import GradientSettings, Rounds, SimplexSettings, integrate, search
from qmixed.kernels.lanes import WIDTH
from qmixed.records import Estimate, FloatArray, Note, OptimizerRecord, Sample, StartValues, saveable
from qmixed.solvers.grid.control import LQMMControl
from qmixed.solvers.least_squares import LARGE_DESIGN, least_squares_by_weights, row_sums

#: The variance of the distribution at the nodes: standard normal, or standard Laplace.
NODE_VARIANCE = {"normal": 1.0, "robust": 2.0}
# Rows x nodes x the most trials allowed that one compiled call may take: under a second at worst.
_COMPILED_WORK = 2e9
# From about here, as for five effects, the exact method is several times faster than a grid.
_MANY_NODES = 3000


@saveable
@dataclass(frozen=True)
class GridModel:
    """The distribution of the random effects and the grid that stands for it."""

    structure: str
    effect_law: str
    points: int
    rule: int

    def cov_re(self, theta_z: FloatArray, q: int) -> FloatArray:
        """Return the covariance of the random effects, or a stack of them for a stack of `theta_z`."""
        root = covariance.to_matrix(self.structure, theta_z, q)
        return NODE_VARIANCE[self.effect_law] * root @ root

    def theta_z(self, cov_re: FloatArray) -> FloatArray:
        """Return the parameters of the positive root of `cov_re`."""
        root = covariance.symmetric_root(cov_re / NODE_VARIANCE[self.effect_law])
        return covariance.to_parameters(self.structure, root)


@saveable
@dataclass(frozen=True)
class GridExtra:
    """The free entries of the symmetric root of the covariance."""

    theta_z: FloatArray


@lru_cache(maxsize=4)
def _padded_grid(model: GridModel, q: int) -> tuple[FloatArray, FloatArray]:
    grid = quadrature.grid(q, model.points, model.effect_law, model.rule)
    used = np.flatnonzero(grid.weights)
    padded = np.resize(used, -(-len(used) // WIDTH) * WIDTH)
    weights = np.where(np.arange(len(padded)) < len(used), grid.weights[padded], 0.0)
    return weights, np.ascontiguousarray(covariance.basis(model.structure, q) @ grid.nodes[padded].T)


def _prepare(sample: Sample, model: GridModel) -> tuple[Source, Problem]:
    # Groups of one size are ordered by content: `gs` can amplify rounding, and labels must not change the
    # answer.
    contents = sample.group_sums(sample.y + row_sums(sample.X, np.cos(1 + np.arange(sample.X.shape[1]))))
    order = np.lexsort((contents, sample.group_weights, -sample.group_sizes))
    source = Source(sample.y, sample.X, sample.Z, sample.group_offsets, order)
    return source, empty_problem(source, *_padded_grid(model, sample.Z.shape[1]))


@lru_cache(maxsize=64)
def _single_precision_losses(tau: float, method: str) -> tuple[Loss, Loss]:
    """The losses of the steps in theta and in the scale, from the float32 tau that R's kernels receive."""
    single = np.float32(tau)
    constant, skew = float(single * (1 - single)), float(2 * single - 1)
    symmetric = Loss((skew - 1) / 2, (skew + 1) / 2, constant)
    return Loss(float(single - 1), float(single), constant) if method == "gs" else symmetric, symmetric


def grid_loglike(
    sample: Sample, tau: float, model: GridModel, theta: FloatArray, scale: float
) -> tuple[float, int]:
    """Return the log-likelihood at `theta` (the fixed effects, then theta_z), and the groups left out."""
    source, problem = _prepare(sample, model)
    pack_groups(source, sample.group_weights, problem)
    value, left_out = integrate(problem, theta, scale, Loss(tau - 1, tau, tau * (1 - tau)), NEW_THETA, theta)
    return -value if value < UNUSABLE else -np.inf, round(left_out)


@dataclass(frozen=True)
class _SquaredError:
    """The unweighted mean squared residual of a whole sample, as a function of the coefficients.

    A bootstrap replicate takes its starting scale from all rows, those not drawn included, as R does.
    """

    params: FloatArray
    at_params: float
    slope: FloatArray
    curvature: FloatArray

    @classmethod
    def of(cls, sample: Sample, params: FloatArray) -> "_SquaredError":
        residuals, n = sample.y - sample.X @ params, len(sample.y)
        return cls(
            params, float(residuals @ residuals) / n, -2 * residuals @ sample.X / n, sample.X.T @ sample.X / n
        )

    def __call__(self, params: FloatArray) -> FloatArray:
        moves = params - self.params
        return np.maximum(self.at_params + ((self.slope + moves @ self.curvature) * moves).sum(axis=-1), 0)


@saveable
@dataclass(frozen=True)
class GridSolver:
    """Fits by `gs` or `df`.

    Attributes
    ----------
    control : LQMMControl
        With `LP_step` filled in.
    start : dict
        Any of "params", "theta_z" and "scale".
    """

    method: str
    model: GridModel
    control: LQMMControl
    start: StartValues = field(default_factory=StartValues)

    @property
    def effect_law(self) -> str:
        return self.model.effect_law

    def __call__(self, sample: Sample, tau: float) -> Estimate:
        source, problem = _prepare(sample, self.model)
        params = self.start.get("params")
        if params is None or "scale" not in self.start:
            ordered = sample if sample.X.size > LARGE_DESIGN else sample.take_groups(source.order)
            if params is None:
                params = least_squares_by_weights(ordered, ordered.group_weights[None])[0]
            squared_error = np.mean((ordered.y - row_sums(ordered.X, params)) ** 2)
        scale = self.start.get("scale") or _starting_scale(np.asarray(squared_error))
        n_nodes = np.count_nonzero(problem.node_weights)
        advice = f" on {n_nodes:,} nodes is slow; method='exact' is faster" * int(n_nodes >= _MANY_NODES)
        with ExitStack() as progress:
            if not self._fits_per_call(problem):  # Otherwise it ends before a bar would show.
                label = f"{self.method} at tau={tau:g}{advice}"
                progress.enter_context(threads.progress_bar(None, label, counts_checkpoints=True))
            (estimate,) = self.run(
                source, problem, tau, sample.group_weights[None], params[None], np.array([scale])
            )
        if advice:
            estimate = replace(estimate, notes=(Note(f"{self.method}{advice}."),))
        if estimate.llf is None or not -estimate.llf < UNUSABLE:
            raise EstimationError(
                "The likelihood is not finite at the start; rescale the data or use method='exact'."
            )
        if problem.node_weights.min() >= 0:
            return estimate
        theta = np.concatenate([estimate.params, estimate.extra.theta_z])
        left_out = grid_loglike(sample, tau, self.model, theta, estimate.scale)[1]
        message = (
            f"The sparse grid gives a negative likelihood to {left_out} of the {sample.n_groups} groups, "
            "which are left out, so the estimates and the log-likelihood are wrong. "
            'Use rule=1 or method="exact".'
        )
        return replace(estimate, notes=(Note(message, "ApproximationWarning"),)) if left_out else estimate

    def _fits_per_call(self, problem: Problem) -> int:
        trials = self.control.LP_max_iter * self.control.UP_max_iter
        return int(_COMPILED_WORK // (problem.rows.shape[0] * WIDTH * len(problem.node_weights) * trials))

    def run(
        self,
        source: Source,
        problem: Problem,
        tau: float,
        weights: FloatArray,
        params: FloatArray,
        scales: FloatArray,
    ) -> list[Estimate]:
        """Search once for each row of `weights`, from that row of `params` and that entry of `scales`."""
        control, (n_fits, p), q = self.control, params.shape, source.Z.shape[1]
        starts = np.empty((n_fits, p + len(problem.directions)))
        starts[:, :p] = params
        starts[:, p:] = self.start.get("theta_z", 1.0 if self.effect_law == "normal" else 1 / sqrt(8))
        thetas, outcomes = starts.copy(), np.zeros((n_fits, 5))
        outcomes[:, 0] = scales
        rounds = Rounds(
            int(control.UP_max_iter), float(control.UP_tol), 10.0 if self.method == "gs" else 1000.0
        )
        shared = problem, _single_precision_losses(tau, self.method), self._settings(q)
        per_call = self._fits_per_call(problem)
        chosen = search if per_call else getattr(search, "py_func", search)
        if control.verbose:
            for number in range(1, rounds.most + 1):
                chosen(source, weights, *shared, rounds._replace(most=1), thetas, outcomes)
                print(
                    f"tau {tau:g}, round {number}: log-likelihood {outcomes[0, 2]:.6f}, scale "
                    f"{outcomes[0, 0]:.6g}"
                )
                if outcomes[0, 1] < rounds.tolerance:
                    break
        else:
            for first in range(0, n_fits, per_call or n_fits):
                threads.checkpoint()
                some = slice(first, first + (per_call or n_fits))
                chosen(source, weights[some], *shared, rounds, thetas[some], outcomes[some])
        cov_re, estimates = self.model.cov_re(thetas[:, p:], q), []
        for fit, (scale, move, llf, n_rounds, trials) in enumerate(outcomes.tolist()):
            start: StartValues = {
                "params": starts[fit, :p],
                "theta_z": starts[fit, p:],
                "scale": float(scales[fit]),
            }
            converged, message = self._verdict(trials, move)
            record = OptimizerRecord(
                self.method, converged, int(n_rounds), message, start, {"last_round_trials": int(trials)}
            )
            extra = GridExtra(thetas[fit, p:])
            estimates.append(
                Estimate(tau, thetas[fit, :p], cov_re[fit], scale, llf, thetas.shape[1] + 1, record, extra)
            )
        return estimates

    def _settings(self, q: int) -> GradientSettings | SimplexSettings:
        c = self.control
        if self.method == "df":
            # R's robust weights sum to 2 per effect, which shifts the objective that its tolerance is
            # relative to.
            return SimplexSettings(int(c.LP_max_iter), -q * log(2) if self.effect_law == "robust" else 0.0)
        return GradientSettings(
            int(c.LP_max_iter),
            float(c.LP_step or 1.0),
            float(c.beta),
            float(c.gamma),
            bool(c.reset_step),
            bool(c.check_theta),
            float(c.LP_tol_ll),
            float(c.LP_tol_theta),
        )

    def _verdict(self, trials: float, scale_move: float) -> tuple[bool, str]:
        control = self.control
        if trials < 0:
            tolerance = f" or LP_tol_ll (now {control.LP_tol_ll:g})" if self.method == "gs" else ""
            return (
                False,
                "The last round ran out of trials; raise LP_max_iter (now "
                f"{control.LP_max_iter}){tolerance}.",
            )
        if scale_move >= control.UP_tol:
            return False, (
                f"The scale still moved by {scale_move:.2g} in the last round; raise UP_max_iter "
                f"(now {control.UP_max_iter}) or UP_tol (now {control.UP_tol:g})."
            )
        return True, f"The scale moved by less than UP_tol ({control.UP_tol:g})."


def _starting_scale(squared_error: FloatArray) -> FloatArray:
    return np.maximum(np.sqrt(squared_error / 8), 1e-12)


class GridReplicates:
    """Fits resamples of `sample`, many to a call.

    Each starts afresh, since starting at the fit understates errors, unless that `start` is given.
    """

    def __init__(self, solver: GridSolver, sample: Sample, start: Estimate | None = None) -> None:
        self._solver = replace(solver, control=replace(solver.control, verbose=False))
        self._start = start
        if start is not None:
            self._solver = replace(self._solver, start={"theta_z": start.extra.theta_z})
        self._squared_error = _SquaredError.of(
            sample, least_squares_by_weights(sample, sample.group_weights[None])[0]
        )

    def __call__(self, sample: Sample, tau: float) -> Estimate:
        return self.fit_many(sample, tau, sample.group_weights[None])[0]

    def fit_many(self, sample: Sample, tau: float, weights: FloatArray) -> list[Estimate]:
        """Fit once for each row of group `weights`, shape (fits, m); a zero leaves the group out."""
        if self._start is None:
            params = least_squares_by_weights(sample, weights)
            scales = _starting_scale(self._squared_error(params))
        else:
            params, scales = (
                np.tile(self._start.params, (len(weights), 1)),
                np.full(len(weights), self._start.scale),
            )
        return self._solver.run(*_prepare(sample, self._solver.model), tau, weights, params, scales)
