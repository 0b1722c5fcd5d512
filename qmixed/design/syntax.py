"""Rewriting a formula, in R's or patsy's spelling, into one that patsy can parse.

Every column becomes a placeholder, so its name may be anything: ``age.c``, ``yield``, ``C``.
"""

import builtins
import copy
import keyword
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmixed.design.columns import Column, Table, is_vector
from qmixed.design.functions import FUNCTIONS, RESERVED
from qmixed.exceptions import InputError, suggestion
from qmixed.records import Note

_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    rf"(?P<quoted>Q\(\s*(?P<inner>{_STRING})\s*\))|(?P<string>{_STRING})|(?P<backtick>`[^`]*`)"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    rf"|(?P<name>[^\W\d][\w.]*)(?P<item>\[\s*(?P<key>{_STRING})\s*\])?|(?P<other>\s+|\*\*|.)",
    re.DOTALL,
)
_PLACEHOLDER = re.compile(r"_qm\d+_")
_ALIASES = {"as.factor": "factor"}
_INSTEAD = {
    "offset": " Pass an offset as offset=.",
    "s": " Smooth terms belong to aqmm; for a spline of fixed size use bs().",
    "ns": " For a natural spline use cr(x, df=3, constraints='center').",
}
ONE_GROUP = "qmixed supports one grouping factor, named by group="


