"""What the models for counts share."""

from dataclasses import replace
from typing import Any

import numpy as np

from qmixed.design.frame import Values
from qmixed.estimators.model import Facts
from qmixed.exceptions import InputError
from qmixed.models import arguments
from qmixed.models.base import QuantileModel
from qmixed.records import Estimate, FloatArray, Rows
from qmixed.solvers.poisson import fit_poisson, row_offsets
from qmixed.transform import PowerTransform


class LogLinearModel(QuantileModel):
    """A model with a response that is not negative, a log link and an offset."""

    discrete = True

    def _check_response(self) -> None:
        y = self.sample.y
        if y.min() < 0:
            raise InputError(
                f"The response {self.endog_names!r} is negative in {(y < 0).sum()} rows, "
                "but the model's quantiles are on a log scale. For such a response use lqm or lqmm."
            )
        if np.abs(row_offsets(self.sample.rows)).max() > 100:
            raise InputError(
                "The offset exceeds 100 in size. It is on the log scale: pass the log of the exposure."
            )

    def _read_start(self, start: Any) -> FloatArray | None:
        if start is None:
            return None
        sample = self.sample
        defaults = fit_poisson(sample.X, sample.y, sample.row_weights, row_offsets(sample.rows))
        return arguments.read_start(start, self.param_names, defaults=defaults).get("params")

    def _rows(self, values: Values) -> Rows:
        return replace(
            super()._rows(values),
            offset=values.expressions.get("offset"),
            visits=values.expressions.get("time"),
        )

    def _predict(self, estimate: Estimate, rows: Rows, effects: FloatArray | None) -> FloatArray:
        return rows.X @ estimate.params + row_offsets(rows)

    def _link(self, estimate: Estimate) -> PowerTransform:
        return PowerTransform(0.0)

    def _describe(self) -> Facts:
        facts = super()._describe()
        if "offset" in self.design.expressions:
            facts.append(("Offset", self.design.variables[self.design.expressions["offset"]].label))
        return facts
