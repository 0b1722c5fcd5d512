"""Every keyword, value, function and option that a message of the package quotes must exist."""

import ast
import inspect
import re
from dataclasses import fields
from functools import cache
from pathlib import Path

import pytest

import qmixed as qm
from qmixed.control import Control
from qmixed.design.functions import FUNCTIONS
from qmixed.design.smooth_terms import _OPTIONS as SMOOTH_OPTIONS
from qmixed.inference.resampling import LittleBootstrapOptions

PACKAGE = Path(qm.__file__).parent
# Text that is no message: descriptions of data, the formulas of curves, and HTML.
NO_MESSAGES = ("datasets.py", "design/curve_functions.py", "design/self_start.py", "results/summary.py")
# Names from other libraries, columns of tables, and the user's own in examples.
FOREIGN = {
    "df", "lower_bound", "upper_bound", "format", "to_numpy", "astype", "reset_index", "drop", "std_error",
    "logistic", "below_limit",
}  # fmt: skip
# A keyword with its value, a call, the argument of with_inference, and an option in running text.
# A name within a dotted one, as in pandas.read_csv or na.rm, belongs to another library.
KEYWORD = re.compile(r"(?<!\w\.)\b([A-Za-z_]\w*)=(?!=)(?:['\"](\w+)['\"])?")
CALL = re.compile(r"(?<!\w\.)\b([A-Za-z_]\w*)\((?!s\))")
COV_TYPE = re.compile(r"with_inference\(['\"](\w+)")
OPTION = re.compile(r"(?<!\w\.)\b([A-Za-z]+_[A-Za-z_]*[a-z])\b")


def texts(node):
    """Yield the line and the text of each string but docstrings; what an f-string fills in becomes a ?."""
    if isinstance(node, ast.JoinedStr):
        yield (
            node.lineno,
            "".join(part.value if isinstance(part, ast.Constant) else "?" for part in node.values),
        )
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, node.value
    if not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            if not (isinstance(node, ast.JoinedStr) and isinstance(child, ast.Constant)):
                yield from texts(child)


@cache
def strings():
    return [
        (path.relative_to(PACKAGE).as_posix(), line, text)
        for path in sorted(PACKAGE.rglob("*.py"))
        for line, text in texts(ast.parse(path.read_text(encoding="utf-8")))
    ]


@cache
def public_names():
    """Return the functions, methods, attributes, keywords and options that a user can write."""
    public = {name: getattr(qm, name) for name in qm.__all__} | FUNCTIONS
    names = {*public, *SMOOTH_OPTIONS, *FOREIGN, "s", "offset"}
    for owner in (*public.values(), LittleBootstrapOptions):
        members = [name for name in dir(owner) if inspect.isclass(owner) and not name.startswith("_")]
        names.update(members)
        if inspect.isclass(owner) and issubclass(owner, Control):
            names.update(option.name for option in fields(owner))
        for function in (owner, *(getattr(owner, name, None) for name in members)):
            try:
                names.update(inspect.signature(function).parameters)
            except (TypeError, ValueError):  # Not callable, or compiled.
                continue
    return names


def is_prose(text):
    """Tell words with punctuation from a bare list of names."""
    return re.search(r"[a-z]{2} [a-z]{2}", text) and not re.fullmatch(r"[\w. ]*\w", text)


def unknown_names(message):
    keywords = KEYWORD.findall(message)
    names = {*(name for name, _ in keywords), *CALL.findall(message), *OPTION.findall(message)}
    # A choice stands by itself somewhere in the source. The value of group is the user's own column.
    choices = {value for name, value in keywords if value and name != "group"} | {*COV_TYPE.findall(message)}
    return (names - public_names()) | (choices - {text for _, _, text in strings()} if choices else set())


def test_messages_quote_only_names_that_exist():
    found = {
        f"{path}:{line}": unknown
        for path, line, text in strings()
        if path not in NO_MESSAGES and is_prose(text) and (unknown := unknown_names(text))
    }
    assert not found


@pytest.mark.parametrize(
    ("message", "unknown"),
    [
        ("Refit with solver='exact'.", "solver"),
        ('Refit with method="precise".', "precise"),
        ("Look at plot_shares().", "plot_shares"),
        ("Use with_inference('jackknife').", "jackknife"),
        ("Raise max_iterations, or lower beta.", "max_iterations"),
    ],
)
def test_a_name_that_does_not_exist_is_found(message, unknown):
    assert unknown_names(message) == {unknown}
