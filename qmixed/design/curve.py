"""A curve kept as text, and compiled with its exact derivatives on first use."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import cast

import numpy as np

from qmixed.design.namespace import Namespace
from qmixed.exceptions import InputError
from qmixed.records import FloatArray, saveable
from qmixed.solvers.nonlinear.mixed_curve import Program, RowFunction

_PROBE_ROWS = 24


@lru_cache(maxsize=128)
def _compile(
    code: str, n_parameters: int, n_covariates: int, n_calls: int
) -> tuple[Callable, Callable | None]:
    """Return the value as a function of parameters, covariates and calls; without calls, the gradient too."""
    from qmixed.design.symbolic import to_symbolic

    expression, parameters, to_function = to_symbolic(code, n_parameters, n_covariates, n_calls)
    gradient = None if n_calls else to_function([expression.diff(parameter) for parameter in parameters])
    return to_function(expression), gradient


@lru_cache(maxsize=128)
def _program(
    code: str, n_parameters: int, n_covariates: int, random_owners: tuple[int, ...]
) -> Program | None:
    from qmixed.design.curve_program import translate
    from qmixed.design.symbolic import to_symbolic

    expression, parameters, to_function = to_symbolic(code, n_parameters, n_covariates, 0)
    return translate(expression, parameters, random_owners, to_function)


@saveable
class ExpressionCurve:
    """A function of parameters and covariates; see `qmixed.solvers.nonlinear.mixed_curve.Curve`.

    Attributes
    ----------
    code : str
        Arithmetic in the parameters ``p0, p1, ...``, the covariates ``c0, ...`` and the calls ``f0, ...``.
    parameters : list of str
    covariates : list of str
        Keys of ``Rows.covariates``.
    calls : list of (str, list of str)
        The name in `functions` of each of the caller's functions, and the keywords of its last arguments.
        With any, the derivatives are central differences.
    """

    code: str
    parameters: list[str]
    covariates: list[str]
    calls: list[tuple[str, list[str]]]
    functions: Namespace | None
    probe: tuple[list[FloatArray], dict[str, FloatArray], FloatArray] | None

    def __init__(
        self,
        code: str,
        parameters: Sequence[str],
        covariates: Sequence[str],
        calls: Sequence[tuple[str, list[str]]] = (),
        functions: Namespace | None = None,
    ) -> None:
        self.code = code
        self.parameters = list(parameters)
        self.covariates = list(covariates)
        self.calls = list(calls)
        self.functions = functions
        self.probe = None

    def remember(self, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray]) -> None:
        """Keep the values on a few of these rows, to tell later that the caller's functions are the same."""
        if not self.calls or self.probe is not None:
            return
        parts = [*parameters, *(columns[name] for name in self.covariates)]
        n_rows = np.broadcast(*parts).size
        extremes = [find(part) for part in parts for find in (np.argmin, np.argmax)]
        rows = np.union1d(np.random.default_rng(0).integers(n_rows, size=_PROBE_ROWS), extremes)
        few = [np.broadcast_to(part, n_rows)[rows] for part in parameters]
        # A parameter that starts at zero would hide whatever it multiplies.
        few = [np.where(part == 0, 0.1, part) for part in few]
        covariates = {name: columns[name][rows] for name in self.covariates}
        self.probe = few, covariates, self._value(few, covariates)

    def restore_functions(self) -> None:
        """After loading, find the caller's functions again; only the caller's own thread can."""
        if self.functions is None:
            return
        if lost := {name for name, _ in self.calls} - set(self.functions.values):
            self.functions.values |= {name: self.functions.resolve(name) for name in lost}
            try:
                self._check_functions()
            except InputError:
                for name in lost:
                    del self.functions.values[name]
                raise

    def _check_functions(self) -> None:
        """A function that reads a global can change at any time, so each evaluation looks."""
        if self.probe is None:
            return
        parameters, covariates, expected = self.probe
        found = self._value(parameters, covariates)
        if found.tobytes() != expected.tobytes() and not np.allclose(
            found, expected, 1e-8, 0, equal_nan=True
        ):
            names = ", ".join(map(repr, dict.fromkeys(name for name, _ in self.calls)))
            raise InputError(
                f"Your {names} no longer gives the values that it gave in the fit: it has changed, or a "
                "variable that it reads has. Restore it, or build and fit the model again."
            )

    def _compiled(self) -> tuple[Callable, Callable | None]:
        return _compile(self.code, len(self.parameters), len(self.covariates), len(self.calls))

    def program(self, random_owners: tuple[int, ...]) -> Program | None:
        """Return the kernel's program for random effects on these parameters, if it can run the curve."""
        sizes = len(self.parameters), len(self.covariates)
        return None if self.calls else _program(self.code, *sizes, random_owners)

    @np.errstate(all="ignore")
    def apply(
        self, function: RowFunction, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray]
    ) -> list[FloatArray]:
        """Call `function` with the parameters and the covariates."""
        return function(*parameters, *(columns[name] for name in self.covariates))

    def _flattening(self, name: str, keywords: list[str]) -> Callable[..., FloatArray]:
        """Wrap the caller's function, which is then only ever given vectors of one length."""
        assert self.functions is not None
        function = cast(Callable, self.functions.resolve(name))

        def call(*arguments: FloatArray) -> FloatArray:
            shape = np.broadcast_shapes(*map(np.shape, arguments))
            flat = [
                np.broadcast_to(value, shape).flatten() if np.ndim(value) else value for value in arguments
            ]
            n_plain = len(flat) - len(keywords)
            try:
                result = function(*flat[:n_plain], **dict(zip(keywords, flat[n_plain:], strict=True)))
                return np.asarray(result, float).reshape(shape)
            except ArithmeticError:
                return np.full(shape, np.nan)
            except Exception as error:
                raise InputError(
                    f"Your function {name!r} failed ({type(error).__name__}: {error}). It must take "
                    "arrays of one length and return one such array."
                ) from error

        return call

    def value(self, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray]) -> FloatArray:
        """Return the curve, broadcast over its arguments."""
        self._check_functions()
        return self._value(parameters, columns)

    @np.errstate(all="ignore")
    def _value(self, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray]) -> FloatArray:
        arguments = [*parameters, *(columns[name] for name in self.covariates)]
        result = self._compiled()[0](*arguments, *(self._flattening(*call) for call in self.calls))
        shape = np.broadcast(*arguments).shape
        return result if np.shape(result) == shape else np.broadcast_to(result, shape).astype(float)

    @np.errstate(all="ignore")
    def gradient(self, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray]) -> FloatArray:
        """Return the derivatives in the parameters, stacked along a new first axis."""
        self._check_functions()
        arguments = [*parameters, *(columns[name] for name in self.covariates)]
        gradient = np.empty((len(parameters), *np.broadcast(*arguments).shape))
        exact = self._compiled()[1]
        for position, derivative in enumerate(exact(*arguments) if exact else [np.nan] * len(parameters)):
            gradient[position] = derivative
        if not np.isfinite(gradient.sum()):
            # A formula can give inf / inf or 0 * log(0) where the derivative itself is plain.
            for position, derivative in enumerate(gradient):
                if (lost := ~np.isfinite(derivative)).any():
                    derivative[lost] = self._difference(parameters, columns, position)[lost]
        return gradient

    def _difference(
        self, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray], position: int
    ) -> FloatArray:
        def shifted(step: float) -> FloatArray:
            return self._value(
                [*parameters[:position], parameters[position] + step, *parameters[position + 1 :]], columns
            )

        step = 6e-6 * (float(np.abs(parameters[position]).mean()) or 1.0)
        for _ in range(4):
            above, below = shifted(step), shifted(-step)
            slope = (above - below) / (2 * step)
            # A parameter that is passing through zero needs a longer step than its size suggests.
            if np.any(np.abs(above - below) > 1e-8 * np.abs(above)) or step > 1e-6:
                break
            step *= 1e3
        if not np.isfinite(slope).all():
            centre = shifted(0.0)
            for one_sided in ((above - centre) / step, (centre - below) / step, 0.0):
                slope = np.where(np.isfinite(slope), slope, one_sided)
        return slope
