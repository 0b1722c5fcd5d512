"""What the results of a nonlinear quantile mixed model add."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qmixed import covariance
from qmixed.estimators.nonlinear import NLQMMEstimator
from qmixed.records import saveable
from qmixed.results import figures
from qmixed.results.fit import Results
from qmixed.results.process import QuantileProcess

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qmixed.results.figures import Panels


@saveable
class NLQMMResults(Results):
    """The results of `nlqmm` at one quantile.

    `llf` is the model's own log-likelihood at the estimate, by importance sampling, whatever the method.
    `ranef` holds the modes of the effects for `laplace`, and their posterior means for `saem` and `mcem`.
    """

    @property
    def llf_error(self) -> float:
        """The Monte Carlo standard error of `llf`."""
        return float(self._estimate.extra.llf_error)

    @property
    def trace(self) -> pd.DataFrame:
        """The path of the search, a row per iteration.

        For `saem` and `mcem` it has every parameter, from the start in row 0. For `laplace` it has the
        coefficients, omega, and the approximate log-likelihood that the stopping rule watches.
        """
        details, names = self.optimizer.details, self.model.param_names
        if self.optimizer.method == "laplace":
            values = np.column_stack([details["params"], details["omega"], details["loglik"]])
            labels, first = [*names, "omega", "Laplace log-likelihood"], 1
        else:
            values, labels, first = details["trace"], [*names, *self._variance_labels(), "scale"], 0
        return pd.DataFrame(
            values, pd.RangeIndex(first, first + len(values), name="iteration"), labels, copy=True
        )

    def _variance_labels(self) -> list[str]:
        names, labels, estimator = self.model.effect_names, [], self._fit.estimator
        assert isinstance(estimator, NLQMMEstimator)
        for matrix in covariance.basis(estimator.solver.structure, len(names)):
            a, b = np.nonzero(np.triu(matrix))
            shown = "" if len(a) > 1 else f"({', '.join(dict.fromkeys([names[a[0]], names[b[0]]]))})"
            labels.append(("var" if a[0] == b[0] else "cov") + shown)
        return labels

    def plot_trace(self, ax: Panels = None) -> Figure:
        """Plot each column of `trace`. The dotted line ends the burn-in, by when all should be level."""
        return _plot_traces([self], ax)

    def _extra_facts(self) -> list[tuple[str, str]]:
        return [
            ("HQ", f"{self.hqic:.2f}"),
            ("Monte Carlo error", f"{self.llf_error:.2f} in the log-likelihood"),
        ]


@saveable
class NLQMMProcess(QuantileProcess[NLQMMResults]):
    """The results of `nlqmm` at several quantiles."""

    def plot_trace(self, ax: Panels = None) -> Figure:
        """Plot the path of each quantile's search; see `NLQMMResults.plot_trace`."""
        return _plot_traces(self._members, ax)


def _plot_traces(fits: Sequence[NLQMMResults], ax: Panels) -> Figure:
    traces = [fit.trace for fit in fits]
    figure, axes = figures.panels(traces[0].shape[1], ax, size=(3.0, 2.2), per_row=4)
    burn_in = fits[0].optimizer.details.get("burn_in")
    for column, axis in enumerate(axes):
        for position, (fit, trace) in enumerate(zip(fits, traces, strict=True)):
            axis.plot(
                trace.index, trace.iloc[:, column], linewidth=1, **figures.quantile_style(position, fit.tau)
            )
        if burn_in:
            axis.axvline(burn_in, color=figures.POINT_COLOUR, linestyle=":")
        axis.locator_params("x", nbins=5, integer=True)
        figures.label_axes(axis, title=traces[0].columns[column])
    if burn_in is None:
        axes[-2].set_yscale("log")
    figures.label_panels(axes, "Iteration", None)
    if len(fits) > 1:
        figures.quantile_legend(figure, axes, ax is None)
    return figure
