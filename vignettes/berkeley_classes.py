# %% [markdown]
# # Latent classes: can growth curves find the sexes?
#
# Latent classes can rarely be checked, because nobody knows the true groups. In the Berkeley
# growth study we know two: 39 boys and 54 girls. We hide the sexes, ask for two classes, and then
# compare.

# %%
import matplotlib.pyplot as plt
import pandas as pd

from pfda_py import datasets, pfda

growth = datasets.load("growth")
sexes = growth.groupby("child")["sex"].first()
hidden = growth.drop(columns="sex")


def compare(fit):
    likeliest = fit.class_probabilities.idxmax(axis=1).rename("class")
    print(pd.crosstab(likeliest, sexes))


# %% [markdown]
# ## Classes of shape
#
# Each class has its own mean curve. With `k=1`, the children of a class differ in one way only,
# which is their size. Any difference in shape is then left for the classes to explain.

# %%
simple = pfda("height ~ age %|% child", hidden, classes=2, k=1, progress=False)
print(simple.class_shares.round(2))
compare(simple)

# %% [markdown]
# The classes match the sexes for 91 of the 93 children. The two curves stay close until about 13,
# when growth slows in the first class and reaches its spurt in the second. We return to the warning
# below.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
simple.plot_classes(ax=left)
for label, band in simple.class_curves(deriv=1).groupby("class"):
    band = band.droplevel("class")
    right.plot(band.estimate, label=f"class {label}")
    right.fill_between(band.index, band.lower, band.upper, alpha=0.2)
right.set(title="Velocity", xlabel="age", ylabel="cm a year")
right.legend()
figure.savefig("berkeley_classes.png", dpi=110)

# %% [markdown]
# ## The classes depend on the model
#
# Left to choose `k`, the fit takes many components. They can describe an early or a late spurt
# within one class, so the classes are no longer needed to separate the sexes.

# %%
rich = pfda("height ~ age %|% child", hidden, classes=2, progress=False)
print(f"BIC is {simple.bic:.0f} with one component, and {rich.bic:.0f} with {rich.k}.")
compare(rich)

# %% [markdown]
# This model fits far better, yet its second class holds only ten of the boys. Both fits warn that
# one skewed population would do as well as their classes. So a better fit does not make the
# classes more real, and real groups need not show as distinct classes. Treat classes as a
# description, try more than one `k`, and check them against something that the model has not seen.

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
