"""The results of one model at several quantiles."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd

from qmixed import laplace
from qmixed.control import check_number
from qmixed.exceptions import InputError, check_choice
from qmixed.inference.parallel import leaves_process
from qmixed.inference.wald import t_columns
from qmixed.records import DEFAULT_SEED, FloatArray, saveable
from qmixed.results import prediction
from qmixed.results.bootstrap import Bootstrap
from qmixed.results.common import Reportable
from qmixed.results.fit import Results
from qmixed.results.prediction import Level
from qmixed.results.report import Additions
from qmixed.results.state import QuantileFit, compute_uncertainty, joint_covariance
from qmixed.results.tangent import slope_contrasts

if TYPE_CHECKING:
    from qmixed.results.hypotheses import WaldTest

TAU_TOLERANCE = 1e-9
R = TypeVar("R", bound=Results, covariant=True)


class _NotFitted(KeyError, InputError):
    def __str__(self) -> str:
        return str(self.args[0])


def _per_quantile(name: str, needs_errors: bool = False) -> Any:
    def collect(process: QuantileProcess) -> Any:
        if needs_errors:
            compute_uncertainty(process._fits)
        return process._side_by_side(lambda fit: getattr(fit, name))

    return property(collect, doc=f"`{name}` of each quantile, side by side.")


@saveable
class QuantileProcess(Reportable, Mapping[float, R]):
    """A mapping from tau to `Results`, in the order asked for. All quantiles share the same resamples."""

    _members: tuple[R, ...]

    def __init__(self, fits: Sequence[R]) -> None:
        self._members = tuple(fits)

    @property
    def _fits(self) -> Sequence[QuantileFit]:
        return [member._fit for member in self._members]

    def _additions(self) -> list[Additions]:
        return [added for member in self._members for added in member._additions()]

    def __getitem__(self, tau: float) -> R:
        if isinstance(tau, Real):
            nearest = min(self._members, key=lambda fit: abs(fit.tau - tau))
            if abs(nearest.tau - tau) <= (1e-7 if isinstance(tau, np.float32) else TAU_TOLERANCE):
                return nearest
        raise _NotFitted(
            f"tau={tau!r} was not fitted; the quantiles are {', '.join(f'{t:g}' for t in self)}."
        )

    def __iter__(self) -> Iterator[float]:
        return (fit.tau for fit in self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def taus(self) -> list[float]:
        """The quantiles."""
        return list(self)

    @property
    def converged(self) -> bool:
        """Whether every quantile converged."""
        return all(fit.converged for fit in self._members)

    def _side_by_side(self, value: Callable[[R], Any]) -> Any:
        values, taus = [value(fit) for fit in self._members], pd.Index(self.taus, name="tau")
        if isinstance(values[0], pd.Series):
            return pd.DataFrame(np.column_stack(values), values[0].index, taus)
        return (
            pd.concat(values, axis=1, keys=taus)
            if isinstance(values[0], pd.DataFrame)
            else pd.Series(values, taus)
        )

    params = _per_quantile("params")
    fe_params = _per_quantile("fe_params")
    scale = _per_quantile("scale")
    llf = _per_quantile("llf")
    aic = _per_quantile("aic")
    bic = _per_quantile("bic")
    pnr = _per_quantile("pnr")
    fittedvalues = _per_quantile("fittedvalues")
    resid = _per_quantile("resid")
    bse = _per_quantile("bse", needs_errors=True)
    bse_fe = _per_quantile("bse_fe", needs_errors=True)
    tvalues = _per_quantile("tvalues", needs_errors=True)
    pvalues = _per_quantile("pvalues", needs_errors=True)
    cov_re = _per_quantile("cov_re")
    n_params = _per_quantile("n_params")
    df_inference = _per_quantile("df_inference", needs_errors=True)

    @property
    def cov_re_by_factor(self) -> dict[Hashable, pd.DataFrame]:
        """The covariance of each grouping factor's effects, with columns (tau, effect)."""
        blocks = [fit.cov_re_by_factor for fit in self._members]
        taus = pd.Index(self.taus, name="tau")
        return {factor: pd.concat([own[factor] for own in blocks], axis=1, keys=taus) for factor in blocks[0]}

    def conf_int(self, alpha: float = 0.05, method: str = "t") -> pd.DataFrame:
        """Return `Results.conf_int` of each quantile, with columns (tau, 0 or 1)."""
        check_number("alpha", alpha, 0, 1)
        compute_uncertainty(self._fits)
        return self._side_by_side(lambda fit: fit.conf_int(alpha, method))

    def ranef(self, factor: str | None = None, **options: str) -> pd.DataFrame:
        """Return the predicted random effects, with columns (tau, effect); `options` are those of one fit."""
        return self._side_by_side(lambda fit: fit.ranef(factor=factor, **options))

    def ranef_sd(self, factor: str | None = None, **options: str) -> pd.DataFrame:
        """Return the standard deviations of the errors of `ranef`, with the same columns."""
        return self._side_by_side(lambda fit: fit.ranef_sd(factor=factor, **options))

    def with_inference(self, cov_type: str, **options: object) -> Self:
        """Return the same fits with standard errors of another kind; see `Results.with_inference`."""
        chosen = type(self)([type(fit)(fit._fit.choosing(cov_type, options)) for fit in self._members])
        if leaves_process():
            compute_uncertainty(chosen._fits)
        return chosen

    def bootstrap(
        self, n_boot: int = 200, seed: int = DEFAULT_SEED, n_jobs: int | None = None, *, startQR: bool = False
    ) -> dict[float, Bootstrap]:
        """Return the bootstrap of each quantile, all on the same resamples."""
        chosen = self.with_inference("bootstrap", n_boot=n_boot, seed=seed, n_jobs=n_jobs, startQR=startQR)
        compute_uncertainty(chosen._fits)
        return {tau: Bootstrap(fit._fit, fit.summary) for tau, fit in chosen.items()}

    def predict(
        self, newdata: object = None, level: Level = 0, new_groups: str = "raise", rearrange: bool = False
    ) -> pd.DataFrame:
        """Predict a column per quantile, as `Results.predict` does.

        `rearrange` removes crossings by sorting.
        """
        target = prediction.make_target(self.model, newdata, level, new_groups)
        values = np.column_stack([prediction.predict(fit, target) for fit in self._fits])
        if rearrange:
            values[:, np.argsort(self.taus)] = np.sort(values, axis=1)
        return pd.DataFrame(values, target.index.copy(), pd.Index(self.taus, name="tau"))

    def predict_interval(
        self,
        newdata: object = None,
        level: Level = 0,
        alpha: float = 0.05,
        new_groups: str = "raise",
        method: str = "t",
        *,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """Return `Results.predict_interval` of each quantile, with columns (tau, quantity)."""
        target = prediction.make_target(self.model, newdata, level, new_groups)
        prediction.check_interval_scale(self._fits[0], scale)
        compute_uncertainty(self._fits)
        return self._side_by_side(lambda fit: prediction.interval(fit._fit, target, alpha, method, scale))

    def residuals(self, level: Level = 0, newdata: object = None, new_groups: str = "raise") -> pd.DataFrame:
        """Return a column of residuals per quantile."""
        target = prediction.make_target(self.model, newdata, level, new_groups, response=True)
        return self._side_by_side(lambda fit: prediction.target_residuals(fit._fit, target))

    def check_loss(self, newdata: object = None, level: Level = 0, new_groups: str = "raise") -> pd.Series:
        """Return the mean check loss of each quantile."""
        residuals = self.residuals(level, newdata, new_groups)
        return self._side_by_side(lambda fit: float(laplace.check_loss(residuals[fit.tau], fit.tau).mean()))

    def crossings(self, newdata: object = None, level: Level = 0, new_groups: str = "raise") -> pd.DataFrame:
        """List where a quantile is predicted above the next: a row, with its index, per crossing."""
        predicted = self.predict(newdata, level, new_groups).sort_index(axis=1)
        with np.errstate(invalid="ignore"):  # Two infinite quantiles do not cross.
            excess = -np.diff(predicted.to_numpy(), axis=1)
        rows, pairs = np.nonzero(excess > 1e-12 * np.abs(predicted.to_numpy()[:, 1:]))
        taus = predicted.columns.to_numpy()
        return pd.DataFrame(
            {"tau_low": taus[pairs], "tau_high": taus[pairs + 1], "excess": excess[rows, pairs]},
            predicted.index[rows],
        )

    def difference(self, tau_a: float, tau_b: float, alpha: float = 0.05) -> pd.DataFrame:
        """Test each coefficient at `tau_a` minus the same at `tau_b`; a tidy table indexed by term."""
        if self[tau_a] is self[tau_b]:
            raise InputError("difference needs two different quantiles.")
        fits = self[tau_a]._fit, self[tau_b]._fit
        params, (cov, df) = np.concatenate([fit.estimate.params for fit in fits]), joint_covariance(fits)
        contrast = np.kron([1.0, -1.0], np.eye(len(params) // 2))
        tests = t_columns(
            contrast @ params, np.sqrt(np.maximum(np.diag(contrast @ cov @ contrast.T), 0)), df, alpha
        )
        return pd.DataFrame({"term": self.model.param_names, **tests}, self.model.param_names)

    def test_equal_slopes(
        self, terms: Sequence[str] | str | None = None, use_f: bool | None = None
    ) -> WaldTest:
        """Test jointly that coefficients are the same at all quantiles.

        By default these are all but the intercepts: the model's, and that of each parameter of a curve that
        has covariates. The printed test names them.
        """
        from qmixed.results import hypotheses

        names = self.model.param_names
        if terms is None:
            slopes = slope_contrasts(self.model, self._fits[0].estimate)
        else:
            spans = {name: (position, position + 1) for position, name in enumerate(names)} | self.model.terms
            terms = [terms] if isinstance(terms, str) else terms
            for term in terms:
                check_choice("terms", term, spans)
            slopes = np.eye(len(names))[sorted({column for term in terms for column in range(*spans[term])})]
        changing = self._fits[0].estimator.can_change(slopes)
        if len(slopes) and not changing.any():
            raise InputError(
                "spread= holds these slopes equal at all quantiles, so there is nothing to test."
            )
        slopes = slopes[changing]
        if len(self) < 2 or not len(slopes):
            raise InputError("A test of equal slopes needs at least two quantiles and one slope.")
        params = np.concatenate([fit.estimate.params for fit in self._fits])
        cov, df = joint_covariance(self._fits)
        across = self._quantile_contrasts()
        contrast = np.kron(across, slopes).astype(float)
        tested_df = df[slopes.any(axis=0)]
        typical_df = float(tested_df[0] if (tested_df == tested_df[0]).all() else 1 / np.mean(1 / tested_df))
        inflation, freedom = self._joint_correction(len(contrast), typical_df)
        test = hypotheses.wald_test(contrast, contrast @ params, inflation * cov, freedom, use_f)
        tested = ", ".join(hypotheses.spell(row, names) for row in slopes)
        test.notes = [f"Tested for equality across quantiles: {tested}."]
        if len(across) < len(self) - 1:
            test.notes.append(
                f"The alternative is a polynomial of degree {len(across)} in the normal score of tau."
            )
        return test

    def _joint_correction(self, n_constraints: int, df: float) -> tuple[float, float]:
        """Return the factor on the covariance, and the degrees of freedom, for a test across quantiles."""
        return 1.0, df

    def _quantile_contrasts(self) -> FloatArray:
        """Return rows that give zero for a coefficient that is the same at all quantiles."""
        return np.diff(np.eye(len(self)), axis=0)

    plot = Reportable.plot_coefficients
