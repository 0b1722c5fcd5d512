"""The public names and signatures are a promise: a line may be added to public_api.txt, and none may go."""

import dataclasses
import inspect
from pathlib import Path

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


def test_the_public_api_is_the_pinned_one():
    assert list(public_api()) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in public_api()))
