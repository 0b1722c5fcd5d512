"""What goes into the summary of one fit or of several quantiles."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qmixed.covariance import correlation
from qmixed.records import Note
from qmixed.results.summary import Summary, Table, number

if TYPE_CHECKING:
    from qmixed.results.fit import Results


def merge_notes(notes_by_tau: Iterable[tuple[float, Iterable[Note]]]) -> list[Note]:
    """Say each note once, with the quantiles that it concerns."""
    taus: dict[Note, list[str]] = {}
    for tau, notes in notes_by_tau:
        for note in notes:
            taus.setdefault(note, []).append(f"{tau:g}")
    return [
        Note(f"At tau = {', '.join(where)}: {note.message}", note.category) for note, where in taus.items()
    ]


def _model_facts(fit: Results) -> list[tuple[str, str]]:
    design, sizes = fit.model.design, fit.model.sample.group_sizes
    dropped = f" ({design.n_missing} dropped for missing values)" if design.n_missing else ""
    facts = [*fit.model._describe(fit._solver), ("Observations", f"{fit.nobs}{dropped}")]
    if design.group_name is not None:
        rows = f"{sizes.min()}" if sizes.min() == sizes.max() else f"{sizes.min()} to {sizes.max()}"
        facts.append(("Groups", f"{fit.n_groups} ({design.group_name}), of {rows} rows"))
    if design.weights_name is not None:
        facts.append(("Weights", str(design.weights_name)))
    return facts


def _fit_facts(fit: Results) -> list[tuple[str, str]]:
    record = fit.optimizer
    rounds = f"{record.iterations} iteration{'s' * (record.iterations != 1)}"
    facts = [
        ("Quantile", f"{fit.tau:g}"),
        ("Converged", f"{'yes' if fit.converged else 'NO'}, after {rounds}"),
    ]
    if fit._estimate.llf is not None:
        facts += [("Log-likelihood", f"{fit.llf:.2f}"), ("AIC", f"{fit.aic:.2f}"), ("BIC", f"{fit.bic:.2f}")]
    if np.isfinite(fit._estimate.scale):
        facts.append(("Scale", number(fit.scale)))
    return [*facts, *fit._extra_facts()]


def _effects_table(fit: Results) -> Table:
    names, cov = fit.model.effect_names, fit._estimate.cov_re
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
    return Table(
        "Random effects", ["", "Variance", "Std. dev.", *(f"Corr. {name}" for name in correlated)], rows
    )


def _estimate_tables(fit: Results, alpha: float | None) -> list[Table]:
    title = "Fixed effects" if fit.model.effect_names else "Coefficients"
    if alpha is None:
        coefficients = Table.of_frame(title, fit.params.to_frame("Estimate"))
    else:
        coefficients = Table.of_tests(title, fit.model.param_names, fit.tidy(alpha), fit.df_inference, alpha)
    return [coefficients, *([_effects_table(fit)] if fit.model.effect_names else []), *fit._extra_tables()]


def _inference_note(fit: Results) -> Note:
    df = fit.df_inference
    law = f"t with {round(df, 1):g} degrees of freedom" if np.isfinite(df) else "the normal law"
    return Note(
        f"Standard errors: {fit._uncertainty.description.rstrip('.')}. Tests and intervals use {law}."
    )


def summarise(fits: Sequence[Results], alpha: float | None) -> Summary:
    """Lay out the fits of one model.

    With `alpha` None there are no standard errors, so nothing is computed.
    """
    first, several = fits[0], len(fits) > 1
    tables = [Table("", [], _model_facts(first))] if several else []
    for fit in fits:
        tables += [
            Table("", [], ([] if several else _model_facts(fit)) + _fit_facts(fit)),
            *_estimate_tables(fit, alpha),
        ]
    own = [
        [*([] if alpha is None else [_inference_note(fit), *fit._uncertainty.notes]), *fit._notes]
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
