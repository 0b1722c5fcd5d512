"""Runs the benchmarks of all models, and writes their tables into docs/performance.md."""

import argparse
import platform
import re
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

from benchmarks import scaling
from benchmarks.harness import Comparison, MissingPeer, markdown_table
from qmixed.threads import thread_count

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
SPEED = ("lqmm", "exact", "independent", "nonlinear", "additive", "startup")
SIZE = ("exact", "additive")


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _row(result: Comparison) -> list[str]:
    ratio, target = result.peer_seconds / result.seconds, result.target
    if target is not None and target < 1:
        measured, goal = f"{_figure(1 / ratio)}x its time", f"at most {_figure(1 / target)}x"
    else:
        measured, goal = f"{_figure(ratio)}x faster", "" if target is None else f"{target:g}x"
    missed = ", **missed**" if target is not None and ratio < target else ""
    return [
        result.work,
        result.peer,
        _figure(result.seconds),
        _figure(result.peer_seconds),
        measured,
        goal + missed,
    ]


def speed_table(name: str) -> str | None:
    """Return the table of one family, or None if a peer is missing and the page should keep what it has."""
    rows = []
    try:
        for result in import_module(f"benchmarks.speed_{name}").comparisons():
            rows.append(_row(result))
            print(" | ".join(rows[-1]), flush=True)
    except MissingPeer as reason:
        print(f"Skipped {'the rest of ' if rows else ''}{name}: {reason}.", flush=True)
        return None
    return markdown_table(["Work", "Against", "qmixed (s)", "Peer (s)", "Ratio", "Target"], rows)


def size_table(name: str) -> str:
    """Run in a process of its own, whose peak memory is what it reports."""
    command = [sys.executable, "-m", f"benchmarks.size_{name}"]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "pandas", "numba"))
    processor = named[1] if named else platform.processor()
    return f"{processor}, {thread_count()} cores, {platform.system()}; Python {platform.python_version()}, {versions}."


def publish(section: str, text: str) -> None:
    """Replace what stands between the page's two markers of `section`."""
    opening, closing = f"<!-- {section} -->", f"<!-- end {section} -->"
    before, _, rest = PAGE.read_text().partition(opening)
    PAGE.write_text(f"{before}{opening}\n\n{text}\n\n{rest[rest.index(closing) :]}")


def main() -> None:
    sections = {
        **{name: lambda name=name: speed_table(name) for name in SPEED},
        **{f"size-{name}": lambda name=name: size_table(name) for name in SIZE},
        "scaling": scaling.table,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    chosen = parser.parse_args().sections or list(sections)
    if unknown := set(chosen) - set(sections):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    for section in chosen:
        if (text := sections[section]()) is not None:
            publish(section, text)
            publish("machine", machine())
            if section not in SPEED:
                print(text, flush=True)
    print(f"The tables are in {PAGE}.")


if __name__ == "__main__":
    main()
