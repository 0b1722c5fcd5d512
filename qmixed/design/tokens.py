"""The one tokeniser of formulas, and the ways of cutting a formula that need nothing more."""

import ast
import keyword
import re
from functools import lru_cache
from typing import NamedTuple

from qmixed.exceptions import InputError

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_R_PACKAGE = r"(?:(?:base|stats|splines|mgcv|nlme|lme4)::(?=[\w.]+\s*\())?"
_TOKEN = re.compile(
    rf"(?P<quoted>Q\(\s*{_STRING}\s*\)|`[^`]*`)|(?P<string>{_STRING})"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    rf"|{_R_PACKAGE}(?P<name>[^\W\d][\w.\u0300-\u036f]*)|(?P<space>\s+)|(?P<operator>\*\*|\|\||&&|!=|%in%|%/?%|.)",
    re.DOTALL,
)
_R_OPERATORS = {
    "!": "~(x > 1)",
    "&&": "(a > 1) & (b > 1)",
    "||": "(a > 1) | (b > 1)",
    "%in%": "x.isin([1, 2])",
    "%%": "(x % 2)",
    "%/%": "(x // 2)",
    "$": "data.x",
}
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A piece of a formula.

    Attributes
    ----------
    kind : {"name", "quoted", "string", "number", "space", "operator"}
        A name may hold dots, and has lost a package such as ``splines::``. A quoted one stands in backticks
        or ``Q("...")``.
    start, stop : int
        Its place in the text.
    depth : int
        The number of brackets around it; a bracket is not inside itself.
    """

    kind: str
    text: str
    start: int
    stop: int
    depth: int


@lru_cache(maxsize=256)
def tokenize(text: str) -> tuple[Token, ...]:
    """Cut `text` into tokens; its brackets and quotes must be closed."""
    tokens, expected = [], list[str]()
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        piece = match[kind]
        if piece in ("`", '"', "'"):
            raise InputError(
                f"{text!r} cannot be read: a quote ({piece}) is never closed. A column name that "
                " holds one goes in backticks."
            )
        if piece in _CLOSING.values() and (not expected or expected.pop() != piece):
            raise InputError(f"{text!r} cannot be read: a bracket {piece!r} closes nothing.")
        tokens.append(Token(kind, piece, match.start(), match.end(), len(expected)))
        if piece in _CLOSING:
            expected.append(_CLOSING[piece])
    if expected:
        raise InputError(f"{text!r} cannot be read: a bracket is never closed.")
    return tuple(tokens)


def refuse_r_operator(operator: str, text: str) -> None:
    """If Python lacks this operator of R's, say how it is written."""
    if operator in _R_OPERATORS:
        raise InputError(f"In {text!r}, R's {operator} is written as in {_R_OPERATORS[operator]}.")


def cut_at(text: str, *operators: str) -> list[tuple[str, str]]:
    """Cut at these operators outside brackets; return each part with the operator before it, or ""."""
    cuts = [token for token in tokenize(text) if token.depth == 0 and token.text in operators]
    starts, stops = [0, *(cut.stop for cut in cuts)], [*(cut.start for cut in cuts), len(text)]
    parts = (text[start:stop].strip() for start, stop in zip(starts, stops, strict=True))
    return list(zip(["", *(cut.text for cut in cuts)], parts, strict=True))


def split_at(text: str, *operators: str) -> list[str]:
    """Split at these operators outside brackets."""
    return [part for _, part in cut_at(text, *operators)]


def summands(terms: str) -> list[tuple[str, str]]:
    """Return the terms that are added or removed, each after its sign."""
    signed, removed = [], False
    parts = cut_at(terms, "+", "-")
    for sign, part in parts:
        removed ^= sign == "-"
        if part:
            signed.append(("-" if removed else "+", part))
            removed = False
    if not parts[-1][1]:
        raise InputError(f"The formula terms {terms!r} cannot be read: a term is missing at the end.")
    return signed


def join_summands(signed: list[tuple[str, str]]) -> str:
    """Undo `summands`; nothing at all is the intercept."""
    text = " ".join(f"{sign} {part}" for sign, part in signed)
    return text[2:] if text.startswith("+") else f"1 {text}".strip()


def as_call(text: str) -> tuple[str, str] | None:
    """If all of `text` is ``name(inside)``, return both; the name of plain brackets is ""."""
    outer = [token for token in tokenize(text) if token.depth == 0 and token.kind != "space"]
    name = outer.pop(0).text if outer and outer[0].kind == "name" else ""
    if [token.text for token in outer] != ["(", ")"]:
        return None
    return name, text[outer[0].stop : outer[1].start].strip()


def unbracket(text: str) -> str:
    """Remove plain brackets that enclose all of `text`."""
    while (call := as_call(text)) and not call[0]:
        text = call[1]
    return text


def called_names(text: str) -> list[str]:
    """List the functions that `text` calls, at any depth."""
    tokens = [token for token in tokenize(text) if token.kind != "space"]
    return [
        token.text
        for position, token in enumerate(tokens[:-1])
        if token.kind == "name"
        and tokens[position + 1].text == "("
        and not (position and tokens[position - 1].text == ".")
    ]


def split_formula(formula: object) -> tuple[str, str]:
    """Return the two sides of ``response ~ terms``."""
    sides = split_at(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        raise InputError(f'The formula must be text of the form "response ~ terms", not {formula!r}.')
    return sides[0], sides[1]


def split_offsets(terms: str) -> tuple[str, list[str]]:
    """Return the right side `terms` without its ``offset()`` terms, and what stands inside those."""
    if "offset" not in called_names(terms):
        return terms, []
    others, offsets = [], []
    for sign, part in summands(terms):
        function, inside = as_call(unbracket(part)) or ("", "")
        if (sign, function) == ("+", "offset") and inside:
            offsets.append(inside)
        else:
            others.append((sign, part))
    return join_summands(others), offsets


def quote(name: str) -> str:
    """Write a column name so that a formula reads it as one."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def unquote(spelling: str) -> str:
    """Return the name inside backticks or ``Q("...")``; other text is returned as it is."""
    if [token.kind for token in tokenize(spelling)] != ["quoted"]:
        return spelling
    return spelling[1:-1] if spelling.startswith("`") else str(ast.literal_eval(spelling[2:-1].strip()))
