"""What every model does: hold its data, fit each quantile, warn, and wrap the estimates."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from qmixed import laplace, threads
from qmixed.design.builder import Draft
from qmixed.design.columns import is_vector
from qmixed.design.frame import Design, Values
from qmixed.design.linear import check_full_rank
from qmixed.exceptions import InputError, UnavailableError
from qmixed.inference.parallel import THREADED_ROWS, leaves_process, run_tasks
from qmixed.models import checks
from qmixed.records import AnalyticCovariance, Effects, Estimate, FloatArray, Note, Rows, Sample, Solver
from qmixed.results.fit import Results
from qmixed.results.process import QuantileProcess
from qmixed.results.report import merge_notes
from qmixed.solvers.linear_predictor import best_linear_predictor


def _solve(shared: tuple[Solver, Sample], taus: list[float]) -> list[Estimate]:
    solver, sample = shared
    return [solver(sample, tau) for tau in taus]


class QuantileModel(ABC):
    """A model with its data. The defaults suit a linear model with the formulas "fixed" and "random".

    A subclass is `saveable`, so its attributes are part of the file format. Methods with a leading underscore
    are what the results call back; `solver` is the record that the model handed to `_fit`.
    """

    title: ClassVar[str]
    #: Completes "There is no log-likelihood, AIC or BIC: ".
    no_likelihood: ClassVar[str] = "this model is not fitted by a likelihood."
    #: The value of a random effect at level 0.
    null_effect: ClassVar[float] = 0.0
    #: Whether ties are expected, as in counts, and so not worth a warning.
    discrete: ClassVar[bool] = False
    _results_class: ClassVar[type[Results]] = Results
    _process_class: ClassVar[type[QuantileProcess]] = QuantileProcess

    design: Design
    sample: Sample
    formula: str

    @classmethod
    def _blank(cls) -> Self:
        """Return an instance for `from_formula` to fill in."""
        return cls.__new__(cls)

    def _attach(self, formula: str, draft: Draft, *, canonical: bool = True) -> None:
        """Check the design, sort the rows by group, and warn about the data."""
        self.formula, self.design = formula, draft.design
        with threads.single_threaded_blas:
            for key, matrix in draft.values.matrices.items():
                what = "random effects" if key.startswith("random") else "fixed effects"
                check_full_rank(matrix, draft.design.linear[key].names, what)
            self.design, self.sample = draft.finish(self._rows(draft.values), canonical=canonical)
        n_rows, n_params = len(self.sample.y), len(self.param_names)
        if n_params == 0:
            raise InputError("The formula has no fixed effect; keep at least the intercept.")
        if n_rows <= n_params:
            raise InputError(
                f"There are too few rows ({n_rows}) for {n_params} coefficients and the other parameters."
            )
        if self.effect_names and self.design.group_name is None:
            raise InputError(
                "group is required: name the column that identifies the clusters, as in group='Subject'."
            )
        for note in self.design.notes:
            note.emit()

    def _fit(self, tau: Any, solver: Any) -> Any:
        """Fit each quantile; return `Results` for a number and a `QuantileProcess` for a sequence."""
        taus = checks.read_quantiles(tau)
        with threads.single_threaded_blas:
            if len(taus) > 1 and (len(self.sample.y) >= THREADED_ROWS or leaves_process()):
                estimates = run_tasks(_solve, (solver, self.sample), taus, len(taus), label="quantiles")
            else:
                estimates = _solve((solver, self.sample), taus)
            fits = [
                self._results_class(self, solver, found, self._notes(solver, found)) for found in estimates
            ]
        for note in merge_notes((fit.tau, fit._notes) for fit in fits):
            note.emit()
        return self._process_class(fits) if is_vector(tau) else fits[0]

    def _notes(self, solver: Any, estimate: Estimate) -> list[Note]:
        """Return the warnings and remarks on a fit. Bootstrap replicates skip this."""
        notes = list(estimate.notes)
        if not estimate.optimizer.converged:
            notes.append(
                Note(f"The fit did not converge. {estimate.optimizer.message}", "ConvergenceWarning")
            )
        if self.effect_names:
            negligible = self._negligible_variances(estimate)
            notes += checks.boundary_notes(estimate, self.effect_names, negligible)
            notes += checks.small_group_notes(self.sample, estimate, negligible)
        return notes + ([] if self.discrete else checks.point_mass_notes(self.sample.y, estimate.tau))

    def _negligible_variances(self, estimate: Estimate) -> FloatArray:
        """Return, per effect, the variance at which it moves the response by 1% of the error's spread."""
        Z = self.sample.Z
        return 1e-4 * laplace.error_variance(estimate.scale, 0.5) * len(Z) / np.einsum("na,na->a", Z, Z)

    @property
    def param_names(self) -> list[str]:
        """The labels of the coefficients."""
        return list(self.design.linear["fixed"].names)

    @property
    def effect_names(self) -> list[str]:
        """The labels of the random effects."""
        return list(self.design.linear["random"].names) if "random" in self.design.linear else []

    @property
    def terms(self) -> dict[str, tuple[int, int]]:
        """Each term of the formula, with the start and stop of its coefficients."""
        return dict(self.design.linear["fixed"].terms)

    @property
    def endog(self) -> FloatArray:
        """The response, in the caller's order."""
        return self.design.unsort(self.sample.y)

    @property
    def exog(self) -> FloatArray:
        """The design of the fixed effects, in the caller's order."""
        return self.design.unsort(self.sample.X)

    @property
    def exog_re(self) -> FloatArray:
        """The design of the random effects, in the caller's order."""
        return self.design.unsort(self.sample.Z)

    @property
    def endog_names(self) -> str:
        """The label of the response."""
        return self.design.response_name

    @property
    def exog_names(self) -> list[str]:
        """The same as `param_names`."""
        return self.param_names

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, {len(self.sample.y)} rows>"

    def _rows(self, values: Values) -> Rows:
        """Arrange the evaluated terms for the solver; called for the fitted rows and for new data."""
        return Rows(values.matrices["fixed"], values.matrices.get("random", np.empty((values.n_rows, 0))))

    def _predict(self, estimate: Estimate, rows: Rows, effects: FloatArray | None) -> FloatArray:
        """Predict, smoothly in the parameters, from each row's `effects`, (n, q), or None at level 0."""
        fixed = rows.X @ estimate.params
        return fixed if effects is None else fixed + np.einsum("na,na->n", rows.Z, effects)

    def _fitted(self, estimate: Estimate, effects: Effects) -> FloatArray:
        """Predict the sample's own rows at level 1."""
        return self._predict(estimate, self.sample.rows, effects.mean[self.sample.group_codes])

    def _to_response(self, values: FloatArray, tau: float) -> FloatArray:
        """Map the scale of `_predict` to that of the response; it must not decrease."""
        return values

    def _effects(self, solver: Any, estimate: Estimate) -> Effects:
        """Predict the random effects of the fit: by default, the best linear predictor."""
        sample, scale, tau = self.sample, estimate.scale, estimate.tau
        residuals = sample.y - self._predict(estimate, sample.rows, None) - laplace.error_mean(scale, tau)
        return best_linear_predictor(
            sample, sample.Z, residuals, estimate.cov_re, laplace.error_variance(scale, tau)
        )

    def _effects_of_draw(self, solver: Any, draw: Estimate, estimate: Estimate) -> FloatArray:
        """Predict the effects of all groups, shape (m, q), at a replicate or a nudged copy of `estimate`."""
        return self._effects(solver, draw).mean

    def _cov_types(self, solver: Any) -> tuple[str, ...]:
        """List the kinds of standard error, the default first."""
        return ("bootstrap", "blb")

    def _analytic(self, cov_type: str, solver: Any, estimate: Estimate) -> AnalyticCovariance:
        """Compute a `cov_type` that does not resample."""
        raise UnavailableError(f"This model has no {cov_type!r} standard errors.")

    def _replicate_solver(self, solver: Any, estimate: Estimate) -> Solver:
        """Return the solver for resamples at the quantile of `estimate`."""
        return solver

    @abstractmethod
    def _describe(self, solver: Any) -> list[tuple[str, str]]:
        """Return the lines of the summary that state the model and the method."""

    def _likelihood_kind(self, solver: Any) -> str:
        """Name how the log-likelihood is computed; comparing two kinds gives a warning."""
        return "exact"
