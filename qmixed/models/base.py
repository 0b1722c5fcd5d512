"""What every model does: hold its data, predict, and wrap what its estimator finds."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from qmixed import threads
from qmixed.design.builder import Draft
from qmixed.design.columns import is_vector
from qmixed.design.frame import Design, NewRows, Values
from qmixed.design.limits import FEWEST_COPIES, memory_excess
from qmixed.design.linear import check_full_rank
from qmixed.estimators.base import Estimator
from qmixed.estimators.model import Facts, Levels, RandomTerm
from qmixed.exceptions import InputError
from qmixed.keywords import check_keywords
from qmixed.models import arguments
from qmixed.records import Estimate, FloatArray, Rows, Sample
from qmixed.results.fit import Results
from qmixed.results.process import QuantileProcess
from qmixed.results.state import QuantileFit, merge_notes
from qmixed.transform import PowerTransform


class QuantileModel(ABC):
    """A model with its data. The defaults suit a linear model with the formulas "fixed" and "random".

    A subclass is `saveable`, so it annotates its attributes, which are part of the file format. Its `fit`
    reads the arguments and hands an estimator to `_fit`.
    """

    title: ClassVar[str]
    #: Completes "There is no log-likelihood, AIC or BIC: ".
    no_likelihood: ClassVar[str] = "this model is not fitted by a likelihood."
    #: The value of a random effect at level 0.
    null_effect: ClassVar[float] = 0.0
    #: Whether ties are expected, as in counts, and so not worth a warning.
    discrete: ClassVar[bool] = False
    #: How many copies of the design a fit holds at its peak.
    _design_copies: ClassVar[float] = FEWEST_COPIES
    _results_class: ClassVar[type[Results]] = Results
    _process_class: ClassVar[type[QuantileProcess]] = QuantileProcess

    design: Design
    sample: Sample
    formula: str

    def __init_subclass__(cls) -> None:
        """Have each way of building and fitting a model check its keywords."""
        for name in ("__init__", "from_formula", "fit"):
            if isinstance(method := cls.__dict__.get(name), classmethod):
                setattr(cls, name, classmethod(check_keywords(method.__func__)))
            elif method is not None:
                setattr(cls, name, check_keywords(method))

    @classmethod
    def _blank(cls) -> Self:
        """Return an instance for `from_formula` to fill in."""
        return cls.__new__(cls)

    def _attach(self, formula: str, draft: Draft, *, canonical: bool = True) -> None:
        """Check the design, sort the rows by group, and warn about the data."""
        self.formula, self.design = formula, draft.design
        width = sum(matrix.shape[1] for matrix in draft.values.matrices.values())
        if excess := memory_excess(len(draft.y), width, self._design_copies):
            raise InputError(f"The formula gives {excess}. Merge levels, or fit a subset of the groups.")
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
        if any(term.factor is None for term in self.random_terms):
            raise InputError(
                "group is required: name the column that identifies the clusters, as in group='Subject'."
            )
        for note in self.design.notes:
            note.emit()

    def _fit(self, tau: object, estimator: Estimator) -> Any:
        """Fit each quantile; return `Results` for a number and a `QuantileProcess` for a sequence."""
        taus = arguments.read_quantiles(tau)
        with threads.single_threaded_blas:
            fits = [QuantileFit.of(estimator, estimate) for estimate in estimator.fit(taus)]
        for note in merge_notes((fit.tau, fit.notes) for fit in fits):
            note.emit()
        results = [self._results_class(fit) for fit in fits]
        return self._process_class(results) if is_vector(tau) else results[0]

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
    def random_terms(self) -> list[RandomTerm]:
        """Each grouping factor, with its levels and its columns of `exog_re`."""
        design, names = self.design, self.effect_names
        if not names:
            return []
        return [
            RandomTerm(
                design.group_name, design.group_labels, self.sample.group_codes, slice(len(names)), names
            )
        ]

    @property
    def _subtracted_offset(self) -> FloatArray | None:
        """What was taken from the response of `sample`, if anything."""
        return None

    @property
    def _observed(self) -> Sample:
        """The sample with the response as it was given, and so with any offset among its rows."""
        sample, offset = self.sample, self._subtracted_offset
        if offset is None:
            return sample
        return replace(sample, y=sample.y + offset, rows=replace(sample.rows, offset=offset))

    @property
    def endog(self) -> FloatArray:
        """The response, in the caller's order."""
        return self.design.unsort(self._observed.y)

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

    @property
    def _calls_own_functions(self) -> bool:
        """Whether fitting calls functions of the user's, which a loaded fit may not find."""
        return False

    @abstractmethod
    def fit(self, tau: Any = 0.5) -> Any:
        """Fit one quantile, or a sequence of them."""

    def _describe(self) -> Facts:
        """Return the lines of the summary that state the model."""
        return [("Formula", self.formula)]

    def _evaluate(
        self, newdata: object, terms: Sequence[RandomTerm], response: bool
    ) -> tuple[NewRows, list[Levels]]:
        """Evaluate new data, and the factors of some of the random `terms`; the others need no columns."""
        new = self.design.evaluate(newdata, int(bool(terms)), response=response)
        return new, [] if new.groups is None else [Levels(new.groups, self.design.group_codes(new.groups))]

    def _rows(self, values: Values) -> Rows:
        """Arrange the evaluated terms for the solver; called for the fitted rows and for new data."""
        Z = values.matrices.get("random", np.empty((values.n_rows, 0)))
        return Rows(values.matrices["fixed"], Z, offset=values.expressions.get("offset"))

    def _predict(self, estimate: Estimate, rows: Rows, effects: FloatArray | None) -> FloatArray:
        """Predict, smoothly in the parameters, from each row's `effects`, (n, q), or None at level 0."""
        fixed = rows.X @ estimate.params
        if rows.offset is not None:
            fixed += rows.offset
        return fixed if effects is None else fixed + np.einsum("na,na->n", rows.Z, effects)

    def _link(self, estimate: Estimate) -> PowerTransform:
        """Return the transform of the response that gives the scale of `_predict`."""
        return PowerTransform()

    def _to_response(self, values: FloatArray, estimate: Estimate) -> FloatArray:
        """Map the scale of `_predict` to that of the response; it must not decrease."""
        return self._link(estimate).invert(values)
