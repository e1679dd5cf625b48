# %% [markdown]
# # A two-arm trial
#
# The Mayo Clinic trial gave 312 patients with primary biliary cirrhosis either D-penicillamine or
# a placebo, at random. Did the drug change the course of their bilirubin: whether, when, and by
# how much?

# %%
import matplotlib.pyplot as plt
import numpy as np

from pfda_py import datasets, pfda

pbc = datasets.load("pbcseq")
pbc = pbc.assign(year=pbc.day / 365.25, arm=np.where(pbc.trt == 0, "placebo", "drug"))
fit = pfda('log(bili) ~ year %|% id + s(year, by=relevel(arm, ref="placebo")) + s(age)', pbc)

# %% [markdown]
# Start with the plot by arm. The curves run above the late points: they describe everyone who
# entered, while the sickest patients died or had transplants, and stopped coming.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fit.plot_mean(by="arm", ax=left)
fit.plot_difference("arm", simultaneous=True, ax=right)
figure.savefig("two_arm_trial.png", dpi=110)

# %% [markdown]
# *Whether:* one test of the whole difference between the arms' curves.

# %%
tests = fit.wald_test_terms().table
print(tests)

# %% [markdown]
# *When:* a simultaneous band may be read at every time at once. *By how much:* one number, chosen
# beforehand, such as the average over the first five years.

# %%
print(fit.difference("arm", [1, 2, 5, 10], simultaneous=True).round(3))
average = fit.features(by="arm", between=(0, 5)).loc["drug - placebo", "average"]

# %% [markdown]
# A difference of logarithms is a ratio, which gives the sentence for the paper.

# %%
ratio, low, high = np.exp(average[["estimate", "lower", "upper"]])
whole = tests.iloc[0]
print(
    f"Over the first five years, bilirubin on D-penicillamine averaged {ratio:.2f} times that on "
    f"placebo (95% CI {low:.2f} to {high:.2f}; test of equal curves: F({whole.df_constraint:.0f}, "
    f"{whole.df_denom:.0f}) = {whole.statistic:.2f}, p = {whole.pvalue:.2f})."
)

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
