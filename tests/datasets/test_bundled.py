import numpy as np
import pandas as pd
import pytest

from pfda_py import datasets
from pfda_py.errors import PfdaError


def test_pbc_has_every_visit(pbc):
    assert pbc.shape == (1945, 19)
    assert pbc["id"].nunique() == 312
    assert set(pbc["sex"]) == {"f", "m"}
    assert pbc.loc[1, ["day", "bili", "alk.phos"]].tolist() == [192, 21.3, 1612]


def test_pbc_equals_the_copy_written_by_r(pbc, shared):
    pd.testing.assert_frame_equal(pbc, shared("data/pbcseq.csv"), rtol=1e-12)


def test_tecator_is_long_and_in_order():
    meat = datasets.load("tecator")
    assert list(meat) == ["sample", "wavelength", "absorbance", "fat", "water", "protein"]
    assert meat.iloc[0].tolist() == pytest.approx([1, 850, 2.61776, 22.5, 60.5, 16.7])
    assert meat.loc[99, "absorbance"] == pytest.approx(2.8192)
    assert np.array_equal(meat["wavelength"], np.tile(np.arange(850, 1050, 2), 215))
    assert (meat.groupby("sample")[["fat", "water", "protein"]].nunique() == 1).all(axis=None)


def test_each_load_is_a_new_copy(pbc):
    pbc["bili"] = 0.0
    assert datasets.load("pbcseq")["bili"].min() > 0


def test_a_misspelt_name_gets_the_nearest():
    assert {"pbcseq", "tecator"} <= set(datasets.names())
    with pytest.raises(PfdaError, match="Did you mean 'pbcseq'"):
        datasets.load("pbc")
