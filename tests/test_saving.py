"""Saved, pickled and copied fits."""

import copy
import datetime
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import qmixed as qm
from qmixed.saving import archive, encoding
from qmixed.saving.migrations import FORMAT_VERSION
from tests.models import MODELS, every_model, make_data

LINEAR = MODELS[1]
STATEFUL = "bs(x, df=3) + center(visit) + C(f, Treatment('b'))"


def through_a_file(res, folder):
    res.save(folder / "fit.qm")
    return qm.load(folder / "fit.qm")


@every_model
@pytest.mark.parametrize("route", ["file", "pickle", "deepcopy"])
def test_a_fit_survives(case, route, tmp_path):
    process, data = case.process(), case.data()[::7]
    text = process.summary().as_text()
    again = {
        "file": lambda: through_a_file(process, tmp_path),
        "pickle": lambda: pickle.loads(pickle.dumps(process)),
        "deepcopy": lambda: copy.deepcopy(process),
    }[route]()
    assert type(again) is type(process)
    assert type(again[0.5]) is type(process[0.5])
    assert again.summary().as_text() == text
    assert_frame_equal(again.resid, process.resid)
    assert_frame_equal(
        again[0.5].predict_interval(data, level=1), process[0.5].predict_interval(data, level=1)
    )
    assert_frame_equal(again[0.5].bootstrap(3).params, process[0.5].bootstrap(3).params)


