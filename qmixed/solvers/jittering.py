"""Quantile regression for counts, by averaging over jittered copies of the response."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmixed import threads
from qmixed.records import Estimate, FloatArray, IntArray, OptimizerRecord, Sample, saveable
from qmixed.solvers.lqm import fit_linear_quantile
from qmixed.solvers.lqm_search import LQMControl, observation_weights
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


def canonical_order(sample: Sample) -> IntArray:
    """Order the rows by their values, so that the noise a row gets does not depend on where it stood."""
    return np.lexsort((observation_weights(sample), row_offsets(sample.rows), *sample.X.T, sample.y))


def count_quantile(linear_predictor: FloatArray, tau: float) -> FloatArray:
    """Turn the log-scale predictor into the quantile of the count, ``ceil(tau + exp(eta) - 1)``."""
    return np.ceil(tau + np.exp(linear_predictor) - 1) + 0.0  # adding zero turns -0.0 into 0.0


def fit_jittered_counts(
    sample: Sample,
    tau: float,
    *,
    jitter: Jitter,
    zeta: float,
    control: LQMControl,
    start: FloatArray | None = None,
) -> Estimate:
    """Average the linear quantile regressions of ``log(max(y + noise - tau, zeta)) - offset`` on X.

    This is the average-jittering estimator of Machado and Santos Silva (2005), Journal of the American
    Statistical Association 100, 1226-1237. Its model is that ``y + noise`` has the quantile
    ``tau + exp(X b + offset)``.

    Parameters
    ----------
    sample : Sample
    tau : float
    jitter : Jitter
    zeta : float
        Stands in for the values that have no logarithm.
    control : LQMControl
    start : ndarray, shape (p,), optional
        Where each gradient search begins; by default at the Poisson regression.

    Returns
    -------
    Estimate
        Its `extra` holds the coefficients of each copy as "jittered_params", shape (copies, p).
    """
    order = canonical_order(sample)
    X, y = sample.X[order], sample.y[order]
    weights, offset = observation_weights(sample)[order], row_offsets(sample.rows)[order]
    if start is None and control.method != "exact":
        start = fit_poisson(X, y, weights, offset)

    fits = []
    with threads.progress_bar(jitter.copies, "jittered fits") as bar:
        for noise in jitter.draws(len(y)):
            transformed = np.log(np.maximum(y + noise - tau, zeta)) - offset
            fits.append(fit_linear_quantile(X, transformed, weights, tau, control, start))
            bar.update()
    params = np.array([coefficients for coefficients, _ in fits])
    records = [record for _, record in fits]
    failed = [record for record in records if not record.converged]
    message = f"in each of {jitter.copies} jittered fits {records[0].message}"
    if failed:
        message = f"in {len(failed)} of {jitter.copies} jittered fits {failed[0].message}"
    optimizer = OptimizerRecord(
        records[0].method,
        not failed,
        max(record.iterations for record in records),
        message,
        {} if start is None else {"params": start},
        {"unconverged_fits": len(failed)},
    )
    extra = {"jittered_params": params}
    return Estimate(tau, params.mean(axis=0), np.zeros((0, 0)), np.nan, None, X.shape[1], optimizer, extra)
