"""Example data sets, as long frames."""

from collections.abc import Callable

import pandas as pd

from pfda_py.datasets import loaders
from pfda_py.datasets.scenarios import selection_coefficients, simulate_selection
from pfda_py.errors import check_choice

__all__ = ["load", "names", "selection_coefficients", "simulate_selection"]

_LOADERS: dict[str, Callable[[], pd.DataFrame]] = {
    "actg315": loaders.actg315,
    "gait": loaders.gait,
    "growth": loaders.growth,
    "handwriting": loaders.handwriting,
    "pbcseq": loaders.pbcseq,
    "stroke": loaders.stroke,
    "tecator": loaders.tecator,
}


def names() -> list[str]:
    """Return the names that `load` accepts.

    Examples
    --------
    >>> "pbcseq" in names()
    True
    """
    return sorted(_LOADERS)


def load(name: str) -> pd.DataFrame:
    """Return a new copy of a data set, with a row for each measurement.

    "pbcseq" and "tecator" are installed with the package. The others need pooch and rdata, and
    are downloaded once: into the folder named by the environment variable `PFDA_DATA_DIR`, or
    else into the user's cache.

    Parameters
    ----------
    name : str
        "pbcseq": visits (`day`) of 312 patients (`id`) in the Mayo Clinic trial in primary
        biliary cirrhosis (Murtaugh et al. 1994).
        "tecator": `absorbance` by `wavelength` of 215 meat samples (`sample`), with their `fat`,
        `water` and `protein`, from a Tecator Infratec Food and Feed Analyzer.
        "actg315": viral load (`log10.RNA.`) and `CD4` count by `Day` of 46 patients (`Patid`)
        treated for HIV-1 (Lederman et al. 1998).
        "gait": `hip` and `knee` angles over the `cycle` of a stride, for each `boy` of 39
        (Olshen et al. 1989).
        "growth": `height` by `age` and `sex` of each `child` of 93 in the Berkeley growth study
        (Tuddenham and Snyder 1954).
        "handwriting": the pen's `x` and `y` over `time` in each `script` of 20 (Ramsay 2000).
        "stroke": arm function (`cahai`), 15 movement curves over `t` and 11 scalars at 178
        visits (`sample`) of 34 patients (Cheng 2016).

    Raises
    ------
    ConnectionError
        If the file cannot be downloaded. The message says where to put it by hand.
    DataError
        If the file has the wrong checksum. A file already in the folder is never changed.

    Examples
    --------
    >>> load("pbcseq")[["id", "day", "bili"]].head(3)
       id  day  bili
    0   1    0  14.5
    1   1  192  21.3
    2   2    0   1.1
    """
    check_choice("name", name, names())
    return _LOADERS[name]()
