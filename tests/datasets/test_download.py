"""Downloads are tested against a server on the loopback interface, never the real one."""

import hashlib
import socket
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pandas as pd
import pytest

from pfda_py import datasets
from pfda_py.datasets import cache, loaders
from pfda_py.errors import DataError

pooch = pytest.importorskip("pooch")
rdata = pytest.importorskip("rdata")

ADDRESS = "/ushr/0.2.3/data/actg315raw.RData"
VISITS = pd.DataFrame(
    {"Obs.No": [1, 2], "Patid": [1, 1], "Day": [0, 7], "log10.RNA.": [4.5, 3.0], "CD4": [9.5, 20.0]}
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A cache that does not exist yet, and a mirror at a port where nothing listens."""
    monkeypatch.setenv("PFDA_DATA_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(cache, "_MIRROR", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield tmp_path / "cache"


@pytest.fixture
def mirror(folder, tmp_path, monkeypatch):
    """Serve two visits as ACTG 315. Tests may change `files` and `missing_bytes`."""
    rdata.write_rda(tmp_path / "small.rda", {"actg315raw": VISITS.astype(float)})
    content = (tmp_path / "small.rda").read_bytes()
    state = SimpleNamespace(files={ADDRESS: content}, missing_bytes=0, requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            body = state.files.get(self.path, b"")
            self.send_response(200 if body else 404)
            self.send_header("Content-Length", str(len(body) + state.missing_bytes))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *args):
            pass

    small = replace(loaders.ACTG315, sha256=hashlib.sha256(content).hexdigest())
    monkeypatch.setattr(loaders, "ACTG315", small)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        monkeypatch.setattr(cache, "_MIRROR", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield state
        server.shutdown()


def assert_says_what_goes_where(caught, folder):
    assert f"{ADDRESS} as {folder / 'actg315raw.RData'}" in str(caught.value)


def test_a_file_is_downloaded_once_and_kept_under_its_own_name(mirror, folder):
    for _ in range(2):
        pd.testing.assert_frame_equal(datasets.load("actg315"), VISITS)
    assert mirror.requests == [ADDRESS]
    assert [path.name for path in folder.iterdir()] == ["actg315raw.RData"]


def test_the_default_folder_is_the_users_cache(mirror, tmp_path, monkeypatch):
    monkeypatch.delenv("PFDA_DATA_DIR")
    monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / project)
    datasets.load("actg315")
    assert (tmp_path / "pfda_py" / "actg315raw.RData").is_file()


def test_without_a_network_the_error_says_what_goes_where(folder):
    with pytest.raises(ConnectionError, match=r"^Could not download .*no connection") as caught:
        datasets.load("actg315")
    assert_says_what_goes_where(caught, folder)
    assert not list(folder.glob("*"))


def test_a_refusal_gives_the_status(mirror, folder):
    mirror.files.clear()
    with pytest.raises(ConnectionError, match="answered 404") as caught:
        datasets.load("actg315")
    assert_says_what_goes_where(caught, folder)


def test_a_broken_transfer_leaves_nothing_and_can_be_repeated(mirror, folder):
    mirror.missing_bytes = 10
    with pytest.raises(ConnectionError):
        datasets.load("actg315")
    assert not list(folder.glob("*"))
    mirror.missing_bytes = 0
    assert len(datasets.load("actg315")) == 2


def test_a_download_with_the_wrong_checksum_is_discarded(mirror, folder):
    mirror.files[ADDRESS] = b"Please sign in"
    with pytest.raises(DataError, match="discarded") as caught:
        datasets.load("actg315")
    assert_says_what_goes_where(caught, folder)
    assert not list(folder.glob("*"))


def test_the_users_own_file_is_never_replaced(mirror, folder):
    folder.mkdir()
    (folder / "actg315raw.RData").write_text("mine")
    with pytest.raises(DataError, match="left as it is") as caught:
        datasets.load("actg315")
    assert_says_what_goes_where(caught, folder)
    assert (folder / "actg315raw.RData").read_text() == "mine"
    assert not mirror.requests


def test_a_folder_that_cannot_be_written_is_named(mirror, folder):
    folder.write_text("a file, not a folder")
    with pytest.raises(OSError, match=r"Could not save .* Set PFDA_DATA_DIR"):
        datasets.load("actg315")
    assert folder.read_text() == "a file, not a folder"


@pytest.mark.parametrize("module", ["pooch", "rdata"])
def test_a_missing_extra_is_named(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="pip install pooch rdata"):
        datasets.load("gait")
    assert len(datasets.load("pbcseq")) == 1945


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["actg315", "gait"])
def test_frames_equal_the_copies_written_by_r(name, published, shared):
    angles = {"hip": float, "knee": float} if name == "gait" else {}
    pd.testing.assert_frame_equal(datasets.load(name), shared(f"data/{name}.csv").astype(angles))


@pytest.mark.filterwarnings("error")
def test_stroke_equals_the_curves_joined_with_the_visits(published, shared):
    expected = shared("data/stroke_curves.csv.gz").merge(shared("data/stroke_visits.csv"))
    pd.testing.assert_frame_equal(
        datasets.load("stroke"), expected.astype({"z1": float}), rtol=1e-4
    )