def split_at(text: str, separator: str) -> list[str]:
    """Split `text` at a one-character separator that stands outside quotes and brackets."""
    parts, depth = [""], 0
    for match in _TOKEN.finditer(text):
        token = match.group()
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def split_formula(formula: object) -> tuple[str, str]:
    """Return the two sides of ``response ~ terms``."""
    sides = split_at(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(sides):
        raise InputError(f'The formula must be text of the form "response ~ terms", not {formula!r}.')
    return sides[0], sides[1]


def split_random(random: object, group: Any) -> tuple[str, Any]:
    """Return the terms of ``~ terms`` or ``~ terms | group``, and the group."""
    sides = split_at(random, "~") if isinstance(random, str) else []
    if not sides or not sides[-1] or sides[:-1] not in ([], [""]):
        raise InputError(f'random must be a one-sided formula such as "~1" or "~age", not {random!r}.')
    text = sides[-1]
    if text.startswith("(") and text.endswith(")") and len(split_at(text, "+")) == 1 and "|" in text:
        text = text[1:-1]
    terms, *named = split_at(text, "|")
    if not named:
        return terms, group
    if len(named) > 1 or any(len(split_at(named[0], mark)) > 1 for mark in "/+:*"):
        raise InputError(
            f"{ONE_GROUP}; random={random!r} has more. For nested groups, use the outer one or a column "
            "that combines them. For independent effects, use covariance='pdDiag'."
        )
    name = named[0].strip("`")
    if isinstance(group, list | tuple) and len(group) == 1:
        group = group[0]
    if isinstance(group, str) and group != name:
        raise InputError(f"random groups by {name!r} but group is {group!r}. {ONE_GROUP}.")
    return terms, name if group is None else group


def quote(name: str) -> str:
    """Write a column name so that a formula reads it as one."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


class Translator:
    """Rewrites a model's formulas, and collects the columns and the caller's objects that they name."""

    def __init__(self, table: Table, visible: Mapping[str, Any]) -> None:
        self._table = table
        self._visible = visible
        self._spellings: dict[str, str] = {}
        self.columns: dict[Hashable, Column] = {}
        self.placeholders: dict[str, Hashable] = {}
        self.captured: dict[str, Any] = {}
        self.notes: list[Note] = []

    def label(self, code: str) -> str:
        """Put the user's names back into rewritten code."""
        return _PLACEHOLDER.sub(lambda match: self._spellings.get(match.group(), match.group()), code)

    def placeholder(self, name: Hashable, spelling: str | None = None, values: Any = None) -> str:
        """Read a column, or adopt `values` as one, and return what stands for it in code."""
        if name not in self.columns:
            self.columns[name] = self._table.read(name) if values is None else self._table.adopt(values, name)
        spelling = spelling or str(name)
        for known, column in self.placeholders.items():
            if column == name and self._spellings[known] == spelling:
                return known
        new = f"_qm{len(self.placeholders)}_"
        self.placeholders[new], self._spellings[new] = name, spelling
        return new

    def rewrite(self, text: str, not_in_dot: Iterable[Hashable] | None = None) -> str:
        """Rewrite an expression or, if `not_in_dot` is given, the terms of a formula."""
        pieces: list[str] = []
        brackets: list[bool] = []  # True for a call or an index, whose inside is Python.
        bound = set(re.findall(r"\b(?:for|lambda)\s+(\w+)", text))
        last = ""
        for match in _TOKEN.finditer(text):
            token = match.group()
            follows_value = bool(last) and (last[-1] in ")]_" or last[-1].isalnum())
            in_python = not_in_dot is None or any(brackets)
            if match["quoted"]:
                token = self._quoted(match["inner"], token)
            elif match["backtick"]:
                token = self.placeholder(token[1:-1])
            elif match["name"] and last != "." and match["name"].partition(".")[0] not in bound:
                token = self._name(match, text[match.end() :].lstrip(), bool(brackets))
            elif token in ("(", "["):
                brackets.append(follows_value or token == "[")
            elif token in (")", "]") and brackets:
                brackets.pop()
            elif token in ("^", "**"):
                token = "**"
                if not in_python and _PLACEHOLDER.fullmatch(last):
                    name = self.label(last)
                    message = f"In a formula {name}^2 is just {name}; for a power write I({name}^2)."
                    self.notes.append(Note(message, "DataWarning"))
            elif token == "|" and not in_python:
                raise InputError(
                    f'Random effects cannot be written inside {text!r}. Instead of "y ~ x + (1 + x | g)", '
                    f'write "y ~ x" with random="~x" and group="g". {ONE_GROUP}.'
                )
            elif token == "." and not in_python and not follows_value:
                taken = set(not_in_dot or ())
                others = [self.placeholder(name) for name in self._table.names if name not in taken]
                token = f"({' + '.join(others) or '1'})"
            pieces.append(" " if token.isspace() else token)
            last = last if token.isspace() else token
        return "".join(pieces).strip()

    def _quoted(self, literal: str, spelling: str) -> str:
        from ast import literal_eval

        name = literal_eval(literal)
        values = None if self._table.has(name) else self._visible.get(name)
        return self.placeholder(name, spelling, values)

    def _name(self, match: re.Match[str], rest: str, in_brackets: bool) -> str:
        name, item = match["name"], match["item"] or ""
        called = rest.startswith("(") and not item
        if in_brackets and rest.startswith("=") and not rest.startswith("=="):
            return match.group()
        if not called and self._table.has(name):
            return self.placeholder(name) + item
        name = _ALIASES.get(name, name)
        head, _, attributes = name.partition(".")
        if attributes and self._table.has(head) and not (called and head in FUNCTIONS):
            if attributes == "T" or not hasattr(pd.Series, attributes.partition(".")[0]):
                raise self._table.unknown(name)
            return f"{self.placeholder(head)}.{attributes}{item}"
        if keyword.iskeyword(name) and (in_brackets or name in ("and", "or", "not", "True", "False")):
            return name + item
        if head in self._visible and not self._ours_instead(name, called):
            return self._from_caller(match, called)
        if (head in FUNCTIONS or hasattr(builtins, head)) and (
            called or attributes or in_brackets or name == "pi"
        ):
            return name + item
        if called:
            remedy = _INSTEAD.get(name) or suggestion(name, FUNCTIONS)
            raise InputError(f"The formula calls {name}(), which is not defined.{remedy}")
        raise self._table.unknown(name)

    def _ours_instead(self, name: str, called: bool) -> bool:
        """Tell whether the caller's object of this name cannot be what a call means."""
        if not called or name not in FUNCTIONS:
            return False
        theirs = self._visible[name]
        return name in RESERVED or not callable(theirs) or getattr(theirs, "__module__", None) == "math"

    def _from_caller(self, match: re.Match[str], called: bool) -> str:
        name, item = match["name"], match["item"] or ""
        head, _, attributes = name.partition(".")
        value = self._visible[head]
        key = match["key"][1:-1] if item and not attributes else attributes.partition(".")[0]
        if isinstance(value, pd.DataFrame | Mapping) and key in value and self._per_row(value[key]):
            spelling = f"{head}.{key}" if attributes else match.group()
            return self.placeholder(key, spelling, value[key]) + match.group()[len(spelling) :]
        if self._per_row(value):
            return self.placeholder(head, values=value) + match.group()[len(head) :]
        # Copied, so that changing a list of knots later does not change predictions.
        self.captured[head] = copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
        return match.group()

    def _per_row(self, value: Any) -> bool:
        return is_vector(value) and self._table.n_rows in (None, len(value))
