"""Held-out patients of the stroke data, predicted with and without the random effect."""

from common import read

# isort: split
import numpy as np
import pandas as pd

from pfda_py import pfda

FIXED = "cahai ~ . - patient - visit - fold + t %|% sample"
MIXED = "cahai ~ . - fold + t %|% sample + gp(visit, by=patient)"


def main() -> None:
    visits = read("data/stroke_visits.csv").set_index("sample")
    data, rows = read("data/stroke_curves.csv.gz").join(visits, on="sample"), []
    for fold, held in data.groupby("fold"):
        fixed, mixed = (
            pfda(f, data[data.fold != fold], driver="flars", progress=False) for f in (FIXED, MIXED)
        )
        for visit, new in held.groupby("visit"):
            earlier = held[held.visit < visit]
            predictions = {
                "without gp()": fixed.predict(new),
                "gp(), no visit seen": mixed.predict(new),
                "gp(), earlier visits seen": mixed.predict(new, given=earlier),
            }
            rows.append(pd.DataFrame(predictions))
    errors = pd.concat(rows).sub(visits.cahai, axis=0)
    later = visits.visit > visits.groupby("patient").visit.transform("min")
    table = {
        "all visits": (errors**2).mean(),
        "after a patient's first": (errors[later] ** 2).mean(),
    }
    print(np.sqrt(pd.DataFrame(table)).round(2))


if __name__ == "__main__":
    main()