def test_a_fresh_process_gives_the_same_summary_and_predictions(tmp_path):
    expected = {}
    for case in MODELS:
        res = case.fit(None, STATEFUL).with_inference("bootstrap", n_boot=3)
        expected[case.name] = [res.summary().as_text(), res.predict(make_data()[:5], level=1).tolist()]
        res.save(tmp_path / f"{case.name}.qm")
    make_data()[:5].to_pickle(tmp_path / "new.pkl")
    script = (
        "import json, pathlib, pandas, qmixed; new = pandas.read_pickle('new.pkl');"
        "fits = {path.stem: qmixed.load(path) for path in pathlib.Path().glob('*.qm')};"
        "print(json.dumps({k: [str(v.summary()), v.predict(new, level=1).tolist()] "
        "for k, v in fits.items()}))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout) == expected


@pytest.mark.parametrize(
    "relabel",
    [
        lambda n: n / 2,
        lambda n: pd.to_datetime(n, unit="D").dt.tz_localize("Europe/Rome"),
        lambda n: pd.to_datetime(n, unit="D"),
        lambda n: [datetime.date(2020, 1, 1 + day) for day in n],
        lambda n: pd.Categorical(n.astype(str), [str(k) for k in range(30, -1, -1)], ordered=True),
        lambda n: pd.cut(n, 12),
        lambda n: n.astype("Int64"),
        lambda n: n.astype(str).astype("string[pyarrow]"),
        lambda n: pd.period_range("2020-01", periods=24, freq="M")[n],
    ],
)
def test_labels_and_indexes_of_any_type(relabel, tmp_path):
    data = make_data()
    data["g"] = relabel(data.g.str[1:].astype(int))
    data.index = pd.MultiIndex.from_arrays([data.g, data.f], names=["who", "what"])
    res = LINEAR.fit(data)
    again = through_a_file(res, tmp_path)
    assert_frame_equal(again.ranef(), res.ranef())
    assert_series_equal(again.resid, res.resid)
    assert_series_equal(again.predict(data, level=1), res.predict(data, level=1))


def fit_with_own_function():
    def bend(values):
        return values**2

    knots = [1.5, 2.0]  # noqa: F841 - the formula reads it
    return qm.lqmm("y ~ bend(t) + bs(x, knots=knots) + np.cos(t)", make_data(), group="g", method="exact")


def test_own_functions_are_asked_for_again_and_checked(tmp_path):
    res, data = fit_with_own_function(), make_data()[:4]
    assert_series_equal(pickle.loads(pickle.dumps(res)).predict(data), res.predict(data))
    with pytest.warns(qm.DataWarning, match="'bend'"):
        again = through_a_file(res, tmp_path)
    assert again.summary().as_text() == res.summary().as_text()
    with pytest.raises(qm.InputError, match="Define 'bend' again"):
        again.predict(data)
    bend = np.sqrt
    with pytest.raises(qm.InputError, match="no longer gives the values"):
        again.predict(data)
    bend = np.square  # noqa: F841 - the formula reads it
    assert_allclose(again.predict(data), res.predict(data))


def test_the_file_is_json_and_arrays(tmp_path):
    LINEAR.clean().save(tmp_path / "fit.qm")
    with zipfile.ZipFile(tmp_path / "fit.qm") as archive:
        assert (
            json.loads(archive.read("fit.json"), parse_constant=pytest.fail)["format_version"]
            == FORMAT_VERSION
        )
        assert all(np.load(archive.open(name), allow_pickle=False).size for name in archive.namelist()[1:])


def test_damaged_foreign_and_newer_files(tmp_path):
    path = tmp_path / "fit.qm"
    LINEAR.clean().save(path)
    whole = path.read_bytes()
    for content in (b"", whole[:100], whole[:-30], whole[:200] + b"\0" * 40 + whole[240:], pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(qm.InputError, match="truncated or damaged"):
            qm.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "fit.json", json.dumps({"format": "qmixed", "format_version": 99, "qmixed_version": "9.0"})
        )
    with pytest.raises(qm.InputError, match="newer qmixed"):
        qm.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.qm"
    path.write_text("old")

    def disk_full(*args, **options):
        raise OSError("disk full")

    monkeypatch.setattr(np, "save", disk_full)
    with pytest.raises(OSError, match="disk full"):
        LINEAR.clean().save(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


HOUR = datetime.timedelta(hours=1)


@pytest.mark.parametrize(
    "zone",
    [
        "dateutil/Europe/London",
        "UTC",
        tz.tzutc(),
        tz.tzlocal(),
        datetime.timezone(HOUR),
        datetime.timezone(HOUR, "Clinic"),
        datetime.timezone(HOUR, "EST"),
    ],
    ids=str,
)
@pytest.mark.parametrize("unit", ["s", "ns"])
def test_times_in_any_zone(zone, unit, tmp_path):
    data = make_data()
    times = pd.DatetimeIndex(
        pd.date_range("2021-10-28", periods=144, freq="h", tz="UTC", unit=unit), freq=None
    )
    data.index = times.tz_convert(zone)
    data["g"] = data.index[::6].repeat(6)
    res = LINEAR.fit(data)
    again = through_a_file(res, tmp_path)
    assert_frame_equal(again.ranef(), res.ranef())
    assert_series_equal(again.predict(level=1), res.predict(level=1))
    assert_series_equal(again.predict(data, level=1), res.predict(data, level=1))
    assert again.resid.index[100].tzname() == data.index[100].tzname()


def test_times_in_a_zone_without_a_name_keep_their_instants(tmp_path):
    zone = tz.tzoffset("X", 5400)
    data = make_data().set_axis(
        pd.date_range("2021-01-01", periods=144, freq="2D", tz="UTC").tz_convert(zone).tolist()
    )
    assert (through_a_file(LINEAR.fit(data), tmp_path).resid.index == data.index).all()


def test_what_cannot_be_read_back_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setitem(encoding._BUILDERS, "range", lambda *parts: int("x"))
    with pytest.raises(qm.InputError, match="was not saved"):
        LINEAR.clean().save(tmp_path / "fit.qm")
    assert not list(tmp_path.iterdir())


def fit_own_curve(function, **options):
    def growth(t, a, b):
        return a + np.exp(b * t)

    fit = function("y ~ growth(t, a, b)", make_data(), start={"a": 5, "b": 0.7}, **options)
    return fit.with_inference("bootstrap", n_boot=4)


@pytest.mark.parametrize(
    "options", [{}, {"group": "g", "random": "a ~ 1", "tau": [0.4, 0.6]}], ids=["nlrq", "nlqmm"]
)
@pytest.mark.filterwarnings("ignore::qmixed.DataWarning")
def test_the_summary_of_a_curve_needs_no_function(options, tmp_path):
    res = fit_own_curve(qm.nlqmm if options else qm.nlrq, **options)
    archive.write(res, tmp_path / "pending.qm")
    with pytest.warns(qm.InferenceWarning, match="Define 'growth' again"):
        assert "Log-likelihood" in qm.load(tmp_path / "pending.qm").summary().as_text()
    again = through_a_file(res, tmp_path)
    assert again.summary().as_text() == res.summary().as_text()
    assert_frame_equal(again.table(), res.table())
