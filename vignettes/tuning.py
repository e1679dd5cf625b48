# %% [markdown]
# # Choosing knots, penalties and components
#
# `pfda` chooses what you leave out. This vignette takes over each choice in turn, to see which
# ones matter. The response is serum albumin in the PBC trial. We set aside every fourth row, and
# judge each fit by how well it predicts those visits.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pfda_py import datasets, pfda

pbc = datasets.load("pbcseq")
pbc["years"] = pbc["day"] / 365.25
test = pbc.iloc[3::4]
train = pbc.drop(test.index)
formula = "albumin ~ years %|% id"


def compare(fits):
    rows = {
        name: {
            "k": each.k,
            "effective df": round(each.edf, 1),
            "AIC": round(each.aic, 1),
            "test error": round(np.sqrt(np.mean((each.predict(test) - test["albumin"]) ** 2)), 3),
        }
        for name, each in fits.items()
    }
    print(pd.DataFrame.from_dict(rows, orient="index"))


# %% [markdown]
# ## The errors and the number of components
#
# The fits warn of an albumin of 8.0 g/dl, twice what is plausible, and of another of 6.8.

# %%
fits = {"default": pfda(formula, train), "independent": pfda(formula, train, errors="independent")}
fits["robust"] = pfda(formula, train, errors="robust")
compare(fits)

# %% [markdown]
# With independent errors, AIC takes four components, and they predict worst. The default has two:
# its serial process takes up the short swings, and its criterion, Takeuchi's, does not reward a
# component that follows a few subjects. Robust errors let the two outliers count less. Being sure
# that they are mistakes, we leave them out from here on.
#
# Components are added until the criterion all but stops falling. `selection` records the search.

# %%
train = train.query("albumin < 6")
fit = pfda(formula, train, errors="independent")
print(fit.selection[["k", "criterion", "chosen"]])
compare({f"k={k}": pfda(formula, train, k=k, errors="independent") for k in (1, 2, 3)})

# %% [markdown]
# Beyond two components little changes, so we fix `k=2`.
#
# ## Knots
#
# `knots` is a count of quantiles, or the break points themselves with both ends.

# %%
choices = {"4 knots": 4, "11 knots": 11, "25 knots": 25, "by hand": [0, 1, 2, 5, 10, 14.2]}
compare({name: pfda(formula, train, knots=knots, k=2) for name, knots in choices.items()})

# %% [markdown]
# Knots hardly matter here. Once there are enough of them, the penalty sets the smoothness.
#
# ## Smoothness
#
# `penalties=(mean, components)` are hard to guess, because they carry the data's units. `df`
# says the same in degrees of freedom, where 2 is a straight line. `None` leaves a place open,
# as `NA` does in R:
#
# ```r
# pfda(albumin ~ years %|% id, data = train, k = 2, df = c(5, 5))
# pfda(albumin ~ years %|% id, data = train, k = 2, df = c(5, NA))
# ```

# %%
fits = {
    "df=(2.1, 2.1)": pfda(formula, train, k=2, df=(2.1, 2.1)),
    "df=(5, 5)": pfda(formula, train, k=2, df=(5, 5)),
    "penalties=(0, 0)": pfda(formula, train, k=2, penalties=(0, 0)),
}
compare({**fits, "df=(5, None)": pfda(formula, train, k=2, df=(5, None))})

figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), sharey="row", layout="constrained")
for (top, bottom), (name, each) in zip(axes.T, fits.items(), strict=True):
    each.plot_mean(ax=top)
    each.plot_components(ax=bottom)
    top.set_title(name)
figure.savefig("tuning_smoothness.png")

# %% [markdown]
# Albumin falls almost linearly, so the stiffest fit predicts as well as any, and has the
# lowest AIC. With no penalty the mean wavers, the second component swings through the first two
# years, and the test error is the largest of the four. The effective df count the whole model,
# variances included.
#
# ## The two methods
#
# A call with `penalties`, `df` or a `penalty_method` uses the classic method, which is R's: an EM
# iteration, repeated for each set of penalties that an optimiser tries. Any other call uses the
# marginal method, which tunes the penalties inside a single fit.
#
# ```r
# pfda(albumin ~ years %|% id, data = train, k = 2, control = pfdaControl(penalty.method = "AIC"))
# ```

# %%
methods = {name: pfda(formula, train, k=2, method=name) for name in ("marginal", "classic")}
compare(methods)
penalties = {name: each.penalties for name, each in methods.items()}
print(pd.DataFrame(penalties, index=["mean penalty", "component penalty"]).round(1))

# %% [markdown]
# The two predict equally well, and only the marginal method can model the errors. Their component
# penalties are not comparable: the classic one acts on components of unit length, the marginal
# one on components times their standard deviations. So pass the method along with the penalties
# to repeat a fit.

# %%
chosen = {"penalties": fit.penalties, "method": fit.method, "errors": fit.errors}
again = pfda(formula, train, k=fit.rank, **chosen)
print(f"log likelihood {fit.llf:.3f}, and again {again.llf:.3f}")

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
