"""R's qrcm as a peer: `iqrL` at its defaults (Frumento, Bottai and Fernandez-Val 2021)."""

import hashlib
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import run_r
from benchmarks.qmer_designs import TAUS
from qmixed.records import FloatArray

#: Fits the frame ``d``, and gives the coefficients with their standard errors at three quantiles.
CALL = f"predict(iqrL(y ~ x + z, id = g, data = d), level = 1, type = 'coef', p = c{TAUS}, se = TRUE)"


def fit_iqrl(data: pd.DataFrame) -> FloatArray:
    """Return the coefficients, shape (quantiles, 3), or NaN if the fit fails.

    A fit takes a second or two, so the answers are kept in the temporary folder.
    """
    code = f"tryCatch(unlist(lapply({CALL}, function(term) term$beta)), error = function(e) rep(NA, 9))"
    digest = hashlib.sha256(code.encode() + data.to_numpy().tobytes()).hexdigest()
    kept = Path(tempfile.gettempdir(), f"qmixed-iqrL-{digest}.npy")
    if not kept.exists():
        np.save(kept, np.reshape(run_r("qrcm", code, data), (3, len(TAUS))).T)
    return np.load(kept)
