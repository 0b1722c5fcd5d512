"""Requests beyond a limit are refused before the work, and a wide design is built in place."""

import os
import re
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm

import qmixed as qm
from qmixed.design import limits, linear
from qmixed.inference.sandwich import correct_by_leverage
from qmixed.solvers import least_squares
from qmixed.solvers.grid import solver as grid_solver
from tests.models import make_data

FLAGS = [f"v{k}" for k in range(20)]


@pytest.fixture(scope="module")
def data():
    table = make_data(1000)
    return table.join(pd.DataFrame(np.random.default_rng(0).random((len(table), 20)) < 0.5, columns=FLAGS))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("poly(t, 10000)", "limits are 5,000 columns"),
        ("poly(t, 10000, raw=True)", "limits are 5,000 columns"),
        ("poly(t, 2000)", "beyond floating point"),
        ("cr(t, df=10000)", "limits are 5,000 columns"),
        ("bs(t, 10^6)", "limits are 5,000 columns"),
        ("bs(t, degree=10^6)", "limits are 5,000 columns"),
        ("ns(t, df=1e9)", "limits are 5,000 columns"),
        ("te(cr(t, 100), cc(x, 100))", "limits are 5,000 columns"),
        ("*".join(FLAGS), "expand to more than"),
        (f"({' + '.join(FLAGS)})^20", "expand to more than"),
        (".^9", "expand to more than"),
        (":".join(FLAGS), "1,048,576 columns"),
        ("I(x * 9^9^9)", "too large"),
    ],
)
def test_a_formula_that_is_too_large(data, terms, message):
    with pytest.raises(qm.InputError, match=message):
        qm.lqm(f"y ~ {terms}", data)


@pytest.mark.parametrize(
    "number",
    ["9^9^9", "9^9^9^9", "(2 * x)^(9^9)", "gamma(9^9)", "((((1 / 9)^60)^60)^60)^60", "exp(exp(99.5))"],
)
def test_a_number_in_a_curve_that_is_too_large(data, number):
    with pytest.raises(qm.InputError, match="too large"):
        qm.nlrq(f"y ~ a + b * x * {number}", data, start={"a": 1, "b": 1})


@pytest.mark.parametrize("function", [qm.lqmm, qm.aqmm])
def test_an_effect_for_each_group(data, function):
    with pytest.raises(qm.InputError, match="1,000 effects per group"):
        function("y ~ x", data, group="g", random="~C(g)")


def test_a_design_beyond_the_memory_that_the_process_may_use(data, monkeypatch):
    assert 2**28 < limits.memory_limit() < 2**50
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**27)
    with pytest.raises(qm.InputError, match=r"need 0.3 GiB of memory; the limit is 0.1 GiB"):
        qm.lqm("y ~ g * poly(t, 2)", data)


def test_a_thousand_columns_by_a_dot():
    wide = pd.DataFrame(np.random.default_rng(0).random((1100, 1001))).add_prefix("v")
    assert len(qm.LQM.from_formula("v0 ~ .", wide).param_names) == 1001


def by_lqm(table):
    res = qm.lqm("y ~ C(k)", table, group="g", control={"loop_max_iter": 2})
    exact = res.model.fit(method="exact")
    assert np.isfinite(exact.bse).all()
    return np.concatenate([res.params, exact.params, exact.bse])


def by_the_grid(table):
    model = qm.LQMM.from_formula("y ~ C(k)", table, group="g")
    solver = model._grid_solver([0.5], "gs", {}, qm.LQMMControl(LP_max_iter=1, UP_max_iter=1))
    return solver(model.sample, 0.5).params


@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
@pytest.mark.parametrize("fit", [by_lqm, by_the_grid])
def test_a_fit_holds_a_wide_design_about_twice_and_blocks_change_no_number(fit, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"k": rng.integers(120, size=6000), "g": np.arange(6000) // 30})
    table["y"] = rng.normal(size=6000) + rng.normal(size=200)[table.g]
    whole = fit(table)
    # The sizes from which work goes by blocks, scaled down with the data.
    monkeypatch.setattr(linear, "_BLOCK_CELLS", 2**14)
    monkeypatch.setattr(least_squares, "_CELLS_PER_BLOCK", 2**14)
    for module in (least_squares, grid_solver):
        monkeypatch.setattr(module, "LARGE_DESIGN", 2**17)
    tracemalloc.start()
    try:
        found = fit(table)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2.5 * 8 * 6000 * 120
    np.testing.assert_allclose(found, whole, atol=1e-6)


def test_the_series_for_many_parameters_gives_the_leverage_correction():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2, 45)) * np.r_[5.0, np.ones(399)][:, None, None]
    parts, scores = X.swapaxes(1, 2) @ X, rng.normal(size=(400, 45))
    found, largest = correct_by_leverage(scores, parts.sum(axis=0), parts.__getitem__)
    leverages = parts[:3] @ np.linalg.inv(parts.sum(axis=0))
    expected = [
        np.linalg.solve(sqrtm(np.eye(45) - H).real, s) for H, s in zip(leverages, scores, strict=False)
    ]
    np.testing.assert_allclose(found[:3], expected, atol=1e-7)
    assert largest == pytest.approx(np.linalg.eigvals(leverages[0]).real.max())


@pytest.mark.skipif(sys.platform != "linux", reason="the true value is read from /proc")
def test_the_memory_limit_is_the_machines_where_there_is_no_sysconf_as_on_windows(monkeypatch):
    installed = int(re.search(r"MemTotal:\s*(\d+)", Path("/proc/meminfo").read_text())[1]) * 1024
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(limits, "Path", lambda name: Path("no such file"))
    assert limits.memory_limit() == installed
