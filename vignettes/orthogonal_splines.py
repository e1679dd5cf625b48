# %% [markdown]
# # Orthogonal splines
#
# Principal components must be orthonormal as functions. In an orthonormal basis that is the same
# as having orthonormal coefficients, which is plain linear algebra. Redd (2010, chapter IV)
# builds such a basis from B-splines, with exact derivatives and integrals. Here is his example:
# cubic splines from 0 to 5, with one knot in the middle.
#
# ```r
# library(orthogonalsplinebasis)
# knots <- c(0, 0, 0, 0, 2.5, 5, 5, 5, 5)
# splines <- SplineBasis(knots)
# basis <- OBasis(knots)
# ```

# %%
import matplotlib.pyplot as plt
import numpy as np

from pfda_py.basis import BSplineBasis, penalized_least_squares

splines = BSplineBasis([0, 2.5, 5])
basis = splines.orthonormal()
x = np.linspace(0, 5, 201)


def draw(panels):
    figure, axes = plt.subplots(1, len(panels), figsize=(11, 3.6), layout="constrained")
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        ax.plot(x, values)
        ax.set(title=title, xlabel="x")
    return figure


# %% [markdown]
# ## The two bases (his figures 10 and 11)
#
# B-splines are never negative and they overlap, so their Gram matrix, of integrated products, is
# not diagonal. The orthonormal functions span the same curves. Each is a B-spline with the
# earlier ones projected out, scaled to unit length.

# %%
print(splines.gram().round(3))
print("The new Gram matrix is the identity:", np.allclose(basis.gram(), np.eye(5)))
draw({"B-splines": splines(x), "Orthonormal": basis(x)}).savefig("orthogonal_splines_bases.png")

# %% [markdown]
# ## Derivatives and integrals (his figures 12 and 13)
#
# The first derivatives are smooth, the second bend at the knot, and the third jump there. The
# text of the dissertation gives figure 12 to the orthonormal basis and its caption to the
# B-splines; we follow the caption. In R these are `deriv(splines)` and `integrate(splines)`.

# %%
panels = {f"Derivative {order} of the B-splines": splines(x, deriv=order) for order in (1, 2, 3)}
draw(panels).savefig("orthogonal_splines_derivatives.png")

panels = {
    "B-splines, integrated": splines.integral(x),
    "Orthonormal, integrated": basis.integral(x),
}
draw(panels).savefig("orthogonal_splines_integrals.png")

# %% [markdown]
# ## The penalty matrix (his equation 4.12)
#
# A curve with coefficients c has roughness c'Kc. Our K matches every printed digit of his, which
# in R is `OuterProdSecondDerivative(basis)`.

# %%
published = np.array(
    [
        [84.0, -154.0, 178.8, -137.3, 74.9],
        [-154.0, 290.3, -351.9, 269.2, -134.1],
        [178.8, -351.9, 484.6, -471.9, 301.3],
        [-137.3, 269.2, -471.9, 788.8, -749.0],
        [74.9, -134.1, 301.3, -749.0, 833.3],
    ]
)
print(basis.penalty().round(1))
print("Equal to (4.12):", np.allclose(basis.penalty().round(1), published))

# %% [markdown]
# K is not quite the integral of the squared second derivative. Each interval between knots is
# weighted by the fourth power of its width, which here makes K 2.5^4 = 39.06 times as large. Ask
# for `BSplineBasis(knots, roughness="integral")` to have the plain integral.

# %%
print("K over the integral:", np.unique((basis.penalty() / basis.gram(deriv=2)).round(4)))

# %% [markdown]
# ## Penalised fits (his figure 14)
#
# We follow his recipe, exp(x) plus normal noise with standard deviation 5, with our own random
# numbers and penalties. As the penalty grows, the degrees of freedom fall from five towards the
# two of a straight line, and the fit loses the steep end first. In R:
# `fitLS(basis, x, y, penalty)`.

# %%
y = np.exp(x) + np.random.default_rng(0).normal(0, 5, len(x))
figure, ax = plt.subplots(layout="constrained")
ax.plot(x, y, ".", color="0.7")
ax.plot(x, np.exp(x), "k--", label="exp(x)")
for penalty in (0, 0.05, 0.5, 50):
    curve = penalized_least_squares(basis, x, y, penalty)
    ax.plot(x, curve(x), label=f"penalty {penalty}: {curve.df:.1f} df")
ax.set(title="Penalised least squares", xlabel="x", ylabel="y")
ax.legend()
figure.savefig("orthogonal_splines_fits.png")

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
