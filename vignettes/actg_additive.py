# %% [markdown]
# # CD4 over time and viral load: the additive model
#
# In the trial ACTG 315, 46 people with HIV-1 began antiviral treatment. The virus in their blood
# fell and their CD4 counts rose (Lederman et al. 1998). Is the rise a matter of time on
# treatment, or does it follow the virus? Redd (2010, chapter II) asks this of a model with a
# curve over each:
#
#     CD4 = mean(day) + mean(viral load) + the patient's own departure from each + error
#
# He leaves out the thinly observed end of the trial without saying where he cuts. We stop at
# day 100.

# %%
import matplotlib.pyplot as plt

from pfda_py import datasets, pfda

actg = datasets.load("actg315").query("Day <= 100")

# %% [markdown]
# `%&%` on the right of the formula joins two domains. In R:
#
# ```r
# fit <- pfda(CD4 ~ Day %&% log10.RNA. %|% Patid, data = subset(actg, Day <= 100))
# ```

# %%
formula = "CD4 ~ Day %&% log10.RNA. %|% Patid"
fit = pfda(formula, actg)
print(fit.summary())

# %% [markdown]
# ## Means and components (his figure 1)
#
# The mean over days climbs for two months, fastest at first. The mean over viral load, which is
# centred at zero, is flat up to about 1,000 copies a millilitre and falls beyond. The first
# component over days is nearly constant: patients differ above all in their level.

# %%
figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for (left, right), domain in zip(axes, ["Day", "log10.RNA."], strict=True):
    fit.plot_mean(of=domain, ax=left)
    fit.plot_components(of=domain, ax=right)
figure.savefig("actg_additive_curves.png")

# %% [markdown]
# ## Patients (his figure 2) and the surface (his figure 3)
#
# Each panel shows one domain's part of a patient's fit, with the other part taken off the data.
# The surface is the sum of the two means. Treatment moves patients diagonally across it, so the
# corner with a low load on day 0 rests on additivity and not on data.

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, domain in zip(axes, ["Day", "log10.RNA."], strict=True):
    fit.plot_subjects([1, 2, 3, 4], of=domain, ax=ax)
figure.savefig("actg_additive_patients.png")
fit.plot_surface().savefig("actg_additive_surface.png")

# %% [markdown]
# ## How much of the rise goes with the virus?
#
# Compare the mean's rise over twelve weeks with and without viral load in the model. The last
# fit has two components for viral load, as Redd's had.

# %%
fits = {
    "day alone": pfda("CD4 ~ Day %|% Patid", actg),
    "additive": fit,
    "additive, k=(1, 2)": pfda(formula, actg, k=(1, 2)),
}
for name, each in fits.items():
    start, end = each.mean_curve([0, 84], of="Day")["estimate"]
    print(f"{name}: a rise of {end - start:.0f} cells")
print(fit.mean_curve([2, 3, 4, 5], of="log10.RNA.").round(1))
print(fits["additive, k=(1, 2)"].variances.round())

# %% [markdown]
# | Redd (2010) | here |
# |---|---|
# | CD4 falls as viral load rises | yes: by 38 cells from 100 to 100,000 copies |
# | the components over days shift a patient's level | yes: the first has 95% of their variance |
# | those over viral load change the curvature | yes: ours is U-shaped |
# | viral load has two components | the criterion takes one |
# | the second has about a quarter of the first's variance | a tenth, when two are asked for |
# | given viral load, time hardly matters | no: the rise only shrinks from 114 cells to 73 |
#
# The last answer is fragile. Viral load falls with time in nearly everyone, so the two means
# compete for the same rise, and a second component for viral load cuts it to 53. Nor should we
# expect Redd's choices exactly: the additive likelihood in R's pfda 1.0.0 counts the
# last subject only, which changes the `k` and the penalties that its AIC picks.

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
