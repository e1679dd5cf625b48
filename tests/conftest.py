"""Settings and fixtures for every test."""

import json
import os
from pathlib import Path

import pytest

# BLAS reads these once, when NumPy is first imported, so pandas is imported in the fixtures.
for variable in ("OPENBLAS", "OMP", "MKL"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"
os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

TESTS = Path(__file__).resolve().parent


@pytest.fixture(scope="session")
def shared():
    """Read a table, such as "data/gait.csv", from the folder `shared` beside the repository."""
    import pandas as pd

    def read(name):
        path = TESTS.parents[1] / "shared" / name
        if not path.is_file():
            pytest.skip(f"needs ../shared/{name}, which is not distributed with the package")
        return pd.read_csv(path)

    return read


@pytest.fixture(scope="session")
def reference():
    """Read a JSON file of tests/reference by name, with or without its suffix."""

    def read(name):
        path = TESTS / "reference" / f"{name.removesuffix('.json')}.json"
        return json.loads(path.read_text(encoding="utf-8"))

    return read


@pytest.fixture
def pbc():
    """A fresh copy of the PBC visits."""
    from pfda_py import datasets

    return datasets.load("pbcseq")


@pytest.fixture
def published(monkeypatch):
    """Let `datasets.load` find the R packages' files."""
    folder = TESTS.parents[1] / "shared" / "data" / "rdata"
    if not folder.is_dir():
        pytest.skip("needs ../shared/data/rdata, which is not distributed with the package")
    monkeypatch.setenv("PFDA_DATA_DIR", str(folder))
