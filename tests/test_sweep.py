"""Every public method works on real data and on random designs; `benchmarks.sweep` tries many more."""

import pytest

from benchmarks.sweep import calls
from benchmarks.sweep.scenarios import FUNCTIONS, bundled, random_scenario

# The real data that fit in a fraction of a second.
REAL = [
    scenario
    for scenario in bundled()
    if (scenario.name, scenario.function) in {("indometh", "nlrq"), ("epil", "glqmm"), ("epil", "lqm_counts")}
    or (scenario.name == "orthodont" and scenario.function != "nlqmm")
    or (scenario.name in ("theoph", "epil", "penicillin") and scenario.function == "qmer")
]
QMER_SEEDS, OTHER_SEEDS = range(16), range(2)
# These found crashes: groups named by pairs, and infinite quantiles under a negative power.
THOROUGH = [("qmer", 3), ("qmer", 72)]


def assert_sound(outcome):
    assert not outcome.faults, "\n".join(outcome.faults)


@pytest.mark.parametrize("scenario", REAL, ids=str)
def test_bundled_data(scenario):
    outcome = calls.sweep(scenario, thorough=False)
    assert_sound(outcome)
    assert {"summary", "table", "tidy", "predict_interval", "difference"} <= outcome.answered


@pytest.mark.parametrize(
    ("function", "seed"),
    [(name, seed) for name in FUNCTIONS for seed in (QMER_SEEDS if name == "qmer" else OTHER_SEEDS)]
    + [("qmer", 20), ("qmer", 61)],
)
def test_random_designs(function, seed):
    outcome = calls.sweep(random_scenario(function, seed), thorough=False)
    assert_sound(outcome)
    assert "summary" in outcome.answered or "share of zeros" in outcome.refused["fit"]
