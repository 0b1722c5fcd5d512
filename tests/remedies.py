"""Following the advice of an error, a warning or a remark must work.

A case is a `Remedy`: words of the complaint, a script that draws it, and each way out that it names.

    Remedy(
        "The search used all",
        script("lqm", "y ~ x", control={"loop_max_iter": 2}),
        {"raise loop_max_iter": control(loop_max_iter=1000), "method='exact'": AS_WRITTEN},
    )

The key of a way is quoted from the message. Its value is one of these:

- `AS_WRITTEN`, if the key is code: keyword arguments, or a call of `with_inference`;
- a dict of changes to the script, as `Script.but` takes them;
- a function from the message to such a dict, for advice that is computed.

The changed script must run, lose the complaint, and give no kind of warning that the first did not.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import qmixed as qm
from tests.models import MODELS, make_data

AS_WRITTEN, LEFT_OUT = object(), object()
DATA, COUNTS, SLOPES = make_data(), make_data(counts=True), make_data(slopes=True)
CASES = {case.name: case for case in MODELS}
FEW_REPLICATES = 8


@dataclass(frozen=True)
class Outcome:
    """The fit, what the script made of it, and all that the user was told."""

    fit: object
    value: object
    messages: list
    categories: set
    error: Exception | None

    def saying(self, words):
        return next((message for message in self.messages if words in message), None)


@dataclass(frozen=True, eq=False)
class Script:
    """Call `function`, choose the standard errors `cov_type` if given, and `then` use the fit."""

    function: str
    arguments: dict
    cov_type: str | None = None
    then: Callable | None = None

    def but(self, **changes):
        """Change fields or arguments. `data` may be a function of the old data, and `control` is merged."""
        own = {each.name: changes.pop(each.name) for each in fields(self) if each.name in changes}
        if callable(changes.get("data")):
            changes["data"] = changes["data"](self.arguments["data"])
        if isinstance(changes.get("control"), dict):
            changes["control"] = self.arguments.get("control", {}) | changes["control"]
        arguments = own.pop("arguments", self.arguments) | changes
        return replace(self, **own, arguments={k: v for k, v in arguments.items() if v is not LEFT_OUT})

    @cached_property
    def outcome(self):
        fit = value = error = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                shown = fit = getattr(qm, self.function)(**self.arguments)
                if self.cov_type:
                    options = {"n_boot": FEW_REPLICATES} if self.cov_type == "bootstrap" else {}
                    fit = fit.with_inference(self.cov_type, **options)
                    shown = fit.summary()
                    assert np.isfinite(fit.bse).all(axis=None)
                value = self.then(fit) if self.then else None
            except (qm.InputError, qm.EstimationError, AttributeError) as raised:
                shown = error = raised
        caught = [each for each in caught if issubclass(each.category, qm.QMixedWarning)]
        messages = [" ".join(str(text).split()) for text in (*(each.message for each in caught), shown)]
        return Outcome(fit, value, messages, {each.category for each in caught}, error)


def script(function, formula, data=DATA, **changes):
    return Script(function, {"formula": formula, "data": data}).but(**changes)


def model(name, data=None, terms="x + f", y="y", **changes):
    """Return the script of one of `tests.models.MODELS`."""
    case = CASES[name]
    data = case.data() if data is None else data
    return Script(case.function, case.arguments(terms, y) | {"data": data}).but(**changes)


def instead(other):
    """Return the changes that turn any script into the `other`."""
    return {each.name: getattr(other, each.name) for each in fields(other)}


def control(**options):
    return {"control": options}


def columns(**new):
    """Return the change that assigns columns of the data."""
    return {"data": lambda data: data.assign(**new)}


def quoted(pattern, message):
    """Return the group of `pattern` in the message."""
    found = re.search(pattern, message)
    assert found, f"{pattern!r} is not in: {message}"
    return found[1]


def as_written(code):
    if code.startswith("with_inference("):
        return eval(code, {"with_inference": lambda cov_type: {"cov_type": cov_type}})
    return eval(f"dict({code})")


def clustered(n_groups, size, y, seed=0):
    """Return groups g with a covariate x, normal effects u and errors e, and the response `y(data, rng)`."""
    rng = np.random.default_rng(seed)
    g = np.arange(n_groups).repeat(size)
    data = pd.DataFrame({"g": g, "x": rng.uniform(0, 2, len(g)), "u": rng.normal(size=n_groups)[g]})
    data["e"] = rng.normal(size=len(g))
    return data.assign(y=y(data, rng))


@dataclass(frozen=True)
class Remedy:
    """A complaint with its ways out."""

    says: str
    script: Script
    ways: dict
    #: Whether what was complained of has improved, from the outcomes before and after.
    better: Callable | None = None
    #: Advice that would fail here, and that the message must not give.
    never: tuple = ()
    #: The kinds of warning that the changed script may add.
    allows: tuple = ()

    def follow(self, words):
        before = self.script.outcome
        message = before.saying(self.says)
        assert message, f"No complaint among {before.messages}"
        assert words in message, message
        assert not [advice for advice in self.never if advice in message], message
        way = self.ways[words]
        changes = as_written(words) if way is AS_WRITTEN else way(message) if callable(way) else way
        after = self.script.but(**changes).outcome
        if after.error:
            raise after.error
        assert not after.saying(self.says), after.saying(self.says)
        # A script that was refused had no chance to warn about its fit.
        added = after.categories & {qm.DataWarning} if before.error else after.categories
        assert added <= before.categories | set(self.allows), after.messages[:-1]
        assert self.better is None or self.better(before, after), "The fit is no better."


def each_way(remedies):
    """Parametrise a test's `remedy` and `words` over every way out."""
    return pytest.mark.parametrize(
        ("remedy", "words"),
        [
            pytest.param(remedy, words, id=f"{remedy.script.function}: {remedy.says}: {words}")
            for remedy in remedies
            for words in remedy.ways
        ],
    )
