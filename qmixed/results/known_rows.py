"""Noticing a response that is scored against a forecast which has already seen it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qmixed.exceptions import UsageWarning, warn
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.mixture.forecast import Wanted

# A rounded response can equal one of its group's earlier ones by chance, but not in nearly all of many rows.
_NEARLY_ALL, _BEYOND_CHANCE = 0.9, 10
_RARE, _SAMPLED_ROWS = 0.01, 2000


def _keys(rows: Wanted, chosen: IntArray) -> np.ndarray:
    """Hash the group and covariates of some rows, in single precision so that rounding does not matter."""
    covariates = np.hstack([rows.X[chosen], rows.designs[0][chosen]]).astype(np.float32) + np.float32(0)
    table = pd.DataFrame(covariates).assign(group=rows.levels[0][chosen])
    return pd.util.hash_pandas_object(table, index=False).to_numpy()


@dataclass(frozen=True)
class KnownRows:
    """The `wanted` rows of a forecast, and the `given` rows, with responses: the fit's, then history."""

    wanted: Wanted
    given: list[tuple[Wanted, FloatArray]]

    def warn_if_scored(self, y: FloatArray) -> None:
        """Warn if `y`, a value for each wanted row, holds responses that were given."""
        groups, keys, responses = self.wanted.levels[0], [], []
        for rows, values in self.given:
            chosen = np.flatnonzero(np.isin(rows.levels[0], groups))
            keys.append(_keys(rows, chosen))
            responses.append(values[chosen])
        known = pd.MultiIndex.from_arrays([np.concatenate(keys), np.concatenate(responses)])
        own = _keys(self.wanted, np.arange(len(y)))
        n_seen = int(pd.MultiIndex.from_arrays([own, y]).isin(known).sum())
        if not n_seen:
            return
        n_alike = np.count_nonzero(np.isin(own, known.get_level_values(0)) & ~np.isnan(y))
        if self._chance_is_slight or n_seen >= max(_NEARLY_ALL * n_alike, _BEYOND_CHANCE):
            warn(
                f"{n_seen} of these responses are among the fitted rows or in history, so their "
                "distributions have already seen them, and they look less unusual than they are. For the "
                "fitted rows, call predict_distribution() without newdata, which leaves each out in turn. "
                "Keep in history only the visits before those that are scored.",
                UsageWarning,
            )

    @property
    def _chance_is_slight(self) -> bool:
        """Tell whether the fitted rows hardly ever repeat a group's covariates, or else a response."""
        rows, y = self.given[0]
        some = np.arange(min(len(y), _SAMPLED_ROWS))
        return any(pd.Index(values).duplicated().mean() < _RARE for values in (_keys(rows, some), y[some]))
