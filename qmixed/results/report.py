"""What goes into the summary of one fit or of several quantiles."""

from collections.abc import Sequence
from math import floor, log10
from typing import NamedTuple

import numpy as np
import pandas as pd

from qmixed.covariance import correlation
from qmixed.estimators.model import Facts, RandomTerm
from qmixed.records import FloatArray, Note
from qmixed.results.state import QuantileFit, merge_notes
from qmixed.results.summary import Summary, Table, number

# A fact of more characters than this gets a line per quantile, in place of a column.
_LONG_FACT = 14
# A row of the table of estimates that needs more decimals than this is written with exponents.
_MOST_DECIMALS = 7


class Additions(NamedTuple):
    """What a model adds to the summary of one quantile."""

    facts: Facts
    tables: list[Table]


def _row_format(std_errors: FloatArray) -> str:
    """Choose two decimals, or as many as show two digits of the least standard error."""
    usable = std_errors[np.isfinite(std_errors) & (std_errors > 0)]
    decimals = max(1 - floor(log10(usable.min())), 2) if len(usable) else 4
    return f"z.{decimals}f" if decimals <= _MOST_DECIMALS else "z.2e"


def estimate_table(
    fits: Sequence[QuantileFit], errors: str | None, digits: int | None, alpha: float, method: str = "t"
) -> pd.DataFrame:
    """Return cells, terms by quantiles: each estimate with its interval ("ci"), error ("se") or alone."""
    names, estimates = fits[0].model.param_names, np.array([fit.estimate.params for fit in fits]).T
    if errors is None:
        cells = [
            [number(value) if digits is None else f"{value:z.{digits}f}" for value in row]
            for row in estimates
        ]
    else:
        std_errors = np.sqrt([np.diag(fit.cov) for fit in fits]).T
        limits = (
            np.stack([fit.conf_int(alpha, method) for fit in fits], axis=1)
            if errors == "ci"
            else std_errors[..., None]
        )
        formats = [_row_format(row) if digits is None else f"z.{digits}f" for row in std_errors]
        cells = [
            [
                f"{value:{spec}} ({', '.join(format(part, spec) for part in own)})"
                for value, own in zip(row, beside, strict=True)
            ]
            for row, beside, spec in zip(estimates, limits, formats, strict=True)
        ]
    return pd.DataFrame(cells, names, pd.Index([fit.tau for fit in fits], name="tau"))


def _model_facts(fit: QuantileFit) -> Facts:
    model, design = fit.model, fit.model.design
    dropped = f" ({design.n_missing} dropped for missing values)" if design.n_missing else ""
    facts = [
        *model._describe(),
        *fit.estimator.describe(),
        ("Observations", f"{len(model.sample.y)}{dropped}"),
    ]
    groupings = {term.factor: np.bincount(term.codes) for term in model.random_terms}
    if not groupings and design.group_name is not None:
        groupings[design.group_name] = model.sample.group_sizes
    for name, sizes in groupings.items():
        rows = f"{sizes.min()}" if sizes.min() == sizes.max() else f"{sizes.min()} to {sizes.max()}"
        facts.append(("Groups", f"{len(sizes)} ({name}), of {rows} rows"))
    if design.weights_name is not None:
        facts.append(("Weights", str(design.weights_name)))
    return facts


def _fit_facts(fit: QuantileFit) -> Facts:
    facts = []
    if fit.estimate.llf is not None:
        facts += [("Log-likelihood", f"{fit.llf:.2f}"), ("AIC", f"{fit.aic:.2f}"), ("BIC", f"{fit.bic:.2f}")]
    if np.isfinite(fit.estimate.scale):
        facts.append(("Scale", number(fit.estimate.scale)))
    return facts


def _converged(fit: QuantileFit) -> str:
    return "yes" if fit.estimate.optimizer.converged else "NO"


def _effects_title(fit: QuantileFit, term: RandomTerm) -> str:
    return "Random effects" + f" of {term.factor}" * (len(fit.model.random_terms) > 1)


def _correlation_cell(value: float) -> str:
    return f"{value:.3f}" if np.isfinite(value) else ""


def _effects_table(fit: QuantileFit, term: RandomTerm) -> Table:
    names, cov = term.names, fit.estimate.cov_re[term.columns, term.columns]
    correlated = names[:-1] if np.triu(cov, 1).any() else []
    correlations = correlation(cov)
    rows = [
        [name, number(cov[a, a]), number(float(np.sqrt(cov[a, a])))]
        + [_correlation_cell(correlations[a, b]) if b < a else "" for b in range(len(correlated))]
        for a, name in enumerate(names)
    ]
    return Table(
        _effects_title(fit, term),
        ["", "Variance", "Std. dev.", *(f"Corr. {name}" for name in correlated)],
        rows,
    )


def _coefficients_title(fit: QuantileFit) -> str:
    return "Fixed effects" if fit.model.effect_names else "Coefficients"


def _tests_table(fit: QuantileFit, alpha: float) -> Table:
    return Table.of_tests(
        _coefficients_title(fit), fit.model.param_names, fit.tests(alpha), fit.uncertainty.df_params, alpha
    )


def _one_quantile(fit: QuantileFit, added: Additions, alpha: float | None) -> list[Table]:
    rounds = fit.estimate.optimizer.iterations
    search = [
        ("Quantile", f"{fit.tau:g}"),
        ("Converged", f"{_converged(fit)}, after {rounds} iteration{'s' * (rounds != 1)}"),
    ]
    estimates = pd.DataFrame({"Estimate": fit.estimate.params}, fit.model.param_names)
    return [
        Table("", [], _model_facts(fit) + search + _fit_facts(fit) + added.facts),
        Table.of_frame(_coefficients_title(fit), estimates) if alpha is None else _tests_table(fit, alpha),
        *(_effects_table(fit, term) for term in fit.model.random_terms),
        *added.tables,
    ]


