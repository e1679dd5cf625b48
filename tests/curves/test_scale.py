"""Large samples, parallel work and interruption."""

import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import simulated

from pfda_py import pfda
from pfda_py.curves.core import observations, sample

FORMULA = "y ~ t %|% id"
CV = {"penalty_method": "CV", "nfolds": 3}


def parallel_work(n_jobs):
    """Results of folds, bootstrap replicates and gfera's folds."""
    control = CV | {"n_jobs": n_jobs}
    fit = pfda(FORMULA, simulated.workload(40), k=2, knots=4, errors="independent", control=control)
    case = simulated.hwang(60)
    scalar = pfda(case.formula, case.draw("gaussian", np.random.default_rng(0)), control=control)
    parts = fit.selection.criterion, fit.bootstrap(4, seed=0).variances, scalar.selection.criterion
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.slow
def test_workers_give_the_serial_results():
    np.testing.assert_allclose(parallel_work(2), parallel_work(1), rtol=1e-9)


@pytest.mark.slow
def test_folds_and_replicates_run_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            results = parallel_work(2)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 3
    np.testing.assert_allclose(results, parallel_work(1), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["single.continuous", "dual.mixed"])
def test_threads_over_chunks_change_nothing(driver, monkeypatch):
    monkeypatch.setattr(observations, "CHUNK_SUBJECTS", 32)
    monkeypatch.setattr(sample, "_LEAST_PARALLEL_CHUNKS", 2)
    case = simulated.SCENARIOS[driver](100)
    one, two = (
        pfda(case.formula, case.data, k=1, knots=4, control={"n_jobs": n}, progress=False)
        for n in (1, 2)
    )
    assert one.llf == two.llf
    pd.testing.assert_frame_equal(one.scores, two.scores)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["single.continuous", "additive", "single.binary"])
def test_a_pilot_leads_to_the_same_fit(driver, monkeypatch):
    case = simulated.SCENARIOS[driver](3200)
    piloted = pfda(case.formula, case.data, progress=False)
    monkeypatch.setattr(sample, "_PILOT_SUBJECTS", 10**6)
    whole = pfda(case.formula, case.data, k=piloted.rank, progress=False)
    assert np.sum(piloted.rank) == sum(truth.scores.shape[1] for truth in case.curves.values())
    assert piloted.aic == pytest.approx(whole.aic, abs=1.5)
    np.testing.assert_allclose(piloted.fittedvalues, whole.fittedvalues, atol=0.02)
    np.testing.assert_allclose(piloted.bse, whole.bse, rtol=0.02)


def test_the_whole_sample_finds_a_component_too_faint_for_the_pilot():
    data = simulated.workload(20_000)
    faint = np.random.default_rng(1).normal(0, 0.11, 20_000)[data.id]
    fit = pfda(FORMULA, data.assign(y=data.y + faint), errors="independent", progress=False)
    assert fit.selection.k[0] == 3 and fit.k == 4
    assert fit.variances["PC4"] == pytest.approx(0.11**2, rel=0.3)


def test_a_rare_level_is_estimated_in_a_large_sample():
    data = simulated.workload(4000)
    data = data.assign(rare=data.id == 7, y=data.y + 5 * (data.id == 7))
    fit = pfda(FORMULA + " + rare", data, progress=False)
    assert fit.converged and fit.params.item() == pytest.approx(5, abs=3 * fit.bse.item())


@pytest.mark.parametrize(("errors", "most"), [("independent", 250), (None, 550)])
def test_memory_is_a_small_multiple_of_the_data(errors, most):
    data = simulated.workload(30_000)
    tracemalloc.start()
    pfda(FORMULA, data, errors=errors, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < most * len(data)


LONG_WORK = """
import signal
from pfda_py import datasets, pfda

# A shell ignores the signal in the jobs that it starts in the background.
signal.signal(signal.SIGINT, signal.default_int_handler)
fit = pfda("np.log(bili) ~ day %|% id", datasets.load("pbcseq"), k=2, errors="independent")
fit.bootstrap(50_000, progress=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_long_work():
    command, root = [sys.executable, "-c", LONG_WORK], Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stderr=subprocess.PIPE, text=True) as child:
        try:
            assert "Bootstrap" in child.stderr.read(20)
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=10)[1]
        finally:
            child.kill()


def test_a_large_sample_takes_no_components_for_what_the_process_holds():
    assert pfda(FORMULA, simulated.lifelike(4000, seed=7), progress=False).rank == 3
