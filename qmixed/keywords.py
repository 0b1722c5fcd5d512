"""The keywords of the fit functions: other packages' names for them, and advice on unknown ones."""

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from math import isfinite
from typing import ParamSpec, TypeVar

from qmixed.exceptions import InputError, suggestion

P = ParamSpec("P")
T = TypeVar("T")


class KeywordError(InputError, TypeError):
    """A call has an argument that the function does not take."""


class Default(str):
    """The default of an argument, which can be told from the same text given by the caller."""


DEFAULT_COVARIANCE = Default("pdDiag")

#: R's and statsmodels' names, which are taken wherever the function has ours and not theirs.
_ALIASES = {"fixed": "formula", "groups": "group", "group": "groups"}
#: Names that mean nearly the same elsewhere, and are only pointed from.
_MEANT = {
    "tau": "q qu p quantile quantiles probs percentile iota",
    "group": "cluster clusters id subject",
    "groups": "cluster clusters id subject",
    "missing": "na_action na.action na_rm dropna",
    "random": "re_formula",
    "formula": "model form",
    "data": "df frame",
    "nK": "nAGQ k nodes",
    "start": "start_params initial init",
    "seed": "random_state",
    "n_boot": "R B n_bootstrap n_resamples",
    "covariance": "cov cov_struct structure",
}
_ELSEWHERE = {
    "offset exposure": 'Write an offset in the formula, as in "y ~ x + offset(t)".',
    "contrasts": "Choose a factor's coding in the formula, as in C(f, Sum).",
    "cov_type se n_boot R": "Choose the standard errors after the fit, with its with_inference().",
    "startQR": "It goes in control= for the start of the fit, or in bootstrap() for the replicates.",
    "fit": "To build a model without fitting it, use its class, as in LQMM.from_formula().",
    "random re_formula vc_formula group groups": (
        'Write random effects in the formula of qmer, as in "y ~ x + (1 + x | g)".'
    ),
}


def _meant(name: str, known: Collection[str]) -> str | None:
    return next((ours for ours, theirs in _MEANT.items() if ours in known and name in theirs.split()), None)


def nearest(name: str, known: Collection[str]) -> str:
    """Return " Did you mean ...?" for the known keywords that `name` is spelled or used like, if any."""
    meant = _meant(name, known)
    return f" Did you mean {meant!r}?" if meant else suggestion(name, known)


def as_count(value: object) -> object:
    """Turn a whole float into an integer, since R writes every number so, as in 1e4."""
    return int(value) if isinstance(value, float) and isfinite(value) and value.is_integer() else value


def takes_count(annotation: object) -> bool:
    """Tell whether an annotation, as a type or as text, asks for an integer."""
    return annotation in (int, int | None, "int", "int | None")


def _unknown(function: str, name: str, parameters: Mapping[str, inspect.Parameter]) -> KeywordError:
    known = [known for known in parameters if known not in ("self", "cls")]
    elsewhere = [
        f" {text}" for names, text in _ELSEWHERE.items() if name in names.split() and "formula" in known
    ]
    advice = elsewhere[0] if elsewhere and not _meant(name, known) else nearest(name, known)
    if not advice:
        control = " Options of the search go in control={...}." * ("control" in known)
        advice = f" Its arguments are {', '.join(known)}.{control}"
    return KeywordError(f"{function}() got an unexpected keyword argument {name!r}.{advice}")


def check_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Let `function` take other packages' names and whole floats, and name the keyword that was meant."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function
    label = function.__qualname__.removesuffix(".__init__")

    @wraps(function)
    def checked(*args: P.args, **given: P.kwargs) -> T:
        for name in [name for name in given if name not in parameters]:
            ours = _ALIASES.get(name, "")
            if ours not in parameters:
                raise _unknown(label, name, parameters)
            if ours in given or ours in list(parameters)[: len(args)]:
                raise KeywordError(f"In {label}(), {name} is another name for {ours}; give only one of them.")
            given[ours] = given.pop(name)
        for name in given:
            if takes_count(parameters[name].annotation):
                given[name] = as_count(given[name])
        return function(*args, **given)

    return checked
