"""The random terms of a model with any number of grouping factors: their order, nesting and blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from qmixed.design.bars import BarTerm
from qmixed.design.builder import Draft
from qmixed.design.categorical import as_text
from qmixed.design.columns import listing
from qmixed.design.frame import Design
from qmixed.design.tokens import quote
from qmixed.design.variables import Variable
from qmixed.exceptions import InputError
from qmixed.records import FloatArray, IntArray, Note, saveable
from qmixed.solvers.normal.terms import is_nested


@saveable
@dataclass(frozen=True)
class FactorTerms:
    """The effects of one grouping factor.

    Attributes
    ----------
    factor : int
        Its position among the design's factors.
    keys : tuple of str
        The linear formulas that give its columns, in order.
    blocks : tuple of int
        The sizes of the blocks of correlated effects.
    within : tuple of str
        The factors in which it is nested.
    """

    factor: int
    keys: tuple[str, ...]
    blocks: tuple[int, ...]
    within: tuple[str, ...]

    def names(self, design: Design) -> list[str]:
        return [name for key in self.keys for name in design.linear[key].names]


def draft_with_bars(
    build: Callable[[dict[str, str], list[tuple[str, ...]]], Draft], bars: Sequence[BarTerm]
) -> tuple[Draft, list[FactorTerms]]:
    """Evaluate the `bars` by `build`, which takes their formulas and factors; order them as lme4 does."""
    spelt: dict[frozenset[str], tuple[str, ...]] = {}
    bars = [replace(bar, factor=spelt.setdefault(frozenset(bar.factor), bar.factor)) for bar in bars]
    keyed = {f"random {number}": bar for number, bar in enumerate(bars)}
    draft = build({key: bar.terms for key, bar in keyed.items()}, list(spelt.values()))
    design = draft.design
    written_out = [part for key, bar in keyed.items() for part in _written_out(bar, key, design)]
    notes = [note for key, bar in keyed.items() for note in _still_correlated(bar, key, design)]
    if written_out != bars:
        draft, found = draft_with_bars(build, written_out)
        return _noted(draft, notes), found

    codes = [draft.factor_codes[factor.name] for factor in design.factors]
    found = []
    for position, factor in enumerate(design.factors):
        keys = tuple(key for key, bar in keyed.items() if bar.factor == factor.columns)
        blocks = tuple(size for key in keys for size in _blocks(keyed[key], key, design))
        outer = [
            other
            for other in range(len(codes))
            if other != position and is_nested(codes[position], codes[other])
        ]
        found.append(
            FactorTerms(position, keys, blocks, tuple(design.factors[other].name for other in outer))
        )
    for terms in found:
        _check(terms, design, codes[terms.factor])
    return _noted(draft, notes), sorted(found, key=lambda terms: -len(design.factors[terms.factor].labels))


def _noted(draft: Draft, notes: list[Note]) -> Draft:
    return replace(draft, design=replace(draft.design, notes=(*draft.design.notes, *notes)))


def _still_correlated(bar: BarTerm, key: str, design: Design) -> list[Note]:
    """Point out that two bars separate terms and not their columns, and write a term for each column."""
    linear, variables = design.linear[key], design.variables
    has_factor = any(variables[code].levels is not None for code in linear.codes)
    if bar.correlated or not (has_factor or len(linear.names) > len(linear.terms)):
        return []
    columns = [
        ":".join(parts)
        for run in linear.products
        for parts in product(*(_columns(variables[code], contrast) for code, contrast in run))
    ]
    apart = replace(bar, terms=" + ".join(["1" if "" in columns else "0", *filter(None, columns)]))
    what = "levels of a factor" if has_factor else "columns of one term"
    redundant = ", and the intercept repeats them" * (has_factor and "" in columns)
    message = (
        f"In {bar} the {what} stay correlated{redundant}, as in lme4: two bars only separate terms. For "
        f"independent effects write {apart}."
    )
    return [Note(message, "DataWarning")]


def _columns(variable: Variable, contrast: FloatArray | None) -> list[str]:
    """Write each column of a variable as a numeric term."""
    label = variable.label
    if variable.code in variable.sources and label == variable.sources[variable.code]:
        label = quote(label)
    if variable.levels is not None and contrast is not None:
        levels = variable.levels.tolist()
        treatment = np.isin(contrast, (0, 1)).all()
        marked = contrast.argmax(axis=0) if treatment else range(len(levels))[-contrast.shape[1] :]
        return [f"dummy({label}, {as_text(levels[place])!r})" for place in marked]
    if variable.probe.ndim == 1:
        return [label]
    return [f"np.asarray({label})[:, {place}]" for place in range(variable.probe.shape[1])]


def _written_out(bar: BarTerm, key: str, design: Design) -> list[BarTerm]:
    """With two bars, lme4 gives each term a formula of its own, which changes the coding of a factor."""
    linear = design.linear[key]
    if bar.correlated or all(design.variables[code].levels is None for code in linear.codes):
        return [bar]
    return [BarTerm("1" if term == "Intercept" else f"0 + {term}", bar.factor) for term in linear.terms]


def _blocks(bar: BarTerm, key: str, design: Design) -> list[int]:
    linear = design.linear[key]
    if not linear.names:
        raise InputError(
            f"The random term {bar} has no effect; write (1 | {bar.factor_name}), or leave it out."
        )
    return [len(linear.names)] if bar.correlated else [stop - start for start, stop in linear.terms.values()]


def _check(terms: FactorTerms, design: Design, codes: IntArray) -> None:
    factor, names = design.factors[terms.factor], terms.names(design)
    if len(factor.labels) == len(codes):
        raise InputError(
            f"The grouping factor {factor.name!r} has a level for every row, so its effects cannot be told "
            "from the errors. Leave its term out of the formula."
        )
    for other in design.factors:
        if other.name in terms.within and len(other.labels) == len(factor.labels):
            raise InputError(
                f"The factors {factor.name!r} and {other.name!r} divide the rows into the same groups, so "
                "their effects cannot be told apart. Keep one of them."
            )
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(
            f"The random effect {listing(repeated)} of {factor.name!r} stands in two terms. To keep an "
            f"intercept out of the second, write it as (0 + x | {factor.name})."
        )


def outermost(factors: Sequence[FactorTerms], design: Design) -> FactorTerms | None:
    """Return the factor in which all the others are nested, whose groups are then independent."""
    if not factors:
        return None
    name = design.factors[factors[-1].factor].name
    return factors[-1] if all(name in terms.within for terms in factors[:-1]) else None


def describe_nesting(factors: Sequence[FactorTerms], design: Design) -> str:
    """Say how each two factors are related in the data, leaving out nesting that follows from the rest."""
    within = {design.factors[terms.factor].name: terms.within for terms in factors}
    names, found = list(within), []
    for position, name in enumerate(names):
        for other in names[position + 1 :]:
            if other not in within[name]:
                found.append(f"{name} crossed with {other}")
            elif not any(other in within[middle] for middle in within[name]):
                found.append(f"{name} nested in {other}")
    return "; ".join(found)


def level_matrix(draft: Draft, factors: Sequence[FactorTerms]) -> IntArray:
    """Return each row's level of each factor, shape (n, k), in the caller's order."""
    return np.column_stack([draft.factor_codes[draft.design.factors[terms.factor].name] for terms in factors])
