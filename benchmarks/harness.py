"""What all benchmarks share: timing, running a peer in R, and Markdown tables."""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd


class MissingPeer(Exception):
    """The program to compare with is not installed."""


@dataclass(frozen=True)
class Comparison:
    """One row of a speed table. A run says so if the peer's time over ours is below `target`."""

    work: str
    peer: str
    seconds: float
    peer_seconds: float
    target: float | None = None


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the shortest of `repeats` wall times, after one run that loads the kernels."""
    times = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(repeats + 1):
            started = time.perf_counter()
            work()
            times.append(time.perf_counter() - started)
    return min(times[1:])


def peak_gib() -> float:
    """Return the most memory that this process has held. Needs Linux or macOS."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


@cache
def require_r(package: str) -> None:
    """Raise `MissingPeer` unless R has `package`."""
    probe = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") is None or subprocess.run(probe, capture_output=True).returncode:
        raise MissingPeer(f"the R package {package} is not installed")


def run_r(package: str, code: str, data: pd.DataFrame) -> list[float]:
    """Evaluate `code` in R, with `package` attached and `data` as ``d``, and return its numbers."""
    require_r(package)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "run.R").write_text(
            f"suppressMessages(library({package}))\nd <- read.csv('data.csv', stringsAsFactors = TRUE)\n"
            f"value <- suppressWarnings({{\n{code}\n}})\n"
            "writeLines(sprintf('%.17g', as.numeric(value)), 'value')\n"
        )
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"R failed: {done.stderr[-2000:]}")
        return [float(line.replace("NA", "nan")) for line in Path(folder, "value").read_text().split()]


def time_r(package: str, call: str, data: pd.DataFrame, setup: str = "", repeats: int = 1) -> float:
    """Return the shortest wall time of `call` in R, leaving out start-up, loading and `setup`."""
    timed = f"{{t0 <- Sys.time(); {call}; as.numeric(Sys.time() - t0, units = 'secs')}}"
    return min(run_r(package, f"{setup}\nreplicate({repeats}, {timed})", data))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay out a table for the docs."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
