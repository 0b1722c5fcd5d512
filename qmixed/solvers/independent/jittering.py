"""Quantile regression for counts, by averaging over jittered copies of the response."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmixed import threads
from qmixed.records import Estimate, FloatArray, IntArray, OptimizerRecord, Sample, saveable
from qmixed.solvers.independent.search import LQMControl
from qmixed.solvers.independent.solver import fit_linear_quantile
from qmixed.solvers.poisson import fit_poisson, row_offsets


@saveable
@dataclass(frozen=True)
class Jitter:
    """The noise that makes counts continuous: `copies` draws a row, uniform on [0, `width`)."""

    copies: int
    width: float
    seed: int

    def draws(self, n: int) -> Iterator[FloatArray]:
        """Yield the noise of each copy, shape (n,), for rows in `canonical_order`."""
        generator = np.random.default_rng(self.seed)
        for _ in range(self.copies):
            yield self.width * generator.random(n)


@saveable
@dataclass(frozen=True)
class JitterExtra:
    """The coefficients of each jittered copy, shape (copies, p)."""

    jittered_params: FloatArray


def canonical_order(sample: Sample) -> IntArray:
    """Order the rows by their values, so that the noise a row gets does not depend on where it stood."""
    return np.lexsort((sample.row_weights, row_offsets(sample.rows), *sample.X.T, sample.y))


@saveable
@dataclass(frozen=True)
class JitterSolver:
    """Averages the linear quantile regressions of ``log(max(y + noise - tau, zeta)) - offset`` on X.

    This is the average-jittering estimator of Machado and Santos Silva (2005), Journal of the American
    Statistical Association 100, 1226-1237. Its model is that ``y + noise`` has the quantile
    ``tau + exp(X b + offset)``.

    Attributes
    ----------
    jitter : Jitter
    zeta : float
        Stands in for the values that have no logarithm.
    cn : float or None
        Used only by the covariance.
    control : LQMControl
    start : ndarray, shape (p,), or None
        Where each gradient search begins; by default at the Poisson regression.
    """

    jitter: Jitter
    zeta: float
    cn: float | None
    control: LQMControl
    start: FloatArray | None

    def copies(self, sample: Sample, tau: float) -> Iterator[tuple[FloatArray, FloatArray, FloatArray]]:
        """Yield the design, the transformed response and the weights of each linear regression."""
        order = canonical_order(sample)
        X, y = sample.X[order], sample.y[order]
        weights, offset = sample.row_weights[order], row_offsets(sample.rows)[order]
        for noise in self.jitter.draws(len(y)):
            yield X, np.log(np.maximum(y + noise - tau, self.zeta)) - offset, weights

    def __call__(self, sample: Sample, tau: float) -> Estimate[JitterExtra]:
        start = self.start
        if start is None and self.control.method != "exact":
            start = fit_poisson(sample.X, sample.y, sample.row_weights, row_offsets(sample.rows))
        fits = []
        with threads.progress_bar(self.jitter.copies, "jittered fits") as bar:
            for problem in self.copies(sample, tau):
                fits.append(fit_linear_quantile(*problem, tau, self.control, start))
                bar.update()
        params, records = np.array([found for found, _ in fits]), [record for _, record in fits]
        failed = [record for record in records if not record.converged]
        reported = failed or records
        optimizer = OptimizerRecord(
            records[0].method,
            not failed,
            max(record.iterations for record in records),
            f"{reported[0].message} This holds for {len(reported)} of {len(records)} jittered fits.",
            {} if start is None else {"params": start},
            {"unconverged_fits": len(failed)},
        )
        extra = JitterExtra(params)
        return Estimate(
            tau, params.mean(axis=0), np.zeros((0, 0)), np.nan, None, params.shape[1], optimizer, extra
        )
