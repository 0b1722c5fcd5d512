"""Quantile regression for clustered and longitudinal data."""

from importlib import import_module
from typing import Any

from qmixed import datasets
from qmixed.api import aqmm, glqmm, load, lqm, lqm_counts, lqmm, nlqmm, nlrq
from qmixed.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    EstimationError,
    InferenceWarning,
    InputError,
    QMixedWarning,
    TiesWarning,
    UnavailableError,
)
from qmixed.version import __version__

# Imported on first use, by module.
_LAZY = {
    "distribution": ["asymmetric_laplace"],
    "models.aqmm": ["AQMM"],
    "models.glqmm": ["GLQMM"],
    "models.lqm": ["LQM"],
    "models.lqm_counts": ["LQMCounts"],
    "models.lqmm": ["LQMM"],
    "models.nlqmm": ["NLQMM"],
    "models.nlrq": ["NLRQ", "NLRQControl"],
    "solvers.glqmm": ["GLQMMControl"],
    "results.glqmm": ["GLQMMResults"],
    "solvers.nlqmm": ["LaplaceControl", "SAEMControl"],
    "results.nlqmm": ["NLQMMResults"],
    "results.aqmm": ["AQMMProcess", "AQMMResults"],
    "solvers.aqmm_control": ["AQMMControl"],
    "results.bootstrap": ["Bootstrap"],
    "results.comparison": ["compare"],
    "results.fit": ["Results"],
    "results.lqmm": ["LQMMResults"],
    "results.process": ["QuantileProcess"],
    "results.summary": ["Summary"],
    "solvers.exact": ["ExactControl"],
    "solvers.grid_control": ["LQMMControl"],
    "solvers.lqm_search": ["LQMControl"],
}


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(import_module(f"qmixed.{module}"), name)
    raise AttributeError(f"module 'qmixed' has no attribute {name!r}")
