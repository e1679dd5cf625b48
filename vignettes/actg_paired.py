# %% [markdown]
# # Viral load with CD4: the paired model
#
# Do the patients of ACTG 315 who keep the virus lowest also have the most CD4 cells? The paired
# model of Zhou, Huang and Carroll (2008) gives each response its own mean and components, and
# links the two through the correlations of their scores.

# %%
import matplotlib.pyplot as plt
import pandas as pd

from pfda_py import datasets, pfda

actg = datasets.load("actg315")
formula = "CD4 %&% log10.RNA. ~ Day %|% Patid"

# %% [markdown]
# ## The same fit as R
#
# `%&%` on the left joins two responses. The penalties are those of the two means, then those of
# the two sets of components. Giving them selects R's estimator, the classic method.
#
# ```r
# pfda(CD4 %&% log10.RNA. ~ Day %|% Patid, data = actg,
#      knots = c(0, 0, 0, 0, 2, 7, 14, 28, 56, 91, 196, 196, 196, 196),
#      k = c(1, 1), penalties = c(0.001, 1, 1, 10),
#      control = pfdaControl(convergence.tolerance = 1e-7))
# ```

# %%
knots = [0, 2, 7, 14, 28, 56, 91, 196]
ported = pfda(formula, actg, knots=knots, k=(1, 1), penalties=(0.001, 1, 1, 10))

cd4 = ported.mean_curve([0, 98], of="CD4")["estimate"]
virus = ported.mean_curve([0, 98], of="log10.RNA.")["estimate"]
numbers = {
    "mean CD4, day 0": (179.568837, cd4[0]),
    "mean CD4, day 98": (295.470097, cd4[98]),
    "mean viral load, day 0": (5.00895682, virus[0]),
    "mean viral load, day 98": (2.69521344, virus[98]),
    "score variance, CD4": (1111534.24, ported.variances["CD4:PC1"]),
    "score variance, viral load": (98.3380881, ported.variances["log10.RNA.:PC1"]),
    "error variance, CD4": (2672.39815, ported.scale["CD4"]),
    "error variance, viral load": (0.254903377, ported.scale["log10.RNA."]),
    "score correlation": (-0.286016866, ported.score_correlation.iloc[0, 0]),
    "log likelihood": (-2315.80436, ported.llf),
}
table = pd.DataFrame(numbers, index=["R pfda 1.0.0", "pfda_py"]).T
print(table.to_string(float_format="{:.7g}".format))

# %% [markdown]
# The two agree to five digits or more.
#
# ## Letting the data choose
#
# Left alone, `pfda` takes two components for CD4 and four for viral load. The log likelihood
# gains over 100, and the error variance of viral load falls to a quarter: much of what one
# component had to call noise is the patients' own course.

# %%
fit = pfda(formula, actg)
print(fit.summary())
fit.plot().savefig("actg_paired_curves.png")

# %% [markdown]
# The leading scores have correlation -0.46, with an interval from -0.68 to -0.16. Both leading
# components are positive throughout, so a patient with more virus than average tends to have
# fewer CD4 cells. A score correlation depends on the components' signs; the correlation between
# the curves themselves does not, and shows when the link is strongest.

# %%
print(fit.cross_correlation([0, 14, 28, 84, 168]).round(2))
fit.plot_cross_correlation().savefig("actg_paired_correlation.png")

# %% [markdown]
# Rows are days of CD4 and columns days of viral load. On the same day the correlation is -0.34 at
# the start, fades to about -0.1 in weeks two to four, and returns to -0.45 by week 24. Viral load
# in the first month says next to nothing about the CD4 count months later.

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
