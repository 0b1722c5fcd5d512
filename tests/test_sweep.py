"""Every public method works on real data and on random designs; `benchmarks.sweep` tries many more."""

import inspect

import pytest

import qmixed as qm
from benchmarks.sweep.calls import public_members, sweep
from benchmarks.sweep.scenarios import FUNCTIONS, random_scenario, small_bundled

RANDOM = [("qmer", seed) for seed in (0, *range(2, 8))] + [(function, 1) for function in FUNCTIONS[1:]]
# These have quantiles beyond the range of their power transform.
RANDOM += [("qmer", 20), ("qmer", 61), ("qmer", 1088)]
QUICK = [scenario for scenario in small_bundled() if scenario.function != "nlqmm"]


def assert_sound(outcome):
    assert not outcome.faults, "\n".join(outcome.faults)
    assert {"fit", "summary", "table", "tidy", "predict_interval", "save"} <= outcome.answered


@pytest.mark.parametrize("scenario", QUICK, ids=str)
def test_bundled_data(scenario):
    assert_sound(sweep(scenario, thorough=False))


@pytest.mark.parametrize(("function", "seed"), RANDOM)
def test_random_designs(function, seed):
    assert_sound(sweep(random_scenario(function, seed), thorough=False))


def test_every_public_member_of_every_result_answers_and_every_plot_is_drawn():
    """A new method that needs arguments fails here until `benchmarks.sweep.calls` has some for it."""
    with_plots = [random_scenario(*pair) for pair in (("qmer", 1), ("aqmm", 0), ("nlqmm", 0))]
    without = [random_scenario(*pair) for pair in (("lqmm", 3), ("glqmm", 1))]
    answered = set()
    for scenario in with_plots + without:
        assert_sound(outcome := sweep(scenario, thorough=scenario in with_plots))
        answered |= outcome.answered
    classes = [value for name in qm.__all__ if inspect.isclass(value := getattr(qm, name))]
    results = (qm.Results, qm.QuantileProcess, qm.PredictiveDistribution, qm.Bootstrap)
    offered = {name for kind in classes if issubclass(kind, results) for name in public_members(kind)}
    assert not offered - answered


def test_a_crash_is_reported_and_an_error_of_our_own_is_not(monkeypatch):
    def raising(error):
        def method(*args, **options):
            raise error

        return method

    for name, error in (("tidy", ValueError), ("table", qm.InputError), ("summary", qm.InputError)):
        monkeypatch.setattr(qm.Results, name, raising(error("no")))
    scenario = random_scenario("lqm", 0).smaller(0.5)
    outcome = sweep(scenario, thorough=False)
    assert {fault.partition(":\n")[0].rpartition(", ")[2] for fault in outcome.faults} == {
        "tidy",
        "summary",
        "save",
    }
    assert "table" in outcome.refused
