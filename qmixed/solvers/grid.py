"""Linear quantile mixed models on a fixed quadrature grid, by the searches `gs` and `df`.

Both maximise the approximate log-likelihood of Geraci (2014, equation 6),

    sum_i w_i log sum_k weight_k prod_j AL(y_ij | x_ij' beta + z_ij' S v_k, scale, tau),

where S is symmetric and linear in theta_z. They take the same path as R's lqmm 1.5.8, step for step.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import log, sqrt
from typing import Any

import numpy as np

from qmixed import covariance, quadrature, threads
from qmixed.control import Control, check_count, check_flag, check_number
from qmixed.exceptions import EstimationError, check_choice
from qmixed.kernels.grid_likelihood import NEW_THETA, Problem
from qmixed.kernels.grid_search import Loss, Settings, gradient_search, integrate, objective, simplex_search
from qmixed.kernels.lanes import WIDTH
from qmixed.records import Estimate, FloatArray, Note, OptimizerRecord, Sample, saveable

#: The variance of the law at the nodes: standard normal, or standard Laplace.
NODE_VARIANCE = {"normal": 1.0, "robust": 2.0}
_MAX_KEPT_LOSSES = 2**25
# Rows x nodes x trials up to which a round is one compiled call, of about 0.1 s at most.
_COMPILED_WORK = 1e8


@saveable
@dataclass(frozen=True)
class LQMMControl(Control):
    """Options of `gs` and `df`, with the names and defaults of R's ``lqmmControl``.

    Attributes
    ----------
    method : {"gs", "df"}, optional
        Another place to give the method.
    LP_tol_ll : float
        `gs` ends a round when a step gains less log-likelihood than this.
    LP_tol_theta, check_theta
        With `check_theta`, every parameter must also move by less than `LP_tol_theta`.
    LP_step : float, optional
        The first step of each round of `gs`; by default the standard deviation of the response.
    beta, gamma : float
        The step is multiplied by `beta` after a failed trial and by `gamma` after a successful one.
    reset_step : bool
        Return to `LP_step` after each successful trial.
    LP_max_iter : int
        The most trials (`gs`) or evaluations (`df`) in a round.
    UP_tol, UP_max_iter
        Rounds end when the scale moves by less than `UP_tol`, or after `UP_max_iter` of them.
    startQR : bool
        Start the fixed effects and the scale from `lqm` and not from least squares.
    verbose : bool
        Print a line per round.
    """

    method: str | None = None
    LP_tol_ll: float = 1e-5
    LP_tol_theta: float = 1e-5
    check_theta: bool = False
    LP_step: float | None = None
    beta: float = 0.5
    gamma: float = 1.0
    reset_step: bool = False
    LP_max_iter: int = 500
    UP_tol: float = 1e-4
    UP_max_iter: int = 20
    startQR: bool = False
    verbose: bool = False

    def __post_init__(self) -> None:
        if self.method is not None:
            check_choice("method", self.method, ("gs", "df"))
        for name in ("LP_tol_ll", "LP_tol_theta", "UP_tol", *["LP_step"] * (self.LP_step is not None)):
            check_number(name, getattr(self, name))
        check_number("beta", self.beta, 0, 1)
        check_number("gamma", self.gamma, 1, closed=True)
        for name in ("LP_max_iter", "UP_max_iter"):
            check_count(name, getattr(self, name))
        for name in ("check_theta", "reset_step", "startQR", "verbose"):
            check_flag(name, getattr(self, name))


@saveable
@dataclass(frozen=True)
class GridModel:
    """The law of the random effects and the grid that stands for it."""

    structure: str
    effect_law: str
    points: int
    rule: int

    def cov_re(self, theta_z: FloatArray, q: int) -> FloatArray:
        """Return the covariance of the random effects."""
        root = covariance.to_matrix(self.structure, theta_z, q)
        return NODE_VARIANCE[self.effect_law] * root @ root

    def theta_z(self, cov_re: FloatArray) -> FloatArray:
        """Return the parameters of the positive root of `cov_re`."""
        root = covariance.symmetric_root(cov_re / NODE_VARIANCE[self.effect_law])
        return covariance.to_parameters(self.structure, root)


@lru_cache(maxsize=4)
def _padded_grid(model: GridModel, q: int) -> tuple[FloatArray, FloatArray]:
    grid = quadrature.grid(q, model.points, model.effect_law, model.rule)
    used = np.flatnonzero(grid.weights)
    padded = np.resize(used, -(-len(used) // WIDTH) * WIDTH)
    weights = np.where(np.arange(len(padded)) < len(used), grid.weights[padded], 0.0)
    return weights, np.ascontiguousarray(covariance.basis(model.structure, q) @ grid.nodes[padded].T)


def _problem(sample: Sample, model: GridModel) -> Problem:
    weights, directions = _padded_grid(model, sample.Z.shape[1])
    n_kept = sample.n_groups if sample.n_groups * len(weights) <= _MAX_KEPT_LOSSES else 0
    offsets = sample.group_offsets
    return Problem(
        sample.y, sample.X, sample.Z, offsets, sample.group_weights, weights, directions,
        np.empty((n_kept, len(weights))), int((offsets[1:] - offsets[:-1]).max()),
    )  # fmt: skip


@lru_cache(maxsize=64)
def _single_precision_losses(tau: float) -> tuple[Loss, Loss]:
    """The loss of `gs`, and that of `df` and the scale step, from the float32 tau that R's kernels receive."""
    single = np.float32(tau)
    constant, skew = float(single * (1 - single)), float(2 * single - 1)
    return Loss((float(single - 1), float(single)), constant), Loss(
        ((skew - 1) / 2, (skew + 1) / 2), constant
    )


