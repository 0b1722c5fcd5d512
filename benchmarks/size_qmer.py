"""Time and peak memory of `qmer` at three quantiles, up to a million rows.

Run as ``python -m benchmarks.size_qmer``. Each size runs in a process of its own.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import qmixed as qm
from benchmarks.harness import markdown_table, peak_gib
from benchmarks.qmer_designs import TAUS, generator, simulate


def measure(terms: str, n_rows: int) -> list[str]:
    """Return one row of the table, for groups g of 5 rows, 20 of which make a site."""
    for rows in (5000, n_rows):  # The first round loads the kernels.
        data = simulate("spread", rows // 5, 5).assign(site=lambda table: table.g // 20)
        if "site" in terms:
            data["y"] += generator("sites").normal(size=rows // 100)[data.site]
        started = time.perf_counter()
        qm.qmer(f"y ~ x + z + {terms}", data, tau=TAUS).conf_int()
        seconds = time.perf_counter() - started
    return ["Nested" if "site" in terms else "One", f"{n_rows:,}", f"{seconds:.1f}", f"{peak_gib():.2f}"]


def main() -> None:
    cases = [(terms, n_rows) for terms in ("(1 | g)", "(1 | site/g)") for n_rows in (100_000, 1_000_000)]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, *case).result() for case in cases]
    print(markdown_table(["Grouping factors", "Rows", "Seconds, with errors", "Peak memory, GiB"], rows))


if __name__ == "__main__":
    main()
