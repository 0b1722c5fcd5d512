"""lme4's random terms, such as ``(1 + x | site/subject)``."""

from dataclasses import dataclass
from itertools import product

from qmixed.design.tokens import (
    as_call,
    cut_at,
    join_summands,
    quote,
    split_at,
    summands,
    tokenize,
    unbracket,
    unquote,
)
from qmixed.exceptions import InputError
from qmixed.records import saveable

BARS = ("|", "||")


@saveable
@dataclass(frozen=True)
class BarTerm:
    """Effects that vary between the groups of one factor.

    Attributes
    ----------
    terms : str
        The right side of a linear formula, which has an intercept unless it removes it.
    factor : tuple of str
        The columns whose combinations are the groups, the outermost first.
    correlated : bool
        False for two bars.
    """

    terms: str
    factor: tuple[str, ...]
    correlated: bool = True

    @property
    def factor_name(self) -> str:
        return ":".join(self.factor)

    def __str__(self) -> str:
        return f"({self.terms} {BARS[not self.correlated]} {':'.join(map(quote, self.factor))})"


def has_bar(terms: str) -> bool:
    """Tell whether a bar stands among the terms; in a call such as ``I(a | b)`` it is a logical or."""
    in_call: list[bool] = []
    previous = None
    for token in tokenize(terms):
        del in_call[token.depth :]
        if token.text in BARS and not any(in_call):
            return True
        if token.text in ("(", "[", "{"):
            follows_value = previous is not None and (previous.kind == "name" or previous.text in (")", "]"))
            in_call.append(follows_value or token.text != "(")
        previous = previous if token.kind == "space" else token
    return False


def find_bars(terms: str) -> tuple[str, list[str]]:
    """Return the fixed part of the right side `terms`, and what stands inside each bar term's brackets."""
    if len(split_at(terms, *BARS)) > 1:
        raise InputError(f'In {terms!r}, put each random term in brackets, as in "x + (1 + x | g)".')
    if not has_bar(terms):
        return terms, []
    fixed, bars = [], []
    for sign, part in summands(terms):
        inside = unbracket(part)
        if not has_bar(part):
            fixed.append((sign, part))
        elif sign == "-" or inside == part:
            raise InputError(
                f'In {terms!r}, a random term must stand on its own, joined by +, as in "x + (1 + x | g)".'
            )
        elif len(split_at(inside, *BARS)) > 1:
            bars.append(inside)
        else:
            more_fixed, more_bars = find_bars(inside)
            fixed += [] if more_fixed == "1" else summands(more_fixed)
            bars += more_bars
    return join_summands(fixed), bars


def read_bar(bar: str) -> list[BarTerm]:
    """Read ``terms | groups``, which gives a term for each level of nesting."""
    (_, terms), *rest = cut_at(bar, *BARS)
    if len(rest) != 1 or has_bar(terms) or not terms or not rest[0][1]:
        raise InputError(
            f"The random term ({bar}) must have effects, one bar and a grouping factor, as in (1 | g), or "
            "(1 | site/subject) for nested groups."
        )
    ((mark, groups),) = rest
    return [BarTerm(terms, factor, mark == "|") for factor in _factors(groups, bar)]


def _factors(groups: str, bar: str) -> list[tuple[str, ...]]:
    """Expand ``a/b:c`` to the factors (a,) and (a, b, c)."""
    groups = unbracket(groups)
    if len(split_at(groups, "+", "*")) > 1:
        raise InputError(
            f"In the random term ({bar}), join grouping columns by / for nested groups or by : for their "
            "combinations. Crossed factors get a term each, as in (1 | a) + (1 | b)."
        )
    if len(levels := split_at(groups, "/")) > 1:
        factors: list[tuple[str, ...]] = []
        for level in levels:
            outer = factors[-1] if factors else ()
            factors += [tuple(dict.fromkeys(outer + inner)) for inner in _factors(level, bar)]
        return factors
    function, inside = as_call(groups) or ("", "")
    parts = split_at(inside, ",") if function == "interaction" else split_at(groups, ":")
    if parts != [groups]:
        combined = product(*(_factors(part, bar) for part in parts))
        return [tuple(dict.fromkeys(name for factor in choice for name in factor)) for choice in combined]
    if function in ("factor", "as.factor", "C") and len(split_at(inside, ",")) == 1:
        return _factors(inside, bar)
    if not groups:
        raise InputError(f"In the random term ({bar}), a grouping column is missing.")
    return [(unquote(groups),)]


def split_bars(terms: str) -> tuple[str, list[BarTerm]]:
    """Return the fixed part of the right side `terms`, and its random terms in the order written.

    >>> fixed, random = split_bars("x + (1 + x | a/b) + (0 + t || d)")
    >>> fixed, [str(term) for term in random]
    ('x', ['(1 + x | a)', '(1 + x | a:b)', '(0 + t || d)'])
    """
    fixed, bars = find_bars(terms)
    random = [term for bar in bars for term in read_bar(bar)]
    seen = set()
    for term in random:
        key = "".join(term.terms.split()), frozenset(term.factor)
        if key in seen:
            raise InputError(f"The formula has the random term {term} twice, once nesting is written out.")
        seen.add(key)
    return fixed, random
