"""R's qrcm as a peer: `iqrL` at its defaults (Frumento, Bottai and Fernandez-Val 2021)."""

import hashlib
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import run_r
from benchmarks.qmer_designs import TAUS
from qmixed.records import FloatArray

#: Fits the frame ``d``, and gives the coefficients with their standard errors at three quantiles.
CALL = f"predict(iqrL(y ~ x + z, id = g, data = d), level = 1, type = 'coef', p = c{TAUS}, se = TRUE)"


def fit_iqrl(samples: Sequence[pd.DataFrame]) -> FloatArray:
    """Return the coefficients, shape (samples, quantiles, 3), with NaN for a fit that fails.

    A fit takes about a second, so the answers are kept in the temporary folder.
    """
    data = pd.concat([frame.assign(sample=number) for number, frame in enumerate(samples)])
    code = (
        "unlist(lapply(split(d, d$sample), function(d) tryCatch("
        f"unlist(lapply({CALL}, function(term) term$beta)), error = function(e) rep(NA, 9))))"
    )
    digest = hashlib.sha256(code.encode() + data.to_numpy().tobytes()).hexdigest()
    kept = Path(tempfile.gettempdir(), f"qmixed-iqrL-{digest}.npy")
    if not kept.exists():
        np.save(kept, np.reshape(run_r("qrcm", code, data), (len(samples), 3, len(TAUS))).swapaxes(1, 2))
    return np.load(kept)
