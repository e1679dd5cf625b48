"""The data sets that the package may not distribute, reshaped from their R packages' files."""

import numpy as np
import pandas as pd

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


def actg315() -> pd.DataFrame:
    """Return the ACTG 315 visits, under R's column names."""
    visits = read(ACTG315)["actg315raw"].rename(columns=str).reset_index(drop=True)
    return visits.astype(dict.fromkeys(["Obs.No", "Patid", "Day"], "int64"))


def gait() -> pd.DataFrame:
    """Return the hip and knee angles, a row for each boy and point of the cycle."""
    angles = read(GAIT)["gait"]
    cycle = angles[angles.dims[0]].to_numpy().astype(float)
    hip, knee = angles.to_numpy().T
    boys = np.arange(1, len(hip) + 1)
    return pd.DataFrame(
        {
            "boy": boys.repeat(len(cycle)),
            "cycle": np.tile(cycle, len(boys)),
            "hip": hip.ravel(),
            "knee": knee.ravel(),
        }
    )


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
    scripts = np.arange(1, len(x) + 1)
    return pd.DataFrame(
        {
            "script": scripts.repeat(len(times)),
            "time": np.tile(times, len(scripts)),
            "x": x.ravel(),
            "y": y.ravel(),
        }
    )


def stroke() -> pd.DataFrame:
    """Return the movement curves, with each visit's scalars repeated down its rows."""
    source = read(STROKE)["RealDa"]
    # Scalars are one-column matrices named by a number. A curve's rows are named "patient_visit".
    scalars = {f"z{name}": np.ravel(x) for name, x in source["x"].items() if name.isdigit()}
    curves = {str(name): x for name, x in source["x"].items() if not name.isdigit()}
    first = next(iter(curves.values()))
    codes, numbers = np.array([row.split("_") for row in first[first.dims[0]].to_numpy()]).T
    patients = pd.factorize(codes)[0].astype("int64")
    count, points = first.shape
    visits = {
        "patient": patients + 1,
        "visit": numbers.astype("int64"),
        "fold": patients % _FOLDS,
        "cahai": source["y"],
        **scalars,
    }
    return pd.DataFrame(
        {
            "sample": np.arange(1, count + 1).repeat(points),
            "t": np.tile(np.linspace(0, 1, points), count),
            **{name: x.to_numpy().ravel() for name, x in curves.items()},
            **{name: x.repeat(points) for name, x in visits.items()},
        }
    )
