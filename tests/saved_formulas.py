"""A fit whose expressions meant something else in format 1.

``python -m tests.saved_formulas``, run with that release, wrote ``tests/saved/formulas-v1.qm``.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import qmixed as qm

PATH = Path(__file__).with_name("saved") / "formulas-v1.qm"
FORMULA = "y ~ I(a + b) + I(-(x > 2) * x) + exp(a) + poly(date, 2) + x:scale(date, scale=FALSE) + f"


def table():
    rng = np.random.default_rng(0)
    columns = {name: rng.random(60) < 0.5 for name in "ab"} | {name: rng.uniform(0, 4, 60) for name in "xy"}
    dates = (np.datetime64("2020-01-01") + rng.integers(0, 400, 60)).astype("M8[s]")
    return pd.DataFrame(columns | {"date": dates, "f": rng.choice(["", "u"], 60)})


if __name__ == "__main__":
    qm.lqm(FORMULA, table(), method="exact").save(PATH)
