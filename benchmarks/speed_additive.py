"""The additive model against R's aqmm at 1,000 rows, and the paper's two hours at the study's size."""

from collections.abc import Iterator
from functools import partial

import qmixed as qm
from benchmarks.additive_data import PAPER_MODEL, STUDY_MODEL, paper_sample, study_sample
from benchmarks.harness import Comparison, best_time, time_r

PAPER_SECONDS = 2 * 3600.0


def comparisons() -> Iterator[Comparison]:
    # First, since this peer is a published figure and is never missing.
    study = study_sample()[0]
    for method in ("laplace", "twostep"):
        yield Comparison(
            f"aqmm {method}, {len(study):,} rows shaped like the accelerometer study, tau 0.9",
            "Geraci (2019), as published, on other hardware",
            best_time(partial(qm.aqmm, data=study, tau=0.9, method=method, **STUDY_MODEL), repeats=1),
            PAPER_SECONDS,
            200,
        )
    data = paper_sample(100, 10, "normal", 0)[0]
    for tau in (0.5, 0.95):
        call = f"aqmm({PAPER_MODEL['formula']}, ~x4, g, covariance = 'pdSymm', tau = {tau}, data = d)"
        peer_seconds = time_r("aqmm", call, data, setup="d$g <- factor(d$g)")
        for method in ("laplace", "twostep"):
            seconds = best_time(partial(qm.aqmm, data=data, tau=tau, method=method, **PAPER_MODEL))
            yield Comparison(f"aqmm {method}, 1,000 rows, tau {tau}", "R aqmm", seconds, peer_seconds, 50)
