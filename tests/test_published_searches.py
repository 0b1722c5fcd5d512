"""Brent's and Nash's searches try the same points as other programs for those algorithms."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import fminbound

from qmixed.kernels import grid_search

NO_GROUPS = SimpleNamespace(groups=())
# Each is written for Python and for R with the same operations in the same order.
SURFACES = {
    "smooth": "100 * (b - a * a) * (b - a * a) + (1 - a) * (1 - a) + c * c",
    "kinked": "abs(a - 3 * b) + 2 * abs(b + c - 1) + abs(c - a) / 4",
    "rippled": "a * a + b * b + c * c + 3 * abs((5 * a + 7 * b - 3 * c) % 1 - 0.5)",
}


def recorded(function, points):
    def record(x):
        points.append(np.copy(x))
        return function(x)

    return record


def brent_points(function, highest):
    points = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid_search, "objective", lambda _, __, x, *rest: recorded(function, points)(x))
        grid_search._scale_step(NO_GROUPS, None, highest, None)
    return points


@given(st.floats(0.01, 50), st.floats(2, 1000))
def test_brent_follows_scipy(centre, reach):
    def function(x):
        return np.log(x) + centre / x

    theirs = []
    fminbound(
        recorded(function, theirs), np.finfo(float).eps, reach * centre, xtol=grid_search.SCALE_TOLERANCE
    )
    # SciPy rounds the machine's precision to two digits.
    np.testing.assert_allclose(brent_points(function, reach * centre), theirs, rtol=1e-7)


@pytest.mark.r
@pytest.mark.parametrize("curve", ["x + 2 / x", "abs(x - 0.3)", "x * x * x - x", "x", "0 * x"])
def test_brent_tries_the_points_that_r_tries(r, curve):
    r.eval(f"seen <- c(); f <- function(x) {{ seen <<- c(seen, x); {curve} }}")
    r.eval("optimize(f, c(.Machine$double.eps, 10))")
    # R evaluates its answer once more.
    np.testing.assert_array_equal(brent_points(lambda x: eval(curve), 10.0), r("seen")[:-1])


@pytest.mark.r
@pytest.mark.parametrize("surface", SURFACES)
@pytest.mark.parametrize("limit", [30, 2000])
def test_nelder_mead_tries_the_points_that_r_tries(r, monkeypatch, surface, limit):
    code = SURFACES[surface]
    r.eval(
        "f <- function(x) { seen <<- c(seen, x); a <- x[1]; b <- x[2]; c <- x[3]; "
        + code.replace("(5 * a + 7 * b - 3 * c) % 1", "(5 * a + 7 * b - 3 * c) %% 1")
        + " }"
    )
    for start in [np.zeros(3), *np.random.default_rng(0).integers(-40, 40, (12, 3)) / 8]:
        ours = []
        function = recorded(lambda x: eval(code, dict(zip("abc", x, strict=True))), ours)
        monkeypatch.setattr(grid_search, "objective", lambda _, x, *rest, function=function: function(x))
        r.eval(f"seen <- c(); found <- optim(c{tuple(start.tolist())}, f, control = list(maxit = {limit}))")
        grid_search._simplex_round(NO_GROUPS, start, 1.0, None, grid_search.SimplexSettings(limit, 0.0))
        np.testing.assert_array_equal(np.ravel(ours), r("seen"))
        np.testing.assert_array_equal(start, r("found$par"))
