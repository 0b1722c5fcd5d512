"""How the records of each format version become those of the next.

A step works on `Stored` records alone, so that it stays true whatever becomes of the classes. A field that a
step adds must get the value under which the fit behaves as it did when it was saved.
"""

from collections.abc import Callable
from typing import NamedTuple

from qmixed.saving.stored import Stored, records_in


class Step(NamedTuple):
    """A change, in place, to every record that has one of the `names`, which spaces separate."""

    names: str
    change: Callable[[Stored], object]


def add(names: str, **values: object) -> Step:
    """Give the records new fields."""
    return Step(names, lambda record: record.fields.update(values))


def drop(names: str, *fields: str) -> Step:
    """Take fields from the records."""
    return Step(names, lambda record: [record.fields.pop(field) for field in fields])


def _name_row_columns(rows: Stored) -> None:
    columns = dict(rows.fields.pop("columns"))
    known = {"offset": "offset", "weights": "weights", "visits": "visit", "splines": "splines"}
    rows.fields |= {field: columns.pop(key, None) for field, key in known.items()} | {"covariates": columns}


def _name_extra(estimate: Stored) -> None:
    """Turn the dict into the record of its family, which one of its keys tells."""
    extra = estimate.fields["extra"]
    families = {
        "theta_z": "GridExtra",
        "integration_error": "ExactExtra",
        "jittered_params": "JitterExtra",
        "llf_error": "NLQMMExtra",
        "spline_coefficients": "AdditiveExtra",
        "conditional_cov": "PanelExtra",
    }
    estimate.fields["extra"] = next(
        (Stored(name, extra) for key, name in families.items() if key in extra), None
    )


def _give_estimator(results: Stored) -> None:
    """Move what the results held into a `QuantileFit`, and join the model and the solver as its estimator."""
    old = {name.removeprefix("_"): value for name, value in results.fields.items()}
    model, solver = old.pop("model"), old.pop("solver")
    name = {"GLQMMSolver": "PanelEstimator", "NLQMMSolver": "SAEMEstimator"}.get(
        solver.name, solver.name.replace("Solver", "Estimator")
    )
    if solver.name == "NLQMMSolver" and solver.fields["method"] == "laplace":
        name = "LaplaceEstimator"
    old["estimator"] = Stored(name, {"model": model, "solver": solver})
    results.fields = {"_fit": Stored("QuantileFit", old)}


def _wrap_power(record: Stored) -> None:
    record.fields["transform"] = Stored(
        "PowerTransform", {"power": record.fields.pop("power"), "shifted": True}
    )


#: For each version, the steps that lead to it from the one before, in order.
STEPS: dict[int, list[Step]] = {
    2: [
        Step("Rows", _name_row_columns),
        Step("Estimate", _name_extra),
        Step("Results LQMMResults NLQMMResults AQMMResults GLQMMResults", _give_estimator),
        add("Design", factors=()),
        add("Rows", levels=None, censored=None),
        add("LaplaceEstimator", cold_replicates=True),
        add("SAEMEstimator", first_release=True),
        add("Design", factors=(), day_columns=()),
        add("LQM LQMM AQMM", _offset=None),
        add("BootstrapOptions LittleBootstrapOptions", startQR=False),
        add("Variable", checksum=None, r_operators=False),
        add("GridEstimator ExactEstimator", predictor="blp"),
        add("AnalyticCovariance", extra_field=None),
        add("GLQMMControl", check_shares=False),
        add("PanelExtra", fell_back=False),
        add("PanelEstimator", slack=1.0),
    ],
    3: [Step("WorkingUnits QuantileChange", _wrap_power)],
}
FORMAT_VERSION = max(STEPS)


def migrate(root: object, version: int) -> None:
    """Bring the records of a file of an earlier `version` up to date."""
    for later in range(version + 1, FORMAT_VERSION + 1):
        for step in STEPS[later]:
            names = step.names.split()
            for record in [record for record in records_in(root) if record.name in names]:
                step.change(record)
