"""The Laplace estimate on many resamples at once.

A fit to a few hundred rows spends its time in Python. So the resamples are stacked into one sample, whose
blocks of rows each `Descent` solves together, and the quantiles of a resample share its normal mixed model.
Every search runs to convergence, as a warm start that stopped early would understate the standard errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from qmixed import covariance
from qmixed.exceptions import EstimationError, InputError
from qmixed.kernels.group_products import group_products
from qmixed.records import Estimate, FloatArray, OptimizerRecord, Sample
from qmixed.solvers.nonlinear.gauss_newton import Descent, group_descent
from qmixed.solvers.nonlinear.laplace import free_rows
from qmixed.solvers.nonlinear.mixed_curve import (
    UNDETERMINED_RESAMPLE,
    balanced_inverse,
    balanced_root,
    is_undetermined,
    per_row,
    unresponsive,
)
from qmixed.solvers.nonlinear.normal import effect_units, normal_modes
from qmixed.solvers.nonlinear.stack import Stack, approach_normal_fits
from qmixed.solvers.nonlinear.start import CurveTask, Guide, Start, Starter
from qmixed.solvers.smoothed_loss import initial_omega

# The estimate depends on the last omega alone, so a resample takes only every so many of the fit's.
_OMEGA_STRIDE = 5
# The steps at each omega that leads the way, and at the last before the slow resamples go on by themselves.
_LEADING_STEPS, _STEPS_TOGETHER, _MOST_STEPS = 2, 2, 100
# The share of the loss that a last step may still promise, for the coefficients and for a group's effects.
_TOLERANCE, _MODE_TOLERANCE = 1e-6, 1e-6


@dataclass(frozen=True)
class _Quantile:
    """The omegas that a resample goes through, and whether one that leaves a coefficient free fails."""

    tau: float
    omegas: FloatArray
    strict: bool


@dataclass(frozen=True)
class LaplaceRefitter:
    """Fits resamples as `fit_laplace` would, at each of `quantiles`."""

    task: CurveTask
    guide: Guide
    units: FloatArray
    quantiles: tuple[_Quantile, ...]
    compiled = False

    @classmethod
    def of(cls, task: CurveTask, sample: Sample, estimates: Sequence[Estimate]) -> LaplaceRefitter:
        """Prepare for resamples of the `sample` that gave the `estimates`."""
        guide = Starter(sample, task).guide()
        quantiles = tuple(
            _Quantile(
                fit.tau, fit.optimizer.details["omega"][::-_OMEGA_STRIDE][::-1], not is_undetermined(fit)
            )
            for fit in estimates
        )
        units = effect_units(sample, task.model.jacobians(sample.rows, guide.median)[1], task.structure)
        return cls(task, guide, units, quantiles)

    @property
    def taus(self) -> list[float]:
        return [quantile.tau for quantile in self.quantiles]

    def __call__(self, sample: Sample, counts: FloatArray) -> list[list[Estimate | str]]:
        try:
            return self._fit_all(sample, counts)
        except (EstimationError, InputError, np.linalg.LinAlgError) as error:
            if len(counts) == 1:
                return [[str(error).rstrip(".")] * len(self.quantiles)]
        return [self(sample, row[None])[0] for row in counts]  # One at a time, to find which ones fail.

    def _fit_all(self, sample: Sample, counts: FloatArray) -> list[list[Estimate | str]]:
        stack, resamples = Stack(sample, counts), [sample.resampled(row) for row in counts]
        guides = self._guides(sample, stack)
        starters = [Starter(own, self.task, guide) for own, guide in zip(resamples, guides, strict=True)]
        by_quantile = []
        for quantile in self.quantiles:
            starts = [starter.at(quantile.tau) for starter in starters]
            by_quantile.append(self._fit(stack, resamples, starts, quantile))
        return [list(fits) for fits in zip(*by_quantile, strict=True)]

    def _guides(self, sample: Sample, stack: Stack) -> list[Guide]:
        """Return a guide for each resample, with the effects of its groups."""
        guide, normal, model = self.guide, self.guide.normal, self.task.model
        if normal is None:
            return [guide] * (len(stack.row_offsets) - 1)
        zeros = np.zeros((sample.n_groups, sample.Z.shape[1]))
        effects = normal_modes(sample, model, normal.params, normal.cov_re, normal.sigma**2, zeros)[
            stack.groups
        ]
        fits = [replace(normal, effects=own) for own in stack.split(effects)]
        if not guide.held:
            with suppress(np.linalg.LinAlgError):  # It only saves time.
                fits = approach_normal_fits(stack, self.task, replace(normal, effects=effects), self.units)
        return [replace(guide, normal=fit) for fit in fits]

    def _fit(
        self,
        stack: Stack,
        resamples: Sequence[Sample],
        starts: Sequence[Start],
        quantile: _Quantile,
    ) -> list[Estimate | str]:
        """Fit each resample from its start, as `fit_laplace` does."""
        task, tau = self.task, quantile.tau
        effects = self._first_modes(stack, starts, tau)
        descent = self._descent(stack, effects, np.array([start.params for start in starts]), tau)
        for omega in quantile.omegas[:-1]:
            descent.run(omega, _TOLERANCE, _LEADING_STEPS)
        omega = quantile.omegas[-1]
        descent.run(omega, _TOLERANCE, _STEPS_TOGETHER)
        betas, losses = descent.points, descent.objective(descent.residuals, descent.points, omega)
        slow = descent.unsettled
        if slow.any():
            descent = self._descent(stack.part(slow), effects[slow[stack.owners]], betas[slow], tau)
            descent.run(omega, _TOLERANCE, _MOST_STEPS)
            betas[slow], losses[slow] = (
                descent.points,
                descent.objective(descent.residuals, descent.points, omega),
            )
            slow[slow] = descent.unsettled

        sample = stack.sample
        jacobian = task.model.jacobians(sample.rows, stack.per_row(betas), per_row(sample, effects))[0]
        grams = group_products(jacobian, jacobian, stack.row_offsets)
        covs = covariance.project(task.structure, stack.sums(effects[:, :, None] * effects[:, None, :]))
        covs /= stack.sums(np.ones(len(effects)))[:, None, None]
        n_params = betas.shape[1] + covariance.n_parameters(task.structure, effects.shape[1]) + 1
        outcomes: list[Estimate | str] = []
        for k, (resample, beta) in enumerate(zip(resamples, betas, strict=True)):
            if quantile.strict and (
                slow[k] or unresponsive(resample, task.model, task.start["params"], beta, grams[k]).any()
            ):
                outcomes.append(UNDETERMINED_RESAMPLE.rstrip("."))
                continue
            record = OptimizerRecord("laplace", not slow[k], len(quantile.omegas), "")
            scale = losses[k] / free_rows(resample)
            outcomes.append(Estimate(tau, beta, covs[k], scale, None, n_params, record, None))
        return outcomes

    def _first_modes(self, stack: Stack, starts: Sequence[Start], tau: float) -> FloatArray:
        """Return the effects that are held, for all the groups of the stack."""
        sample, model, given = stack.sample, self.task.model, self.task.start
        omegas = np.array([initial_omega(start.residuals, tau) for start in starts])
        scales = given.get("scale") or np.array([start.variance for start in starts]) / omegas
        # With residuals in units of omega, and these roots, every resample has an omega and a prior of one.
        roots = np.array([balanced_root(given.get("cov_re", start.cov_re)) for start in starts])
        roots *= np.sqrt(omegas / scales)[:, None, None]
        inverses = np.array([root.T @ balanced_inverse(root @ root.T) for root in roots])
        roots, units = roots[stack.owners], stack.per_row(omegas)
        betas = stack.per_row(np.array([start.params for start in starts]))

        def spread(points: FloatArray) -> FloatArray:
            return per_row(sample, np.einsum("iab,ib->ia", roots, points))

        def residuals_at(points: FloatArray) -> FloatArray:
            return (sample.y - model.value(sample.rows, betas, spread(points))) / units

        def jacobian_at(points: FloatArray) -> FloatArray:
            return np.einsum("na,nab->nb", model.jacobians(sample.rows, betas, spread(points))[1], row_roots)

        row_roots = np.repeat(roots, sample.group_sizes, axis=0) / units[:, None, None]
        guess = np.einsum(
            "iab,ib->ia", inverses[stack.owners], np.vstack([start.effects for start in starts])
        )
        modes = group_descent(sample, residuals_at, jacobian_at, tau, 1.0, guess)
        modes.run(1.0, _MODE_TOLERANCE, _MOST_STEPS)
        return np.einsum("iab,ib->ia", roots, modes.points)

    def _descent(self, stack: Stack, effects: FloatArray, betas: FloatArray, tau: float) -> Descent:
        """Set up the search for each resample's coefficients, with the `effects` held."""
        sample, model, spread = stack.sample, self.task.model, per_row(stack.sample, effects)
        return Descent(
            lambda points: sample.y - model.value(sample.rows, stack.per_row(points), spread),
            lambda points: model.jacobians(sample.rows, stack.per_row(points), spread)[0],
            stack.row_offsets,
            sample.row_weights,
            betas,
            0.0,
            tau,
        )
