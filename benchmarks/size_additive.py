"""Peak memory and time of an additive model shaped like the accelerometer study, as the rows double.

Run as ``python -m benchmarks.size_additive``. Each fit has a process of its own, and its peak counts
everything: the interpreter, the libraries and the simulated data. It exits with 1 if a peak is over 2 GiB.
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import qmixed as qm
from benchmarks.additive_data import STUDY_CHILDREN, STUDY_MODEL, study_sample
from benchmarks.harness import markdown_table, peak_gib

LIMIT_GIB = 2.0


def measure(n_children: int, method: str) -> tuple[int, float, float]:
    """Return the rows, the seconds of one fit, and the peak memory of this process in GiB."""
    options = {"tau": 0.9, "method": method, "control": {"verbose": False}, **STUDY_MODEL}
    qm.aqmm(data=study_sample(60)[0], **options)  # Loads the kernels.
    data = study_sample(n_children)[0]
    started = time.perf_counter()
    qm.aqmm(data=data, **options)
    seconds = time.perf_counter() - started
    return len(data), seconds, peak_gib()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--children", type=int, default=STUDY_CHILDREN, help="groups in the largest fit")
    largest = parser.parse_args().children
    rows, peaks = [], []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for method in ("laplace", "twostep"):
            for n_children in (largest // 4, largest // 2, largest):
                n_rows, seconds, peak = pool.submit(measure, n_children, method).result()
                rows.append([method, f"{n_children:,}", f"{n_rows:,}", f"{seconds:.1f}", f"{peak:.2f}"])
                peaks.append(peak)
    print(markdown_table(["Method", "Groups", "Rows", "Seconds", "Peak GiB"], rows))
    return int(max(peaks) > LIMIT_GIB)


if __name__ == "__main__":
    sys.exit(main())
