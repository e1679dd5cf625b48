"""Reference charts: the BMI of Dutch boys, and the coverage of small simulated samples."""

from common import read, timed, verdict  # isort: skip

import numpy as np
import pandas as pd
from speed_extensions import within

from pfda_py import pfda
from pfda_py.errors import collected_warnings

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


def skewed(rng: np.random.Generator, n: int, visits: int) -> pd.DataFrame:
    """L is -1 and S is 0.15. Two visits' z-scores correlate by 0.8, and x adds 0.1 to log M."""
    ids, t = np.arange(n).repeat(visits), rng.uniform(0, 10, n * visits)
    z = np.sqrt(0.8) * rng.normal(size=n)[ids] + np.sqrt(0.2) * rng.normal(size=len(ids))
    y = np.sqrt(1 + t) * np.exp(0.1 * (ids % 2)) / (1 - 0.15 * z)
    return pd.DataFrame({"y": y, "t": t, "x": ids % 2, "id": ids})


def coverage(n: int, visits: int, repeats: int = 100) -> None:
    rng, at, found = np.random.default_rng(0), np.array([1.0, 5.0, 9.0]), []
    for _ in range(repeats):
        with collected_warnings() as remarks:
            fit = pfda("y ~ t %|% id + x", skewed(rng, n, visits), family="lms", progress=False)
        with collected_warnings():
            band, z = fit.mean_curve(at), fit.zscores(skewed(rng, 500, 1))
        (low, high), medians = fit.conf_int().iloc[0], np.sqrt(1 + at)
        inside = ((band.lower < medians) & (medians < band.upper)).mean()
        found.append([low < 0.1 < high, inside, (z.abs() > 1.881).mean(), bool(remarks)])
    effect, median, beyond, warned = np.mean(found, axis=0)
    print(
        f"{n} subjects, {visits} visit(s): intervals cover {effect:.0%} of effects and "
        f"{median:.0%} of medians; {beyond:.1%} beyond the outer centiles; {warned:.0%} warned"
    )


if __name__ == "__main__":
    dutch_boys()
    for size in ((30, 1), (300, 1), (10, 6), (60, 5)):
        coverage(*size)
