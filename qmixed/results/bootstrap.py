"""The replicates of a bootstrap, as an object."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from qmixed.inference.uncertainty import Resampled
from qmixed.results.state import QuantileFit
from qmixed.results.summary import Summary


class Bootstrap:
    """The replicates that could be fitted, indexed by their number among all that were drawn.

    Attributes
    ----------
    params : DataFrame, shape (replicates, coefficients)
    cov_re : ndarray, shape (replicates, q, q)
    scale : Series
    bse : Series
    n_boot, n_failed : int
        How many were drawn, and how many of those failed and are left out.
    """

    def __init__(self, fit: QuantileFit, summarise: Callable[[float], Summary]) -> None:
        uncertainty = fit.uncertainty
        assert isinstance(uncertainty, Resampled)
        (drawn,) = uncertainty.replicates
        kept = {number: draw for number, draw in enumerate(drawn) if draw is not None}
        index = pd.Index(list(kept), name="replicate")
        self._fit, self._summarise = fit, summarise
        self.params = pd.DataFrame([draw.params for draw in kept.values()], index, fit.model.param_names)
        self.cov_re = np.array([draw.cov_re for draw in kept.values()])
        self.scale = pd.Series([draw.scale for draw in kept.values()], index, name="scale")
        self.bse = fit.tests()["std_error"].rename(None)
        self.n_boot, self.n_failed = len(drawn), len(drawn) - len(kept)

    def conf_int(self, alpha: float = 0.05, method: str = "t") -> pd.DataFrame:
        """Return confidence limits for the coefficients, by `method` "t" or "percentile"."""
        return self._fit.conf_int(alpha, method)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary of the fit, with these standard errors."""
        return self._summarise(alpha)

    def __repr__(self) -> str:
        return f"<Bootstrap at tau={self._fit.tau:g}: {self.n_boot} replicates, {self.n_failed} failed>"
