"""Levels of grouping factors that the fit has not seen, under any kind of label."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import qmixed as qm
from tests.models import make_data, mixed_models

LABELS = {
    "text": lambda codes: codes.map("n{:02}".format),
    "categorical": lambda codes: pd.Categorical(codes.map("n{:02}".format)),
}


@cache
def nested():
    data = make_data(36, 4).assign(g=lambda d: d.g.str[1:].astype(int), s=lambda d: d.g // 6)
    return data.assign(y=data.y + 2 * np.cos(data.s))


def crossed():
    data = qm.datasets.load("penicillin").rename(columns={"diameter": "y"})
    return data.assign(g=pd.factorize(data.plate)[0], s=pd.factorize(data["sample"])[0])


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    ("bars", "table"), [("(1 | g) + (1 | s)", crossed), ("(1 | s/g)", nested), ("(1 | s) + (1 | g)", nested)]
)
def test_a_history_that_adds_levels_to_one_factor_only(bars, table, labels):
    def forecast(data):
        new = (table().g == 0).to_numpy()
        fit = qm.qmer(f"y ~ 1 + {bars}", data[~new])
        return fit.predict_distribution(data[new][:1], history=data[new][1:]).quantiles([0.1, 0.9])

    named = table().assign(g=lambda d: LABELS[labels](d.g), s=lambda d: LABELS[labels](d.s))
    assert_frame_equal(forecast(named), forecast(table()))


@mixed_models
def test_a_typical_group_is_called_so(case):
    new = case.data()[:2].assign(g="new")
    with pytest.raises(qm.InputError, match=r"new_groups='typical'.*new_groups='nan'"):
        case.process().predict(new, level=1)
    assert_frame_equal(
        case.process().predict(new, level=1, new_groups="typical"), case.process().predict(new)
    )
    for method in ("predict", "check_loss"):
        call = getattr(case.process(), method)
        with pytest.warns(
            qm.UsageWarning, match="typical group.*new_groups='typical'.*population=True"
        ) as caught:
            earlier = call(new, level=1, new_groups="population")
        assert len(caught) == 1
        assert earlier.equals(call(new, level=1, new_groups="typical"))


@pytest.mark.filterwarnings("error::qmixed.DataWarning")
def test_a_new_site_that_numbers_its_subjects_afresh():
    found, declared = (qm.qmer(f"y ~ x + {bars}", nested()) for bars in ("(1 | s) + (1 | g)", "(1 | s/g)"))
    two_sites = pd.concat(
        [nested()[:8].assign(s=77), nested()[:8].assign(s=78, y=lambda d: d.y[::-1].to_numpy())]
    )
    # The last row is in a fitted site, but not in that of the fitted subject 0.
    new = pd.concat([two_sites[::4], nested()[:1], nested()[:1].assign(s=1)], ignore_index=True)
    for result in (
        lambda fit: fit.predict(new, level=1, new_groups="typical"),
        lambda fit: fit.predict(new, level=[fit.model.random_terms[0].factor], new_groups="nan"),
        lambda fit: fit.predict_distribution(new).quantiles([0.1, 0.9]),
        lambda fit: fit.predict_distribution(new, history=two_sites).quantiles([0.1, 0.9]),
        lambda fit: fit.plot_subject(new[:1], history=two_sites).axes[0].lines[1].get_ydata(),
    ):
        with pytest.warns(qm.DataWarning, match=r"counts as new.*\(1 \| s/g\)"):
            assert_allclose(result(found), result(declared), rtol=1e-6)
    plt.close("all")
    assert_allclose(found.predict(nested().drop(columns="s"), level=["g"]), found.predict(level=["g"]))
