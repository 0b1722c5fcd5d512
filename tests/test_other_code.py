"""Using qmixed disturbs no other code in the process."""

import os
import random
import sys
import warnings

import matplotlib.pyplot as plt
import numba
import numpy as np
import pandas as pd
import pytest
import sympy
from threadpoolctl import threadpool_info, threadpool_limits

from qmixed.kernels import jit
from tests.models import each_function


def test_numba_compiles_a_function_that_belongs_to_no_module(monkeypatch, capsys):
    monkeypatch.setattr(jit._NOTICE, "shown", False)
    x = sympy.Symbol("x")
    assert numba.njit(sympy.lambdify(x, x**2, "math"))(2.0) == 4
    assert numba.vectorize(sympy.lambdify(x, x + 1, "math"))(np.ones(2)).tolist() == [2, 2]
    assert capsys.readouterr().err == ""


def shared_settings():
    return {
        "floating-point errors": np.geterr(),
        "printing": (np.get_printoptions(), pd.describe_option(_print_desc=False)),
        "random numbers": (random.getstate(), repr(np.random.get_state())),  # noqa: NPY002
        "warnings": list(warnings.filters),
        "environment": dict(os.environ),
        "plots": dict(plt.rcParams),
        "threads": ({pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}),
        "interpreter": (sys.getrecursionlimit(), sys.getswitchinterval(), os.getcwd(), list(sys.path)),
    }


@each_function
@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_a_fit_leaves_the_settings_that_libraries_share(case):
    def use(res):
        res.with_inference("bootstrap", n_boot=3).summary()
        plt.close(res.plot_centiles())

    use(case.clean())  # Libraries change settings of their own as they are imported.
    with threadpool_limits(2):
        before = shared_settings()
        use(case.fit())
        assert shared_settings() == before
