"""Each release has a version of its own, or ``pip install -U`` would install nothing.

releases.txt records the digest of each release's interface, and its lines never change. Once the interface
differs from the last, the version must be higher. It can end in ".dev0" until the work is released.
"""

import hashlib
import json
import re
import zipfile
from pathlib import Path

import pytest
from packaging.version import Version

import qmixed as qm
from qmixed.saving.migrations import FORMAT_VERSION
from tests.models import MODELS
from tests.test_public_api import public_api

ROOT = Path(__file__).parents[1]


def digest(lines):
    return hashlib.sha256("\n".join(sorted(lines)).encode()).hexdigest()[:16]


def complaint(releases, version, interface):
    """Say what is wrong with the version, given each release's version and interface, oldest first."""
    last, released = releases[-1]
    if Version(version) < Version(last):
        return f"The version must not be below that of the last release, {last}."
    if Version(version) == Version(last) and interface != released:
        return f"The interface has changed since release {last}: raise the version in qmixed/version.py."
    if Version(version) > Version(last) and not Version(version).is_devrelease:
        return f"Record the release: add the line '{version} {interface}' to tests/releases.txt."
    return None


def test_a_changed_interface_has_a_new_version():
    releases = [line.split(maxsplit=1) for line in (ROOT / "tests/releases.txt").read_text().splitlines()]
    versions = [Version(version) for version, _ in releases]
    assert versions == sorted(set(versions))
    assert complaint(releases, qm.__version__, f"{digest(public_api())} format {FORMAT_VERSION}") is None


@pytest.mark.parametrize(
    ("version", "interface", "expected"),
    [
        ("0.2.0", "b", None),
        ("0.2.0", "c", "raise the version"),
        ("0.1.0", "a", "must not be below"),
        ("0.2.0.dev0", "c", "must not be below"),
        ("0.10.0.dev0", "c", None),
        ("0.3.0", "c", "add the line '0.3.0 c'"),
    ],
)
def test_the_rule(version, interface, expected):
    found = complaint([("0.1.0", "a"), ("0.2.0", "b")], version, interface)
    assert found is None if expected is None else expected in found


def test_the_citation_and_saved_fits_have_the_version(tmp_path):
    assert (
        re.search(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)[1] == qm.__version__
    )
    MODELS[0].clean().save(tmp_path / "fit.qm")
    with zipfile.ZipFile(tmp_path / "fit.qm") as archive:
        assert json.loads(archive.read("fit.json"))["qmixed_version"] == qm.__version__
