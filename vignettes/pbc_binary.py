# %% [markdown]
# # A binary response, alone and in a pair
#
# At each visit of the Mayo Clinic trial in primary biliary cirrhosis, a doctor noted whether the
# liver was enlarged. We take each yes or no as the sign of a hidden normal variable that follows
# a smooth curve for each patient: a probit model with principal components.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pfda_py import datasets, pfda

pbc = datasets.load("pbcseq")
pbc = pbc.assign(years=pbc["day"] / 365.25, log_bili=np.log(pbc["bili"]))

# %% [markdown]
# A column of zeros and ones is recognised as binary. In R:
#
# ```r
# pfda(hepato ~ years %|% id + age + sex, data = pbc, driver = "single.binary")
# ```

# %%
fit = pfda("hepato ~ years %|% id + age + sex", pbc)
print(fit.summary())
fit.plot().savefig("pbc_binary_single.png")

# %% [markdown]
# The mean runs above the later observed proportions: it describes all who entered the trial,
# and patients with an enlarged liver tended to leave it sooner.
#
# The coefficients are on the probit scale and compare patients with equal scores. Men seem
# more prone than women, though the interval only just excludes zero. Age shows no clear effect.
#
# Predictions are probabilities: here for patient 2, whose liver was enlarged at all nine visits,
# and for a woman of her age whom we have never seen.

# %%
new = pd.DataFrame({"id": [2, 2, "new", "new"], "years": [1, 8, 1, 8], "age": 56.4, "sex": "f"})
print(new.assign(probability=fit.predict(new)).round(2))

# %% [markdown]
# ## With bilirubin
#
# One continuous and one binary response make a mixed pair.
#
# ```r
# pfda(log_bili %&% hepato ~ years %|% id, data = pbc, k = c(2, 2), driver = "dual.mixed")
# ```

# %%
paired = pfda("log_bili %&% hepato ~ years %|% id", pbc, k=(2, 2))
print(paired.score_correlation_conf_int().round(2))
print(paired.cross_correlation([0, 2, 5, 10]).round(2))
paired.plot().savefig("pbc_binary_mixed.png")

# %% [markdown]
# Over the first five years, log bilirubin and the liver's hidden curve have a correlation of 0.5
# to 0.7, so a blood test says something about a liver that nobody has examined. To measure how
# much, we hide every examination of a third of the patients and predict them. The Brier score is
# the mean squared error of the probabilities.

# %%
hidden = (pbc["id"] % 3 == 0) & pbc["hepato"].notna()
seen = pbc.assign(hepato=pbc["hepato"].mask(hidden))
alone = pfda("hepato ~ years %|% id", seen, k=2)
together = pfda("log_bili %&% hepato ~ years %|% id", seen, k=(2, 2))

probabilities = pd.DataFrame(
    {
        "without bilirubin": alone.predict(pbc[hidden]),
        "with bilirubin": together.predict(pbc[hidden])["hepato"],
    }
)
print((probabilities.sub(pbc["hepato"][hidden], axis=0) ** 2).mean().round(3))

# %% [markdown]
# Without bilirubin we can do no better than a coin, whose score is 0.25. With it the score is
# 0.22.
#
# ## R's estimator
#
# R fits binary responses by stochastic approximation (Redd 2010), so its answers vary from run
# to run. Our default, expectation propagation, is deterministic. Any of R's `binary_*` controls
# switches to the stochastic fit, which moves the coefficients by much less than their standard
# errors.

# %%
control = {"binary_burnin": 100, "seed": 1}
stochastic = pfda(
    "hepato ~ years %|% id + age + sex", pbc, k=fit.k, control=control, progress=False
)
table = {"default": fit.params, "stochastic": stochastic.params, "standard error": fit.bse}
print(pd.DataFrame(table).round(3))

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
