"""The predictive distribution of rows of known groups, of new ones, and of fitted rows left out in turn."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed import covariance
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.mixture.conditioning import FOLDS, EffectsOnRows, effects_on_rows
from qmixed.solvers.mixture.data import Data
from qmixed.solvers.mixture.fit import working_problem
from qmixed.solvers.mixture.messages import Messages, NormalWorking, messages_of
from qmixed.solvers.mixture.posterior import rule_of
from qmixed.solvers.mixture.predictive import Predictive
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.mixture.solution import Solution
from qmixed.solvers.mixture.stacks import inverse, times
from qmixed.solvers.mixture.start import OUTLYING
from qmixed.solvers.normal.model import NormalFit, NormalModel
from qmixed.solvers.normal.terms import Term

_REWEIGHTINGS = 4
# An estimated spread widens a forecast's variance by this many times the row's leverage. At 90%, Student's t
# asks for 1.9 and the bias of maximum likelihood for 1; the rest is for the shape, from simulations.
_ESTIMATED_SPREAD = 4.0


@dataclass(frozen=True)
class Wanted:
    """Rows to predict, with their levels, -1 if unknown, and their design in each random term."""

    X: FloatArray
    offset: FloatArray
    levels: list[IntArray]
    designs: list[FloatArray]


@dataclass(frozen=True)
class History:
    """Earlier rows of new groups, whose levels continue the numbering of the fitted ones."""

    rows: Wanted
    y: FloatArray
    sides: FloatArray


def _condition(
    solution: Solution,
    problem: Problem,
    groups: IntArray,
    Z: FloatArray,
    folds: IntArray | None = None,
    rough: bool = False,
) -> EffectsOnRows:
    fit = solution.fit
    return effects_on_rows(problem, fit.theta, rule_of(Z.shape[1], fit.level + (not rough)), groups, Z, folds)


def _unknown(n: int, p: int, count: int = 1) -> EffectsOnRows:
    return EffectsOnRows(
        np.zeros(n), np.zeros((n, count)), np.full((n, count), 1 / count), np.zeros(n), np.zeros((n, p))
    )


def _predictive(solution: Solution, X: FloatArray, offset: FloatArray, effects: EffectsOnRows) -> Predictive:
    """Add the fixed part, and the uncertainty of the fit. The location is in working units."""
    fit, layout = solution.fit, solution.problem.layout
    units = fit.units
    leverage = X @ units.x_transform - effects.absorbed
    cov = np.linalg.inv(fit.information + 1e-9 * np.eye(layout.size))[layout.fixed, layout.fixed]
    uncertainty = np.einsum("np,np->n", leverage @ cov, leverage)
    location = (offset + X @ units.params(solution.fixed)) / units.unit + effects.mean
    C, problem = units.spread_covariates(X), solution.problem
    errors, within = (
        solution.mixture.at(C),
        problem.weights @ problem.df_within,
    )
    uncertainty += errors.spreads**2 * np.minimum(_ESTIMATED_SPREAD * np.einsum("nc,nc->n", C, C) / within, 1)
    return Predictive(location, effects.noise + uncertainty, effects.values, effects.weights, errors)


def left_out(solution: Solution, rows: IntArray, rough: bool = False) -> tuple[Predictive, FloatArray]:
    """Return the distribution of some fitted rows, each given the others, and the mean of its effects.

    If `rough`, the nodes are no finer than the fit's.
    """
    data, problem, messages = solution.data, solution.problem, solution.fit.messages
    effects = _unknown(len(rows), data.X.shape[1])
    if data.terms:
        groups = data.terms[0].codes[rows]
        effects = _condition(
            solution, problem, groups, problem.Z[rows], (rows - problem.offsets[groups]) % FOLDS, rough
        )
    if messages is not None:
        effects = replace(
            effects, mean=effects.mean + messages.offset[rows], noise=effects.noise + messages.noise[rows]
        )
    return _predictive(solution, data.X[rows], data.offset[rows], effects), effects.mean


def _joined(data: Data, history: History) -> Data:
    """Add the rows of the history. In `order` they follow the fitted ones."""
    rows = history.rows
    order = np.argsort(np.append(data.terms[0].codes, rows.levels[0]), kind="stable")

    def join(own: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.concatenate([own, new])[order]

    terms = tuple(
        Term(join(own.codes, codes), join(own.Z, Z), max(own.n_levels, codes.max() + 1), own.structure)
        for own, codes, Z in zip(data.terms, rows.levels, rows.designs, strict=True)
    )
    m = terms[0].n_levels
    return Data(
        join(data.y, history.y), join(data.offset, rows.offset), join(data.X, rows.X), terms,
        np.searchsorted(terms[0].codes, np.arange(m + 1)), np.ones(m), join(data.sides, history.sides),
        data.spread, order,
    )  # fmt: skip


def _normal_given(solution: Solution, data: Data, problem: Problem) -> tuple[NormalFit, NormalWorking]:
    """Solve the normal model at its fitted coefficients and variances, with any rows that were added."""
    own = solution.working
    added = data.order >= len(own.response)
    response, precisions = problem.y.copy(), 1 / (solution.mixture.at(problem.C).spreads ** 2 + problem.floor)
    response[~added], precisions[~added] = own.response, own.precisions
    response -= problem.X @ solution.normal.params
    model, weights = NormalModel(problem.X[:, :0], data.terms, precisions), precisions
    normal = model.at(response, own.covs, own.error_variance)
    for _ in range(_REWEIGHTINGS * added.any()):
        weights = precisions / np.maximum(added * precisions * normal.residuals**2 / OUTLYING**2, 1)
        normal = model.with_precisions(weights).at(response, own.covs, own.error_variance)
    return normal, replace(own, response=response, precisions=weights)


def _with_other_factors(
    effects: EffectsOnRows,
    wanted: Wanted,
    normal: NormalFit,
    working: NormalWorking,
    messages: Messages,
    problem: Problem,
    Z: FloatArray,
) -> EffectsOnRows:
    """Add what the normal model gives for all the factors, less what it gives for the part on the nodes."""
    mean, variance = normal.predict_effects(dict(enumerate(zip(wanted.levels, wanted.designs, strict=True))))
    known = wanted.levels[0] >= 0
    groups = wanted.levels[0][known]
    centres, roots = messages.guide(problem, working).posterior(np.zeros(problem.X.shape[1]), messages.roots)
    loadings = times(Z[known, None], messages.roots[groups])
    mean[known] -= times(loadings, centres[groups])[:, 0, 0]
    variance[known] -= (times(loadings, roots[groups]) ** 2).sum(axis=(1, 2))
    return replace(effects, mean=effects.mean + mean, noise=effects.noise + np.maximum(variance, 0))


def forecast(solution: Solution, wanted: Wanted, history: History | None = None) -> Predictive:
    """Return the distribution of a new response in each row."""
    data, fit, (n, p) = solution.data, solution.fit, wanted.X.shape
    units, effects, problem, messages = fit.units, _unknown(n, p), solution.problem, fit.messages
    if not data.terms:
        return _predictive(solution, wanted.X, wanted.offset, effects)
    if history is not None:
        data = _joined(data, history)
        problem = working_problem(data, units, fit.floor)
    several = len(data.terms) > 1
    if several:
        normal, working = _normal_given(solution, data, problem)
    if history is not None and messages is not None:
        if several:
            messages = messages_of(normal, working, problem.Z, data.offsets, units.z_transform)
        else:
            messages = Messages(problem.noise, problem.noise, messages.roots)
        problem = messages.applied_to(problem)

    known, Z = wanted.levels[0] >= 0, times(wanted.designs[0], units.z_transform)
    if known.any():
        found = _condition(solution, problem, wanted.levels[0][known], Z[known])
        effects = _unknown(n, p, found.values.shape[1])
        for name, values in vars(found).items():
            getattr(effects, name)[known] = values
    if several:
        assert messages is not None
        effects = _with_other_factors(effects, wanted, normal, working, messages, problem, Z)
        # A new level of another factor absorbs none of the error in the coefficients.
        unseen, X = np.min(wanted.levels[1:], axis=0) < 0, wanted.X @ units.x_transform
        added = solution.normal.cov_params - np.linalg.inv(solution.first_factor_information)
        effects.noise[unseen] += np.maximum(np.einsum("np,np->n", X[unseen] @ added, X[unseen]), 0)
    else:
        prior = covariance.transformed(inverse(units.z_transform), fit.covs[0]) / units.unit**2
        effects.noise[~known] = np.einsum("na,na->n", Z[~known] @ prior, Z[~known])
    return _predictive(solution, wanted.X, wanted.offset, effects)
