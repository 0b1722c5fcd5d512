"""Time and peak memory of `lqmm(method="exact")` with a random intercept, up to ten million rows.

Run as ``python -m benchmarks.size_exact [--rows N]``. Each size runs in a process of its own, whose peak
includes the interpreter and the data frame. Needs Linux or macOS.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import qmixed as qm
from benchmarks.harness import markdown_table, peak_gib
from benchmarks.speed_lqmm import simulate


def measure(n_rows: int, size: int) -> list[str]:
    """Return one row of the table."""
    qm.lqmm("y ~ x + z", simulate(50, size), group="g", method="exact").cov_params()
    data = simulate(n_rows // size, size)
    started = time.perf_counter()
    results = qm.lqmm("y ~ x + z", data, group="g", method="exact")
    fitted = time.perf_counter()
    results.cov_params()
    finished = time.perf_counter()
    if not results.converged:
        raise RuntimeError(results.optimizer.message)
    peak = peak_gib()
    times = fitted - started, finished - fitted, (finished - started) / n_rows * 1e6
    return [f"{n_rows:,}", f"{n_rows // size:,}", *(f"{value:.2f}" for value in (*times, peak))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="the largest number of rows")
    largest = parser.parse_args().rows
    cases = [(largest // share, size) for size in (5, 100) for share in (100, 10, 1)]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, *case).result() for case in cases]
    header = [
        "Rows",
        "Groups",
        "Fit, s",
        "Standard errors, s",
        "Both, s per million rows",
        "Peak memory, GiB",
    ]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
