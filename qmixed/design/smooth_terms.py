"""Splitting the ``s()`` terms out of a formula."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmixed.control import check_count
from qmixed.design.arithmetic import combine, sequence
from qmixed.design.namespace import caller_variables
from qmixed.design.operators import OPERATIONS, PythonOperators
from qmixed.design.splines import SMALLEST_K
from qmixed.design.tokens import as_call, called_names, join_summands, split_at, summands, tokenize
from qmixed.exceptions import InputError, check_choice, suggestion
from qmixed.records import FloatArray

MAX_K = 500
_OPTIONS = ("bs", "k", "by", "knots")
_SMOOTHS = ("s", "te", "ti", "t2")
_KEYWORD = re.compile(r"([\w.]+)\s*=(?!=)(.*)", re.DOTALL)


@dataclass(frozen=True)
class SmoothTerm:
    """An ``s()`` term as written; `x` and `by` are expressions, and `k` is None unless given."""

    x: str
    by: str | None = None
    kind: str = "tp"
    k: int | None = None
    knots: FloatArray | None = None

    @property
    def label(self) -> str:
        return f"s({_plain(self.x)})" + (f":{_plain(self.by)}" if self.by else "")


def _plain(expression: str) -> str:
    return expression.replace("`", "")


def split_smooths(terms: str, knots: Mapping[str, object] | None = None) -> tuple[str, list[SmoothTerm]]:
    """Return the linear part of the right-hand side `terms`, and its smooths with their `knots`."""
    linear, smooths = [], []
    for sign, part in summands(terms):
        called = [name for name in called_names(part) if name in _SMOOTHS]
        function, arguments = as_call(part) or ("", "")
        if not called:
            linear.append((sign, part))
        elif called[0] != "s":
            raise InputError(
                f"{called[0]}() terms are not supported. Use s() of one covariate, perhaps with by=."
            )
        elif (sign, function, len(called)) != ("+", "s", 1):
            raise InputError(
                f"In {terms!r}, s() must stand as a term of its own, joined by +. For a curve per level of a "
                "factor f, or a coefficient that varies, write s(x, by=f)."
            )
        else:
            smooths.append(_read_term(arguments))
    labels = [term.label for term in smooths]
    for label in (label for label in labels if labels.count(label) > 1):
        raise InputError(f"The formula has {label} twice; keep one.")
    return join_summands(linear), _attach_knots(smooths, knots)


def _read_term(arguments: str) -> SmoothTerm:
    written = f"s({arguments})"
    covariates, options = [], {}
    for argument in filter(None, split_at(arguments, ",")):
        keyword = _KEYWORD.fullmatch(argument)
        if keyword is None:
            covariates.append(argument)
        elif keyword[1] in _OPTIONS and keyword[1] not in options:
            options[keyword[1]] = keyword[2].strip()
        else:
            raise InputError(
                f"{written} has the unknown or repeated option {keyword[1]!r}; s() takes "
                f"{', '.join(_OPTIONS)}.{suggestion(keyword[1], set(_OPTIONS) - {keyword[1]})}"
            )
    if len(covariates) != 1:
        raise InputError(
            f"{written} must have exactly one covariate, and name its options, as in s(x, k=8). Smooths of "
            "several covariates are not supported: add an s() for each, or use by=."
        )
    kind, k, knots = (
        _value(options[name], written) if name in options else None for name in ("bs", "k", "knots")
    )
    kind = "tp" if kind is None else kind
    check_choice(f"In {written}, bs", kind, SMALLEST_K)
    if k is not None:
        k = int(k) if isinstance(k, float) and k.is_integer() else k
        check_count(f"In {written}, k", k, SMALLEST_K[kind])
        if k > MAX_K:
            raise InputError(f"In {written}, k is above the limit of {MAX_K}. Lower it; 10 to 40 is usual.")
    return SmoothTerm(
        covariates[0], options.get("by"), kind, k, None if knots is None else _knots(knots, written)
    )


def _value(text: str, written: str) -> Any:
    """Evaluate an option, which like the rest of a formula is Python and may use the caller's variables."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        pass
    try:
        code = "".join("**" if token.text == "^" else token.text for token in tokenize(text))
        code = ast.unparse(PythonOperators().visit(ast.parse(code)))
        return eval(code, {"np": np, "seq": sequence, **caller_variables(), **OPERATIONS, "c": combine})
    except Exception as error:
        raise InputError(f"In {written}, {text!r} cannot be evaluated: {error}. Text needs quotes.") from None


def _knots(values: object, label: str) -> FloatArray:
    try:
        knots = np.sort(np.array(values, dtype=float))
    except (TypeError, ValueError):
        knots = np.empty(0)
    if knots.ndim != 1 or len(knots) < 2 or not np.isfinite(knots).all() or (np.diff(knots) == 0).any():
        raise InputError(
            f"The knots of {label} must be at least two distinct, finite numbers, not {values!r}."
        )
    return knots


def _attach_knots(smooths: list[SmoothTerm], knots: Mapping[str, object] | None) -> list[SmoothTerm]:
    if knots is None:
        return smooths
    if not isinstance(knots, Mapping):
        raise InputError(f'knots must be a dict by covariate, such as {{"hour": [0, 24]}}, not {knots!r}.')
    covariates = [_plain(term.x) for term in smooths]
    checked = {_plain(str(name)): _knots(values, repr(name)) for name, values in knots.items()}
    for name in (name for name in checked if name not in covariates):
        raise InputError(f"knots names {name!r}, which is in no s() term.{suggestion(name, covariates)}")
    return [
        replace(term, knots=checked.get(name)) if term.knots is None else term
        for term, name in zip(smooths, covariates, strict=True)
    ]


def expressions_of(terms: list[SmoothTerm]) -> dict[str, str]:
    """Name the expressions that the design must evaluate: "x0", "by0", "x1" and so on."""
    named = {f"x{position}": term.x for position, term in enumerate(terms)}
    return named | {f"by{position}": term.by for position, term in enumerate(terms) if term.by}
