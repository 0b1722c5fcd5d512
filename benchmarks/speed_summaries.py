"""The wait for a default summary at three quantiles, beside release 0.1.0 taken from git."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

from benchmarks.harness import Comparison, MissingPeer, require_r

ROOT = Path(__file__).parents[1]
RELEASE = "7388d5b"
PEER = "qmixed 0.1.0"
TAUS = "tau=[0.1, 0.5, 0.9]"
#: The label, the data (ours by name, or R's as ``package::name``), and the call on those data as ``d``.
CALLS = [
    (
        "`nlqmm`, saem, Orange",
        "datasets::Orange",
        "nlqmm('circumference ~ SSlogis(age, Asym, xmid, scal)', d, group='Tree', random='Asym ~ 1', "
        f"method='saem', {TAUS})",
    ),
    (
        "`nlqmm`, laplace, Theoph",
        "theoph",
        "nlqmm('conc ~ SSfol(Dose, Time, lKe, lKa, lCl)', d, group='Subject', "
        f"random='lKa + lCl ~ 1', {TAUS})",
    ),
    (
        "`nlqmm`, laplace, Soybean",
        "soybean",
        f"nlqmm('weight ~ SSlogis(Time, Asym, xmid, scal)', d, group='Plot', {TAUS})",
    ),
    ("`aqmm`, Milk", "nlme::Milk", f"aqmm('protein ~ s(Time) + Diet', d, group='Cow', {TAUS})"),
    (
        "`glqmm`, epil",
        "epil",
        "glqmm('y ~ lbase * trt + lage + period', d, group='subject', time='period', tau=[0.25, 0.5, 0.75])",
    ),
]
# The first round loads the kernels. In the release a small bootstrap does, as its summary is slow.
_PROGRAM = """
import json, time, warnings
import pandas as pd, qmixed as qm
warnings.simplefilter("ignore")
d = pd.read_csv({table!r})
first = qm.{call}
(first.with_inference("bootstrap", n_boot=4) if {release} else first).summary()
times = [time.perf_counter()]
fits = qm.{call}
times.append(time.perf_counter())
str(fits.summary())
print(json.dumps([times[1] - times[0], time.perf_counter() - times[1]]))
"""


@contextmanager
def release() -> Iterator[Path]:
    """Unpack the release into a temporary folder."""
    command = ["git", "archive", RELEASE, "qmixed", "datasets"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise MissingPeer(f"git does not have commit {RELEASE} here") from None
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def run_in(tree: Path, program: str) -> list[float]:
    """Run a program with the qmixed of `tree`, and return the numbers that it prints as JSON."""
    environment = os.environ | {"PYTHONPATH": str(tree)}
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tree, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"The program failed in {tree}: {done.stderr[-2000:]}")
    return json.loads(done.stdout)


def _table(name: str, folder: Path) -> Path:
    if "::" not in name:
        return ROOT / "datasets" / f"{name}.csv"
    require_r(name.partition("::")[0])
    subprocess.run(
        ["Rscript", "-e", f"write.csv(as.data.frame({name}), 'table.csv')"], cwd=folder, check=True
    )
    return folder / "table.csv"


def comparisons() -> Iterator[Comparison]:
    with release() as earlier:
        for label, name, call in CALLS:
            table = str(_table(name, earlier))
            (fit, ours), (_, theirs) = (
                run_in(tree, _PROGRAM.format(table=table, call=call, release=tree is earlier))
                for tree in (ROOT, earlier)
            )
            yield Comparison(f"{label}, after a fit of {fit:.2g} s", PEER, ours, theirs, 8)
