"""From new rows, and the history of new groups, to their predictive distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from qmixed import threads
from qmixed.control import check_flag
from qmixed.design.censoring import read_censoring
from qmixed.design.columns import listing
from qmixed.design.factors import match_labels
from qmixed.design.frame import NewRows
from qmixed.estimators.model import Levels, Model, RandomTerm
from qmixed.estimators.qmer import QMEREstimator
from qmixed.exceptions import DataWarning, InputError, warn
from qmixed.records import IntArray
from qmixed.results.known_rows import KnownRows
from qmixed.results.predictive import PredictiveDistribution
from qmixed.solvers.mixture.forecast import History, Wanted, forecast, left_out
from qmixed.solvers.poisson import row_offsets
from qmixed.transform import PowerTransform


class MixtureModel(Model, Protocol):
    """What the results ask of `models.qmer.QMER`, besides."""

    censored_name: str | None

    def _fit(self, tau: object, estimator: QMEREstimator) -> Any: ...
    def _evaluate(
        self, newdata: object, terms: Sequence[RandomTerm], response: bool, grouped: bool = True
    ) -> tuple[NewRows, list[Levels]]: ...


def _wanted(model: Model, new: NewRows, codes: list[IntArray]) -> Wanted:
    rows = model._rows(new.values)
    return Wanted(
        rows.X,
        np.zeros(len(rows.X)) + row_offsets(rows),
        codes,
        [rows.Z[:, term.columns] for term in model.random_terms],
    )


def _read_history(
    model: MixtureModel, history: object, transform: PowerTransform
) -> tuple[History, list[pd.Index]]:
    """Return the rows, and for each factor the labels of the levels that they add."""
    terms = model.random_terms
    if not terms:
        raise InputError("The model has no groups, so a history says nothing about new rows.")
    new, found = model._evaluate(history, terms, True)
    if new.response is None:
        raise InputError("history has no complete row.")
    if not new.complete.all():
        warn(f"Dropped {(~new.complete).sum()} rows of history with missing values.", DataWarning)
    if (seen := np.min([levels.codes for levels in found], axis=0) >= 0).any():
        raise InputError(
            f"history is for groups that the fit has not seen, but it has rows of {terms[0].factor} "
            f"{listing(pd.unique(found[0].labels[seen]))}, whose fitted rows are used already. To add a "
            "visit, fit again, or give all that group's rows under a new label."
        )
    if not np.isfinite(new.response).all() or not transform.accepts(new.response).all():
        raise InputError(
            "The responses in history must be finite. A transform needs them positive, or with a positive "
            "power, zero or more."
        )
    sides = np.zeros(len(new.response))
    if model.censored_name is not None and (table := model.design.read_table(history)).has(
        model.censored_name
    ):
        sides = np.nan_to_num(np.asarray(read_censoring(model.censored_name, table))[new.complete])
    elif model.sample.rows.censored is not None:
        name = (
            "a column given by name" if model.censored_name is None else f"the column {model.censored_name!r}"
        )
        warn(
            f"history lacks the censoring, which is read from {name}, so its rows count as observed.",
            DataWarning,
        )
    added = [
        pd.Index(pd.unique(levels.identities[levels.codes < 0]), tupleize_cols=False) for levels in found
    ]
    codes = [_codes(term, levels, labels) for term, levels, labels in zip(terms, found, added, strict=True)]
    return History(_wanted(model, new, codes), new.response, sides), added


def _codes(term: RandomTerm, levels: Levels, added: pd.Index) -> IntArray:
    """Number the `added` levels after the fitted ones."""
    among = match_labels(added, levels.identities)
    return np.where(among >= 0, len(term.labels) + among, levels.codes)


def predictive_distribution(
    estimator: QMEREstimator, newdata: object, population: bool, history: object
) -> PredictiveDistribution:
    """See `QMERResults.predict_distribution`."""
    check_flag("population", population)
    if history is not None and (population or newdata is None):
        raise InputError("history needs newdata, and population=True would ignore it.")
    model, solution, units = cast(MixtureModel, estimator.model), estimator.solution, estimator.mixture.units
    with threads.single_threaded_blas:
        data = solution.data
        fitted = Wanted(
            data.X, data.offset, [term.codes for term in data.terms], [term.Z for term in data.terms]
        )
        if newdata is None:
            wanted = replace(fitted, levels=[np.full(len(data.y), -1)] * len(data.terms))
            rows = forecast(solution, wanted) if population else left_out(solution, np.arange(len(data.y)))[0]
            return PredictiveDistribution(model.design.index, model.design.order[data.order], rows, units)

        terms = model.random_terms
        new, found = _evaluate(model, newdata, population)
        if not new.values.n_rows:
            return PredictiveDistribution(new.index, np.empty(0, np.int64), None, units)
        codes = (
            [np.full(new.values.n_rows, -1)] * len(terms)
            if population
            else [levels.codes for levels in found]
        )
        earlier, given = None, [(fitted, data.y)]
        if history is not None:
            earlier, added = _read_history(model, history, units.transform)
            given.append((earlier.rows, earlier.y))
            codes = [_codes(*parts) for parts in zip(terms, found, added, strict=True)]
            if all((own < len(term.labels)).all() for term, own in zip(terms, codes, strict=True)):
                warn("No group of history occurs in newdata; check that their labels agree.", DataWarning)
        wanted = _wanted(model, new, codes)
        rows = forecast(solution, wanted, earlier)
    known = KnownRows(wanted, given) if terms and not population else None
    return PredictiveDistribution(new.index, np.flatnonzero(new.complete), rows, units, known)


def _evaluate(model: MixtureModel, newdata: object, population: bool) -> tuple[NewRows, list[Levels]]:
    try:
        return model._evaluate(newdata, model.random_terms, False, not population)
    except InputError as error:
        if population:
            raise
        model._evaluate(newdata, model.random_terms, False, False)
        raise InputError(f"{error} For a new group give any new label, or pass population=True.") from None
