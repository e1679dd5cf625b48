"""The nine models of Cheng (2016, chapter 7), on held-out patients of the public stroke data.

Usage: stroke_models.py [repeats]
"""

from common import read

# isort: split
import sys
import warnings

import pandas as pd

from pfda_py import cross_validate

WEEKS = dict(enumerate([1, 2, 3, 4, 6, 8, 10, 12], 1))
SCALARS = ["z5", "z7"]
Z, LAGGED = ", ".join(SCALARS), ", ".join(f"lag({z}, week, by=patient)" for z in SCALARS)
BEFORE = ", ".join(f"{z}_before" for z in SCALARS)
LINEAR = " + ".join(SCALARS)
LARS = {"driver": "flars", "control": {"keep": "z1"}}
THESIS = {
    "acute": [6.985, 7.226, 6.614, 7.565, 7.610, 6.200, 6.061, 6.513, 6.568],
    "chronic": [3.904, None, 4.047, 4.270, 4.319, 3.698, 3.854, 4.197, 4.148],
}


def main(repeats: int) -> None:
    visits = read("data/stroke_visits.csv").assign(week=lambda d: d.visit.map(WEEKS))
    curves = read("data/stroke_curves.csv.gz")
    visits = visits.sort_values(["patient", "week"])
    for z in SCALARS:
        visits[f"{z}_before"] = visits.groupby("patient")[z].shift().fillna(visits[z])
    every = " + ".join(visits.filter(regex=r"^z\d+$"))
    x = " + ".join(f"curve({name})" for name in curves.columns.drop(["sample", "t"]))
    x += " + t %|% sample"
    models = {
        "lm": (every, {"driver": "flars", "refit": True, "control": {"stop": "Cp"}}),
        "tsN": (f"z1 + {LINEAR} + ar1(week, by=patient)", {}),
        "ME1": (f"z1 + {LINEAR} + gp(week, by=patient)", {}),
        "ME2": (f"z1 + gp(week, {Z}, by=patient)", {}),
        "ME3": (f"z1 + gp(week, {Z}, {LAGGED}, by=patient)", {}),
        "fFE": (f"{every} + {x}", LARS),
        "fME1": (f"{every} + {x} + gp(week, by=patient)", LARS),
        "fME2": (f"z1 + {x} + gp(week, {Z}, by=patient)", LARS),
        "fME3": (f"z1 + {x} + gp(week, {Z}, {BEFORE}, by=patient)", LARS),
    }
    visits = visits.set_index("sample", drop=False).rename_axis(None)
    later, rows = visits.index[visits.patient.duplicated()], {}
    for name, (terms, options) in models.items():
        data = curves.merge(visits) if name[0] == "f" else visits
        given = "earlier" if "gp(" in terms else None
        table = cross_validate(
            f"cahai ~ {terms}", data, groups="patient", repeats=repeats, given=given, **options
        ).predictions.loc[later]
        errors = (
            ((table.observed - table.predicted) ** 2).groupby(table["repeat"].to_numpy()).mean()
        )
        rows[name] = (errors**0.5).agg(["mean", "std"])
    print(pd.DataFrame(rows).T.assign(**THESIS).round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
