"""Linear quantile mixed models (Geraci and Bottai 2014)."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Self, Unpack, overload

import numpy as np

from qmixed import covariance as structures
from qmixed import quadrature, threads
from qmixed.control import check_count, check_number, read_control, read_method
from qmixed.design.arrays import table_from_arrays
from qmixed.design.builder import build_design
from qmixed.design.columns import is_vector
from qmixed.design.one_factor import MixedFormula
from qmixed.estimators.lqmm import METHODS, PREDICTORS, ExactEstimator, GridEstimator
from qmixed.estimators.model import Facts
from qmixed.exceptions import InputError, check_choice
from qmixed.keywords import DEFAULT_COVARIANCE
from qmixed.models import arguments
from qmixed.models.offset import ShiftedModel
from qmixed.records import StartValues, saveable
from qmixed.results.lqmm import LQMMResults
from qmixed.results.process import QuantileProcess
from qmixed.signatures import LQMMFitOptions, Quantiles
from qmixed.solvers.exact.likelihood import exact_loglike
from qmixed.solvers.exact.solver import ExactControl, ExactSolver
from qmixed.solvers.grid.control import LQMMControl
from qmixed.solvers.grid.solver import NODE_VARIANCE, GridModel, GridSolver, grid_loglike
from qmixed.solvers.independent.search import LQMControl, fit_lqm_search
from qmixed.solvers.least_squares import least_squares_start


@saveable
class LQMM(ShiftedModel):
    """The linear quantile mixed model: the tau-quantile of y given the group's effects u is ``x'beta + z'u``.

    The arguments not listed here are as in `qmixed.lqmm`.

    Parameters
    ----------
    endog : array, shape (n,)
    exog : array, shape (n, p)
        No intercept is added.
    groups : array, shape (n,)
    exog_re : array, shape (n, q), optional
        By default a random intercept.
    """

    title = "Linear quantile mixed model"
    _design_copies = 3.0
    _results_class = LQMMResults

    random: str
    _grid: GridModel

    def __init__(
        self,
        endog: object,
        exog: object,
        groups: object,
        exog_re: object = None,
        *,
        covariance: str = "pdDiag",
        nK: int = 7,
        type: str = "normal",
        rule: int = 1,
        weights: object = None,
        missing: str = "drop",
    ) -> None:
        data, formula, random = table_from_arrays(endog, exog, exog_re)
        mixed = MixedFormula.read(formula, random, groups, covariance)
        self._define(formula, data, mixed, GridModel(covariance, type, nK, rule), weights, None, missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: object = None,
        *,
        group: object = None,
        random: str = "~1",
        covariance: str = DEFAULT_COVARIANCE,
        nK: int = 7,
        type: str = "normal",
        rule: int = 1,
        weights: object = None,
        subset: object = None,
        missing: str = "drop",
        groups: object = None,
        re_formula: str | None = None,
    ) -> Self:
        """Build the model as `qmixed.lqmm` does.

        `groups` and `re_formula` are MixedLM's names for `group` and `random`.
        """
        if groups is not None and group is not None:
            raise InputError("groups is another name for group; give only one of them.")
        mixed = MixedFormula.read(formula, random, groups if group is None else group, covariance, re_formula)
        model = cls._blank()
        model._define(formula, data, mixed, GridModel(covariance, type, nK, rule), weights, subset, missing)
        return model

    def _define(
        self,
        formula: str,
        data: object,
        mixed: MixedFormula,
        grid: GridModel,
        weights: object,
        subset: object,
        missing: str,
    ) -> None:
        check_choice("type", grid.effect_law, NODE_VARIANCE)
        check_count("nK", grid.points, 2)
        check_choice("rule", grid.rule, (1, 2, 3, 4))
        draft = build_design(
            data,
            mixed.response,
            {"fixed": mixed.fixed, "random": mixed.random},
            arguments={"offset": None},
            group=mixed.group,
            weights=weights,
            subset=subset,
            missing=missing,
        )
        structure, design = mixed.structure(draft.design)
        if grid.effect_law == "robust" and structure not in ("pdIdent", "pdDiag"):
            remedy = (
                "write two bars, as in (1 + x || g), and leave covariance out"
                if mixed.in_formula
                else f"use covariance='pdDiag' or 'pdIdent', not {structure!r}"
            )
            raise InputError(f"type='robust' has independent effects: {remedy}.")
        self.random, self._grid = mixed.random, replace(grid, structure=structure)
        self._attach(formula, replace(draft, design=design))

    @overload
    def fit(self, tau: float = 0.5, **options: Unpack[LQMMFitOptions]) -> LQMMResults: ...
    @overload
    def fit(self, tau: Quantiles, **options: Unpack[LQMMFitOptions]) -> QuantileProcess[LQMMResults]: ...
    def fit(
        self,
        tau: float | Quantiles = 0.5,
        *,
        method: str | None = None,
        start: object = None,
        control: object = None,
        predictor: str = "blp",
    ) -> LQMMResults | QuantileProcess[LQMMResults]:
        """Fit one quantile, for `LQMMResults`, or several, for a `QuantileProcess`; see `qmixed.lqmm`."""
        default = "exact" if isinstance(control, ExactControl) else "gs"
        method, control = read_method(method, control, METHODS, default)
        check_choice("predictor", predictor, PREDICTORS)
        grid, values = self._grid, self._read_start(start)
        if method == "exact":
            if "theta_z" in values:
                values["cov_re"] = grid.cov_re(values.pop("theta_z"), len(self.effect_names))
            exact = ExactSolver(grid.structure, grid.effect_law, read_control(ExactControl, control), values)
            return self._fit(tau, ExactEstimator(self, exact, predictor))
        if "cov_re" in values:
            values["theta_z"] = grid.theta_z(values.pop("cov_re"))
        solver = self._grid_solver(
            arguments.read_quantiles(tau), method, values, read_control(LQMMControl, control)
        )
        return self._fit(tau, GridEstimator(self, solver, predictor))

    def _grid_solver(
        self, taus: list[float], method: str, start: StartValues, control: LQMMControl
    ) -> GridSolver:
        grid = self._grid
        quadrature.grid(
            len(self.effect_names), grid.points, grid.effect_law, grid.rule
        )  # Refuses one too large.
        if control.startQR:
            with threads.single_threaded_blas:
                first = fit_lqm_search(self.sample, taus[0] if len(taus) == 1 else 0.5, control=LQMControl())
            start = StartValues(params=first.params, scale=first.scale) | start
        control = replace(control, LP_step=control.LP_step or float(self.sample.y.std(ddof=1)))
        return GridSolver("df" if grid.structure == "pdCompSymm" else method, grid, control, start)

    def _read_start(self, start: object) -> StartValues:
        """Read what `arguments.read_start` does, and also "theta_z" and R's whole theta."""
        names, structure = self.param_names, self._grid.structure
        n_theta_z = structures.n_parameters(structure, len(self.effect_names))
        theta = list(start) if isinstance(start, Iterable) and is_vector(start) else []
        if len(theta) == len(names) + n_theta_z:
            start = {"params": theta[: len(names)], "theta_z": theta[len(names) :]}
        own: StartValues = {}
        if isinstance(start, Mapping) and "theta_z" in start:
            if "cov_re" in start:
                raise InputError("start gives both theta_z and cov_re; give one.")
            start = dict(start)
            own["theta_z"] = arguments.read_numbers(start.pop("theta_z"), (n_theta_z,), "start['theta_z']")
        defaults = None if start is None else least_squares_start(self.sample)
        return arguments.read_start(start, names, self.effect_names, structure, defaults) | own

    def loglike(
        self,
        params: object,
        cov_re: object = None,
        scale: float | None = None,
        tau: float = 0.5,
        *,
        theta_z: object = None,
        method: str = "gs",
    ) -> float:
        """Return the log-likelihood at given parameters.

        Parameters
        ----------
        params : array, Series or dict
            The fixed effects, in order or by label.
        cov_re, theta_z
            The covariance of the random effects, or R's parameters of its root; give one. Under pdSymm and
            pdCompSymm several roots give one covariance, and the grid tells them apart: use `theta_z` to
            match a fit.
        scale, tau : float
        method : {"gs", "df", "exact"}
            On the model's grid, or by the exact integral.
        """
        check_choice("method", method, METHODS)
        check_number("scale", scale)
        check_number("tau", tau, 0, 1)
        assert scale is not None
        if (cov_re is None) == (theta_z is None):
            raise InputError("Give either cov_re or theta_z.")
        grid, names, scale, tau = self._grid, self.effect_names, float(scale), float(tau)
        params = arguments.read_params(params, self.param_names, "params")
        if theta_z is None:
            cov_re = arguments.read_cov_re(cov_re, names, grid.structure, "cov_re")
            theta_z = grid.theta_z(cov_re)
        else:
            theta_z = arguments.read_numbers(
                theta_z, (structures.n_parameters(grid.structure, len(names)),), "theta_z"
            )
            cov_re = grid.cov_re(theta_z, len(names))
        if method != "exact":
            return grid_loglike(self.sample, tau, grid, np.concatenate([params, theta_z]), scale)[0]
        by_group, _ = exact_loglike(self.sample, tau, params, cov_re, scale, effect_law=grid.effect_law)
        return float(self.sample.group_weights @ by_group)

    def _describe(self) -> Facts:
        grid = self._grid
        distribution = "normal" if grid.effect_law == "normal" else "Laplace (robust)"
        return [*super()._describe(), ("Random", f"~{self.random}, {grid.structure}, {distribution}")]
