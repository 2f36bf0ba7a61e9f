import _thread
import io
import os
import subprocess
import sys
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from helpers import FORMULA, highs_loss, loss
from numpy.testing import assert_array_equal

from qinact import quantinact, simulation
from qinact.estimation import progress, replication
from qinact.estimation.solvers import irls
from qinact.inference.schemes import Perturbation, streams


@pytest.fixture
def model(df, monkeypatch):
    monkeypatch.setattr(replication, "BLOCK_ELEMENTS", 2**17)  # eight blocks
    return quantinact(FORMULA, df, t0=10)


def test_a_replicate_refits_g_and_the_regression_with_the_same_draws():
    data = simulation.weibull_trial(60, rng=0).sort_values("time")
    model = quantinact("Surv(time, status) ~ group", data, t0=9)
    replicates = model.fit(n_perturb=5, rng=3).perturbed_params.to_numpy()
    counted = ((data["status"] == 1) & (data["time"] < 9)).to_numpy()
    x, y = model.exog[counted], np.log(9 - model.endog[counted])
    draws = Perturbation(120).multipliers(streams(3, 5))
    for xi, params in zip(draws, replicates, strict=True):
        hazard = (1 - data["status"].to_numpy()) * xi / np.cumsum(xi[::-1])[::-1]
        w = xi[counted] / np.cumprod(1 - hazard)[counted]
        assert loss(x, y, 0.5, w, params) == pytest.approx(highs_loss(x, y, 0.5, w))


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_replicates_do_not_depend_on_blocks_or_workers(model, res, backend):
    with joblib.parallel_config(backend=backend):
        assert_array_equal(
            model.fit(rng=1, n_jobs=2).perturbed_params, res.perturbed_params
        )


def test_a_backend_that_cannot_stream_blocks_works_too(model, res):
    class Whole(joblib.parallel.ThreadingBackend):
        supports_retrieve_callback = supports_return_generator = False

        def retrieve_result(self, job, timeout=None):
            return job.get(timeout)

    with joblib.parallel_config(backend=Whole()):
        assert_array_equal(
            model.fit(rng=1, n_jobs=2).perturbed_params, res.perturbed_params
        )


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_replicates(model, res):
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_array_equal(
            model.fit(rng=1, n_jobs=-1).perturbed_params, res.perturbed_params
        )
        assert sum(
            client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        )


def test_more_replicates_extend_the_same_sequence(model, res):
    assert_array_equal(
        model.fit(n_perturb=30, rng=1).perturbed_params, res.perturbed_params[:30]
    )


def test_memory_is_far_below_subjects_times_replicates():
    model = quantinact(
        "Surv(time, status) ~ group", simulation.weibull_trial(15_000, rng=0), t0=9
    )
    tracemalloc.start()
    model.fit(n_perturb=2000, rng=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30_000 * 2000 * 8 / 5


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_stops_the_run_and_leaves_the_model_usable(
    model, res, monkeypatch, n_jobs
):
    blocks, run_block = [], replication._run_block

    def interrupted(states, job):
        blocks.append(states)
        if len(blocks) == 2:
            _thread.interrupt_main()
        return run_block(states, job)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(replication, "_run_block", interrupted)
        model.fit(n_perturb=40_000, n_jobs=n_jobs)
    assert len(blocks) < 100  # of about 900
    assert_array_equal(model.fit(rng=1).bse, res.bse)


@pytest.mark.parametrize(
    ("option", "terminal", "slow", "shown"),
    [
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
        (True, False, False, True),
        (False, True, True, False),
    ],
)
def test_the_bar_shows_only_when_wanted(
    model, monkeypatch, option, terminal, slow, shown
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0 if slow else 1e6)
    model.fit(rng=1, progress=option)
    assert "400/400" in stream.getvalue() if shown else stream.getvalue() == ""


def test_a_grid_is_shared_out_by_cell_with_the_same_results(res, grid):
    other = res.model.fit_grid(grid.q, grid.t0, rng=1, n_jobs=2)
    assert_array_equal(other.bse, grid.bse)


@pytest.mark.parametrize(
    ("config", "n_jobs", "expected"),
    [
        ({}, 2, "threads"),
        ({"require": "sharedmem"}, 2, "threads"),
        ({"n_jobs": 2}, None, "threads"),
        ({"n_jobs": 2, "prefer": "threads"}, None, "threads"),
        ({"prefer": "processes"}, 2, "processes"),
        ({"backend": "loky", "n_jobs": 2}, None, "processes"),
        ({"n_jobs": 2}, 1, "caller"),
        ({}, None, "caller"),
    ],
)
def test_workers_are_threads_unless_joblib_is_told_otherwise(
    model, config, n_jobs, expected
):
    # A local function goes to a process by value, so the process need not import this file.
    def where(weights):
        return np.tile([os.getpid(), threading.get_native_id()], (len(weights), 1))

    task = replication.Task(model.study.horizon(10).weighting, where)
    with joblib.parallel_config(**config):
        (places,) = replication.perturb([task], replication.Plan(400, 1, n_jobs)).outputs
    process, thread = places[0]
    if process != os.getpid():
        assert expected == "processes"
    else:
        assert expected == (
            "caller" if thread == threading.get_native_id() else "threads"
        )


def test_quantreg_is_silent_in_threads_and_leaves_the_filters_as_they_were():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        x, y = np.ones((50, 1)), np.arange(50.0) ** 2
        with ThreadPoolExecutor(4) as pool:
            list(
                pool.map(lambda _: irls.solve_irls(x, y, 0.3, np.ones(50), 2), range(200))
            )
        assert warnings.filters == before
    assert not caught


IN_A_WORKER = """
import multiprocessing, warnings
from qinact.estimation.replication import _Workers
import threading, joblib

def count_threads(_):
    warnings.simplefilter("error")
    workers = _Workers.configured(2)
    both = threading.Barrier(2, timeout=30)
    parallel = joblib.Parallel(workers.n_jobs, prefer=workers.prefer)
    return len(set(parallel(joblib.delayed(both.wait)() for _ in range(2))))

if __name__ == "__main__":
    with multiprocessing.Pool(1) as pool:
        print(pool.map(count_threads, [0]))
"""


@pytest.mark.slow
def test_two_jobs_inside_a_worker_process_are_two_threads(tmp_path):
    (script := tmp_path / "script.py").write_text(IN_A_WORKER)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.stdout.strip() == "[2]", done.stderr
