# %% [markdown]
# # Handwriting: two coordinates with shared scores
#
# The second example of Kayano and Konishi (2009, section 6.2) follows a pen over a tablet. Their
# samples are not public, so we take Ramsay's (2000): the word "fda", written 20 times. As they do,
# we scale time and both coordinates to run from 0 to 1.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pfda_py import datasets, pfda

pen = datasets.load("handwriting")
columns = pen[["time", "x", "y"]]
pen = pen.assign(**(columns - columns.min()) / (columns.max() - columns.min()))

# %% [markdown]
# Their model has one error variance, a penalty on the means alone, and 12 Gaussians with `nu` = 25.
# They took ten components; here the tenth has no variance, so we take nine. Beside it we fit a
# spline that is chosen from the data.

# %%
formula, shared = "x %&% y ~ time %|% script", {"driver": "multivariate", "k": 9, "progress": False}
paper = {"standardize": False, "center": False, "error_variance": "common", "nu": 25}
fits = {
    "12 Gaussians": pfda(
        formula, pen, basis="gaussian", knots=12, penalties=(None, 0), control=paper, **shared
    ),
    "chosen spline": pfda(formula, pen, errors="independent", **shared),
}
rows = {
    name: [100 * fit.explained_variance_ratio.iloc[:3].sum(), fit.resid.stack().std()]
    for name, fit in fits.items()
}
print(pd.DataFrame(rows, ["first three components, %", "residual s.d."]).T.round(3))

# %% [markdown]
# In their model the first three components hold 75% of the variation, near the 70.8% that they
# found in their own samples. But twelve bumps are too few for this word: the residuals are five
# times those of the spline. The warnings say that a mean misses the data in places, which is
# easily detected with 1,401 points a script.
#
# The figure moves each mean by two standard deviations of a component.

# %%
figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained")
time = np.linspace(0, 1, 400)
for row, (name, fit) in zip(axes, fits.items(), strict=True):
    mean = np.array([fit.mean_curve(time, of=axis)["estimate"] for axis in "xy"])
    curves = [fit.component_curves(time, of=axis) for axis in "xy"]
    for ax, component in zip(row, ["PC1", "PC2", "PC3"], strict=True):
        shape = np.array([each.loc[component, "estimate"] for each in curves])
        for sign, colour in {0: "black", -2: "C0", 2: "C1"}.items():
            ax.plot(*(mean + sign * fit.variances[component] ** 0.5 * shape), color=colour, lw=1)
        ax.set_title(f"{name}: {component}")
figure.savefig("handwriting.png")

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
