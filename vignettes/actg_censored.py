# %% [markdown]
# # Viral loads below the detection limit
#
# In ACTG 315 the assay could not see fewer than 50 copies a millilitre. Those visits are recorded
# at the limit, 1.7 on the log scale, though the load may have been far lower.

# %%
import matplotlib.pyplot as plt
import pandas as pd

from pfda_py import datasets, pfda

actg = datasets.load("actg315").rename(columns={"log10.RNA.": "load"})
naive = pfda("load ~ Day %|% Patid", actg)
print(*(note for note in naive.summary().notes if "heaped" in note))

# %% [markdown]
# `censored()` says that such a value is only known to lie at the limit or below it.

# %%
fit = pfda("censored(load, lower=1.7) ~ Day %|% Patid", actg)
print(fit.summary())

# %% [markdown]
# The two means agree in the first weeks, when every load is detectable. Later the face values hold
# the mean up.

# %%
days = [0, 14, 28, 56, 84, 168]
fits = {"face value": naive, "censored": fit}
means = pd.DataFrame({name: each.mean_curve(days).estimate for name, each in fits.items()})
means["difference"] = means["censored"] - means["face value"]
print(means.round(2))
day = means.difference.idxmin()
print(f"At day {day:.0f} face values overstate the load {10 ** -means.difference[day]:.1f}-fold.")

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fit.plot_mean(ax=left)
left.plot(naive.mean_curve().estimate, "--", label="at face value")
left.legend()
fit.plot_subjects(actg.Patid[actg.load <= 1.7].value_counts().index[:3], ax=right)
for ax in (left, right):
    ax.axhline(1.7, color="0.3", linestyle=":")
figure.savefig("actg_censored.png", dpi=110)

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
