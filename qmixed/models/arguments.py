"""Reading the arguments that all models share."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qmixed import covariance
from qmixed.control import check_number
from qmixed.design.columns import is_vector, listing
from qmixed.exceptions import InputError, suggestion
from qmixed.records import FloatArray, StartValues
from qmixed.results.fit import Results
from qmixed.results.process import TAU_TOLERANCE

MAX_QUANTILES = 1000


def read_quantiles(tau: Any) -> list[float]:
    """Return `tau`, a number or a sequence, as a list."""
    given = list(tau) if is_vector(tau) else [tau.item() if isinstance(tau, np.ndarray) else tau]
    if not 0 < len(given) <= MAX_QUANTILES:
        raise InputError(f"tau must hold from 1 to {MAX_QUANTILES} quantiles, but holds {len(given)}.")
    for value in given:
        if not (isinstance(value, Real) and 0 < float(value) < 1):
            percent = isinstance(value, Real) and 1 < float(value) < 100
            hint = f" For {value}%, write {float(value) / 100:g}." if percent else ""
            raise InputError(f"tau must be a number strictly between 0 and 1, not {value!r}.{hint}")
    taus = [float(str(value)) if isinstance(value, np.float32) else float(value) for value in given]
    ordered = np.sort(taus)
    if (repeated := ordered[1:][np.diff(ordered) <= TAU_TOLERANCE]).size:
        raise InputError(f"tau repeats the quantile {listing(repeated)}; give each once.")
    return taus


def read_numbers(value: Any, shape: tuple[int, ...], what: str) -> FloatArray:
    """Return `value` as a finite array of `shape`."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numeric, not {value!r}.") from None
    if array.size != np.prod(shape) or not np.isfinite(array).all():
        raise InputError(f"{what} must be finite and of shape {shape}, but is {array.tolist()}.")
    return array.reshape(shape)


def read_params(
    value: Any, names: Sequence[str], what: str, defaults: FloatArray | None = None
) -> FloatArray:
    """Return coefficients given in order or by label; `defaults` fills in those without a label."""
    if isinstance(value, Mapping) or (isinstance(value, pd.Series) and value.index.dtype.kind not in "iu"):
        given = {"Intercept" if name == "(Intercept)" else name: number for name, number in value.items()}
        for name in given:
            if name not in names:
                raise InputError(
                    f"{what} names {name!r}, but the coefficients are "
                    f"{listing(names, 20)}.{suggestion(name, names)}"
                )
        given = ({} if defaults is None else dict(zip(names, defaults, strict=True))) | given
        if absent := [name for name in names if name not in given]:
            raise InputError(f"{what} lacks {listing(absent)}.")
        value = [given[name] for name in names]
    return read_numbers(value, (len(names),), what)


def read_cov_re(value: Any, names: Sequence[str], structure: str, what: str) -> FloatArray:
    """Return a covariance of the effects `names`, given as a matrix, a variance for each, or one for all."""
    q = len(names)
    if isinstance(value, pd.DataFrame) and set(value.index) == set(value.columns) == set(names):
        value = value.loc[list(names), list(names)]
    if np.ndim(value) < 2:
        value = np.diag(read_numbers(np.full(q, value) if np.ndim(value) == 0 else value, (q,), what))
    matrix = read_numbers(value, (q, q), what)
    size = np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > 1e-8 * size or np.linalg.eigvalsh(matrix)[0] < -1e-8 * size:
        raise InputError(f"{what} must be symmetric and positive semi-definite, but is {matrix.tolist()}.")
    if np.abs(matrix - covariance.project(structure, matrix)).max() > 1e-6 * size:
        raise InputError(f"{what} does not have the structure {structure}: it is {matrix.tolist()}.")
    return matrix


def read_start(
    start: Any,
    param_names: Sequence[str],
    effect_names: Sequence[str] = (),
    structure: str = "pdSymm",
    defaults: FloatArray | None = None,
) -> StartValues:
    """Return whichever of "params", "cov_re" and "scale" the user's `start` gives.

    It may be an earlier fit, a dict with those keys, or the coefficients in order or by label.
    """
    if start is None:
        return {}
    if isinstance(start, Results):
        earlier, start = (
            start,
            {"params": {n: v for n, v in start.params.items() if defaults is None or n in param_names}},
        )
        if list(earlier.cov_re.index) == list(effect_names) and effect_names:
            start["cov_re"] = covariance.project(structure, earlier.cov_re.to_numpy())
        if np.isfinite(earlier.scale):
            start["scale"] = earlier.scale
    given = dict(start) if isinstance(start, Mapping) else {"params": start}
    found: StartValues = {}
    if "scale" in given and ("scale" not in param_names or "params" in given):
        check_number("The starting scale", given["scale"])
        found["scale"] = float(given.pop("scale"))
    if "cov_re" in given and effect_names:
        found["cov_re"] = read_cov_re(given.pop("cov_re"), effect_names, structure, "start['cov_re']")
    if "params" in given and len(given) > 1:
        raise InputError(f"start has the unknown entries {listing(set(given) - {'params'})}.")
    if given:
        found["params"] = read_params(given.get("params", given), param_names, "start", defaults)
    return found
