"""Quantiles of counts by jittering (Machado and Santos Silva 2005)."""

from dataclasses import replace
from typing import Self, Unpack, overload

import numpy as np

from qmixed.control import check_count, check_number
from qmixed.design.arrays import table_from_arrays
from qmixed.design.builder import build_design
from qmixed.design.columns import listing
from qmixed.design.tokens import split_formula
from qmixed.estimators.lqm import JitterEstimator
from qmixed.exceptions import InputError
from qmixed.models.log_linear import LogLinearModel
from qmixed.models.lqm import read_lqm_control
from qmixed.records import DEFAULT_SEED, Estimate, FloatArray, Note, saveable
from qmixed.results.fit import Results
from qmixed.results.process import QuantileProcess
from qmixed.signatures import DataOptions, JitterOptions, Quantiles
from qmixed.solvers.independent.jittering import Jitter, JitterSolver
from qmixed.solvers.least_squares import triangular_factor

MAX_COPIES = 100_000


@saveable
class LQMCounts(LogLinearModel):
    """Quantiles of a count y: with uniform noise added, its tau-quantile is ``tau + exp(x'beta + offset)``.

    The arguments not listed here are as in `qmixed.lqm_counts`.

    Parameters
    ----------
    endog : array, shape (n,)
    exog : array, shape (n, p)
        No intercept is added.
    groups : array, shape (n,), optional
        Clusters for the standard errors.
    """

    title = "Quantile regression for counts"
    _design_copies = 3.5
    no_likelihood = "the estimate is an average over jittered samples. Compare fits by check_loss()."

    def __init__(
        self,
        endog: object,
        exog: object,
        groups: object = None,
        *,
        offset: object = None,
        weights: object = None,
        missing: str = "drop",
    ) -> None:
        data, formula, _ = table_from_arrays(endog, exog)
        self._define(formula, data, offset, group=groups, weights=weights, missing=missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: object = None,
        *,
        offset: object = None,
        group: object = None,
        weights: object = None,
        subset: object = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model as `qmixed.lqm_counts` does."""
        model = cls._blank()
        model._define(formula, data, offset, group=group, weights=weights, subset=subset, missing=missing)
        return model

    def _define(self, formula: str, data: object, offset: object, **selection: Unpack[DataOptions]) -> None:
        response, fixed = split_formula(formula)
        draft = build_design(
            data, response, {"fixed": fixed}, arguments={"offset": offset}, row_weights=True, **selection
        )
        self._attach(formula, draft)
        self._check_response()
        y = self.sample.y
        if (fractional := y[y != np.rint(y)]).size:
            raise InputError(
                f"The response {self.endog_names!r} must hold counts, but has fractional values such as "
                f"{listing(np.unique(fractional), 3)}. For a rate, pass the count and the log of the "
                "exposure as offset; for a continuous response use lqm."
            )
        X = self.sample.X
        lengths = np.sqrt(np.einsum("np,np->p", X, X) / len(y))
        if not y.all() and np.linalg.matrix_rank(
            triangular_factor([X], (y > 0).astype(float)) / lengths, rtol=1e-11
        ) < len(lengths):
            message = (
                "The response is zero in every row of some level or cell of the design, so its coefficient "
                "reflects zeta and not the data. Merge that level with another, or leave its rows out."
            )
            self.design = replace(self.design, notes=(*self.design.notes, Note(message, "DataWarning")))
            self.design.notes[-1].emit()

    @overload
    def fit(self, tau: float = 0.5, **options: Unpack[JitterOptions]) -> Results: ...
    @overload
    def fit(self, tau: Quantiles, **options: Unpack[JitterOptions]) -> QuantileProcess[Results]: ...
    def fit(
        self,
        tau: float | Quantiles = 0.5,
        *,
        method: str | None = None,
        M: int = 50,
        seed: int = DEFAULT_SEED,
        zeta: float = 1e-5,
        B: float = 0.999,
        cn: float | None = None,
        start: object = None,
        control: object = None,
    ) -> Results | QuantileProcess[Results]:
        """Fit one quantile, for `Results`, or several, for a `QuantileProcess`; see `qmixed.lqm_counts`."""
        seed = DEFAULT_SEED if seed is None else seed
        check_count("M", M)
        if M > MAX_COPIES:
            raise InputError(f"M={M} is above the limit of {MAX_COPIES:,} jittered samples.")
        check_count("seed", seed, 0)
        check_number("zeta", zeta, high=1)
        check_number("B", B)
        if B > 1:
            raise InputError(
                f"B must be at most 1, or the noise would carry one count past the next; it is {B}."
            )
        if cn is not None:
            check_number("cn", cn, high=0.5)
            cn = float(cn)
        jitter, options = Jitter(int(M), float(B), int(seed)), read_lqm_control(method, control)
        solver = JitterSolver(jitter, float(zeta), cn, options, self._read_start(start))
        return self._fit(tau, JitterEstimator(self, solver))

    def _to_response(self, values: FloatArray, estimate: Estimate) -> FloatArray:
        # Far limits of an interval overflow to infinity, which is their meaning.
        with np.errstate(over="ignore"):
            return np.abs(np.ceil(estimate.tau + np.exp(values) - 1))
