"""Runs the benchmarks of all models, and writes their tables into docs/performance.md.

The studies, which run only when named, write into docs/accuracy.md.
"""

import argparse
import platform
import re
import subprocess
import sys
from functools import partial
from importlib import import_module, metadata
from pathlib import Path

from benchmarks import accuracy_charts, scaling
from benchmarks.harness import Comparison, MissingPeer, markdown_table
from qmixed.threads import thread_count

PERFORMANCE, ACCURACY = (
    Path(__file__).parents[1] / "docs" / f"{name}.md" for name in ("performance", "accuracy")
)
SPEED = ("qmer", "lqmm", "exact", "independent", "nonlinear", "additive", "summaries", "startup")
SIZE = ("qmer", "exact", "additive")
STUDIES = (
    "real_data",
    "checks",
    "qmer",
    "centiles",
    "placebo",
    "exact",
    "independent",
    "nonlinear",
    "additive",
    "glqmm",
)


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _row(result: Comparison) -> list[str]:
    ratio = result.peer_seconds / result.seconds
    measured = f"{_figure(ratio)}x faster" if ratio >= 1 else f"{_figure(1 / ratio)}x its time"
    return [result.work, result.peer, _figure(result.seconds), _figure(result.peer_seconds), measured]


def speed_table(name: str) -> str | None:
    """Return the table of one family, or None if a peer is missing and the page should keep what it has."""
    rows = []
    try:
        for result in import_module(f"benchmarks.speed_{name}").comparisons():
            rows.append(_row(result))
            missed = result.target is not None and result.peer_seconds < result.target * result.seconds
            warning = [f"MISSED: the peer should take {result.target:.3g} times as long"] if missed else []
            print(" | ".join(rows[-1] + warning), flush=True)
    except MissingPeer as reason:
        print(f"Skipped {'the rest of ' if rows else ''}{name}: {reason}.", flush=True)
        return None
    return markdown_table(["Work", "Against", "qmixed (s)", "Peer (s)", "Ratio"], rows)


def output_of(script: str) -> str:
    """Run a script in a process of its own, so that its peak memory and its warning filters are its own."""
    command = [sys.executable, "-m", f"benchmarks.{script}"]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "pandas", "numba"))
    processor = named[1] if named else platform.processor()
    hardware = f"{processor}, {thread_count()} cores, {platform.system()}"
    return f"{hardware}; Python {platform.python_version()}, {versions}."


def publish(page: Path, section: str, text: str) -> None:
    """Replace what stands between the page's two markers of `section`."""
    opening, closing = f"<!-- {section} -->", f"<!-- end {section} -->"
    before, _, rest = page.read_text().partition(opening)
    page.write_text(f"{before}{opening}\n\n{text}\n\n{rest[rest.index(closing) :]}")


def main() -> None:
    sections = {
        **{name: partial(speed_table, name) for name in SPEED},
        **{f"size-{name}": partial(output_of, f"size_{name}") for name in SIZE},
        "scaling": scaling.table,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    studies = {f"study-{name}": partial(output_of, f"study_{name}") for name in STUDIES}
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections | studies)}")
    chosen = parser.parse_args().sections or list(sections)
    if unknown := set(chosen) - set(sections | studies):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    for section in chosen:
        if (text := (sections | studies)[section]()) is None:
            continue
        page = ACCURACY if section in studies else PERFORMANCE
        publish(page, section, text)
        publish(page, "machine", machine())
        if section in accuracy_charts.SECTIONS:
            accuracy_charts.draw(page)
        if section not in SPEED:
            print(text)
        print(f"Wrote {section} into {page}.", flush=True)


if __name__ == "__main__":
    main()
