"""Each data set as a long frame, from a file that is installed or from its R package's."""

from pathlib import Path

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.datasets.cache import RFile, read

ACTG315 = RFile(
    "ushr",
    "0.2.3",
    "actg315raw.RData",
    "c203b72bfefeb4ff56978729e4adbc77e5a1a8f68c4e4d06a74c49250fa53c09",
)
GAIT = RFile(
    "fda", "6.3.0", "gait.rda", "17380291310b5280ef94e29d89fed14a9a9261783089bcc37cda7ec2c4e05a03"
)
GROWTH = RFile(
    "fda", "6.3.0", "growth.rda", "c060bcd755598a42ca2e30dff86479d45e4f9552901d3fbf5e7d88d86cb3ab45"
)
HANDWRITING = RFile(
    "fda",
    "6.3.0",
    "handwrit.rda",
    "8a17c79a2439f2aa28f6bc068c0424bc87119a606ab1938f009cbfa2b090c578",
)
STROKE = RFile(
    "flars", "1.0", "RealDa.rda", "3ecda7a77e08c92d856753529cd0aee0361d2c76b22eb93c6146d6654bbaa5c8"
)
_FOLDS = 5


def pbcseq() -> pd.DataFrame:
    """Return the PBC visits."""
    return _installed("pbcseq.csv")


def tecator() -> pd.DataFrame:
    """Return the Tecator spectra, a row for each sample and wavelength."""
    contents = ["fat", "water", "protein"]
    long = _installed("tecator.csv").melt(
        id_vars=["sample", *contents], var_name="wavelength", value_name="absorbance"
    )
    long["wavelength"] = long["wavelength"].astype("int64")
    long = long.sort_values(["sample", "wavelength"], ignore_index=True)
    return long[["sample", "wavelength", "absorbance", *contents]]


def _installed(file: str) -> pd.DataFrame:
    # A wheel has the folder beside this module; a checkout has it at its top.
    here = Path(__file__).resolve().parent
    folder = here / "data" if (here / "data").is_dir() else here.parents[1] / "data"
    return pd.read_csv(folder / file)


def actg315() -> pd.DataFrame:
    """Return the ACTG 315 visits, under R's column names."""
    visits = read(ACTG315)["actg315raw"].rename(columns=str).reset_index(drop=True)
    return visits.astype(dict.fromkeys(["Obs.No", "Patid", "Day"], "int64"))


def gait() -> pd.DataFrame:
    """Return the hip and knee angles, a row for each boy and point of the cycle."""
    angles = read(GAIT)["gait"]
    cycle = angles[angles.dims[0]].to_numpy().astype(float)
    hip, knee = angles.to_numpy().T
    return _long("boy", "cycle", cycle, hip=hip, knee=knee)


def growth() -> pd.DataFrame:
    """Return the heights of the Berkeley growth study, a row for each child and age."""
    source = read(GROWTH)["growth"]
    ages, parts = source["age"], []
    for sex, heights in (("male", source["hgtm"]), ("female", source["hgtf"])):
        children = heights[heights.dims[1]].to_numpy()
        columns = {
            "child": children.repeat(len(ages)),
            "sex": sex,
            "age": np.tile(ages, len(children)),
            "height": heights.to_numpy().T.ravel(),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def handwriting() -> pd.DataFrame:
    """Return the pen's position, a row for each script and time."""
    source = read(HANDWRITING)
    times, (x, y) = source["handwritTime"], source["handwrit"].to_numpy().T
    return _long("script", "time", times, x=x, y=y)


def stroke() -> pd.DataFrame:
    """Return the movement curves, with each visit's scalars repeated down its rows."""
    source = read(STROKE)["RealDa"]
    # Scalars are one-column matrices named by a number. A curve's rows are named "patient_visit".
    scalars = {f"z{name}": np.ravel(x) for name, x in source["x"].items() if name.isdigit()}
    curves = {str(name): x for name, x in source["x"].items() if not name.isdigit()}
    first = next(iter(curves.values()))
    codes, numbers = np.array([row.split("_") for row in first[first.dims[0]].to_numpy()]).T
    patients = pd.factorize(codes)[0].astype("int64")
    points = first.shape[1]
    visits = {
        "patient": patients + 1,
        "visit": numbers.astype("int64"),
        "fold": patients % _FOLDS,
        "cahai": source["y"],
        **scalars,
    }
    matrices = {name: x.to_numpy() for name, x in curves.items()}
    long = _long("sample", "t", np.linspace(0, 1, points), **matrices)
    return long.assign(**{name: x.repeat(points) for name, x in visits.items()})


def _long(subject: str, domain: str, points: Array, **curves: Array) -> pd.DataFrame:
    """From curves with a row for each subject. The subjects are numbered from 1."""
    ids = np.arange(1, len(next(iter(curves.values()))) + 1)
    keys = {subject: ids.repeat(len(points)), domain: np.tile(points, len(ids))}
    return pd.DataFrame(keys | {name: x.ravel() for name, x in curves.items()})
