"""``python -m qmixed`` prints the summary of the first example."""

import qmixed as qm

if __name__ == "__main__":
    df = qm.datasets.load("orthodont")
    print(qm.lqmm("distance ~ age", random="~1", group="Subject", data=df).summary())
