"""The estimator of `qmer`: one fit of the mixture model, from which every quantile follows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from qmixed import covariance
from qmixed.estimators import qmer_checks
from qmixed.estimators.base import Estimator
from qmixed.estimators.calibration import FittedRows
from qmixed.estimators.model import Facts, Model
from qmixed.exceptions import InputError
from qmixed.inference import mixture_covariance
from qmixed.inference.parallel import run_tasks
from qmixed.inference.resampling import BootstrapOptions, Outcome, attempt, collect, slim
from qmixed.inference.sandwich import cluster_notes
from qmixed.inference.uncertainty import Resampled, Uncertainty
from qmixed.records import (
    AnalyticCovariance,
    BoolArray,
    Effects,
    Estimate,
    FloatArray,
    IntArray,
    Note,
    Sample,
    saveable,
)
from qmixed.solvers.mixture.boxcox import fit_boxcox
from qmixed.solvers.mixture.control import QMERControl
from qmixed.solvers.mixture.data import Data, Structure
from qmixed.solvers.mixture.fit import MixtureFit, fit_mixture
from qmixed.solvers.mixture.solution import Solution
from qmixed.solvers.normal.terms import is_nested
from qmixed.transform import PowerTransform


@dataclass(frozen=True)
class MixtureRefitter:
    """Fits a replicate once for all quantiles. It keeps the transform, which sets the scale."""

    taus: Sequence[float]
    structure: Structure
    transform: PowerTransform
    control: QMERControl
    compiled: bool = False

    def __call__(self, sample: Sample, counts: FloatArray) -> list[Sequence[Outcome]]:
        return [self.outcomes(Data.of(sample.resampled(row), self.structure)) for row in counts]

    def outcomes(self, data: Data) -> Sequence[Outcome]:
        found = attempt(self._fit, data)
        return [found] * len(self.taus) if isinstance(found, str) else found

    def _fit(self, data: Data) -> list[Estimate]:
        solution = Solution(data, fit_mixture(data, self.transform, self.control))
        return [solution.estimate(tau) for tau in self.taus]


def _parametric_replicates(
    shared: tuple[Data, MixtureFit, MixtureRefitter, int], numbers: list[int]
) -> list[list[Outcome]]:
    data, fit, refitter, seed = shared
    solution, outcomes = Solution(data, fit), []
    for number in numbers:
        rng = np.random.default_rng([seed % 2**32, number])
        y, sides = solution.draw(rng), np.zeros(len(data.y))
        for side in np.unique(data.sides[data.sides != 0]):
            # A row that was observed has no limit on record, so it borrows one.
            limits = np.where(data.sides == side, data.y, rng.choice(data.y[data.sides == side], len(y)))
            limits = fit.units.transform.apply(limits)
            beyond = side * (y - limits) > 0
            y[beyond], sides[beyond] = limits[beyond], side
        outcomes.append(list(map(slim, refitter.outcomes(replace(data, y=y, sides=sides)))))
    return outcomes


@saveable
@dataclass(frozen=True, eq=False)
class QMEREstimator(Estimator):
    """Holds the fitted mixture model, so that further quantiles need no new search."""

    structure: Structure
    control: QMERControl
    mixture: MixtureFit
    power_estimated: bool
    correlation_remedy = (
        "If the covariate lies far from zero, centre it. Otherwise make the effects independent, as in "
        "(1 + x || g)."
    )

    @classmethod
    def fitted_to(
        cls,
        model: Model,
        structure: Structure,
        power: float | str | None,
        control: QMERControl,
        start: Sequence[FloatArray],
    ) -> QMEREstimator:
        """Fit the mixture model; a `power` that is text is estimated."""
        data = Data.of(model.sample, structure)
        if isinstance(power, str):
            fit = fit_boxcox(data, control)
        else:
            fit = fit_mixture(data, PowerTransform.suited_to(data.y, power), control, start)
        return cls(model, structure, control, fit, isinstance(power, str))

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def transform(self) -> PowerTransform:
        return self.mixture.units.transform

    @cached_property
    def solution(self) -> Solution:
        return Solution(Data.of(self.model.sample, self.structure), self.mixture)

    @cached_property
    def _clusters(self) -> IntArray | None:
        """The independent cluster of each group of the first factor; None for crossed factors."""
        data, codes = self.solution.data, self.model.sample.group_codes
        if all(is_nested(term.codes, codes) for term in self.model.random_terms):
            return codes[data.order[data.offsets[:-1]]]
        return None

    def fit(self, taus: Sequence[float]) -> list[Estimate]:
        llf, n_params = (
            self.mixture.llf * self.structure.weight_unit,
            self.solution.n_params + self.power_estimated,
        )
        return [replace(self.solution.estimate(tau), llf=llf, n_params=n_params) for tau in taus]

    def describe(self) -> Facts:
        power, facts = (
            self.transform.power,
            [("Method", "one fit for all quantiles, with errors of any shape")],
        )
        if power is not None:
            name = "log" if power == 0 and not self.power_estimated else f"Box-Cox, power {power:g}"
            scale = "that scale"
            if not self.transform.shifted:
                scale = (
                    f"the scale {self.transform.spell(self.model.design.response_name)}, since in these "
                    "units subtracting 1 would lose their digits"
                )
            name += " (estimated)" * self.power_estimated
            facts.append(("Transform", f"{name}; the coefficients are on {scale}"))
        return facts

    @property
    def has_working_likelihood(self) -> bool:
        return False

    @property
    def error_distribution(self) -> str:
        power = self.transform.power
        return "a mixture of normals" + ("" if power is None else f" after the transform of power {power:g}")

    # Checks

    @cached_property
    def _notes_of_fit(self) -> list[Note]:
        return qmer_checks.fit_notes(self.solution, self.model, self.power_estimated)

    def notes(self, estimate: Estimate) -> list[Note]:
        return [
            *self._notes_of_fit,
            *qmer_checks.quantile_notes(self.solution, estimate),
            *super().notes(estimate),
        ]

    def fitted_rows(self, estimate: Estimate) -> FittedRows:
        rows = super().fitted_rows(estimate)
        if (sides := rows.sample.rows.censored) is None:
            return rows
        # A censored row may lie on either side of a quantile beyond its limit, as does a row on the fit.
        y = rows.sample.y
        reach = y.min() if sides.min() < 0 else -np.inf, y.max() if sides.max() > 0 else np.inf
        return replace(
            rows, fitted=np.where(sides * np.sign(rows.residuals) < 0, y, rows.fitted.clip(*reach))
        )

    def calibration_remedy(self, estimate: Estimate, sample: Sample) -> str:
        transform = ", or try transform='log' or 'boxcox'" * bool(
            sample.y.min() > 0 and self.transform.power is None
        )
        return f"Look for a missing term with plot_residuals(){transform}."

    def tie_notes(self, estimate: Estimate) -> list[Note]:
        return []  # The smoothing keeps a fit off tied values; `qmer_checks` has what ties do instead.

    def error_notes(self, estimate: Estimate, found: Uncertainty) -> list[Note]:
        return []  # The errors have a floor in small samples, and so cannot collapse.

    def negligible_variances(self, estimate: Estimate) -> FloatArray:
        Z = self.model.sample.Z
        return 1e-4 * self.mixture.units.unit**2 * len(Z) / np.einsum("na,na->a", Z, Z)

    # Random effects

    def effects(self, estimate: Estimate) -> list[Effects]:
        return self.solution.effects

    def effects_of_draw(self, draw: Estimate, estimate: Estimate) -> list[FloatArray]:
        pairs = zip(self.solution.effects, self.solution.absorbed, strict=True)
        return [effects.mean - absorbed @ (draw.params - estimate.params) for effects, absorbed in pairs]

    def effect_variance(
        self,
        estimate: Estimate,
        effects: Sequence[Effects],
        slopes: FloatArray,
        codes: Mapping[int, IntArray],
    ) -> FloatArray:
        if len(codes) == 1:
            return super().effect_variance(estimate, effects, slopes, codes)
        terms = self.model.random_terms
        return self.solution.effect_variance(
            {k: (levels, slopes[:, terms[k].columns]) for k, levels in codes.items()}
        )

    # Standard errors

    @property
    def cov_types(self) -> tuple[str, ...]:
        if len(self.structure.blocks) < 2 or self.model.design.weights_name is not None:
            return ("sandwich", "bootstrap", "blb")
        return ("model", "bootstrap") if self._clusters is None else ("model", "sandwich", "bootstrap", "blb")

    def check_cov_type(self, cov_type: str) -> None:
        if self._clusters is None and cov_type in ("sandwich", "blb"):
            raise InputError(
                f"cov_type={cov_type!r} needs independent groups, and crossed factors leave none. Keep the "
                "default, 'model', or use 'bootstrap', which is then parametric."
            )
        super().check_cov_type(cov_type)

    def can_change(self, contrasts: FloatArray) -> BoolArray:
        moving = self.mixture.units.moving
        return np.abs(contrasts @ moving).sum(axis=1) > 1e-8 * (np.abs(contrasts) @ np.abs(moving)).sum(
            axis=1
        )

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        solution, units, sample = self.solution, self.mixture.units, self.model.sample
        own = mixture_covariance.influence(
            solution, [e.tau for e in estimates], [e.extra.coefficients for e in estimates]
        )
        unit, df = "group" if solution.data.terms else "row", mixture_covariance.degrees_of_freedom(solution)
        description = f"sandwich over {unit}s, with a small-sample correction"
        notes = list(cluster_notes(solution.data.weights, own.leverage, unit=unit))
        if len(solution.data.terms) < 2:
            moves = np.concatenate([own.groups, own.added], axis=1)
        elif cov_type == "sandwich":
            assert self._clusters is not None
            moves, description = (
                mixture_covariance.by_cluster(solution, own, self._clusters),
                f"sandwich over {self.model.design.group_name}",
            )
            notes = list(cluster_notes(sample.group_weights, own.leverage))
            df = np.minimum(df, sample.n_groups - 1.0)
        else:
            moves = mixture_covariance.with_other_factors(solution, own)
            description = (
                f"sandwich over {self.model.random_terms[0].factor}, and model-based for the other factors"
            )
            unsteadiness = mixture_covariance.satterthwaite(solution)
        of_variances, found = mixture_covariance.variance_covariance(solution, own), []
        changing = self.can_change(np.eye(len(df)))
        for estimate, influence in zip(estimates, moves @ (units.unit * units.x_transform.T), strict=True):
            cov = influence.T @ influence
            freedom = np.minimum(
                df, np.where(changing, mixture_covariance.tail_df(solution, estimate.tau), df)
            )
            if cov_type != "sandwich":
                freedom = np.clip(2 * np.diag(cov) ** 2 / np.maximum(unsteadiness, 1e-300), 1, freedom)
            found.append(
                AnalyticCovariance(
                    covariance.block_diagonal([cov, of_variances]),
                    freedom if np.ptp(freedom) else float(freedom[0]),
                    description,
                    influence,
                    notes=tuple(notes),
                )
            )
        return found

    def refitter(self, estimates: Sequence[Estimate]) -> MixtureRefitter:
        return MixtureRefitter(
            [estimate.tau for estimate in estimates], self.structure, self.transform, self.control
        )

    def replicates(self, options: BootstrapOptions, estimates: Sequence[Estimate]) -> list[Resampled]:
        if self._clusters is not None:
            return super().replicates(options, estimates)
        # The responses are drawn on the scale of the transform, so their replicates need none.
        refitter, n_boot, seed = (
            replace(self.refitter(estimates), transform=PowerTransform()),
            int(options.n_boot),
            int(options.seed),
        )
        outcomes = run_tasks(
            _parametric_replicates, (self.solution.data, self.mixture, refitter, seed), range(n_boot), n_boot,
            n_jobs=options.n_jobs, label="bootstrap", in_threads=False,
        )  # fmt: skip
        most_df = min(n_boot, *(len(term.labels) for term in self.model.random_terms)) - 1
        description = f"parametric bootstrap, {n_boot} replicates, seed {seed}"
        return [collect(column, n_boot, most_df, description) for column in zip(*outcomes, strict=True)]
