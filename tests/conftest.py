import gc
import os

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run side by side, so the idle threads of BLAS would only spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_collection_finish():
    # The libraries make millions of lasting objects, which every full collection would visit.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(scope="session")
def r():
    """A live R; see `tests.live_r.LiveR`."""
    from tests.live_r import LiveR

    return LiveR()


@pytest.fixture
def short_default_bootstrap(monkeypatch):
    """Have a bootstrap that starts by itself take 12 replicates."""
    from qmixed.inference.resampling import BootstrapOptions

    build = BootstrapOptions.__init__
    monkeypatch.setattr(build, "__defaults__", (12, *build.__defaults__[1:]))
