"""statsmodels' names work, and the keywords of lme4 and others are answered with their counterpart here."""

import pytest
from pandas.testing import assert_series_equal

import qmixed as qm
from tests.models import MODELS, each_function

QMER = next(case for case in MODELS if case.name == "qmer")


@each_function
def test_statsmodels_names(case):
    fits, new = case.process(), case.data()[:3]
    res, constraint = fits[0.5], f"`{fits.params.index[1]}` = 0"
    assert fits.predict(exog=new).equals(fits.predict(new))
    assert_series_equal(res.predict(exog=new, level=1), res.predict(new, level=1))
    assert_series_equal(res.bse_fe, res.bse)
    assert res.f_test(constraint).fvalue == pytest.approx(res.tvalues.iloc[1] ** 2)
    assert res.f_test(constraint).pvalue == pytest.approx(res.pvalues.iloc[1])
    with pytest.raises(TypeError, match="exog is another name for newdata"):
        res.predict(new, exog=new)


@each_function
@pytest.mark.parametrize(
    ("keyword", "answer"),
    [
        ("REML", "Leave it out"),
        ("na_action", "missing='na.omit', and missing='raise' for na.fail"),
        ("family", 'glqmm or lqm_counts.*qmer with transform="log"'),
        ("dispformula", "spread="),
    ],
)
def test_keywords_of_a_fit(case, keyword, answer):
    with pytest.raises(TypeError, match=answer) as caught:
        case.fit(**{keyword: False})
    assert isinstance(caught.value, qm.InputError)


def test_the_fit_method_of_a_model_answers_too():
    with pytest.raises(TypeError, match=r"'reml'\. Leave it out"):
        QMER.clean().model.fit(reml=False)
    with pytest.raises(TypeError, match='"refine": 1'):
        QMER.fit(nAGQ=5)
    assert QMER.fit(control={"refine": 1}).converged


@pytest.mark.parametrize(
    ("method", "keyword", "answer", "followed"),
    [
        ("predict", "re_form", "level=0", lambda res: res.predict(level=0)),
        (
            "predict",
            "allow_new_levels",
            "new_groups='typical'",
            lambda res: res.predict(new_groups="typical"),
        ),
        ("predict", "se_fit", r"predict_interval\(\)", lambda res: res.predict_interval()),
        ("predict", "type", "Leave it out", lambda res: res.predict()),
        ("predict", "transform", "Leave it out", lambda res: res.predict()),
        ("conf_int", "level", "alpha=0.05", lambda res: res.conf_int(alpha=0.05)),
        ("conf_int", "cols", r"\.loc", lambda res: res.conf_int().loc[["x"]]),
        ("ranef", "condVar", r"ranef_sd\(\)", lambda res: res.ranef_sd()),
        ("simulate", "nsim", "'n'", lambda res: res.simulate(n=2)),
        ("pairwise", "type", "'scale'", lambda res: res.pairwise("f", scale="response")),
        ("cov_params", "r_matrix", r"t_test\(\)", lambda res: res.t_test("x = 0").summary_frame()),
        ("t_test", "use_t", r"with_inference\(\)", lambda res: res.with_inference("sandwich").bse),
    ],
)
def test_keywords_of_the_results(method, keyword, answer, followed):
    with pytest.raises(
        TypeError, match=f"^{method}\\(\\) got an unexpected keyword argument '{keyword}'.*{answer}"
    ):
        getattr(QMER.clean(), method)(**{keyword: True})
    assert followed(QMER.clean()).notna().to_numpy().all()
