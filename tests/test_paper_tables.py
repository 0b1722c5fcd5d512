"""`table`, the summary of several quantiles, and the quantiles side by side."""

import html
import re
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import qmixed as qm
from tests.models import MODELS, every_model, make_data, mixed_models

LINEAR = MODELS[1]
FIVE = [0.1, 0.25, 0.5, 0.75, 0.9]


def numbers(table):
    """The numbers in the cells, shape (terms, quantiles, numbers)."""
    return np.array([[re.findall(r"[^\s(),]+", cell) for cell in row] for row in table.to_numpy()], float)


def orthodont(taus):
    data = qm.datasets.load("orthodont")
    return qm.lqmm("distance ~ age * Sex", data, group="Subject", tau=taus, method="exact")


@every_model
def test_the_table_holds_the_estimates_and_leads_the_summary(case):
    process = case.process()
    table = process.table(digits=6, alpha=0.1)
    assert table.index.equals(process.params.index) and list(table) == process.taus
    limits = np.reshape(process.conf_int(0.1), (*table.shape, 2))
    assert_allclose(numbers(table), np.dstack([process.params, limits]), atol=1e-6)
    assert_allclose(numbers(process.table("se", 6)), np.dstack([process.params, process.bse]), atol=1e-6)
    assert_frame_equal(process[0.5].table(digits=6, alpha=0.1), table[[0.5]])
    summary = process.summary()
    for output in (summary.as_text(), html.unescape(summary.as_html())):
        assert all(0 < output.find(cell) < output.find("Formula") for cell in process.table().to_numpy().flat)


def test_digits_follow_the_standard_error():
    data = make_data()
    res = LINEAR.fit(data.assign(x=data.x * 1e3, t=data.t * 1e10, visit=data.visit / 1e3), "x + t + visit")
    found = numbers(res.table("se"))[:, 0]
    assert (0.05 * res.bse.to_numpy() >= np.abs(found - np.c_[res.params, res.bse]).T).all()
    assert re.fullmatch(r"-?\d+\.\d\d \(\d+\.\d\d\)", res.table("se").loc["visit", 0.5])
    assert res.table(None, 0).loc["x", 0.5] == "0"


@pytest.mark.parametrize(
    "options",
    [
        {"errors": "sd"},
        {"digits": -1},
        {"digits": 1.5},
        {"digits": 10**9},
        {"alpha": 5},
        {"method": "percentile"},
    ],
)
def test_bad_options_of_the_table(options):
    with pytest.raises(qm.InputError):
        LINEAR.clean().table(**options)


def test_the_summary_of_five_quantiles_is_short_and_loses_nothing():
    process = orthodont(FIVE)
    text = process.summary().as_text()
    assert len(text.splitlines()) < 65
    for fit in process.values():
        for value in (
            f"{fit.llf:.2f}",
            f"{fit.cov_re.iloc[0, 0]:.4f}",
            f"{fit.scale:.4f}",
            f"{fit.bse.age:.4f}",
        ):
            assert value in text


def test_many_quantiles_are_dealt_into_tables_that_fit():
    process = MODELS[2].fit(tau=np.arange(2, 19) / 20).with_inference("sandwich")
    text = process.summary().as_text()
    assert max(map(len, text.splitlines())) <= 132
    assert all(cell in text for cell in process.table().to_numpy().flat)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles_and_fits_the_page(tmp_path):
    five = orthodont(FIVE)
    summaries = [
        fit.summary() for fit in (five, five[0.5], orthodont(np.arange(2, 19) / 20), MODELS[-1].process())
    ]
    body = "".join(summary.as_latex() for summary in summaries)
    (tmp_path / "a.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, check=True)
    assert "Overfull" not in (tmp_path / "a.log").read_text(errors="replace")


@mixed_models
def test_the_process_has_each_quantiles_variances(case):
    process = case.process()
    assert process.nobs == 144
    for tau, fit in process.items():
        own = slice(None) if case.function == "qmer" else tau  # Its quantiles share their effects.
        assert_frame_equal(process.cov_re[own], fit.cov_re)
        assert_frame_equal(process.cov_re_by_factor["g"][own], fit.cov_re)
        assert_frame_equal(process.ranef_sd()[own], fit.ranef_sd())
