# %% [markdown]
# # Forecasting a new patient as the visits arrive
#
# A fitted model knows how patients' curves usually differ. A few visits are then enough to place
# a newcomer among them, without refitting. We fit log bilirubin to two thirds of the patients in
# the PBC trial, and treat the others as newcomers.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pfda_py import datasets, pfda

pbc = datasets.load("pbcseq")
pbc["years"] = pbc["day"] / 365.25
train, newcomers = pbc[pbc["id"] % 3 != 0], pbc[pbc["id"] % 3 == 0]
fit = pfda("np.log(bili) ~ years %|% id", train)

# %% [markdown]
# ## One patient
#
# `given` holds the visits seen so far. With none, the forecast is the population's curve. The
# model works in logs, and the exponential turns its forecast into a median, and its interval
# into one for bilirubin itself.

# %%
patient = newcomers[newcomers["id"] == 15]
future = pd.DataFrame({"id": 15, "years": np.linspace(0, 10, 101)})

figure, axes = plt.subplots(1, 4, figsize=(13, 3.8), sharey=True, layout="constrained")
for ax, count in zip(axes, [0, 1, 4, 8], strict=True):
    seen, later = patient.iloc[:count], patient.iloc[count:]
    frame = fit.get_prediction(future, given=seen).summary_frame()
    median, lower, upper = np.exp(frame[["mean", "obs_ci_lower", "obs_ci_upper"]]).to_numpy().T
    ax.fill_between(future["years"], lower, upper, alpha=0.2, label="95% interval")
    ax.plot(future["years"], median, label="forecast")
    ax.plot(seen["years"], seen["bili"], "ko", label="seen")
    ax.plot(later["years"], later["bili"], "ko", fillstyle="none", label="still to come")
    ax.set(title=f"Visits seen: {count}", xlabel="years", yscale="log")
    print(f"{count} seen, year 10: {median[-1]:.1f} ({lower[-1]:.1f} to {upper[-1]:.1f})")
axes[0].set_ylabel("bilirubin (mg/dl)")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
figure.savefig("forecasting_patient.png")

# %% [markdown]
# Patient 15 starts low, and for four visits looks likely to stay there. Then bilirubin begins to
# climb, and by the eighth visit the forecast for year 10 has risen from 1.3 to 7.5 mg/dl. The
# last measurement is higher still, but inside the interval. The forecast assumes that the patient
# is alive to be measured; this model knows nothing of survival.
#
# `transform` gives the scores behind a forecast: here from all of the visits, in standard
# deviations.

# %%
print((fit.transform(patient) / np.sqrt(fit.variances)).round(1))

# %% [markdown]
# ## All newcomers
#
# One patient proves nothing. We now forecast the sixth visit of every newcomer who made one,
# from more and more of the first five. The rival is to carry the last value forward.

# %%
number = newcomers.groupby("id").cumcount() + 1
sixth = newcomers[number == 6]
truth = np.log(sixth["bili"])
rows = {}
for count in range(6):
    seen = newcomers[number <= count]
    frame = fit.get_prediction(sixth, given=seen).summary_frame()
    last = np.log(sixth["id"].map(seen.groupby("id")["bili"].last()))
    rows[count] = {
        "error": np.sqrt(((frame["mean"] - truth) ** 2).mean()),
        "last value's error": np.sqrt(((last - truth) ** 2).mean()),
        "interval width": (frame["obs_ci_upper"] - frame["obs_ci_lower"]).mean(),
        "coverage": truth.between(frame["obs_ci_lower"], frame["obs_ci_upper"]).mean(),
    }
print(f"{len(sixth)} patients, at a median of {sixth['years'].median():.1f} years")
print(pd.DataFrame(rows).T.rename_axis("visits seen").round(2))

# %% [markdown]
# Errors and widths are on the log scale. Every visit lowers the error and narrows the interval.
# The model beats the last value while that value is old, and about ties with it from one visit
# back. The 95% intervals hold all 54 outcomes while at most one visit has been seen, and 94 to 96%
# of them after that.

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
