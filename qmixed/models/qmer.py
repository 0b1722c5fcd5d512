"""The quantile mixed model whose quantiles all come from one fit."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Self, Unpack, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from qmixed import threads
from qmixed.control import read_control
from qmixed.covariance import consecutive
from qmixed.design import columns as col
from qmixed.design.arrays import table_from_arrays
from qmixed.design.bars import split_bars
from qmixed.design.builder import Draft, build_design
from qmixed.design.censoring import read_censoring
from qmixed.design.frame import NewRows, Values
from qmixed.design.random_terms import FactorTerms, describe_nesting, draft_with_bars, level_matrix, outermost
from qmixed.design.tokens import split_formula
from qmixed.estimators.model import Facts, Levels, RandomTerm
from qmixed.estimators.qmer import QMEREstimator
from qmixed.exceptions import InputError, check_choice
from qmixed.models import arguments
from qmixed.models.base import QuantileModel
from qmixed.models.nested_levels import within_outer
from qmixed.models.spread_terms import read_spread, spread_columns
from qmixed.records import Estimate, IntArray, Rows, saveable
from qmixed.results.qmer import QMERProcess, QMERResults
from qmixed.signatures import FitOptions, Quantiles
from qmixed.solvers.mixture.boxcox import LARGEST_POWER
from qmixed.solvers.mixture.control import QMERControl
from qmixed.solvers.mixture.data import Structure
from qmixed.solvers.normal.terms import dense_size
from qmixed.transform import PowerTransform

MAX_COEFFICIENTS = 500
MAX_EFFECTS = 12
MAX_CROSSED_EFFECTS = 5000
# Whole weights up to this mean count as copies of a group. Of others, or equal ones, only the ratios count.
_MOST_COPIES = 10


@saveable
class QMER(QuantileModel):
    """The model of `qmixed.qmer`: given normal effects u, the tau-quantile of y is ``x'beta(tau) + z'u``.

    The arguments not listed here are as in `qmixed.qmer`.

    Parameters
    ----------
    endog : array, shape (n,)
    exog : array, shape (n, p)
        No intercept is added.
    groups : array, shape (n,), optional
        One grouping factor; for several use `from_formula`.
    exog_re : array, shape (n, q), optional
        Its correlated effects; by default an intercept.
    """

    title = "Quantile mixed model"
    _results_class = QMERResults
    _process_class = QMERProcess

    spread: str | None
    transform: str | float | None
    censored_name: str | None
    _factors: list[FactorTerms]
    _structure: Structure

    def __init__(
        self,
        endog: object,
        exog: object,
        groups: object = None,
        exog_re: object = None,
        *,
        spread: str | None = None,
        transform: str | float | None = None,
        censored: object = None,
        weights: object = None,
        missing: str = "drop",
    ) -> None:
        data, formula, random = table_from_arrays(endog, exog, exog_re)
        if groups is not None:
            name = str(getattr(groups, "name", None) or "group")
            name += "_" * (name in data)
            data[name], formula = cast(ArrayLike, groups), f"{formula} + ({random[1:]} | `{name}`)"
        elif exog_re is not None:
            raise InputError("exog_re needs groups.")
        self._define(formula, data, spread, transform, censored, weights, None, missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: object = None,
        *,
        spread: str | None = None,
        transform: str | float | None = None,
        censored: object = None,
        weights: object = None,
        subset: object = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model as `qmixed.qmer` does."""
        model = cls._blank()
        model._define(formula, data, spread, transform, censored, weights, subset, missing)
        return model

    def _define(
        self,
        formula: str,
        data: object,
        spread: str | None,
        transform: str | float | None,
        censored: object,
        weights: object,
        subset: object,
        missing: str,
    ) -> None:
        self.spread, self.transform = read_spread(spread), _read_transform(transform)
        self.censored_name = censored if isinstance(censored, str) else None
        response, right = split_formula(formula)
        fixed, bars = split_bars(right)
        formulas = {"fixed": fixed} | ({} if self.spread is None else {"spread": self.spread})
        sides = None if censored is None else read_censoring(censored, col.Table(data))

        def build(random: dict[str, str], factors: list[tuple[str, ...]]) -> Draft:
            return build_design(
                data,
                response,
                formulas | random,
                arguments={"censored": sides, "offset": None},
                factors=factors,
                weights=weights,
                subset=subset,
                missing=missing,
            )

        draft, self._factors = draft_with_bars(build, bars)
        design, moving = draft.design, spread_columns(draft.design)
        self._check_response(draft)
        # Neither the spread's formula nor the censoring is asked of new rows.
        design = replace(
            design,
            linear={key: linear for key, linear in design.linear.items() if key != "spread"},
            expressions={key: code for key, code in design.expressions.items() if key != "censored"},
        )
        draft.values.matrices.pop("spread", None)
        if self._factors:
            factor = design.factors[(outermost(self._factors, design) or self._factors[0]).factor]
            design = replace(design, group_name=factor.name, group_labels=factor.labels)
            draft = replace(draft, group_codes=draft.factor_codes[factor.name])
        if len(self._factors) > 1:
            draft.values.expressions["levels"] = level_matrix(draft, self._factors)
        self.design, blocks = design, tuple(terms.blocks for terms in self._factors)
        if weights is not None and self.is_crossed:
            raise InputError(
                f"A weight belongs to an independent group, and these factors have none "
                f"({describe_nesting(self._factors, design)}). Leave weights out."
            )
        self._structure = Structure(blocks, moving, 1.0)
        self._check_size(draft)
        self._attach(formula, replace(draft, design=design))
        own = self.sample.group_weights
        if own.mean() > _MOST_COPIES or (own != np.rint(own)).any() or own.min() == own.max():
            self._structure = replace(self._structure, weight_unit=float(own.mean()))

    def _check_response(self, draft: Draft) -> None:
        y, name, sides = draft.y, draft.design.response_name, draft.values.expressions.get("censored")
        # The search for a power includes the logarithm.
        power = 0.0 if isinstance(self.transform, str) else self.transform
        if n_refused := np.count_nonzero(~PowerTransform(power).accepts(y)):
            needed, found = ("a response of zero or more", "negative")
            if not PowerTransform(power).accepts(np.zeros(())):
                needed, found = "a positive response", "zero or negative" if y.min() < 0 else "zero"
            raise InputError(
                f"transform={self.transform!r} needs {needed}, but {name!r} is {found} in {n_refused} rows. "
                "If those lie below a detection limit, give the limit and censored=."
                + " If they are true zeros, take a positive power, as in transform=0.5."
                * bool(y.min() == 0)
            )
        if sides is not None and len(np.unique(y[sides == 0])) <= draft.values.matrices["fixed"].shape[1]:
            raise InputError(
                f"{np.count_nonzero(sides)} of the {len(y)} responses are censored, which leaves too few "
                "values to fit. An uncensored row has the code 'none' or 0."
            )

    def _check_size(self, draft: Draft) -> None:
        rows, blocks = self._rows(draft.values), self._structure.blocks
        if rows.X.shape[1] > MAX_COEFFICIENTS:
            raise InputError(
                f"The formula has {rows.X.shape[1]:,} coefficients, and qmer takes at most "
                f"{MAX_COEFFICIENTS}. A factor with many levels belongs in a random term, as in (1 | f)."
            )
        if blocks and sum(blocks[0]) > MAX_EFFECTS:
            raise InputError(
                f"The factor {self.design.factors[self._factors[0].factor].name!r} has {sum(blocks[0])} "
                f"random effects, and the one with most levels may have at most {MAX_EFFECTS}. For an "
                "effect of each level of f, write (1 | g:f)."
            )
        if (
            rows.levels is not None
            and (size := dense_size(self._structure.terms(rows.Z, list(rows.levels.T)))) > MAX_CROSSED_EFFECTS
        ):
            raise InputError(
                f"The factors that are crossed with the largest have {size:,} effects in all (levels times "
                f"effects of each), and the limit is {MAX_CROSSED_EFFECTS:,}. If they are meant to be "
                "nested, write (1 | outer/inner)."
            )

    @overload
    def fit(self, tau: float = 0.5, **options: Unpack[FitOptions]) -> QMERResults: ...
    @overload
    def fit(self, tau: Quantiles, **options: Unpack[FitOptions]) -> QMERProcess: ...
    def fit(
        self, tau: float | Quantiles = 0.5, *, start: object = None, control: object = None
    ) -> QMERResults | QMERProcess:
        """Fit one quantile, for `QMERResults`, or several, for a `QMERProcess`; see `qmixed.qmer`."""
        arguments.read_quantiles(tau)
        options, names = read_control(QMERControl, control), self.param_names
        start = next(iter(start.values())) if isinstance(start, QMERProcess) else start
        given = arguments.read_start(start, names, self.effect_names, defaults=np.zeros(len(names))).get(
            "cov_re"
        )
        covs = [] if given is None else [given[term.columns, term.columns] for term in self.random_terms]
        power = (
            {"log": 0.0}.get(self.transform, self.transform)
            if isinstance(self.transform, str)
            else self.transform
        )
        with threads.single_threaded_blas:
            estimator = QMEREstimator.fitted_to(self, self._structure, power, options, covs)
        return self._fit(tau, estimator)

    @property
    def is_crossed(self) -> bool:
        """Whether the grouping factors leave no independent groups."""
        return bool(self._factors) and outermost(self._factors, self.design) is None

    @property
    def effect_names(self) -> list[str]:
        """The labels of the random effects; with several factors, as in ``Intercept | site``."""
        terms = self.random_terms
        return [name + f" | {term.factor}" * (len(terms) > 1) for term in terms for name in term.names]

    @property
    def random_terms(self) -> list[RandomTerm]:
        """Each grouping factor, from the one with most levels, with its columns of `exog_re`."""
        design, levels = self.design, self.sample.rows.levels
        columns = consecutive([sum(terms.blocks) for terms in self._factors])
        codes = [self.sample.group_codes] * len(columns) if levels is None else levels.T
        return [
            RandomTerm(
                design.factors[terms.factor].name,
                design.factors[terms.factor].labels,
                own,
                span,
                terms.names(design),
            )
            for terms, own, span in zip(self._factors, codes, columns, strict=True)
        ]

    def _describe(self) -> Facts:
        facts, sides = super()._describe(), self.sample.rows.censored
        if len(self._factors) > 1:
            facts.append(("Factors", describe_nesting(self._factors, self.design)))
        if self.spread is not None:
            facts.append(("Spread", f"~{self.spread}"))
        if sides is not None:
            facts.append(("Censored", f"{np.sum(sides < 0)} left, {np.sum(sides > 0)} right"))
        return facts

    def _evaluate(
        self, newdata: object, terms: Sequence[RandomTerm], response: bool, grouped: bool = True
    ) -> tuple[NewRows, list[Levels]]:
        factors = {factor.name: factor for factor in self.design.factors}
        used: list[Hashable] = [term.factor for term in terms]
        unused = [
            key
            for own in self._factors
            if self.design.factors[own.factor].name not in used
            for key in own.keys
        ]
        names = [str(name) for name in used] if grouped else []
        nestings = [(inner, outer) for inner, outer in self._nestings_found() if inner.factor in names]
        if nestings:
            table = self.design.read_table(newdata, unused)
            nestings = [
                (inner, outer)
                for inner, outer in nestings
                if all(map(table.has, factors[str(outer.factor)].columns))
            ]
        needed = dict.fromkeys([*names, *(str(outer.factor) for _, outer in nestings)])
        new = replace(self.design, group_name=None).evaluate(
            newdata, 1, response=response, skip=unused, factors=needed
        )
        if not new.values.n_rows:
            return new, []
        found: dict[Hashable, Levels] = {
            name: Levels(own.to_flat_index().to_series(), factors[name].codes(own))
            for name, own in new.factors.items()
        }
        for inner, outer in nestings:
            found[inner.factor] = within_outer(inner, found[inner.factor], outer, found[outer.factor])
        return new, [found[name] for name in names]

    def _nestings_found(self) -> list[tuple[RandomTerm, RandomTerm]]:
        """Return the pairs of an inner and an outer factor that the data nest, and not the formula."""
        factors, terms = self.design.factors, {term.factor: term for term in self.random_terms}
        columns = {factor.name: set(factor.columns) for factor in factors}
        pairs = [(factors[own.factor].name, outer) for own in self._factors[::-1] for outer in own.within]
        return [
            (terms[inner], terms[outer]) for inner, outer in pairs if not columns[outer] <= columns[inner]
        ]

    def _rows(self, values: Values) -> Rows:
        Z = np.hstack(
            [
                np.empty((values.n_rows, 0)),
                *(values.matrices[key] for terms in self._factors for key in terms.keys),
            ]
        )
        given = values.expressions
        return Rows(
            values.matrices["fixed"],
            Z,
            given.get("offset"),
            levels=cast(IntArray | None, given.get("levels")),
            censored=given.get("censored"),
        )

    def _link(self, estimate: Estimate) -> PowerTransform:
        return estimate.extra.transform


def _read_transform(transform: object) -> str | float | None:
    if (
        isinstance(transform, Real)
        and not isinstance(transform, bool)
        and abs(float(transform)) <= LARGEST_POWER
    ):
        return float(transform)
    if transform is not None:
        check_choice("transform", transform, ("log", "boxcox"))
    return None if transform is None else str(transform)
