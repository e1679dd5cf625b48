"""Fits of Dask frames equal those in memory."""

import copy
import multiprocessing
import pickle

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose

from pfda_py import DataError, PfdaError, PfdaWarning, load, pfda

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

from pfda_py.curves.remote import driver, partitions, sample  # noqa: E402

FORMULA = "y ~ t %|% id + scale(w) + site"
PLAIN = {"k": 2, "knots": [0, 0.25, 0.5, 0.75, 1], "progress": False}


@pytest.fixture(autouse=True)
def on_the_workers(monkeypatch):
    monkeypatch.setattr(driver, "LEAST_PILOTED", 0)


@pytest.fixture(scope="module")
def data():
    """Shuffled rows with gaps, and a site that only two subjects have."""
    frame = simulated.single(400).data.sample(frac=1, random_state=0).reset_index(drop=True)
    site = np.where(frame.id < 2, "rare", np.array(["a", "b"])[frame.id % 2])
    frame = frame.assign(site=site, y=frame.y.mask((frame.index % 50 == 0) | (frame.id == 9)))
    return frame.sort_values("site", kind="stable", key=lambda s: s == "rare", ignore_index=True)


def spread(frame):
    """Four partitions, of which the second is empty."""
    cuts = [0, len(frame) // 3, len(frame) // 3, len(frame) // 2, len(frame)]
    return dd.from_map(lambda j: frame.iloc[cuts[j] : cuts[j + 1]], range(4), meta=frame.iloc[:0])


def assert_same(fit, expected, tolerance=1e-5):
    assert (fit.k, fit.errors, fit.nobs) == (expected.k, expected.errors, expected.nobs)
    assert fit.llf == pytest.approx(expected.llf, abs=100 * tolerance)
    assert_allclose(fit.params, expected.params, atol=tolerance)
    assert_allclose(fit.bse, expected.bse, rtol=10 * tolerance)


@pytest.fixture(scope="module")
def fits(data):
    options = PLAIN | {"errors": "independent"}
    return pfda(FORMULA, spread(data), **options), pfda(FORMULA, data, **options)


@pytest.fixture
def quick_workers():
    """Where the system allows it, workers start from one process that has done the imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        yield
        return
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        context = distributed.utils.get_mp_context()
        context.set_forkserver_preload(["distributed", "distributed.shuffle", driver.__name__])
        yield


@pytest.mark.slow
def test_a_worker_may_be_killed_on_the_way(data, monkeypatch, quick_workers):
    options, change, calls = PLAIN | {"errors": "robust"}, sample.RemoteSample.change, []
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )

    def kill_once(self, term):
        calls.append(term)
        if len(calls) == 3:
            distributed.wait(self._shards)
            holders = client.who_has(distributed.futures_of(self._shards))
            client.restart_workers(list(next(iter(holders.values()))))
        return change(self, term)

    monkeypatch.setattr(sample.RemoteSample, "change", kill_once)
    with cluster, distributed.Client(cluster) as client:
        fit = pfda(FORMULA, spread(data), **options)
        values = fit.fittedvalues.compute()
        mapped = spread(data).map_partitions(fit.predict, meta=("y", float)).compute()
    expected = pfda(FORMULA, data, **options)
    assert len(calls) > 3
    assert_same(fit, expected)
    pd.testing.assert_series_equal(values, expected.fittedvalues, atol=1e-4)
    assert_allclose(mapped, expected.predict(data), atol=1e-4)
    assert_allclose(fit.predict(data[:9]), mapped[:9])
    with pytest.raises(PfdaError, match="closed"):
        fit.resid.compute()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*simulated.SCENARIOS, "poisson", "censored"])
def test_every_curve_driver(name):
    case = (simulated.SCENARIOS | simulated.FAMILIES)[name](60)
    options = {"family": case.family, "progress": False}
    options |= {} if name == "single.continuous" else {"k": 1, "errors": "independent"}
    fit, expected = (pfda(case.formula, d, **options) for d in (spread(case.data), case.data))
    assert_same(fit, expected, 1e-3)
    assert_allclose(fit.fittedvalues.compute(), expected.fittedvalues, atol=1e-2, rtol=1e-2)


def test_weights_are_scaled_over_all_partitions(data, monkeypatch):
    monkeypatch.setattr(driver, "CLIENT_ROWS", 400)
    data = data.assign(wt=(data.id + 1) % 7)
    options = {"k": 2, "penalties": 0, "knots": 2, "errors": "independent", "weights": "wt"}
    fit, expected = (pfda(FORMULA, each, **options) for each in (spread(data), data))
    assert_same(fit, expected, 1e-4)
    assert fit.model.encoding.weighting.n_zero == 57
    assert_allclose(fit.resid.compute(), expected.resid, atol=1e-3)


def test_levels_ranges_and_transforms_come_from_beyond_the_pilot(data, monkeypatch):
    monkeypatch.setattr(driver, "CLIENT_ROWS", 400)
    options = {"k": 2, "penalties": 0, "knots": 2, "errors": "independent"}
    fit, expected = (pfda(FORMULA, each, **options) for each in (spread(data), data))
    assert fit.basis.domain == expected.basis.domain and "site[T.rare]" in fit.params
    assert_same(fit, expected, 1e-4)
    curves = (each.mean_curve(by="site").estimate for each in (fit, expected))
    assert_allclose(*curves, atol=1e-4)
    assert fit.summary().tables[0].iloc[:5, 1].equals(expected.summary().tables[0].iloc[:5, 1])


def test_values_come_back_as_dask_frames_in_the_callers_order(data, fits):
    (fit, expected), frame = fits, spread(data)
    assert_allclose(fit.scores.compute().sort_index(), expected.scores, atol=1e-5)
    assert_allclose(fit.transform(frame).compute().sort_index(), expected.scores, atol=1e-5)
    pd.testing.assert_series_equal(fit.resid.compute(), expected.resid, atol=1e-5)
    new = data.assign(t=data.t.iloc[::-1].array, id=data.id + 100).set_axis(data.index % 7)
    for rows, given in [(new, None), (new, data[:99]), (new.drop(columns="id"), None)]:
        found = fit.predict(spread(rows), given=given).compute()
        pd.testing.assert_series_equal(found, expected.predict(rows, given=given), atol=1e-5)
    table = fit.get_prediction(frame).summary_frame().compute()
    pd.testing.assert_frame_equal(table, expected.get_prediction(data).summary_frame(), atol=1e-5)


def test_a_few_subjects_are_served_in_memory(data, fits):
    new = data[:20].assign(id=data.id[:20] * 2.0)
    assert_allclose(*(fit.predict(new) for fit in fits), atol=1e-5)
    assert_allclose(*(fit.subject_curves([3, 8]) for fit in fits), atol=1e-5)
    assert_allclose(*(fit.features(subjects=[3, 8]) for fit in fits), atol=1e-4)
    assert fits[0].plot().axes


@pytest.mark.slow
@pytest.mark.parametrize("source", ["csv", "set_index", "parquet"])
def test_assigned_values_stay_on_their_rows(data, source, tmp_path):
    """Labels repeat, the order may vary, and rows are dropped for gaps and for zero weights."""
    data = data[data.id < 60].assign(wt=lambda d: (d.id + 1) % 7, row=lambda d: d.index)
    if source == "csv":
        spread(data).partitions[[0, 2, 3]].to_csv(tmp_path, index=False)
        frame = dd.read_csv(tmp_path / "*")
    elif source == "set_index":
        frame = spread(data).set_index("id")
    else:
        wide = data.assign(**{f"x{j}": 1.0 for j in range(20)}).set_axis(data.index % 5)
        dd.from_pandas(wide, 4, sort=False).to_parquet(tmp_path)
        frame = dd.read_parquet(tmp_path).query("x1 > 0")
    options = PLAIN | {"k": 1, "errors": "independent", "weights": "wt"}
    fit, expected = (pfda("y ~ t %|% id", each, **options) for each in (frame, data))
    truth = data.assign(f=expected.fittedvalues, r=2 * expected.resid, p=expected.predict(data))
    mean = fit.get_prediction(frame).summary_frame()["mean"]
    lazy = frame.assign(f=fit.fittedvalues, r=2 * fit.resid, p=mean)[["row", "f", "r", "p"]]
    whole = lazy.compute()
    assert len(whole) == len(data) and len(fit.resid) == fit.nobs
    for found in (whole, lazy.head(20)):
        assert_allclose(found, truth.loc[found.row, found.columns], atol=1e-4)


def test_an_id_has_one_key_whatever_is_beside_it():
    ids = np.random.default_rng(0).integers(10**17, 10**18, 200)
    beside = partitions.keys_of(pd.Index([*ids.astype(str), "unknown"]))[:-1]
    for alone in (ids, ids.astype(str)):
        assert (partitions.keys_of(pd.Index(alone)) == beside).all()


def test_unknown_categories_have_the_order_of_the_computed_frame(data):
    rows = data[data.id < 60].sort_values("site", ascending=False, ignore_index=True)
    frame = dd.from_pandas(rows, 4).astype({"site": "category"})
    options = PLAIN | {"k": 1, "errors": "independent"}
    assert_same(*(pfda(FORMULA, each, **options) for each in (frame, frame.compute())), 1e-4)


def test_copies_keep_their_subjects_or_say_that_they_cannot(data, fits):
    new, expected = data[:20], fits[1].predict(data[:20])
    for clone in (copy.copy, copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))):
        assert_allclose(clone(fits[0]).predict(new), expected, atol=1e-5)
    large = copy.copy(fits[0])
    large._whole = None
    assert_allclose(copy.deepcopy(large).predict(new), expected, atol=1e-5)
    opened = pickle.loads(pickle.dumps(large))
    assert_allclose(opened.predict(new, given=data), expected, atol=1e-5)
    for call in (lambda: opened.predict(new), lambda: opened.resid, lambda: opened.scores):
        with pytest.raises(PfdaError, match="pickled"):
            call()


@pytest.mark.filterwarnings("ignore:.*differ only by")
def test_ids_may_be_text_or_the_index(data, fits):
    named = data.assign(id=[" " * (j % 2) + f"p{i}" for j, i in enumerate(data.id)])
    fit = pfda(FORMULA, spread(named.set_index("id")), errors="independent", **PLAIN)
    assert fit.n_subjects == pfda(FORMULA, named, errors="independent", **PLAIN).n_subjects
    assert_allclose(fit.resid.compute().size, fits[1].nobs)


def test_it_is_saved_without_its_subjects(fits, tmp_path):
    with pytest.warns(PfdaWarning, match="without its subjects"):
        fits[0].save(tmp_path / "fit.pfda")
    for opened in (load(tmp_path / "fit.pfda"), pickle.loads(pickle.dumps(fits[0]))):
        assert str(opened.summary()) == str(fits[0].summary())


def test_what_cannot_run_is_refused_by_name(data, fits):
    frame = spread(data)
    for call, name in [
        (lambda: fits[0].bootstrap(5), "bootstrap"),
        (lambda: fits[0].get_influence().subjects(), "get_influence"),
        (lambda: fits[1].predict(frame), "compute"),
        (lambda: pfda("y ~ t %|% site/id", frame), "two levels"),
        (lambda: pfda(FORMULA, frame, control={"penalty_method": "CV"}), "CV"),
        (lambda: pfda("y ~ . + t %|% id", frame, driver="flars"), "flars"),
        (lambda: pfda("y ~ t %|% id + sites", frame), "Did you mean 'site'"),
    ]:
        with pytest.raises(PfdaError, match=name):
            call()
    with pytest.raises(DataError, match="missing"):
        pfda(FORMULA, frame, missing="raise")
