"""A reference chart of the BMI of Dutch boys: its loss, its speed and its outer centiles."""

from common import read, timed, verdict  # isort: skip

import numpy as np
import pandas as pd
from speed_extensions import within

from pfda_py import pfda

# The loss of R's gamlss, with a Box-Cox normal distribution and splines in age^0.35, is 0.4145.
MOST_LOSS, MOST_YARDSTICKS, BEYOND = 0.416, 12, (0.02, 0.045)


def dutch_boys() -> None:
    """Every fifth row is held out. The shares beyond the outer centiles are of a fit to all."""
    boys = read("data/dutch_bmi.csv")
    held, rest = boys.iloc[::5], boys.drop(boys.index[::5])
    curves = pfda("bmi ~ age", rest, family="lms").centiles(held.age)
    misses, levels = held.bmi.to_numpy()[:, None] - curves.to_numpy(), curves.columns.to_numpy()
    loss = np.mean(misses * (levels - (misses < 0)))
    verdict(f"check loss {loss:.4f}, of {MOST_LOSS}", loss <= MOST_LOSS)
    fit, seconds = timed(pfda, "bmi ~ age", boys, family="lms", progress=False)
    within("all 7,294 boys", seconds, MOST_YARDSTICKS)
    low, high = fit.centiles(boys.age, [3, 97]).to_numpy().T
    beyond = pd.DataFrame({"below": boys.bmi < low, "above": boys.bmi > high})
    shares = beyond.groupby(pd.qcut(boys.age, 5), observed=True).mean()
    print(shares.round(3))
    verdict("2 to 4.5% beyond each outer centile", shares.stack().between(*BEYOND).all())


if __name__ == "__main__":
    dutch_boys()
