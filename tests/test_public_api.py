"""The public names and signatures are a promise: they may grow, and nothing may go.

``python -m tests.test_public_api`` adds what is new to public_api.txt. It refuses to drop or narrow a line.
"""

import ast
import dataclasses
import inspect
import re
import sys
import typing
from pathlib import Path

import pytest

import qmixed as qm

PINNED = Path(__file__).with_name("public_api.txt")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=inspect.Parameter.empty) for parameter in parameters]
    return str(inspect.Signature([parameter for parameter in bare if parameter.name not in ("self", "cls")]))


def members(name, cls):
    """Each public member, under the nearest public class that has it."""
    public_bases = [base for base in cls.__mro__[1:] if base.__name__ in qm.__all__]
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for member in dir(cls):
        value = inspect.getattr_static(cls, member)
        inherited = any(inspect.getattr_static(base, member, None) is value for base in public_bases)
        if not (member.startswith("_") or member in fields or inherited):
            function = getattr(value, "__func__", value)
            yield f"{name}.{member}{signature(function) if inspect.isfunction(function) else ''}"


def public_api():
    names = {name: getattr(qm, name) for name in qm.__all__}
    names |= {f"datasets.{name}": getattr(qm.datasets, name) for name in ("describe", "load", "names")}
    for name, value in sorted(names.items()):
        if inspect.isclass(value) and issubclass(value, Exception):
            yield f"{name} < {', '.join(base.__name__ for base in value.__bases__)}"
        elif inspect.isclass(value):
            made_by_users = hasattr(value, "from_formula") or name.endswith("Control")
            yield name + (signature(value) if made_by_users else "")
            yield from members(name, value)
        else:
            yield name + (signature(value) if inspect.isfunction(value) else "")


def parse(line):
    """Return a line's name, its parameters by position and by name with their defaults, and its bases."""
    name, parameters, bases = re.fullmatch(r"([\w.]+)(\(.*\))?(?: < (.*))?", line).groups()
    if parameters is None:
        return name, None, {}, set(bases.split(", ") if bases else ())
    found = ast.parse(f"def f{parameters}: ...").body[0].args
    positional = [parameter.arg for parameter in found.args]
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults + found.kw_defaults
    named = {
        parameter.arg: default and ast.unparse(default)
        for parameter, default in zip(found.args + found.kwonlyargs, defaults, strict=True)
    }
    stars = {mark: "" for mark, given in (("*", found.vararg), ("**", found.kwarg)) if given}
    return name, positional, named | stars, set()


def broken_promises(pinned, current):
    """Yield the pinned lines by which a call may no longer work, or may mean something else."""
    now = {parts[0]: parts for parts in map(parse, current)}
    for line in pinned:
        name, positional, named, bases = parse(line)
        owner, _, member = name.rpartition(".")
        # A member may move to a public base class.
        homes = [f"{base.__name__}.{member}" for base in getattr(getattr(qm, owner, None), "__mro__", ())]
        _, new_positional, new_named, new_bases = next(
            (now[home] for home in (name, *homes) if home in now), (None, None, None, None)
        )
        if not (
            new_named is not None
            and bases <= new_bases
            and (positional is None) == (new_positional is None)
            and (new_positional or [])[: len(positional or [])] == (positional or [])
            and all(key in new_named and default in (None, new_named[key]) for key, default in named.items())
            and all(default is not None for key, default in new_named.items() if key not in named)
        ):
            yield line


def test_no_public_name_or_argument_has_gone():
    assert not list(broken_promises(PINNED.read_text().splitlines(), public_api()))


def test_every_public_name_is_pinned():
    assert not set(public_api()) - set(PINNED.read_text().splitlines()), (
        "Run python -m tests.test_public_api."
    )


@pytest.mark.parametrize(
    ("changed", "kept"),
    [
        ("f(a, b=1, *, c=2, d=3)", True),
        ("f(a=None, b=1, e=0, *, c=2)", True),
        ("g(a, b=1, *, c=2)", False),
        ("f(a, b=1)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, e=0, b=1, *, c=2)", False),
        ("f(a, b=5, *, c=2)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(changed, kept):
    assert (not list(broken_promises(["f(a, b=1, *, c=2)"], [changed]))) == kept


def fit_functions():
    """Each model's function and its `fit`."""
    models = [value for name in qm.__all__ if hasattr(value := getattr(qm, name), "from_formula")]
    return [
        part for model in models for part in (getattr(qm, model.__module__.rpartition(".")[2]), model.fit)
    ]


@pytest.mark.parametrize("function", fit_functions(), ids=lambda function: function.__qualname__)
def test_the_overloads_take_the_keywords_of_the_function(function):
    overloads = typing.get_overloads(function)
    assert len(overloads) == 2
    for overload in overloads:
        *own, options = inspect.signature(overload).parameters.values()
        annotation = options.annotation
        (keywords,) = typing.get_args(
            eval(annotation, overload.__globals__) if isinstance(annotation, str) else annotation
        )
        declared = {parameter.name for parameter in own} | keywords.__optional_keys__
        assert declared == set(inspect.signature(function).parameters)


if __name__ == "__main__":
    if broken := list(broken_promises(PINNED.read_text().splitlines(), public_api())):
        sys.exit("These must keep working:\n" + "\n".join(broken))
    PINNED.write_text("".join(f"{line}\n" for line in public_api()))
