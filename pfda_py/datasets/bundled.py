"""The data sets that are installed with the package."""

from pathlib import Path

import pandas as pd


def pbcseq() -> pd.DataFrame:
    """Return the PBC visits."""
    return _read("pbcseq.csv")


def tecator() -> pd.DataFrame:
    """Return the Tecator spectra, a row for each sample and wavelength."""
    contents = ["fat", "water", "protein"]
    long = _read("tecator.csv").melt(
        id_vars=["sample", *contents], var_name="wavelength", value_name="absorbance"
    )
    long["wavelength"] = long["wavelength"].astype("int64")
    long = long.sort_values(["sample", "wavelength"], ignore_index=True)
    return long[["sample", "wavelength", "absorbance", *contents]]


def _read(file: str) -> pd.DataFrame:
    # A wheel has the folder beside this module; a checkout has it at its top.
    here = Path(__file__).resolve().parent
    folder = here / "data" if (here / "data").is_dir() else here.parents[1] / "data"
    return pd.read_csv(folder / file)
