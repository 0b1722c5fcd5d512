"""Which of the formula's terms `qmer`'s ``spread`` names."""

from collections.abc import Hashable

import numpy as np

from qmixed.design.bars import find_bars
from qmixed.design.columns import listing
from qmixed.design.frame import Design
from qmixed.design.tokens import quote, split_at
from qmixed.exceptions import InputError
from qmixed.records import BoolArray


def read_spread(spread: object) -> str | None:
    """Return the right side of the formula."""
    if spread is None:
        return None
    sides = split_at(spread, "~") if isinstance(spread, str) else []
    if not (sides and sides[-1] and sides[:-1] in ([], [""])):
        raise InputError(f'spread must be a one-sided formula such as "~time" or "~1", not {spread!r}.')
    terms, bars = ("1", sides[-1:]) if len(split_at(sides[-1], "|", "||")) > 1 else find_bars(sides[-1])
    if bars:
        raise InputError(
            f"spread takes no random term such as ({bars[0]}): all groups share one spread, given their "
            f'covariates. Write spread="~{terms}".'
        )
    return sides[-1]


def _columns_read(design: Design, term: str) -> set[Hashable]:
    """Return the columns of the data that a term is made from."""
    variables = (variable for variable in design.variables.values() if f":{variable.label}:" in f":{term}:")
    return {name for variable in variables for name in variable.sources.values()}


def _terms_meant(design: Design, term: str) -> list[str]:
    """Return the formula's terms that a term of `spread` stands for.

    That is the term itself, if the formula has it. Otherwise plain variables stand for the terms made from
    just them, as x does for ``ns(x, df=3)``, or failing those, for all the terms that hold them.
    """
    terms, parts = design.linear["fixed"].terms, set(term.split(":"))
    if same := [other for other in terms if set(other.split(":")) == parts]:
        return same
    wanted, read = _columns_read(design, term), {other: _columns_read(design, other) for other in terms}
    holding = [other for other in terms if wanted and wanted <= read[other]]
    alike = [other for other in holding if wanted == read[other]]
    is_plain = not any("(" in part for part in parts - set(map(str, wanted)))
    if is_plain and holding:
        return alike or holding
    remedy = "Add it to the formula too."
    if alike:
        names = ":".join(sorted(quote(str(name)) for name in wanted))
        remedy = f'For {listing(alike)}, write spread="~{names}".'
    raise InputError(
        f"spread names {term!r}, which is not among the formula's terms ({listing(terms, 12)}). {remedy}"
    )


def spread_columns(design: Design) -> BoolArray:
    """Mark the columns of the fixed effects whose coefficients may change with the quantile."""
    fixed = design.linear["fixed"]
    chosen = np.full(len(fixed.names), "spread" not in design.linear)
    for term in design.linear["spread"].terms if "spread" in design.linear else ():
        if term in fixed.terms or term != "Intercept":
            for meant in _terms_meant(design, term):
                chosen[slice(*fixed.terms[meant])] = True
    return chosen
