"""Random lines of subjects in centres, seen by raters. R's fits of these data are recorded."""

import numpy as np
import pandas as pd


def cohort(seed=1, centres=30, size=10, raters=25, spread=0.7):
    """Arms are assigned by centre and have no effect. `x` and the rater change between visits."""
    rng, n = np.random.RandomState(seed), centres * size
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 5), "t": np.tile(np.arange(5) / 4, n)})
    data["centre"], data["rater"] = data.id // size, rng.randint(raters, size=len(data))
    data["arm"], data["x"] = data.centre % 2, rng.normal(size=len(data))
    lines = rng.normal(size=(2, n))[:, data.id]
    level = 0.5 * data.t + 0.3 * data.x + 0.7 * lines[0] + 0.7 * lines[1] * (data.t - 0.5)
    level += spread * rng.normal(size=centres)[data.centre]
    level += 0.5 * rng.normal(size=raters)[data.rater] * (raters > 1)
    data["y"] = level + rng.normal(0, 0.5, len(data))
    data["count"] = rng.poisson(np.exp(level + 0.5))
    data["yes"] = (level + rng.normal(size=len(data)) > 0) * 1
    return data
