"""Processes, a Dask cluster on loopback, and Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import joblib
import pytest
from dask.distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

from qmixed import threads
from qmixed.inference.parallel import leaves_process, run_tasks
from qmixed.inference.resampling import BootstrapOptions, SeparateRefitter, resample
from tests.models import MODELS, over

GRID = MODELS[0]


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def everything(case):
    process = case.fit(tau=[0.3, 0.7])
    return [
        process.with_inference("bootstrap", n_boot=6),
        process.with_inference("blb", n_subsets=2, subset_size=12, n_boot=3),
    ]


@over(lambda case: case.name in ("lqmm-gs", "nlqmm-laplace", "aqmm-twostep", "glqmm"))
def test_dask_gives_the_numbers_of_one_core(case, client, monkeypatch):
    with joblib.parallel_config(n_jobs=1):
        expected = [process.tidy() for process in everything(case)]
    for solver in ("qmixed.estimators.base._solve", "qmixed.inference.resampling._refit"):
        monkeypatch.setattr(
            solver + ".__code__", (lambda shared, batch: 1 / 0).__code__
        )  # They must run elsewhere.
    with joblib.parallel_config(backend="dask"):
        found = everything(case)
    for process, table in zip(found, expected, strict=True):
        assert_frame_equal(process.tidy(), table, check_exact=True)


def fit_in_a_task(tau):
    return GRID.fit(tau=[tau, 0.9]).with_inference("bootstrap", n_boot=4).tidy(), threads.thread_count()


def test_fits_inside_tasks_that_fill_the_cluster_finish_on_one_thread_each(client):
    with joblib.parallel_config(backend="dask"):
        found = joblib.Parallel(batch_size=1, timeout=120)(map(joblib.delayed(fit_in_a_task), [0.2, 0.4]))
    assert [count for _, count in found] == [1, 1]
    assert_frame_equal(found[1][0], fit_in_a_task(0.4)[0], check_exact=True)


@dataclass
class Witness:
    """A solver that logs each time it is unpickled, and ends the first process that calls it thrice."""

    solver: object
    folder: Path
    fatal: bool
    calls: int = 0

    def __setstate__(self, state):
        vars(self).update(state)
        with (self.folder / str(os.getpid())).open("a") as log:
            log.write("x")

    def __call__(self, sample, tau):
        self.calls += 1
        if self.fatal and self.calls == 3:
            try:
                (self.folder / "died").touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        return self.solver(sample, tau)


@pytest.mark.parametrize("fatal", [False, True], ids=["data-sent-once", "worker-lost"])
def test_a_run_on_dask(client, fatal, tmp_path):
    res, options = GRID.clean(), BootstrapOptions(n_boot=40)
    solver = res._fit.estimator.solver
    (expected,) = resample(res.model.sample, SeparateRefitter({0.5: solver}), options, "groups")
    with joblib.parallel_config(backend="dask"):
        (found,) = resample(
            res.model.sample, SeparateRefitter({0.5: Witness(solver, tmp_path, fatal)}), options, "groups"
        )
    assert (found.cov_params() == expected.cov_params()).all()
    assert (tmp_path / "died").exists() == fatal
    if not fatal:
        copies = [path.read_text() for path in tmp_path.iterdir() if path.name != str(os.getpid())]
        assert copies == ["x", "x"]


def test_processes_give_the_numbers_of_one_core():
    with joblib.parallel_config(backend="loky", n_jobs=2, inner_max_num_threads=1):
        found = GRID.clean().bootstrap(10)
        assert joblib.Parallel()(joblib.delayed(threads.thread_count)() for _ in range(2)) == [1, 1]
    assert found.params.equals(GRID.clean().bootstrap(10, n_jobs=1).params)


@pytest.mark.parametrize(
    ("configured", "expected"),
    [({}, 3), ({"n_jobs": 2}, 2), ({"n_jobs": 1}, 1), ({"n_jobs": -2}, 2), ({"backend": "sequential"}, 1),
     ({"prefer": "threads", "n_jobs": 2}, 2), ({"require": "sharedmem", "n_jobs": 2}, 2),
     ({"backend": "threading"}, 3)],
)  # fmt: skip
def test_a_run_uses_every_thread_that_it_may(configured, expected, monkeypatch):
    monkeypatch.setenv("QMIXED_NUM_THREADS", "3")
    meeting = threading.Barrier(expected, timeout=20)

    def meet(shared, batch):
        meeting.wait()
        return [threading.get_ident()]

    with joblib.parallel_config(**configured):
        assert not leaves_process()
        assert len(set(run_tasks(meet, None, range(6), 6))) == expected


def test_an_error_in_a_thread_reaches_the_caller_and_ends_the_others():
    ended = threading.Event()
    started = threading.Barrier(2, timeout=20)

    def work(shared, batch):
        started.wait()
        if batch == [0]:
            raise ZeroDivisionError
        try:
            while True:
                threads.checkpoint()
        finally:
            ended.set()

    with pytest.raises(ZeroDivisionError):
        run_tasks(work, None, range(2), 2, n_jobs=2)
    assert ended.wait(20)


def test_a_search_on_many_nodes_shows_its_progress_and_a_faster_method(monkeypatch, capsys):
    monkeypatch.setattr(threads, "_BAR_DELAY", 0)
    res = GRID.fit(random="~x + t + f", nK=5, control={"LP_tol_ll": 0.1, "UP_tol": 1, "LP_max_iter": 10**5})
    advice = "on 3,125 nodes is slow; method='exact' is faster"
    assert advice in capsys.readouterr().err
    assert any(advice in note.message for note in res._fit.notes)


def test_work_that_threads_would_slow_stays_here_or_goes_to_processes():
    def place(shared, batch):
        return [(os.getpid(), threading.get_ident())]

    assert set(run_tasks(place, None, range(4), 4, in_threads=False)) == set(place(None, None))
    assert os.getpid() not in dict(run_tasks(place, None, range(4), 4, n_jobs=2, in_threads=False))


def test_blas_has_one_thread_in_a_run_and_is_restored():
    def blas_threads(*unused):
        return [max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")]

    import scipy.linalg  # noqa: F401 - it has a BLAS of its own

    with threadpool_limits(2):
        assert run_tasks(blas_threads, None, range(4), 4, n_jobs=2) == [1] * 4
        assert blas_threads() == [2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("tau", ["0.5", "[0.4, 0.6]"], ids=["one-fit", "threads"])
def test_ctrl_c_stops_a_run_that_would_not_end(tau):
    script = f"""
import signal, qmixed as qm
from tests.models import make_data
signal.signal(signal.SIGINT, signal.default_int_handler)
model = qm.LQMM.from_formula("y ~ x", make_data(5000), group="g")
model.fit(control={{"UP_max_iter": 1, "LP_max_iter": 10**7, "LP_tol_ll": 100}})
print(flush=True)
model.fit({tau}, control={{"LP_max_iter": 10**9, "beta": 1 - 1e-12}})
"""
    root = Path(__file__).parents[1]
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=root, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
