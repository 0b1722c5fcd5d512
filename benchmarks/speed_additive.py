"""The additive model against R's aqmm at 1,000 rows."""

from collections.abc import Iterator
from functools import partial

import qmixed as qm
from benchmarks.additive_data import PAPER_MODEL, paper_sample
from benchmarks.harness import Comparison, best_time, time_r


def comparisons() -> Iterator[Comparison]:
    data = paper_sample(100, 10, "normal", 0)[0]
    for tau in (0.5, 0.95):
        call = f"aqmm({PAPER_MODEL['formula']}, ~x4, g, covariance = 'pdSymm', tau = {tau}, data = d)"
        peer_seconds = time_r("aqmm", call, data, setup="d$g <- factor(d$g)")
        for method in ("laplace", "twostep"):
            seconds = best_time(partial(qm.aqmm, data=data, tau=tau, method=method, **PAPER_MODEL))
            yield Comparison(f"aqmm {method}, 1,000 rows, tau {tau}", "R aqmm", seconds, peer_seconds, 50)
