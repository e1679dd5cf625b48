# %% [markdown]
# # Gait: the Gaussian basis and shared scores
#
# Olshen et al. (1989) recorded the hip and knee angles of 39 boys at 20 points of one stride.
# We first repeat the analysis of the hip by Kayano and Konishi (2009, section 6.1), and then use
# their model for several responses to describe both joints at once. R's pfda has neither their
# basis nor their model.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pfda_py import datasets, pfda

gait = datasets.load("gait")

# %% [markdown]
# ## The hip
#
# Their basis is a row of Gaussian bumps, whose overlap grows with `nu`. They fit 3 to 9 bumps with
# no penalty. The basis holds no constant, so their model is that of the angles left uncentred.

# %%
formula, paper = "hip ~ cycle %|% boy", {"penalties": 0, "basis": "gaussian", "progress": False}
for criterion, published in {"AIC": (9, 35, 7), "BIC": (7, 20, 6)}.items():
    control = {"center": False, "basis_sizes": range(3, 10), "penalty_method": criterion}
    chosen = pfda(formula, gait, control=control, **paper).selection.query("chosen")
    print(criterion, *chosen[["basis_size", "nu", "k"]].to_numpy(int), "published:", published)

# %% [markdown]
# By AIC we take the same nine bumps, and by BIC one more than they do. Both times we take one more
# component, and a `nu` that is larger by 15. The paper places its bumps by k-means, which has many
# solutions on 20 even points, and does not give them, which may be the reason.
#
# We go on with their choice by BIC. All boys were measured at the same points, so ordinary PCA of
# the angles gives a check.

# %%
hip = pfda(formula, gait, knots=7, k=6, control={"center": False, "nu": 20}, **paper)
angles = gait.pivot(index="boy", columns="cycle", values="hip")
leading = np.linalg.eigvalsh(angles.cov())[::-1][:6]
shares = {
    "Kayano and Konishi": [0.759, 0.105],
    "pfda_py": hip.explained_variance_ratio.to_numpy()[:2],
    "PCA of the angles": leading[:2] / leading.sum(),
}
print((100 * pd.DataFrame(shares, index=["PC1, %", "PC2, %"]).T).round(1))

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
cycle = np.linspace(*hip.basis.domain, 200)
axes[0].plot(cycle, hip.basis(cycle))
axes[0].set(title="The basis", xlabel="cycle")
hip.plot_mean(ax=axes[1])
hip.plot_components(["PC1", "PC2"], ax=axes[2])
figure.savefig("gait_hip.png")

# %% [markdown]
# The first component raises or lowers the whole curve, and the second trades the first half of
# the stride against the second. Our shares lie within a point of those of ordinary PCA; the
# published first share is three points higher than ours. The story is the same: one component
# holds most of the variation.
#
# ## Hip and knee together
#
# With `driver="multivariate"` a boy has one set of scores, and each component has a curve for
# either joint. Curves as dense and precise as these support a dozen or more small components.
# We ask for four, and leave the size of the basis and `nu` to the criterion.

# %%
formula = "hip %&% knee ~ cycle %|% boy"
both = pfda(formula, gait, k=4, driver="multivariate", basis="gaussian", progress=False)
print(both.summary())

figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharey="row", layout="constrained")
for row, joint in zip(axes, ["hip", "knee"], strict=True):
    for ax, component in zip(row, ["PC1", "PC2"], strict=True):
        both.plot_modes(component, of=joint, ax=ax)
figure.savefig("gait_modes.png")

# %% [markdown]
# The first component is nearly all hip (98%): the same shift in level as before. The second
# is mostly knee (82%): a boy with a high score keeps his knee more bent at the start and the end
# of the stride, while its peak hardly changes.
#
# Shared scores let one joint speak for the other. We refit on 30 boys with eight components,
# and predict the knees of the other nine from their hips alone.

# %%
train, test = gait.query("boy <= 30"), gait.query("boy > 30")
fit = pfda(formula, train, k=8, driver="multivariate", basis=both.basis)
predictions = pd.DataFrame(
    {
        "the mean knee": fit.predict(test)["knee"],
        "from the hip": fit.predict(test, given=test.assign(knee=np.nan))["knee"],
    }
)
print(np.sqrt((predictions.sub(test["knee"], axis=0) ** 2).mean()).round(1))

# %% [markdown]
# The hip helps a little: the error falls from 6.3 to 5.4 degrees. Most of what sets a boy's knee
# apart does not show in his hip.

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
