# %% [markdown]
# # Fat from a spectrum: gfera
#
# A Tecator Infratec Food and Feed Analyzer recorded the near-infrared spectra of 215 samples of
# meat, whose fat content is also known. Can the spectrum stand in for the chemistry? The model of
# Hwang et al. (2013) reduces each curve to one score, by the weight function that best predicts
# the outcome. R's pfda has no such driver.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pfda_py import datasets, pfda

meat = datasets.load("tecator")
meat["fatty"] = meat["fat"] > 20
train, test = meat.query("sample <= 172"), meat.query("sample > 172")
truth = test.groupby("sample")[["fat", "fatty"]].first()

# %% [markdown]
# The spectra differ mostly in height. Take each one's average away, and fat shows as a shoulder
# near 930 nm.

# %%
spectra = meat.pivot(index="wavelength", columns="sample", values="absorbance")
fatty = meat.groupby("sample")["fatty"].first()
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
panels = {"Spectra": spectra, "Less their averages": spectra - spectra.mean()}
for ax, (title, curves) in zip(axes, panels.items(), strict=True):
    lean = ax.plot(curves.loc[:, ~fatty], color="C0", linewidth=0.6, alpha=0.5)
    rich = ax.plot(curves.loc[:, fatty], color="C1", linewidth=0.6, alpha=0.5)
    ax.set(title=title, xlabel="wavelength (nm)", ylabel="absorbance")
axes[0].legend([lean[0], rich[0]], ["up to 20% fat", "over 20% fat"])
figure.savefig("tecator_spectra.png")

# %% [markdown]
# ## A continuous outcome
#
# `curve()` marks a functional predictor, and the end of the formula names its domain and the
# subject. Cross-validation chooses how smooth the weights are.

# %%
fit = pfda("fat ~ curve(absorbance) + wavelength %|% sample", train)
print(fit.summary())
fit.plot().savefig("tecator_fat.png")

errors = {
    "the training mean": train["fat"].mean() - truth["fat"],
    "gfera": fit.predict(test) - truth["fat"],
}
print(np.sqrt((pd.DataFrame(errors) ** 2).mean()).round(2))

# %% [markdown]
# On the 43 samples left out, the root mean squared error falls from 13 percentage points of fat
# to 2.24. R's mgcv, with a linear functional term, gets 2.65 on the same split. The weights are
# for predicting and not for reading: neighbouring wavelengths are so alike that the weights swing
# between them, inside a wide band.
#
# ## A binary outcome
#
# Suppose that we knew only whether a sample has over 20% fat. A binary response gets the
# binomial family, and predictions become probabilities.

# %%
binary = pfda("fatty ~ curve(absorbance) + wavelength %|% sample", train, progress=False)
print(binary.summary())
binary.plot().savefig("tecator_binary.png")
print(pd.crosstab(truth["fatty"], (binary.predict(test) > 0.5).rename("predicted")))

# %% [markdown]
# All 43 test samples are classed correctly. A yes or no carries less information than a
# percentage, so the weights are far smoother, with 3 effective degrees of freedom in place of 18.5,
# and now they can be read. The loading is negative, so the trough near 930 nm means that
# absorbance there, against that on either side, raises the odds of a fatty sample. It is the
# shoulder that we saw in the spectra.

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
