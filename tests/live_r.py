"""A live R session through rpy2, which skips with the reason where R or a package is absent."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pytest

# Debian ships these, so a machine that sets QMIXED_REQUIRE_R has no excuse to skip them.
DEBIAN_PACKAGES = {"nlme", "mgcv", "quantreg", "lme4", "MASS", "survival", "mlmRev", "emmeans"}


def _unavailable(reason, required=True):
    if required and os.environ.get("QMIXED_REQUIRE_R"):
        pytest.fail(f"{reason}, and QMIXED_REQUIRE_R is set")
    pytest.skip(reason)


class LiveR:
    def __init__(self):
        library_path = os.environ.get("LD_LIBRARY_PATH", "")
        try:
            from rpy2 import robjects
        except Exception as error:  # rpy2 raises many kinds when it cannot find R
            _unavailable(f"R through rpy2 is not available ({error})")
        finally:
            # Starting R extends this path, after which a child Python can load the wrong libpython.
            os.environ["LD_LIBRARY_PATH"] = library_path
        self.eval = robjects.r

    def library(self, package):
        if not self.eval(f"isTRUE(suppressWarnings(suppressMessages(require({package}, quietly = TRUE))))")[
            0
        ]:
            _unavailable(f"the R package {package} is not installed", package in DEBIAN_PACKAGES)

    def assign(self, name, frame):
        """Give R a data frame; text columns become factors with sorted levels."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "frame.csv")
            frame.to_csv(path, index=False)
            self.eval(f"{name} <- read.csv('{path.as_posix()}', stringsAsFactors = TRUE)")

    def __call__(self, code):
        """Evaluate `code` and return its vector or matrix as an array."""
        return np.array(self.eval(code))
