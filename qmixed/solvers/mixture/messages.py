"""The normal model beside the mixture, and what it says of the factors that the mixture does not integrate.

For each group of the first factor, the other factors' effects on its rows have a normal distribution given
all the other groups. Its mean is an offset. The part of its covariance that the rows have in common adds to
that of the group's own effects, and the rest is noise, independent from row to row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed import covariance
from qmixed.kernels.group_products import group_products
from qmixed.records import FloatArray, IntArray, saveable
from qmixed.solvers.mixture.posterior import NormalGuide
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.mixture.stacks import inverse, pseudo_inverse, symmetric_roots, times
from qmixed.solvers.normal.model import NormalFit, NormalModel


@saveable
@dataclass(frozen=True)
class NormalWorking:
    """A normal mixed model in working units, for a `response` whose outliers are drawn in."""

    response: FloatArray
    precisions: FloatArray
    covs: list[FloatArray]
    error_variance: float

    def solve(self, model: NormalModel, *, restricted: bool = True) -> NormalFit:
        model = model.with_precisions(self.precisions)
        return model.at(self.response, self.covs, self.error_variance, restricted=restricted)


@saveable
@dataclass(frozen=True)
class Messages:
    """Each row's `offset` and `noise`, and the `roots` of the groups' covariances."""

    offset: FloatArray
    noise: FloatArray
    roots: FloatArray

    def applied_to(self, problem: Problem) -> Problem:
        return replace(problem, y=problem.y - self.offset, noise=self.noise, held=self.roots)

    def guide(self, problem: Problem, working: NormalWorking) -> NormalGuide:
        """Return the normal model of the first factor alone, given these messages."""
        precisions = 1 / (working.error_variance / working.precisions + self.noise)
        return NormalGuide.of(problem, working.response - self.offset, precisions)


def messages_of(
    normal: NormalFit, working: NormalWorking, Z: FloatArray, offsets: IntArray, z_transform: FloatArray
) -> Messages:
    """Return the messages for rows sorted by the first factor, whose design in working units is `Z`."""
    back, n, sizes = inverse(z_transform), len(Z), np.diff(offsets)
    own = covariance.transformed(back, working.covs[0])
    if len(working.covs) == 1:
        return Messages(np.zeros(n), np.zeros(n), symmetric_roots(own[None]))
    left_out, weighted = normal.left_out(), Z * working.precisions[:, None]

    def by_row(matrices: FloatArray, left: FloatArray) -> FloatArray:
        return np.einsum("na,nab,nb->n", left, np.repeat(matrices, sizes, axis=0), Z)

    # Independent noise would also show in the projection on Z; that much is not common to the rows.
    unmixing = pseudo_inverse(group_products(weighted, Z, offsets), 1e-10)
    independent = left_out.remainder / np.maximum(1 - by_row(unmixing, weighted), 0.01)
    projected = times(
        times(unmixing, group_products(weighted * independent[:, None], weighted, offsets)), unmixing
    )
    common = covariance.transformed(back, left_out.common) - projected
    return Messages(
        left_out.mean, np.maximum(left_out.variance - by_row(common, Z), 0), symmetric_roots(own + common)
    )


def dependence_term(
    model: NormalModel, working: NormalWorking, messages: Messages, problem: Problem
) -> float:
    """Return what turns the sum of the groups' log-likelihoods, each given the others, into the joint one.

    It is that difference in the normal model, as in expectation propagation, and so exact for normal errors.
    """
    joint = working.solve(model, restricted=False)
    guide, fixed = messages.guide(problem, working), inverse(model.x_transform) @ joint.params
    variances = working.error_variance / working.precisions + messages.noise
    residuals = working.response - messages.offset - problem.X @ fixed
    mean, root = guide.posterior(fixed, messages.roots)
    whitened = times(inverse(root), mean)
    by_group = (whitened**2).sum(axis=(1, 2)) / 2 + np.log(np.einsum("maa->ma", root)).sum(axis=1)
    by_row = (residuals**2 / variances + np.log(2 * np.pi * variances)) / 2
    return joint.llf - float(problem.weights @ by_group - problem.row_weights @ by_row)