def grid_loglike(sample: Sample, tau: float, model: GridModel, theta: FloatArray, scale: float) -> float:
    """Return the approximate log-likelihood at `theta`, the fixed effects followed by theta_z."""
    loss = Loss((tau - 1, tau), tau * (1 - tau))
    return -objective(_problem(sample, model), theta, scale, loss, NEW_THETA, theta)


def least_squares(sample: Sample) -> FloatArray:
    """Return the coefficients of least squares with the group weights."""
    weighted = sample.X.T * sample.row_weights
    gram = weighted @ sample.X
    lengths = np.sqrt(gram.diagonal())
    inverse = np.linalg.inv(gram / lengths / lengths[:, None]) / lengths / lengths[:, None]
    params = inverse @ (weighted @ sample.y)
    # One refinement wins back the digits that the normal equations lose.
    return params + inverse @ (weighted @ (sample.y - sample.X @ params))


@saveable
@dataclass(frozen=True)
class SquaredError:
    """The unweighted mean squared residual of a whole sample, as a function of the coefficients.

    A bootstrap replicate takes its starting scale from all rows, those not drawn included, as R does.
    """

    params: FloatArray
    at_params: float
    slope: FloatArray
    curvature: FloatArray

    @classmethod
    def of(cls, sample: Sample, params: FloatArray) -> "SquaredError":
        residuals, n = sample.y - sample.X @ params, len(sample.y)
        return cls(
            params, residuals @ residuals / n, -2 * residuals @ sample.X / n, sample.X.T @ sample.X / n
        )

    def __call__(self, params: FloatArray) -> float:
        move = params - self.params
        return max(self.at_params + (self.slope + self.curvature @ move) @ move, 0.0)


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
    squared_error : SquaredError, optional
        Set for bootstrap replicates.
    """

    method: str
    model: GridModel
    control: LQMMControl
    start: dict[str, Any] = field(default_factory=dict)
    squared_error: SquaredError | None = None

    @property
    def effect_law(self) -> str:
        return self.model.effect_law

    def for_replicates(self, sample: Sample) -> "GridSolver":
        """Replicates start afresh from least squares: starting at the fit understates the errors."""
        kept = {name: value for name, value in self.start.items() if name == "theta_z"}
        quiet = replace(self.control, verbose=False)
        return replace(
            self, control=quiet, start=kept, squared_error=SquaredError.of(sample, least_squares(sample))
        )

    def __call__(self, sample: Sample, tau: float) -> Estimate:
        control, (p, q) = self.control, (sample.X.shape[1], sample.Z.shape[1])
        if self.squared_error is None:
            sample = _in_canonical_order(sample)
        theta, scale = self._starting_values(sample)
        start = {"params": theta[:p].copy(), "theta_z": theta[p:].copy(), "scale": scale}
        problem, losses, settings = (
            _problem(sample, self.model),
            _single_precision_losses(tau),
            self._settings(sample),
        )
        search: Any = gradient_search if self.method == "gs" else simplex_search
        if len(sample.y) * len(problem.node_weights) * control.LP_max_iter > _COMPILED_WORK:
            search = getattr(search, "py_func", search)
        for rounds in range(1, control.UP_max_iter + 1):
            threads.checkpoint()
            previous = scale
            llf, scale, trials = search(problem, theta, scale, losses, settings)
            if control.verbose:
                print(f"tau {tau:g}, round {rounds}: log-likelihood {llf:.6f}, scale {scale:.6g}")
            if abs(scale - previous) < control.UP_tol:
                break
        if not abs(llf) < 1e34:
            raise EstimationError(
                "The likelihood is not finite at the start; rescale the data or use method='exact'."
            )
        converged, message = self._verdict(trials, abs(scale - previous))
        return Estimate(
            tau, theta[:p], self.model.cov_re(theta[p:], q), float(scale), float(llf), len(theta) + 1,
            OptimizerRecord(self.method, converged, rounds, message, start, {"last_round_trials": trials}),
            {"theta_z": theta[p:]}, _sparse_grid_notes(sample, problem, theta, scale, losses[1]),
        )  # fmt: skip

    def _starting_values(self, sample: Sample) -> tuple[FloatArray, float]:
        params = self.start["params"] if "params" in self.start else least_squares(sample)
        n_theta_z = covariance.n_parameters(self.model.structure, sample.Z.shape[1])
        theta_z = self.start.get(
            "theta_z", [1.0 if self.model.effect_law == "normal" else 1 / sqrt(8)] * n_theta_z
        )
        squared_error = self.squared_error or SquaredError.of(sample, params)
        scale = self.start.get("scale") or max(sqrt(squared_error(params) / 8), 1e-12)
        return np.concatenate([params, theta_z]), float(scale)

    def _settings(self, sample: Sample) -> Settings:
        c, offset = self.control, 0.0
        if self.model.effect_law == "robust":
            # R's weights sum to 2 per effect, and its Nelder-Mead tolerance is relative to the objective.
            offset = -float(sample.group_weights.sum()) * sample.Z.shape[1] * log(2)
        return Settings(
            float(c.LP_step or 1.0), float(c.beta), float(c.gamma), bool(c.reset_step), bool(c.check_theta),
            float(c.LP_tol_ll), float(c.LP_tol_theta), int(c.LP_max_iter), offset,
        )  # fmt: skip

    def _verdict(self, trials: int, scale_move: float) -> tuple[bool, str]:
        control = self.control
        if trials < 0:
            tolerance = f" or LP_tol_ll (now {control.LP_tol_ll:g})" if self.method == "gs" else ""
            return (
                False,
                f"The last round ran out of trials; raise LP_max_iter (now {control.LP_max_iter}){tolerance}.",
            )
        if scale_move >= control.UP_tol:
            return False, (
                f"The scale still moved by {scale_move:.2g} in the last round; raise UP_max_iter "
                f"(now {control.UP_max_iter}) or UP_tol (now {control.UP_tol:g})."
            )
        return True, f"The scale moved by less than UP_tol ({control.UP_tol:g})."


def _in_canonical_order(sample: Sample) -> Sample:
    """Order the groups by content. `gs` can amplify rounding, and their labels must not change the answer."""
    contents = sample.group_sums(sample.y + sample.X @ np.cos(1 + np.arange(sample.X.shape[1])))
    return sample.take_groups(np.lexsort((contents, sample.group_weights, sample.group_sizes)))


def _sparse_grid_notes(
    sample: Sample, problem: Problem, theta: FloatArray, scale: float, loss: Loss
) -> tuple[Note, ...]:
    if problem.node_weights.min() >= 0:
        return ()
    unweighted = problem._replace(group_weights=np.ones(sample.n_groups))
    lost = len(sample.y) - round(integrate(unweighted, theta, scale, loss.slopes, NEW_THETA, theta)[1])
    message = (
        f"The sparse grid gives a negative likelihood to groups holding {lost} of the {len(sample.y)} rows, which "
        'are left out of the estimates and the log-likelihood. Use rule=1 or method="exact".'
    )
    return (Note(message, "ApproximationWarning"),) if lost else ()
