"""Saving and loading fits."""

import datetime
import json
import os
import pickle
import subprocess
import sys
import uuid
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulated
from saved_cases import (
    CASES,
    FOLDER,
    KEPT,
    SINCE,
    as_lists,
    of_the_model,
    of_the_subjects,
    strangers,
)

from pfda_py import FormulaError, PfdaError, load, pfda
from pfda_py.storage.archive import VERSION

DATA = simulated.single(20).data


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return CASES[request.param]()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.pfda"


@pytest.fixture(scope="module")
def fit():
    return pfda("y ~ t %|% id + np.exp(w)", DATA, k=1)


def assert_same(numbers, expected, tolerance=1e-10):
    assert numbers.keys() == expected.keys()
    for name, values in as_lists(numbers).items():
        np.testing.assert_allclose(
            values, as_lists(expected)[name], tolerance, tolerance, err_msg=name
        )


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["fit.json"] = change(members["fit.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.filterwarnings("ignore:.*too few")
def test_a_saved_or_pickled_fit_is_whole(case, path):
    fit, data = case
    fit.save(path)
    for opened in (load(path), pickle.loads(pickle.dumps(fit))):
        assert type(opened) is type(fit) and str(opened.summary()) == str(fit.summary())
        assert_same(of_the_model(opened, strangers(data)), of_the_model(fit, strangers(data)))
        assert_same(of_the_subjects(opened), of_the_subjects(fit))
        if hasattr(fit, "simulate"):
            pd.testing.assert_frame_equal(opened.simulate(seed=0), fit.simulate(seed=0))


@pytest.mark.filterwarnings("ignore:.*saved without")
def test_a_fit_without_subjects_still_serves_new_ones(case, path):
    fit, data = case
    fit.save(path, subjects=False)
    opened = load(path)
    assert str(opened.summary()) == str(fit.summary()) and opened.plot().axes
    plt.close("all")
    assert_same(of_the_model(opened, strangers(data)), of_the_model(fit, strangers(data)))
    with pytest.raises(PfdaError, match="subjects=False"):
        of_the_subjects(opened)


def test_no_id_or_response_is_in_a_file_without_subjects(path):
    data = DATA.assign(id="patient-" + DATA.id.map(str), y=DATA.y.mask(DATA.index == 9, 999))
    with pytest.warns(UserWarning, match="is wild"):
        fit = pfda("y ~ t %|% id + w", data, k=1)
    for subjects in (True, False):
        fit.save(path, subjects=subjects)
        with zipfile.ZipFile(path) as archive:
            content = b"".join(map(archive.read, archive.namelist()))
        assert (b"patient-" in content) == subjects
        assert any(value.tobytes() in content for value in data.y.drop(9).to_numpy()) == subjects


@pytest.mark.parametrize(
    "saved", sorted(FOLDER.glob("*/*.pfda")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_files_of_every_format_version_open(saved):
    expected, fit = json.loads(saved.with_suffix(".json").read_text()), load(saved)
    assert saved.stem in (fit.driver, *SINCE) and fit.model.formula in str(fit.summary())
    numbers = of_the_model(fit, pd.DataFrame(expected["new"])) | of_the_subjects(fit)
    assert_same(numbers, expected["numbers"], 1e-6)


def test_every_format_has_its_fixtures():
    for version in range(5, VERSION + 1):
        known = {name for name in KEPT if SINCE.get(name, 1) <= version}
        assert {path.stem for path in FOLDER.glob(f"{version}/*.pfda")} == known
    for version in range(1, 5):
        known = {name for name in CASES if SINCE.get(name, 1) <= version}
        assert {path.stem for path in FOLDER.glob(f"{version}/*.pfda")} == known


def test_a_new_process_gives_the_same_summary(fit, path):
    fit.save(path)
    code = "import sys, pfda_py; print(pfda_py.load(sys.argv[1]).summary())"
    run = subprocess.run(
        [sys.executable, "-c", code, path],
        capture_output=True,
        text=True,
        check=True,
        cwd=FOLDER.parents[1],
    )
    assert run.stdout.rstrip() == str(fit.summary())


@pytest.mark.parametrize(
    "relabel",
    [
        lambda ids: ids.map(str),
        lambda ids: ids.map(str).astype("string[pyarrow]"),
        lambda ids: ids.astype("Int64"),
        lambda ids: ids.astype("category").cat.add_categories([99]),
        lambda ids: ids.map(lambda i: i if i % 2 else f"s{i}"),
        lambda ids: ids.map(lambda i: uuid.UUID(int=i)),
        lambda ids: ids.map(lambda i: datetime.date(2020, 1, 1 + i)),
        lambda ids: pd.to_datetime(ids, unit="D", utc=True).dt.tz_convert("Asia/Tokyo"),
        lambda ids: pd.to_datetime(ids, unit="D").dt.to_period("D"),
        lambda ids: pd.cut(ids, 20),
    ],
)
def test_labels_keep_their_types(relabel, path):
    data = DATA.assign(id=relabel(DATA.id), site=relabel(DATA.id % 2).astype("category"))
    data = data.assign(t=pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(DATA.t * 99, "D"))
    data = data.assign(y=data.y.mask(data.index == 3)).set_index(
        [data.id.rename("who"), data.index % 2]
    )
    fit = pfda("y ~ t %|% id + site", data, k=1)
    fit.save(path)
    opened = load(path)
    pd.testing.assert_frame_equal(opened.scores, fit.scores)
    pd.testing.assert_series_equal(opened.resid, fit.resid)
    pd.testing.assert_series_equal(opened.predict(data), fit.predict(data))
    pd.testing.assert_frame_equal(opened.mean_curve(), fit.mean_curve())


def test_context_is_given_again(path):
    context = {"double": lambda x: 2 * x}
    fit = pfda("y ~ t %|% id + double(w)", DATA, k=1, context=context)
    fit.save(path)
    pd.testing.assert_series_equal(load(path, context=context).predict(DATA), fit.predict(DATA))
    assert load(path).fittedvalues.equals(fit.fittedvalues)
    with pytest.raises(PfdaError, match="double"):
        load(path).predict(DATA)


@pytest.mark.parametrize("code", ["__import__('os')", "w.__class__", "(lambda: 1)()", "np.load(w)"])
def test_code_in_a_file_is_refused(fit, path, code):
    fit.save(path)
    rewrite(path, lambda text: text.replace("np.exp(w)", code))
    with pytest.raises(FormulaError):
        load(path).predict(DATA)


def test_newer_foreign_and_damaged_files(fit, path):
    fit.save(path)
    whole = path.read_bytes()
    rewrite(path, lambda text: text.replace(f'"version": {VERSION}', '"version": 99'))
    with pytest.raises(PfdaError, match=r"version 99.*Upgrade"):
        load(path)
    flipped = bytes(byte ^ (i == 200) for i, byte in enumerate(whole))
    for content in (
        b"",
        whole[: len(whole) // 2],
        whole[:-10],
        flipped,
        pickle.dumps(fit),
        b"id,t",
    ):
        path.write_bytes(content)
        with pytest.raises(PfdaError, match="not a fit saved by pfda_py"):
            load(path)
    path.write_bytes(whole)
    rewrite(path, lambda text: text.replace('"class": "Scaling"', '"class": "os.system"'))
    with pytest.raises(PfdaError, match="damaged"):
        load(path)


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_file(fit, path, monkeypatch, failure):
    def fail(_):
        raise failure

    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        fit.save(path)
    assert path.read_text() == "earlier" and list(path.parent.iterdir()) == [path]


def test_saving_keeps_permissions_and_names_a_missing_folder(fit, path):
    path.touch(0o600)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(FileNotFoundError, match=r"not saved.*absent"):
        fit.save(path.parent / "absent" / "fit.pfda")


def test_a_fit_of_version_1_gains_the_later_methods():
    fit = load(FOLDER / "1" / "single.continuous.pfda")
    assert fit.errors == "independent" and np.isinf(fit.dfs).all()
    np.testing.assert_allclose(fit.difference("site", 0.5).estimate, fit.params[1:3])
    np.testing.assert_allclose(fit.difference("site", 0.5).pvalue, fit.pvalues[1:3], atol=1e-9)
    assert fit.get_influence().summary_frame().notna().all(axis=None)
    assert len(fit.wald_test_terms().table) == 3 and len(fit.features()) == 6
