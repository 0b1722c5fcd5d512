"""The maximum of the true likelihood, against which a fit by `gs` or `df` is checked."""

from contextlib import suppress

from qmixed.exceptions import EstimationError, InputError
from qmixed.inference.exact_covariance import exact_sandwich, sandwich_distance
from qmixed.records import Estimate, FloatArray, Sample
from qmixed.solvers.exact.solver import ExactControl, ExactSolver
from qmixed.solvers.grid.solver import GridModel

# A check needs the exact estimate only to a small part of a standard error. With many groups the smallest
# cubature rule gives that.
_MANY_GROUPS = 200
_CHECK_OF_FEW, _CHECK_OF_MANY = ExactControl(tol=1e-6, max_nodes=300), ExactControl(tol=1e-3, max_nodes=1)
# In standard errors. It lies well below `against_exact.FAR`, since the likelihood's kinks make the distance
# and the sandwich see different curvatures.
_NEAR = 1.5


class ExactReference:
    """One quantile's exact estimate and its covariance, each computed once, when first needed.

    They are no cached properties, since in Python 3.11 those of all instances wait for one lock.
    """

    def __init__(self, sample: Sample, grid: GridModel, tau: float) -> None:
        self._sample, self._tau = sample, tau
        self._model = {"structure": grid.structure, "effect_law": grid.effect_law}
        self._estimate: Estimate | None = None
        self._cov: FloatArray | None = None

    def estimate(self) -> Estimate:
        if self._estimate is None:
            sample = self._sample
            many = sample.n_groups >= _MANY_GROUPS and sample.Z.shape[1] <= 2
            solver = ExactSolver(**self._model, control=_CHECK_OF_MANY if many else _CHECK_OF_FEW, start={})
            self._estimate = solver(sample, self._tau)
        return self._estimate

    def cov(self) -> FloatArray:
        if self._cov is None:
            self._cov = exact_sandwich(self._sample, self.estimate(), **self._model).cov
        return self._cov

    def prepare(self) -> None:
        """Compute both now. A failure is left for whoever needs them to report."""
        with suppress(EstimationError, InputError):
            self.cov()

    def may_be_far(self, params: FloatArray) -> bool:
        """Tell, without computing `cov`, whether any combination of these coefficients can be far off."""
        if self._cov is not None:
            return True
        return not sandwich_distance(self._sample, self.estimate(), params, **self._model) < _NEAR
