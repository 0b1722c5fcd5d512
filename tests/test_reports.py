"""Tables, summaries and plots, for every model."""

import html
import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import qmixed as qm
from qmixed.results.summary import number
from tests.models import MODELS, each_function, every_model, over

TIDY = ["tau", "term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
NASTY = ["<b>x</b>", "a_b & 5%", "$x^2$ $\\nosuch$"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def plots_of(case, res):
    names = ["coefficients", "centiles", "share_below", *["groups", "ranef"] * case.mixed]
    return {
        name: getattr(res, f"plot_{name}")(**({"groups": res.ranef().index[:4]} if name == "groups" else {}))
        for name in names
    }


@every_model
def test_tidy_equals_the_printed_table(case):
    process = case.process()
    many, one = process.tidy(), process[0.5].tidy()
    assert list(many) == list(one) == TIDY
    assert many[many.tau == 0.5].reset_index(drop=True).equals(one)
    text = process.summary().as_text()
    for row in many.itertuples():
        cells = [row.term, number(row.estimate), number(row.std_error), f"{row.statistic:.3f}"]
        assert re.search(" +".join(map(re.escape, cells)), text)
    res = process[0.5]
    assert_allclose(one[["estimate", "std_error", "p_value"]].T, [res.params, res.bse, res.pvalues])
    assert_allclose(one[["conf_low", "conf_high"]], res.conf_int())
    assert_allclose(res.bse**2, np.diag(res.cov_params()))


@every_model
def test_summary_states_the_fit(case):
    res = case.process()[0.5]
    summary = res.summary()
    for output in (summary.as_text(), summary.as_html(), summary.as_latex()):
        for expected in (
            "Quantile",
            "Converged",
            "Observations",
            "144",
            "Standard errors",
            *["Variance"] * case.mixed,
        ):
            assert expected in output
        assert ("AIC" in output) == hasattr(res, "aic")
    assert str(summary) == summary.as_text()


@every_model
def test_repr_computes_no_errors(case, monkeypatch):
    res = case.fit(tau=[0.4, 0.6])
    monkeypatch.setattr("qmixed.estimators.base.resample", None)
    for shown in (repr(res), repr(res[0.4]), res._repr_html_(), res[0.4]._repr_html_()):
        assert number(res[0.4].params.iloc[0]) in shown


@every_model
def test_statsmodels_summary_col_accepts_results(case):
    table = summary_col(list(case.process().values()), model_names=["q1", "q2", "q3"], stars=True).as_text()
    assert f"({case.process()[0.5].bse.iloc[0]:.4f})" in table


@every_model
def test_plots_show_the_fit(case):
    process = case.process()
    figures = plots_of(case, process)
    assert_allclose(figures["coefficients"].axes[0].lines[0].get_ydata(), process.params.iloc[0])
    axis = figures["centiles"].axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) in (("x", "y"), ("t", "y"))
    assert [line.get_label() for line in axis.lines] == ["0.25", "0.5", "0.75"]
    if case.mixed:
        first = case.data().query("g == 'g00'")
        assert_allclose(
            np.sort(figures["groups"].axes[0].lines[1].get_ydata()),
            np.sort(process[0.5].fittedvalues[first.index]),
        )
        assert_allclose(
            figures["ranef"].axes[0].lines[1].get_xdata(), np.sort(process[0.5].ranef().iloc[:, 0])
        )


def test_plots_draw_on_the_callers_axes():
    res = MODELS[1].clean()
    figure, axes = plt.subplots(2, 3)
    assert res.plot_centiles("x", by="f", ax=axes[0]) is figure
    assert res.plot_share_below("f", ax=axes[1, 0]) is figure
    assert res.plot_ranef(ax=axes[1, 1]) is figure
    assert res.plot_coefficients("x", ax=axes[1, 2]) is figure
    assert all(axis.lines for axis in axes.ravel())
    with pytest.raises(qm.InputError, match="4 panels"):
        res.plot_coefficients(ax=axes[0, 0])


def test_plots_say_how_to_get_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        MODELS[1].clean().plot_centiles()


@each_function
def test_text_stays_text(case):
    data = case.data()
    data = data.assign(f=data.f.map(dict(zip("abc", ["!", *NASTY[:2]], strict=True))), g=data.g + NASTY[2])
    res = case.fit(data.rename(columns={"x": NASTY[2]}), f"`{NASTY[2]}` + f").with_inference(
        "bootstrap", n_boot=8
    )
    label = res.params.filter(like=NASTY[0]).index[0]
    for page in (res.summary().as_html(), res._repr_html_(), res.t_test(f"{label} = 0")._repr_html_()):
        assert "<b>" not in page
        assert html.escape(NASTY[0]) in page
    latex = res.summary().as_latex()
    assert r"a\_b \& 5\%" in latex
    assert r"\$x\textasciicircum{}2\$ \$\textbackslash{}nosuch\$" in latex
    assert r"\textless{}b\textgreater{}" in latex
    for figure in plots_of(case, res).values():
        figure.canvas.draw()  # This raises if \nosuch is read as mathematics.
        assert not any(text.get_parse_math() for text in figure.findobj(Text) if "$x" in text.get_text())


@over(lambda case: case.function in ("nlqmm", "aqmm"))
def test_plots_follow_the_covariate_of_the_curve_by_default(case):
    assert case.clean().plot_groups(groups=["g00"]).axes[0].get_xlabel() == "t"


def test_centiles_say_that_they_are_a_typical_groups():
    def words(figure):
        return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())

    mixed, plain = MODELS[1].clean(), MODELS[2].fit(None, "x")
    assert "typical group" in words(mixed.plot_centiles())
    assert "typical group" in words(mixed.plot_centiles(ax=plt.subplots()[1]))
    assert "typical group" in words(mixed.plot_share_below(level=0))
    assert "typical group" not in words(mixed.plot_share_below())
    assert "The lines" not in words(plain.plot_centiles())


