"""The random part of a model with one grouping factor, however it was spelled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from qmixed.covariance import STRUCTURES
from qmixed.design.bars import BARS, find_bars, has_bar, read_bar
from qmixed.design.columns import Table, is_vector
from qmixed.design.frame import Design
from qmixed.design.tokens import join_summands, quote, split_at, split_formula, summands, unbracket
from qmixed.exceptions import InputError, check_choice
from qmixed.keywords import Default
from qmixed.records import Note

_UNCORRELATED = ("pdDiag", "pdIdent")


@dataclass(frozen=True)
class SeveralFactors:
    """Stands for the group of a model that was given more than it takes; `build_design` refuses it.

    Attributes
    ----------
    bars : tuple of str
        The inside of each of lme4's terms for what was given.
    """

    bars: tuple[str, ...]

    def error(self, response: str, fixed: Iterable[str], curved: Iterable[str]) -> InputError:
        """Write the model for `qmer`, with a spline for each covariate of a smooth or a curve."""
        splines = [f"ns({covariate}, 4)" for covariate in curved]
        terms = [*dict.fromkeys(part for part in (*fixed, *splines) if part != "1")]
        formula = f"{response} ~ {' + '.join([*terms, *(f'({bar})' for bar in self.bars)])}"
        written = repr(formula) if '"' in formula or "\\" in formula else f'"{formula}"'
        return InputError(
            "This model takes one grouping factor: one column, with one covariance structure. qmer takes "
            f"any, nested as in (1 | a/b) or crossed{', with splines for curves' * bool(splines)}. With your "
            f"tau, weights and subset, but not method, group or random, call qm.qmer({written}, data)"
        )


def _one_sided(random: object) -> str:
    sides = split_at(random, "~") if isinstance(random, str) else []
    if not sides or not sides[-1] or sides[:-1] not in ([], [""]):
        raise InputError(f'random must be a one-sided formula such as "~1" or "~age", not {random!r}.')
    return sides[-1]


def bars_of_random(random: object) -> list[str] | None:
    """Return the bar terms that the argument `random` spells, or None if it names no group."""
    if isinstance(random, Mapping) and random:  # nlme's list, in which each group is nested in those before.
        names = [quote(str(name)) for name in random]
        terms = map(_one_sided, random.values())
        return [f"{part} | {':'.join(names[: level + 1])}" for level, part in enumerate(terms)]
    if isinstance(random, list | tuple) and random and all(has_bar(_one_sided(part)) for part in random):
        return [bar for part in random for bar in bars_of_random(part) or ()]
    text = unbracket(_one_sided(random))
    if len(sides := split_at(text, *BARS)) == 2 and len(crossed := split_at(sides[1], "+", "*")) > 1:
        return [f"{sides[0]} | {name}" for name in crossed]
    if len(sides) > 1:
        return [text]
    fixed, bars = find_bars(text)
    if bars and fixed != "1":
        raise InputError(f"In random={random!r}, {fixed!r} belongs to no grouping factor.")
    return bars or None


def _names(labels: Iterable[object]) -> list[str]:
    return [
        quote(name) if isinstance(name, str) and name else f"group{k}" for k, name in enumerate(labels, 1)
    ]


def bars_of_group(group: object, terms: str, table: Table) -> list[str] | None:
    """Return a bar term for each factor if `group` is a list, a table or a formula of several columns."""
    if isinstance(group, str):
        if table.has(group) or not any(mark in group for mark in (*"/:+*,", "%in%")):
            return None
        group = "/".join(split_at(group, "%in%")[::-1])
        names = split_at(group.strip().removeprefix("~"), "+", "*", ",")
    elif isinstance(group, list | tuple):
        if len(group) == 1:
            return bars_of_group(group[0], terms, table)
        if 1 < len(group) != table.n_rows and all(is_vector(part) for part in group):
            labels = [getattr(part, "name", None) for part in group]
        elif len(group) == table.n_rows or not all(
            isinstance(name, str) and table.has(name) for name in group
        ):
            return None
        else:
            labels = list(group)
        names = _names(labels)
    elif len(shape := list(getattr(group, "shape", ()))) == 2 and shape[1] > 1:
        names = _names(getattr(group, "column_names", getattr(group, "columns", range(shape[1]))))
    else:
        return None
    return [f"{terms} | {name}" for name in names] or None


def has_intercept(terms: str) -> bool:
    """Tell whether the right side of a linear formula keeps its intercept."""
    stated = [(sign == "+") == (part == "1") for sign, part in summands(terms) if part in ("0", "1")]
    return stated[-1] if stated else True


def join_bars(bars: list[str], group: object) -> tuple[str, object]:
    """Return the terms and the group of bar terms; the group is a `SeveralFactors` if there is more."""
    if isinstance(group, list | tuple) and len(group) == 1:
        group = group[0]
    terms = [term for bar in bars for term in read_bar(bar)]
    if isinstance(group, SeveralFactors):
        return terms[0].terms, group
    columns = {name for term in terms for name in term.factor}
    given = [group] if isinstance(group, str) else group if isinstance(group, list | tuple) else []
    if len(given) > 8 or not all(isinstance(name, str) for name in given):  # Labels, and not column names.
        given = []
    others = [f"1 | {quote(name)}" for name in given if name not in columns]
    if len(columns) > 1 or others:
        return terms[0].terms, SeveralFactors((*bars, *others))
    group = columns.pop() if group is None else group
    if len(terms) == 1:
        return terms[0].terms, group
    # Several terms on one factor are independent effects if each has one.
    slopes = [[pair for pair in summands(term.terms) if pair[1] not in ("0", "1")] for term in terms]
    intercepts = [has_intercept(term.terms) for term in terms]
    sizes = [len(own) + intercept for own, intercept in zip(slopes, intercepts, strict=True)]
    if sum(intercepts) > 1 or any(
        term.correlated and size > 1 for term, size in zip(terms, sizes, strict=True)
    ):
        return terms[0].terms, SeveralFactors(tuple(bars))
    return join_summands([("+", str(sum(intercepts))), *(pair for own in slopes for pair in own)]), group


def split_random(random: object, group: object) -> tuple[str, object]:
    """Return the terms of ``~ terms`` or ``~ terms | group``, and the group."""
    bars = bars_of_random(random)
    return (_one_sided(random), group) if bars is None else join_bars(bars, group)


@dataclass(frozen=True)
class MixedFormula:
    """A linear mixed model with one factor, from its formula and the arguments of `qmixed.lqmm`.

    Attributes
    ----------
    fixed, random : str
        The right sides of two linear formulas.
    covariance : str
        The structure as it was given, perhaps a `Default`.
    bars : tuple of str
        The bar terms of the formula or, unless `in_formula`, of the argument `random`.
    from_statsmodels : bool
        Whether the random terms were given as `re_formula`.
    """

    response: str
    fixed: str
    random: str
    group: object
    covariance: str
    bars: tuple[str, ...]
    in_formula: bool
    from_statsmodels: bool

    @classmethod
    def read(
        cls, formula: str, random: object, group: object, covariance: str, re_formula: str | None = None
    ) -> "MixedFormula":
        check_choice("covariance", covariance, STRUCTURES)
        if re_formula is not None and random != "~1":
            raise InputError("re_formula is another name for random; give only one of them.")
        random = random if re_formula is None else re_formula
        response, right = split_formula(formula)
        (fixed, own), named = find_bars(right), bars_of_random(random)
        if own and named is None and _one_sided(random) != "1":
            raise InputError(
                f"The random terms stand both in the formula and in random={random!r}; give them once."
            )
        bars = [*own, *(named or ())]
        terms, group = join_bars(bars, group) if bars else (_one_sided(random), group)
        return cls(response, fixed, terms, group, covariance, tuple(bars), bool(own), re_formula is not None)

    def structure(self, design: Design) -> tuple[str, Design]:
        """Return the covariance structure, now that the effects are known, and the design with any note."""
        given, effects = str(self.covariance), design.linear.get("random")
        if effects is None or len(effects.names) == 1:
            return given, design
        chosen = not isinstance(self.covariance, Default)
        terms = [term for bar in self.bars for term in read_bar(bar)]
        if len(terms) > 1 and any(term.correlated for term in terms):
            is_factor = any(design.variables[code].levels is not None for code in effects.codes)
            if is_factor or len(effects.names) > len(effects.terms):
                raise SeveralFactors(self.bars).error(self.response, [self.fixed], [])
        correlated = len(terms) == 1 and terms[0].correlated
        if self.in_formula or (terms and not correlated):
            if chosen and correlated == (given in _UNCORRELATED):
                raise InputError(
                    f"covariance={given!r} contradicts the random terms: one bar makes effects correlated, "
                    "and two bars or separate terms do not. Leave covariance out, or change the bars."
                )
            return "pdSymm" if correlated and not chosen else given, design
        if (correlated or self.from_statsmodels) and not chosen:
            message = (
                "The random effects are uncorrelated, since covariance is 'pdDiag' by default, though "
                f"{'statsmodels' if self.from_statsmodels else 'lme4 and nlme'} would correlate them. "
                "For that, pass covariance='pdSymm', or write them with one bar in the formula."
            )
            design = replace(design, notes=(*design.notes, Note(message)))
        return given, design
