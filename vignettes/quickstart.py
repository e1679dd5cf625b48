# %% [markdown]
# # Quickstart
#
# The Mayo Clinic followed 312 patients with primary biliary cirrhosis for up to 14 years.
# Each came a handful of times, on days of their own. How does bilirubin change, and how do
# patients differ?

# %%
import matplotlib.pyplot as plt
import pandas as pd

from pfda_py import datasets, pfda

pbc = datasets.load("pbcseq")
print(pbc[["id", "day", "bili", "age", "sex"]].head())

# %% [markdown]
# The formula reads: log bilirubin is a curve over `day`, one curve for each `id`, shifted by age
# and sex. The smoothness and the number of components are chosen from the data.

# %%
fit = pfda("np.log(bili) ~ day %|% id + age + sex", pbc)
print(fit.summary())

# %% [markdown]
# The first component holds most of the variation: patients who start high also climb faster.
# The mean curve runs above the late data because it describes everyone who entered the trial,
# while only the healthier patients were still coming to be measured.

# %%
fit.plot().savefig("quickstart.png", dpi=110)
print("The curves are drawn in quickstart.png")

# %% [markdown]
# Every curve is also a table. Here is the mean, and a forecast for patient 2, who was last seen
# on day 3226.

# %%
print(fit.mean_curve([0, 1000, 2000, 3000], covariates="mean").round(2))

visits = pd.DataFrame({"id": 2, "day": [3500, 4000], "age": 56.4, "sex": "f"})
print(fit.get_prediction(visits).summary_frame().round(2))

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
