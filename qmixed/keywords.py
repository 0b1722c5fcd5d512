"""The keywords of the public functions: other packages' names for them, and advice on unknown ones."""

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from math import isfinite
from typing import ParamSpec, TypeVar

from qmixed.exceptions import InputError, suggestion

P = ParamSpec("P")
T = TypeVar("T")
C = TypeVar("C", bound=type)


class KeywordError(InputError, TypeError):
    """A call has an argument that the function does not take."""


class Default(str):
    """The default of an argument, which can be told from the same text given by the caller."""


DEFAULT_COVARIANCE = Default("pdDiag")

#: R's and statsmodels' names, which are taken wherever the function has ours and not theirs.
_ALIASES = {"fixed": "formula", "groups": "group", "group": "groups", "exog": "newdata"}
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
    "newdata": "data new_data",
    "level": "re_form re_formula",
    "new_groups": "allow_new_levels",
    "n": "nsim",
    "scale": "type which",
    "factor": "whichel",
    "alpha": "level conf_level",
    "q": "p tau",
}
#: What to give our keyword, where its values differ from theirs.
_VALUES = {
    "missing": "It takes missing='na.omit', and missing='raise' for na.fail.",
    "level": "level=0 leaves the random effects out, and level=1 uses them.",
    "new_groups": "new_groups='typical' gives an unseen group zero effects.",
    "alpha": "alpha=0.05 gives 95% intervals.",
}
#: What stands for other packages' keywords in a fit.
_ELSEWHERE = {
    "REML reml": "Leave it out: there is no such choice, and qmixed.compare takes the fits as they are.",
    "family link": (
        "A quantile model needs no family. For counts use glqmm or lqm_counts, and for a skewed, positive "
        'response qmer with transform="log".'
    ),
    "nAGQ": 'Leave it out; in qmer, control={"refine": 1} integrates on more nodes, as a check.',
    "dispformula": 'In qmer, name the terms that change the spread in spread="~x".',
    "offset exposure": 'Write an offset in the formula, as in "y ~ x + offset(t)".',
    "contrasts": "Choose a factor's coding in the formula, as in C(f, Sum).",
    "cov_type se n_boot R": "Choose the standard errors after the fit, with its with_inference().",
    "startQR": "It goes in control= for the start of the fit, or in bootstrap() for the replicates.",
    "fit": "To build a model without fitting it, use its class, as in LQMM.from_formula().",
    "random re_formula vc_formula group groups": (
        'Write random effects in the formula of qmer, as in "y ~ x + (1 + x | g)".'
    ),
}
#: The same, in the methods of results.
_IN_RESULTS = {
    "transform": "Leave it out: the formula is always applied to new data.",
    "se_fit interval": "For standard errors and confidence limits, call predict_interval().",
    "type which": "Leave it out: predictions and residuals are on the scale of the response.",
    "condVar": "For the errors of the random effects, call ranef_sd().",
    "cols parm column": "Leave it out, and choose among the rows of the table with .loc.",
    "cov_p use_t cov_type": "Choose the standard errors first, with with_inference().",
    "r_matrix": "For the errors of combinations of the coefficients, call t_test().",
}


def _meant(name: str, known: Collection[str]) -> str | None:
    return next((ours for ours, theirs in _MEANT.items() if ours in known and name in theirs.split()), None)


def nearest(name: str, known: Collection[str]) -> str:
    """Return " Did you mean ...?" for the known keywords that `name` is spelled or used like, if any."""
    if (meant := _meant(name, known)) is None:
        return suggestion(name, known)
    return f" Did you mean {meant!r}? {_VALUES.get(meant, '')}".rstrip()


def as_count(value: object) -> object:
    """Turn a whole float into an integer, since R writes every number so, as in 1e4."""
    return int(value) if isinstance(value, float) and isfinite(value) and value.is_integer() else value


def takes_count(annotation: object) -> bool:
    """Tell whether an annotation, as a type or as text, asks for an integer."""
    return annotation in (int, int | None, "int", "int | None")


def _unknown(function: str, name: str, parameters: Mapping[str, inspect.Parameter]) -> KeywordError:
    known = [known for known in parameters if known not in ("self", "cls")]
    is_fit = "formula" in known or "control" in known or "endog" in known
    counterparts = _ELSEWHERE if is_fit else _IN_RESULTS
    elsewhere = [f" {text}" for names, text in counterparts.items() if name in names.split()]
    advice = elsewhere[0] if elsewhere and not _meant(name, known) else nearest(name, known)
    if not advice:
        control = " Options of the search go in control={...}." * ("control" in known)
        advice = f" Its arguments are {', '.join(known)}.{control}" if known else " It takes none."
    return KeywordError(f"{function}() got an unexpected keyword argument {name!r}.{advice}")


def check_keywords(function: Callable[P, T], label: str = "") -> Callable[P, T]:
    """Let `function` take other packages' names and whole floats, and name the keyword that was meant."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function
    label = label or function.__qualname__.removesuffix(".__init__")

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


def check_keywords_of_methods(cls: C) -> C:
    """Apply `check_keywords` to each public method that the class defines."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and not name.startswith("_") and not hasattr(member, "__wrapped__"):
            setattr(cls, name, check_keywords(member, name))
    return cls
