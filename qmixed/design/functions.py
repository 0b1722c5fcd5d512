"""The functions that every formula may call: patsy's, and R's common ones."""

import operator

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from qmixed.design import arithmetic, bases, categorical
from qmixed.design.operators import OPERATIONS
from qmixed.exceptions import InputError


def _as_numeric(x: pd.Series | categorical.Factor) -> pd.Series:
    if isinstance(x, categorical.Factor) or x.dtype.kind not in "fiub":
        raise InputError(
            "R would take the position of each level. Make a column of the numbers that you mean."
        )
    return x * 1.0


_LEARNERS = {
    "bs": bases.BasisSpline,
    "ns": bases.NaturalSpline,
    "poly": bases.Poly,
    "scale": bases.Scale,
    "cut": categorical.Cut,
    "dummy": categorical.Dummy,
    "ordered": categorical.MakeOrdered,
    "relevel": categorical.Relevel,
}

#: These keep their meaning whatever the caller has defined under the same name.
RESERVED: dict[str, object] = {
    "C": categorical.categorical,
    "I": patsy.builtins.I,
    "factor": patsy.stateful_transform(categorical.MakeFactor),
    **OPERATIONS,
}

CONSTANTS: dict[str, object] = {
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "Inf": np.inf,
    "pi": np.pi,
}

FUNCTIONS: dict[str, object] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    **{name: bases.patsy_spline(name) for name in ("cr", "cc", "te")},
    **{name: patsy.stateful_transform(learner) for name, learner in _LEARNERS.items()},
    **arithmetic.ELEMENTWISE,
    **arithmetic.SUMMARIES,
    **CONSTANTS,
    **RESERVED,
    "np": np,
    "as_numeric": _as_numeric,
    "c": arithmetic.combine,
    "seq": arithmetic.sequence,
}

#: What these meant in release 0.1.0, by which a fit that it saved must still predict.
FIRST_MEANINGS: dict[str, object] = {
    **{function.__name__: function for function in (round, max, min, sum, np.mean, np.median, np.quantile)},
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    "bs": bases.patsy_spline("bs"),
    "c": lambda *values: list(values),
    "_qm_equal": operator.eq,
    "_qm_unequal": operator.ne,
}
