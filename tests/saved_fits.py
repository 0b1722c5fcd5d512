"""Writes small fits, and the numbers that they give, for every later release to be tested on.

Run ``python -m tests.saved_fits tests/saved/vN`` once, when a format version is released; further arguments
choose among the fits by name. Files that are already there stay as they are. Only public names are used, so
an earlier release can run it too.
"""

import json
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from tests.models import MODELS, make_data

CASES = {case.name: case for case in MODELS}
FEW_REPLICATES = {"cov_type": "bootstrap", "n_boot": 4}
SLOPE = {"random": "~t", "covariance": "pdSymm"}


@dataclass(frozen=True)
class Sample:
    """A variant of a case in `MODELS`. If `pending`, it is saved before its standard errors are computed."""

    case: str
    options: dict = field(default_factory=dict)
    inference: dict | None = None
    pending: bool = False


SAMPLES = {
    **{name: Sample(name) for name in CASES},
    **{f"{name}-pending": Sample(name, pending=True) for name in CASES},
    "lqmm-gs-slope": Sample("lqmm-gs", SLOPE),
    "lqmm-df": Sample("lqmm-gs", {"method": "df", "random": "~t"}),
    "lqmm-gs-robust": Sample("lqmm-gs", {"type": "robust", "start": {"scale": 0.5}}),
    "lqmm-exact-robust": Sample("lqmm-exact", {"type": "robust"}),
    "lqmm-blb": Sample("lqmm-gs", inference={"cov_type": "blb", "n_boot": 3, "n_subsets": 2}),
    "lqm-gs-nid": Sample("lqm-exact", {"method": "gs"}, {"cov_type": "nid"}),
    "lqm-clusters-pending": Sample("lqm-exact", {"group": "g", "weights": "x"}, pending=True),
    "lqm_counts-offset": Sample("lqm_counts", {"group": "g", "offset": "t"}),
    "nlqmm-slope": Sample("nlqmm-laplace", {"random": "a + b ~ 1"}),
    "aqmm-slope": Sample("aqmm-laplace", SLOPE),
    "glqmm-conditional": Sample("glqmm", {"offset": "t"}, {"cov_type": "conditional"}),
    "qmer-crossed": Sample("qmer", {"formula": "y ~ x + (1 | g) + (1 | visit)", "weights": None}),
    "qmer-nested": Sample("qmer", {"formula": "y ~ x + (1 | g/f)"}),
    "qmer-ungrouped-boxcox": Sample("qmer", {"formula": "y ~ x + f", "transform": "boxcox", "spread": "~x"}),
    "qmer-unshifted": Sample("qmer", {"formula": "I(y * 1e7) ~ x + (1 | g)", "transform": -2}),
    "lqm-all-rows": Sample(
        "lqm-exact",
        {"formula": "y ~ scale(x) + cut(t, 2) + ordered(f)", "subset": "x < 2.5", "missing": "na.omit"},
    ),
    "qmer-censored": Sample("qmer", {"censored": -1 * (np.arange(100) % 9 == 0), "transform": "log"}),
}


def numbers(process, new_rows):
    """What a saved fit must go on giving: its estimates, then what rests on its standard errors."""
    estimates = {
        "params": process.params,
        "scale": process.scale,
        "cov_re": [fit.cov_re for fit in process.values()],
        "fitted": process.fittedvalues[::9],
        "predictions": process.predict(new_rows, level=1),
        "population": process.predict(new_rows),
    }
    if hasattr(process, "predict_distribution"):
        estimates["next"] = process.predict_distribution(new_rows).ppf([0.05, 0.95])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In this table std_error")
        errors = {"bse": process.bse, "intervals": process.predict_interval(new_rows, level=1)}
    if process.cov_type != "conditional":
        errors["difference"] = process.difference(*process.taus)[["std_error", "p_value"]]
    return {name: np.asarray(values, float) for name, values in (estimates | errors).items()}


def write(folder, names):
    folder.mkdir(parents=True)
    make_data(20, 5)[::19].round(3).to_csv(folder / "new_rows.csv", index=False)
    new_rows, expected = pd.read_csv(folder / "new_rows.csv"), {}
    for name in names:
        sample = SAMPLES[name]
        case, options = CASES[sample.case], {"tau": [0.5, 0.7], "weights": "w"} | sample.options
        process = case.fit(case.data(n_groups=20, size=5), "center(x) + f", **options)
        if sample.inference or process.cov_type == "bootstrap":
            process = process.with_inference(**(sample.inference or FEW_REPLICATES))
        if not sample.pending:
            process.summary()
        process.save(folder / f"{name}.qm")
        expected[name] = {key: values.tolist() for key, values in numbers(process, new_rows).items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2:] or SAMPLES)
