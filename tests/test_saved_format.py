"""The schema of saved fits is pinned and checked, and the files of every release open with their numbers."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qmixed as qm
from qmixed import schema
from qmixed.saving import archive
from tests.models import MODELS
from tests.saved_fits import numbers

SAVED = Path(__file__).with_name("saved")


def test_the_schema_is_the_pinned_one():
    """A change here needs a step in `qmixed.saving.migrations`, unless the record is new."""
    for name in qm.__all__:
        getattr(qm, name)
    found = [
        f"{name}: {' '.join(record.stored_names.values())}".strip()
        for name, record in sorted(schema.RECORDS_BY_NAME.items())
    ]
    pinned = (SAVED / "schema.txt").read_text().splitlines()
    assert set(found) == set(pinned), "Put the lines on the left into tests/saved/schema.txt."


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/*.qm")), ids=lambda p: f"{p.parent.name}-{p.stem}")
@pytest.mark.filterwarnings("ignore::qmixed.InferenceWarning")
def test_files_of_every_release_give_their_numbers(path, tmp_path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    process, new_rows = qm.load(path), pd.read_csv(path.parent / "new_rows.csv")
    found = numbers(process, new_rows)
    # Errors that the file lacks come from searches, which may end elsewhere within their tolerance.
    errors = 1e-3 if path.stem.endswith("pending") else 1e-9
    tolerances = {"params": 1e-12, "bse": errors, "difference": errors, "intervals": max(errors, 1e-6)}
    for name, values in expected.items():
        p_values = errors * (name == "difference")
        assert_allclose(
            found[name].ravel(), np.ravel(values), tolerances.get(name, 1e-6), p_values, err_msg=name
        )
    assert "Standard errors" in (text := process.summary().as_text())
    process.save(tmp_path / "again.qm")
    assert qm.load(tmp_path / "again.qm").summary().as_text() == text
    if path.parent.name == "v1":
        assert np.isfinite(process[0.5].bootstrap(3).bse).all()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"n_params"', '"n_parameters"', "Estimate has or lacks n_parameters, n_params"),
        ('"Rows"', '"Lines"', "Lines"),
    ],
)
def test_a_file_that_departs_from_the_schema_is_refused_at_once(old, new, complaint, tmp_path):
    MODELS[0].clean().save(tmp_path / "fit.qm")
    with zipfile.ZipFile(tmp_path / "fit.qm") as source, zipfile.ZipFile(tmp_path / "odd.qm", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old.encode(), new.encode()))
    with pytest.raises(qm.InputError, match=complaint):
        qm.load(tmp_path / "odd.qm")


@pytest.fixture
def registry():
    """Forget the classes that a test registers."""
    before = set(schema.RECORDS_BY_NAME)
    yield
    for name in set(schema.RECORDS_BY_NAME) - before:
        del schema.RECORDS_BY_NAME[name]


def test_stored_names_survive_a_rename(registry, tmp_path):
    @schema.saveable
    @dataclass
    class Old:
        size: int

    shared = Old(3)
    archive.write([shared, shared], tmp_path / "old.qm")

    @schema.saveable(name="Old", renamed={"length": "size"})
    @dataclass
    class New:
        length: int

    first, second = archive.read(tmp_path / "old.qm")
    assert first == New(3) and second is first
    first.undeclared = 1
    with pytest.raises(TypeError, match="undeclared"):
        archive.write(first, tmp_path / "new.qm")
