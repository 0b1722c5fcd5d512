"""What goes into the summary of one fit or of several quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qmixed.covariance import correlation
from qmixed.estimators.model import Facts, RandomTerm
from qmixed.records import Note
from qmixed.results.state import QuantileFit, merge_notes
from qmixed.results.summary import Summary, Table, number


class Additions(NamedTuple):
    """What a model adds to the summary of one quantile."""

    facts: Facts
    tables: list[Table]


def _model_facts(fit: QuantileFit) -> Facts:
    design = fit.model.design
    dropped = f" ({design.n_missing} dropped for missing values)" if design.n_missing else ""
    facts = [
        *fit.model._describe(),
        *fit.estimator.describe(),
        ("Observations", f"{len(fit.model.sample.y)}{dropped}"),
    ]
    groupings = {term.factor: np.bincount(term.codes) for term in fit.model.random_terms}
    if not groupings and design.group_name is not None:
        groupings[design.group_name] = fit.model.sample.group_sizes
    for name, sizes in groupings.items():
        rows = f"{sizes.min()}" if sizes.min() == sizes.max() else f"{sizes.min()} to {sizes.max()}"
        facts.append(("Groups", f"{len(sizes)} ({name}), of {rows} rows"))
    if design.weights_name is not None:
        facts.append(("Weights", str(design.weights_name)))
    return facts


def _fit_facts(fit: QuantileFit) -> Facts:
    record = fit.estimate.optimizer
    rounds = f"{record.iterations} iteration{'s' * (record.iterations != 1)}"
    facts = [
        ("Quantile", f"{fit.tau:g}"),
        ("Converged", f"{'yes' if record.converged else 'NO'}, after {rounds}"),
    ]
    if fit.estimate.llf is not None:
        facts += [("Log-likelihood", f"{fit.llf:.2f}"), ("AIC", f"{fit.aic:.2f}"), ("BIC", f"{fit.bic:.2f}")]
    if np.isfinite(fit.estimate.scale):
        facts.append(("Scale", number(fit.estimate.scale)))
    return facts


def _effects_table(fit: QuantileFit, term: RandomTerm, title: str) -> Table:
    names, cov = term.names, fit.estimate.cov_re[term.columns, term.columns]
    correlated = names[:-1] if np.any(cov[np.triu_indices(len(cov), 1)]) else []
    correlations = correlation(cov)
    rows = [
        [name, number(cov[a, a]), number(float(np.sqrt(cov[a, a])))]
        + [
            f"{correlations[a, b]:.3f}" if b < a and np.isfinite(correlations[a, b]) else ""
            for b in range(len(correlated))
        ]
        for a, name in enumerate(names)
    ]
    return Table(title, ["", "Variance", "Std. dev.", *(f"Corr. {name}" for name in correlated)], rows)


def _estimate_tables(fit: QuantileFit, alpha: float | None) -> list[Table]:
    title = "Fixed effects" if fit.model.effect_names else "Coefficients"
    if alpha is None:
        coefficients = Table.of_frame(
            title, pd.DataFrame({"Estimate": fit.estimate.params}, fit.model.param_names)
        )
    else:
        coefficients = Table.of_tests(
            title, fit.model.param_names, fit.tests(alpha), fit.uncertainty.df, alpha
        )
    terms = fit.model.random_terms
    return [
        coefficients,
        *(
            _effects_table(fit, term, "Random effects" + f" of {term.factor}" * (len(terms) > 1))
            for term in terms
        ),
    ]


def _inference_note(fit: QuantileFit) -> Note:
    df = fit.uncertainty.df
    law = f"t with {round(df, 1):g} degrees of freedom" if np.isfinite(df) else "the normal law"
    return Note(f"Standard errors: {fit.uncertainty.description.rstrip('.')}. Tests and intervals use {law}.")


def summarise(fits: Sequence[QuantileFit], additions: Sequence[Additions], alpha: float | None) -> Summary:
    """Lay out the fits of one model.

    With `alpha` None there are no standard errors, so nothing is computed.
    """
    first, several = fits[0], len(fits) > 1
    tables = [Table("", [], _model_facts(first))] if several else []
    for fit, added in zip(fits, additions, strict=True):
        tables += [
            Table("", [], ([] if several else _model_facts(fit)) + _fit_facts(fit) + added.facts),
            *_estimate_tables(fit, alpha),
            *added.tables,
        ]
    own = [
        [*([] if alpha is None else [_inference_note(fit), *fit.uncertainty.notes]), *fit.notes]
        for fit in fits
    ]
    common = [note for note in own[0] if all(note in notes for notes in own)]
    particular = merge_notes(
        (f.tau, [n for n in notes if n not in common]) for f, notes in zip(fits, own, strict=True)
    )
    notes = [*common, *particular, *first.model.design.notes]
    return Summary(
        first.model.title, tables, [("Warning: " if note.category else "") + note.message for note in notes]
    )
