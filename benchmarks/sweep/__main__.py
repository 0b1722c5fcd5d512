"""The long sweep: ``python -m benchmarks.sweep [first seed] [seeds for each model]``."""

import argparse
import sys
from collections import Counter

import matplotlib
from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.harness import markdown_table
from benchmarks.sweep.calls import Outcome, sweep
from benchmarks.sweep.scenarios import FUNCTIONS, Scenario, bundled, random_scenario

# qmer has the most options, and so gets this many times as many designs.
_QMER_SHARE = 4
# Plots and resampling take most of the time, so only one random design in so many has them.
_THOROUGH_EVERY = 3


def _sweep(scenario: Scenario, thorough: bool) -> Outcome:
    matplotlib.use("Agg")
    return sweep(scenario, thorough)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("first_seed", nargs="?", type=int, default=1000)
    parser.add_argument("count", nargs="?", type=int, default=60)
    parser.add_argument("--no-bundled", action="store_true", help="leave out the bundled data")
    parser.add_argument("--refusals", action="store_true", help="list the errors of our own too")
    chosen = parser.parse_args()
    tasks = [] if chosen.no_bundled else [(scenario, True) for scenario in bundled()]
    for function in FUNCTIONS:
        count = chosen.count * (_QMER_SHARE if function == "qmer" else 1)
        seeds = range(chosen.first_seed, chosen.first_seed + count)
        tasks += [(random_scenario(function, seed), seed % _THOROUGH_EVERY == 0) for seed in seeds]
    outcomes = Parallel(-1, return_as="generator")(delayed(_sweep)(*task) for task in tasks)
    counts = {function: Counter[str]() for function in FUNCTIONS}
    for (scenario, _), outcome in zip(tasks, tqdm(outcomes, total=len(tasks), disable=None), strict=True):
        counts[scenario.function].update(all=1, refused="fit" in outcome.refused, faulty=bool(outcome.faults))
        refusals = [f"Refused: {name}: {reason} ({scenario})" for name, reason in outcome.refused.items()]
        for fault in outcome.faults + refusals * chosen.refusals:
            print(fault, file=sys.stderr, flush=True)
    rows = [[name, *(int(own[key]) for key in ("all", "refused", "faulty"))] for name, own in counts.items()]
    print(markdown_table(["Model", "Fits", "Refused", "With a fault"], rows))
    sys.exit(any(own["faulty"] for own in counts.values()))


if __name__ == "__main__":
    main()
