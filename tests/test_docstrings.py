"""Each fit function stands by itself in `help()`, and its example gives what it shows."""

import doctest
import inspect

import pytest

import qmixed as qm

FUNCTIONS = ["qmer", "lqmm", "lqm", "lqm_counts", "nlqmm", "nlrq", "aqmm", "glqmm"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_and_section_is_there(name):
    function = getattr(qm, name)
    text = inspect.getdoc(function)
    entries = [line.partition(" : ")[0] for line in text.splitlines() if " : " in line]
    assert sorted(", ".join(entries).split(", ")) == sorted(inspect.signature(function).parameters)
    for section in ("Parameters", "Returns", "Examples", "References"):
        assert f"\n{section}\n---" in text


@pytest.mark.parametrize(
    "function",
    [*(getattr(qm, name) for name in FUNCTIONS), qm.QMERResults.predict_distribution],
    ids=lambda function: function.__name__,
)
def test_the_example_gives_what_it_shows(function):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), {}, function.__name__, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted and not outcome.failed
