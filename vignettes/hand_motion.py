# %% [markdown]
# # From raw hand positions to a selected model
#
# Cheng (2016, chapter 6) turns the recordings of two game controllers and a belt into predictors of
# arm function. The raw recordings are not public, so we simulate 80 patients. Each stands somewhere
# else, faces another way and has arms of their own length. After a calibration they lift both
# hands once, at their own pace. A weaker paretic arm lifts less, and its lift tells the score.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from pfda_py import cross_validate, motion, pfda, register

rng = np.random.default_rng(0)
left, right, belt = ([f"{part}{axis}" for axis in "xyz"] for part in "lrb")


def record(patient):
    frames, arm, strength = rng.integers(90, 180), rng.uniform(55, 75), rng.uniform(0.3, 1)
    u = np.linspace(0, 1, frames) ** rng.uniform(0.6, 1.6)
    lift = np.sin(np.pi * u)[:, None] ** 2 * [strength, 1] * np.pi / 2
    sway = np.outer(np.sin(2 * np.pi * u), rng.normal(0, 0.05, 2))
    hands = np.stack([sway, -np.cos(lift), np.sin(lift)], axis=2)
    calibration = [[[0, -1, 0], [0, -1, 0]], [[-1, 0, 0], [1, 0, 0]]]
    body = arm * (np.vstack([calibration, hands]) + np.array([[-0.3, 0.7, 0], [0.3, 0.7, 0]]))
    turn, place = Rotation.from_euler("y", rng.uniform(-1, 1)).as_matrix(), rng.normal(0, 100, 3)
    seen = body @ turn + place + rng.normal(0, 0.5, body.shape)
    frame = pd.DataFrame(seen.reshape(-1, 6), columns=left + right)
    return frame.assign(
        **dict(zip(belt, place, strict=True)),
        patient=patient,
        seconds=frame.index / 60,
        down=frame.index == 0,
        wide=frame.index == 1,
        arm=arm,
        score=9 + 50 * strength + rng.normal(0, 2),
    )


raw = pd.concat(map(record, range(80)), ignore_index=True)

# %% [markdown]
# Positions become arm lengths from each shoulder, and the calibration is cut off. Speeds need the
# time in seconds, so the kinematic variables come before the smoothing, which rescales it.

# %%
hands = {"left": left, "right": right}
own = motion.normalize(
    raw, "patient", **hands, belt=belt, arm_length="arm", down="down", sideways="wide"
)
moving = motion.segment(own, "patient", "seconds", start=2 / 60, end=10)
scalars = motion.kinematics(moving, "patient", "seconds", **hands, paretic="left")
columns = moving[["patient", "seconds", "score", *left, *right]]
curves = motion.smooth(columns, "patient", "seconds", left + right).rename(columns={"seconds": "t"})

# %% [markdown]
# The top of the sound hand's lift is the landmark. One warp then aligns all six curves.

# %%
aligned = register(" %&% ".join(left + right) + " ~ t %|% patient", curves, on="ry")
aligned.plot(of="ly").savefig("hand_registration.png")

# %% [markdown]
# The candidates are the six curves, the six kinematic variables and the time of the landmark.
# Several are near copies of one another, so the path shrinks heavily; `refit()` undoes that.

# %%
data = aligned.data.merge(scalars).join(aligned.landmarks, on="patient")
formula = "score ~ . + t %|% patient"
fit = pfda(formula, data, driver="flars")
print(fit.selected)
print(fit.refit().summary())
print(cross_validate(formula, data, driver="flars", refit=True))

# %% [markdown]
# Only the range of the paretic hand is selected, and the error for a new patient is close to
# the 2 points of noise in the score.

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