@each_function
def test_renaming_the_index_of_an_output_changes_nothing_else(case):
    data = case.data().rename_axis("mine")
    process = case.fit(data, tau=[0.5]).with_inference("bootstrap", n_boot=3)

    def outputs():
        for res in (process, process[0.5]):
            yield from (res.resid, res.fittedvalues, res.predict(data), res.residuals(newdata=data))
            yield res.predict_interval(data)
            yield from (
                getattr(res, name)() for name in ("predict_terms", "observation_ranef") if hasattr(res, name)
            )
            yield from [res.ranef(), res.ranef_sd()] if case.mixed else []

    for output in outputs():
        assert output.index.name in ("mine", "g")
        output.index.name = "row"
    assert data.index.name == "mine"
    data.index.name = "later"
    assert process.resid.index.name == "mine"


def test_a_summary_without_its_default_errors_gives_the_estimates(monkeypatch):
    res = MODELS[1].fit()

    def fail(*arguments):
        raise qm.EstimationError("Nothing could be fitted.")

    for method in ("covariances", "replicates"):
        monkeypatch.setattr(type(res._fit.estimator), method, fail)
    with pytest.warns(qm.InferenceWarning, match="no standard errors. Nothing could"):
        assert number(res.params["x"]) in res.summary().as_text()
    for chosen in (lambda: res.bse, res.with_inference("bootstrap").summary):
        with pytest.raises(qm.EstimationError):
            chosen()


def test_quantiles_whose_degrees_of_freedom_differ_in_kind_share_one_table_of_tests():
    teeth = qm.datasets.load("orthodont")
    fits = qm.qmer("distance ~ age*Sex + (1|Subject)", teeth, tau=[0.1, 0.5, 0.9])
    assert {np.ndim(fit._fit.uncertainty.df_params) for fit in fits.values()} == {0, 1}
    summary = fits.summary()
    tests = summary.tables[-1]
    assert tests.header == ["Quantile", "", "Estimate", "Std. error", "df", "t", "P>|t|"]
    for (*_, df, _, _), row in zip(tests.rows, fits.tidy().itertuples(), strict=True):
        margin = stats.t.ppf(0.975, float(df)) * row.std_error
        assert row.conf_high - row.estimate == pytest.approx(margin, rel=0.002)
    for output in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert number(fits.bse.iloc[-1, -1]) in output
