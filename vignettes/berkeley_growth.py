# %% [markdown]
# # Berkeley growth
#
# Tuddenham and Snyder (1954) measured 39 boys and 54 girls at 31 ages. Where does a child stand
# among others, how fast do children grow, and when is the spurt?

# %%
import matplotlib.pyplot as plt
import pandas as pd

from pfda_py import datasets, pfda

growth = datasets.load("growth")
fit = pfda("height ~ age %|% child + s(age, by=sex)", growth)

# %% [markdown]
# Centiles describe one measurement of a new child. A z score says where a measurement stands on
# them or, given earlier visits, on what those predict: this girl is short, and has also faltered.

# %%
print(fit.centiles([2, 10, 18], levels=[3, 50, 97], by="sex").round(1))
girl = pd.DataFrame({"child": "new", "sex": "female", "age": [4, 5, 6], "height": [99, 106, 109]})
print(fit.zscores(girl).round(2).tolist(), fit.zscores(girl[2:], given=girl[:2]).round(2).tolist())

# %% [markdown]
# The velocity is the derivative. The peak of the mean velocity comes about two years earlier in
# girls.

# %%
peaks = fit.features(by="sex", deriv=1, between=(9, 17))
print(peaks.loc[(slice(None), ["maximum", "time_of_maximum"]), :].round(2))

# %% [markdown]
# Children peak at different ages, so the mean curve's peak is lower than a typical child's. For
# the typical age, take each child's own.

# %%
sexes = growth.groupby("child").sex.first()
own = fit.features(subjects=sexes.index, deriv=1, between=(9, 17)).estimate.unstack()
print(own[["maximum", "time_of_maximum"]].groupby(sexes).agg(["mean", "std"]).round(1))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fit.plot_centiles(covariates={"sex": "female"}, ax=left)
left.set_title("Centiles of girls")
for sex, band in fit.mean_curve(by="sex", deriv=1).groupby("sex"):
    band = band.droplevel("sex")
    right.plot(band.estimate, label=sex)
    right.fill_between(band.index, band.lower, band.upper, alpha=0.2)
right.set(title="Mean velocity", xlabel="age", ylabel="cm a year")
right.legend()
figure.savefig("berkeley_growth.png", dpi=110)

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
