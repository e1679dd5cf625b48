# %% [markdown]
# # Which movements measure recovery from a stroke?
#
# In the Limbs Alive project, people recovering from a stroke played a video game that tracked
# their hands. Their arm function was also scored on a clinical scale, CAHAI, from 9 to 63. Cheng
# (2016) developed functional least angle regression to find the few signals that predict the
# score. The published part of the data has 178 visits of 34 patients, with 15 movement curves
# and 11 scalars. It is too small a part to repeat the thesis, so we compare with Cheng's R
# package, flars 1.0.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pfda_py import datasets, pfda

stroke = datasets.load("stroke")
cahai = stroke.groupby("sample")["cahai"].first()

# %% [markdown]
# The dot stands for every column that we do not take out. Those that vary within a visit are
# curves, and the others scalars. In R:
#
# ```r
# flars(RealDa$x, RealDa$y, method = "basis", normalize = "norm", max_selection = 9)
# ```

# %%
formula = "cahai ~ . - patient - visit - fold + t %|% sample"
fit = pfda(formula, stroke, driver="flars")
print(fit.summary())
print(fit.path.loc[1:5, ["entered", "edf", "rsquared", "EBIC"]].round(2))
print("R enters z1, z5, z7, LA07_rx, LA05_ry")

# %% [markdown]
# The first five variables are R's, in R's order. The extended BIC stops after three scalars,
# which explain half the variance. The source does not name them, but `z1` behaves like the
# patient's first score. One step later the first curve enters. Its coefficient is nearly a
# straight line, in a band that holds zero throughout.

# %%
figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
fit.plot_path(ax=axes[0])
fit.plot_stopping(ax=axes[1])
fit.at_step(4).plot_coefficient("LA07_rx", ax=axes[2])
figure.savefig("stroke_path.png")

# %% [markdown]
# ## Do the curves help with a new patient?
#
# Visits of one patient resemble each other, so an honest test leaves out whole patients, and
# repeats the selection without them. The group lasso goes through the same test.

# %%
rows = []
for fold, test in stroke.groupby("fold"):
    train = stroke[stroke["fold"] != fold]
    lars = pfda(formula, train, driver="flars")
    lasso = pfda(formula, train, driver="group.lasso", control={"groups": "patient", "nfolds": 5})
    models = {f"step {step}": lars.at_step(step) for step in range(10)}
    models |= {"flars, own stop": lars, "group lasso": lasso}
    rows.append(pd.DataFrame({name: model.predict(test) for name, model in models.items()}))
print(np.sqrt((pd.concat(rows).sub(cahai, axis=0) ** 2).mean()).round(2))

# %% [markdown]
# Our best step is the fourth, with an error of 7.26 points; R's best step has 7.24 on the same
# folds. Three scalars already reach 7.34, so the curves add little, and later steps do harm.
# Picking the best step after the test flatters it. The fair figures are the 7.36 of the automatic
# stop and the 7.22 of the group lasso.
#
# ## The patient's own history
#
# `gp()` adds a smooth random curve over visits for each patient (Cheng 2016, chapter 7). A new
# patient's earlier scores, passed as `given`, then correct the prediction of the next.

# %%
formula = "cahai ~ . - visit - fold + t %|% sample + gp(visit, by=patient)"
rows = []
for fold, test in stroke.groupby("fold"):
    mixed = pfda(formula, stroke[stroke["fold"] != fold], driver="flars")
    for visit, new in test.groupby("visit"):
        predictions = {
            "no earlier visits": mixed.predict(new),
            "given earlier visits": mixed.predict(new, given=test[test["visit"] < visit]),
        }
        rows.append(pd.DataFrame(predictions))
print(np.sqrt((pd.concat(rows).sub(cahai, axis=0) ** 2).mean()).round(2))

# %% [markdown]
# The error falls from 7.2 to 5.3 points. A patient's own earlier scores are worth far more than
# any of the curves.

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
