"""A fit whose formula format 5 read otherwise. Run with that release to save it again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from pfda_py import pfda

SAVED = Path(__file__).parent / "reference" / "formula_format_5.pfda"
FORMULA = (
    "y ~ t %|% id + I(10 * age %/% 10) + I(1 - n %in% c(0, 1)) + I(n == '2' | age > 50)"
    " + cbind(age, n) + C(relevel(site, ref='c')) + offset(I(2 * age %% 10))"
)


def frame():
    ids, t = np.divmod(np.arange(120), 4)
    data = pd.DataFrame({"id": ids, "t": t, "age": 21 + ids * 17 % 59, "n": ids % 4})
    y = np.cos(ids) + np.sin(np.arange(120) ** 2) + 2 * data.age % 10 + data.n
    return data.assign(site=np.array(list("abc"))[ids % 3], y=y)


if __name__ == "__main__":
    fit = pfda(FORMULA, frame(), k=1)
    fit.save(SAVED)
    predicted = np.asarray(fit.predict(frame().drop(columns=["y", "id"])[::7]))
    SAVED.with_suffix(".json").write_text(json.dumps(predicted.tolist()) + "\n")
