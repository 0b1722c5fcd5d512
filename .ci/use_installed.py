"""Sweeps each model and method of an installed qmixed, whose version must be the argument."""

import sys

import joblib
from distributed import Client

import qmixed as qm
from benchmarks.sweep.calls import sweep
from benchmarks.sweep.scenarios import FUNCTIONS, small_bundled


def main() -> None:
    if qm.__version__ != sys.argv[1] or not qm.__file__.startswith(sys.prefix):
        sys.exit(f"Version {sys.argv[1]} should be installed, but {qm.__file__} has {qm.__version__}.")
    scenarios = small_bundled()
    faults, fitted = [], set()
    for scenario in scenarios:
        outcome = sweep(scenario)
        faults += outcome.faults
        fitted |= {scenario.function} if "summary" in outcome.answered else set()
    faults += [f"{function} gave no summary." for function in FUNCTIONS if function not in fitted]

    fit = qm.lqmm("distance ~ age", qm.datasets.load("orthodont"), group="Subject")
    with (
        Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"),
        joblib.parallel_config(backend="dask"),
    ):
        on_dask = fit.bootstrap(8).params
    if not on_dask.equals(fit.bootstrap(8).params):
        faults.append("The bootstrap differs on Dask.")
    if faults:
        sys.exit("\n".join(faults))
    print(f"qmixed {qm.__version__} works with its lowest dependencies, in {len(scenarios)} fits.")


if __name__ == "__main__":
    main()