def _header(fits: Sequence[QuantileFit]) -> list[str]:
    return ["Quantile", *(f"{fit.tau:g}" for fit in fits)]


def _effects_by_quantile(fits: Sequence[QuantileFit], term: RandomTerm) -> Table:
    covs = np.array([fit.estimate.cov_re[term.columns, term.columns] for fit in fits])
    if (covs == covs[0]).all():
        return _effects_table(fits[0], term)
    rows = []
    for name, variances in zip(term.names, np.einsum("taa->at", covs), strict=True):
        rows += [
            [f"Variance of {name}", *map(number, variances)],
            [f"Std. dev. of {name}", *map(number, np.sqrt(variances))],
        ]
    for a, b in zip(*np.nonzero(np.tril(covs.any(axis=0), -1)), strict=True):
        rows.append(
            [
                f"Corr. of {term.names[b]} and {term.names[a]}",
                *(_correlation_cell(correlation(cov)[a, b]) for cov in covs),
            ]
        )
    return Table(_effects_title(fits[0], term), _header(fits), rows, by_quantile=True)


def _stacked(fits: Sequence[QuantileFit], tables: Sequence[Table]) -> Table:
    """Join one table per quantile into one, or give it once if they are all the same."""
    if all(table == tables[0] for table in tables):
        return tables[0]
    rows = [[f"{fit.tau:g}", *row] for fit, table in zip(fits, tables, strict=True) for row in table.rows]
    return Table(tables[0].title, ["Quantile", *tables[0].header], rows, n_labels=2)


def _several_quantiles(
    fits: Sequence[QuantileFit], additions: Sequence[Additions], alpha: float | None
) -> list[Table]:
    first, facts = fits[0], _model_facts(fits[0])
    estimates = estimate_table(fits, None if alpha is None else "ci", None, alpha or 0.0)
    title = _coefficients_title(first) + ("" if alpha is None else f", with {100 * (1 - alpha):g}% intervals")
    own = [
        dict(
            [
                ("Converged", _converged(fit)),
                ("Iterations", str(fit.estimate.optimizer.iterations)),
                *_fit_facts(fit),
                *added.facts,
            ]
        )
        for fit, added in zip(fits, additions, strict=True)
    ]
    varying = []
    for label in dict.fromkeys(label for each in own for label in each):
        values = [each.get(label, "") for each in own]
        if len(set(values)) == 1:
            facts.append((label, values[0]))
        elif max(map(len, values)) > _LONG_FACT:
            facts += [
                (f"{label} at {fit.tau:g}", value) for fit, value in zip(fits, values, strict=True) if value
            ]
        else:
            varying.append([label, *values])
    tables = [
        Table(title, _header(fits), list(map(list, estimates.itertuples())), by_quantile=True),
        Table("", [], facts),
        *(_effects_by_quantile(fits, term) for term in first.model.random_terms),
        *[Table("Fit", _header(fits), varying, by_quantile=True)] * bool(varying),
        *(_stacked(fits, same) for same in zip(*(added.tables for added in additions), strict=True)),
    ]
    if alpha is None:
        return tables
    names, freedom = first.model.param_names, [fit.uncertainty.df_params for fit in fits]
    if any(map(np.ndim, freedom)):  # If one quantile needs a column of degrees of freedom, all get it.
        freedom = [np.full(len(names), df) for df in freedom]
    tests = [
        Table.of_tests("Tests", names, fit.tests(alpha), df, None)
        for fit, df in zip(fits, freedom, strict=True)
    ]
    return [*tables, _stacked(fits, tests)]


def _inference_note(fit: QuantileFit, fits: Sequence[QuantileFit]) -> Note:
    alike = [
        other.uncertainty for other in fits if other.uncertainty.description == fit.uncertainty.description
    ]
    df = np.round(np.hstack([found.df_params for found in alike]), 1)
    freedom = f"{df.min():g}" if df.min() == df.max() else f"{df.min():g} to {df.max():g}"
    reference = f"t with {freedom} degrees of freedom" if np.isfinite(df.min()) else "the normal distribution"
    return Note(
        f"Standard errors: {fit.uncertainty.description.rstrip('.')}. Tests and intervals use {reference}."
    )


def summarise(
    fits: Sequence[QuantileFit],
    additions: Sequence[Additions],
    alpha: float | None,
    remarks: Sequence[Note] = (),
) -> Summary:
    """Lay out the fits of one model. With `alpha` None no standard errors are shown or computed."""
    first = fits[0]
    tables = (
        _one_quantile(first, additions[0], alpha)
        if len(fits) == 1
        else _several_quantiles(fits, additions, alpha)
    )
    own = [
        [*([] if alpha is None else [_inference_note(fit, fits), *fit.uncertainty.notes]), *fit.notes]
        for fit in fits
    ]
    common = [note for note in own[0] if all(note in notes for notes in own)]
    particular = merge_notes(
        (f.tau, [n for n in notes if n not in common]) for f, notes in zip(fits, own, strict=True)
    )
    notes = [*remarks, *common, *particular, *first.model.design.notes]
    return Summary(
        first.model.title, tables, [("Warning: " if note.category else "") + note.message for note in notes]
    )
