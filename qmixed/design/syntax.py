"""Rewriting a formula, in R's or patsy's spelling, into one that patsy can parse.

Every column becomes a placeholder, so its name may be anything: ``age.c``, ``yield``, ``C``.
"""

import builtins
import copy
import keyword
import re
from collections.abc import Hashable, Iterable, Mapping, Sized

import numpy as np
import pandas as pd

from qmixed.design.arithmetic import SUMMARIES
from qmixed.design.columns import Column, Table, is_vector
from qmixed.design.functions import FUNCTIONS, RESERVED
from qmixed.design.tokens import Token, refuse_r_operator, tokenize, unquote
from qmixed.exceptions import InputError, suggestion
from qmixed.records import Note

_PLACEHOLDER = re.compile(r"_qm\d+_")
_ALIASES = {"as.factor": "factor", "as.numeric": "as_numeric", "as.ordered": "ordered"}
# Uncalled, these are far more likely a misspelled column.
_ONLY_CALLED = (*SUMMARIES, "ns", "cut", "dummy", "ordered", "seq", "sign")
_INSTEAD = {
    "offset": ' An offset stands among the fixed terms as one of its own, as in "y ~ x + offset(t)".',
    "s": " Smooth terms belong to aqmm; for a spline of fixed size use ns() or bs().",
    **dict.fromkeys(("ti", "t2"), " For a surface write ns(a, 3) * ns(b, 3)."),
    "is.na": " Rows with a missing value are dropped first; make a column with data.x.isna().",
}


def _item(following: tuple[Token, ...]) -> str:
    """Return ``["key"]`` if these tokens start with that."""
    solid = [token for token in following if token.kind != "space"][:3]
    if len(solid) < 3 or (following[0].text, solid[1].kind, solid[2].text) != ("[", "string", "]"):
        return ""
    return "".join(token.text for token in following if token.stop <= solid[2].stop)


def _beside_other_terms(tokens: tuple[Token, ...], position: int) -> bool:
    """Tell whether the operator at `position` stands outside brackets, as a plus does."""
    return tokens[position].depth == 0 and any(token.text == "+" and token.depth == 0 for token in tokens)


class Translator:
    """Rewrites a model's formulas, and collects the columns and the caller's objects that they name."""

    def __init__(self, table: Table, visible: Mapping[str, object]) -> None:
        self._table = table
        self._visible = visible
        self._spellings: dict[str, str] = {}
        self.columns: dict[Hashable, Column] = {}
        self.placeholders: dict[str, Hashable] = {}
        self.captured: dict[str, object] = {}
        self.notes: list[Note] = []
        self.only_in_dot: set[Hashable] = set()

    def label(self, code: str) -> str:
        """Put the user's names back into rewritten code."""
        return _PLACEHOLDER.sub(lambda match: self._spellings.get(match.group(), match.group()), code)

    def placeholder(self, name: Hashable, spelling: str | None = None, values: object = None) -> str:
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
        last, taken = "", set[Hashable]()
        tokens, consumed = tokenize(text), 0
        if any(token.text == "$" for token in tokens):  # Before the table on its left is read as a matrix.
            refuse_r_operator("$", text)
        for position, current in enumerate(tokens):
            if current.start < consumed:
                continue
            token = current.text
            follows_value = bool(last) and (last[-1] in ")]_" or last[-1].isalnum())
            in_python = not_in_dot is None or any(brackets)
            if current.kind == "quoted":
                token = self._quoted(token)
            elif current.kind == "name" and last != "." and token.partition(".")[0] not in bound:
                item = _item(tokens[position + 1 : position + 6])
                consumed = current.stop + len(item)
                token = self._name(token, item, text[consumed:].lstrip(), bool(brackets))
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
            elif token in ("|", "||") and not in_python:
                raise InputError(
                    f"Random effects cannot be written inside {text!r}. Name them in random=, and their "
                    "grouping factor in group=."
                )
            elif token[0] in "<>" and not in_python and _beside_other_terms(tokens, position):
                message = (
                    f"In {text!r} the comparison is one term among others, while R would compare their whole "
                    "sum. Put it in I(), as in a + I(b > 2) or I(a + b > 2)."
                )
                self.notes.append(Note(message, "DataWarning"))
            elif token == "%in%" and not in_python:
                token = ":"
            elif token == "." and not in_python and not follows_value:
                taken.update(not_in_dot or ())
                names = [name for name in self._table.names if name not in taken]
                self.only_in_dot |= set(names) - {unquote(other.text) for other in tokens}
                others = [self.placeholder(name) for name in names]
                token = f"({' + '.join(others) or '1'})"
            else:
                refuse_r_operator(token, text)
            pieces.append(" " if token.isspace() else token)
            last = last if token.isspace() else token
        return "".join(pieces).strip()

    def _quoted(self, spelling: str) -> str:
        name = unquote(spelling)
        if spelling.startswith("`"):
            return self.placeholder(name)
        if self._table.has(name) or name not in self._visible:
            return self.placeholder(name, spelling)
        self._table.note_variable(name, self._visible[name])
        return self.placeholder(name, spelling, self._visible[name])

    def _name(self, name: str, item: str, rest: str, in_brackets: bool) -> str:
        called = rest.startswith("(") and not item
        if in_brackets and rest.startswith("=") and not rest.startswith("=="):
            return name.replace(".", "_") + item  # R's Boundary.knots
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
            return self._from_caller(name, item)
        if (head in FUNCTIONS or hasattr(builtins, head)) and (
            called or attributes or name == "pi" or (in_brackets and name not in _ONLY_CALLED)
        ):
            return name + item
        if called:
            remedy = _INSTEAD.get(name) or suggestion(name, FUNCTIONS)
            raise InputError(f"The formula calls {name}(), which is not defined.{remedy}")
        raise self._table.unknown(name)

    def _ours_instead(self, name: str, called: bool) -> bool:
        """Tell whether the caller's object of this name cannot be what a call means."""
        if not called or (name not in FUNCTIONS and name not in _INSTEAD) or name not in self._visible:
            return False
        theirs = self._visible[name]
        if name in RESERVED or not callable(theirs):
            return True
        return (name == "log" and theirs is np.log) or getattr(theirs, "__module__", None) == "math"

    def _from_caller(self, name: str, item: str) -> str:
        written = name + item
        head, _, attributes = name.partition(".")
        value = self._visible[head]
        key = item[1:-1].strip()[1:-1] if item and not attributes else attributes.partition(".")[0]
        if isinstance(value, pd.DataFrame | Mapping) and key in value and self._per_row(value[key]):
            spelling = f"{head}.{key}" if attributes else written
            return self.placeholder(key, spelling, value[key]) + written[len(spelling) :]
        if (not callable(value) and not attributes) or self._per_row(value):
            self._table.note_variable(head, value)
        if self._per_row(value):
            return self.placeholder(head, values=value) + written[len(head) :]
        # Copied, so that changing a list of knots later does not change predictions.
        self.captured[head] = copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
        return written

    def _per_row(self, value: object) -> bool:
        return is_vector(value) and isinstance(value, Sized) and self._table.n_rows in (None, len(value))
