import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

from pfda_py.basis import BSplineBasis, FourierBasis, GaussianBasis, penalized_least_squares
from pfda_py.errors import PfdaError

X = np.linspace(0, 5, 40)
Y = np.exp(X) + np.random.default_rng(0).normal(0, 5, X.size)
WEIGHTS = np.linspace(0.5, 2, X.size)
SPLINES = BSplineBasis([0, 1, 2.5, 4, 5])


@pytest.mark.parametrize("kind", [BSplineBasis, GaussianBasis, FourierBasis])
@pytest.mark.parametrize("penalty", [0, 0.01, 10])
def test_solves_the_normal_equations(kind, penalty):
    basis = kind.from_data(X)
    curve = penalized_least_squares(basis, X, Y, penalty, weights=WEIGHTS)
    values, roughness = basis.orthonormal()(X), basis.orthonormal().penalty()
    weighted = values.T * WEIGHTS
    hat = values @ np.linalg.solve(weighted @ values + penalty * roughness, weighted)
    assert_allclose(curve(X), hat @ Y, atol=1e-7)
    assert curve.df == pytest.approx(hat.trace())


def test_a_knot_at_every_point_gives_the_smoothing_spline():
    curve = penalized_least_squares(BSplineBasis(X, roughness="integral"), X, Y, 0.1)
    oracle = make_smoothing_spline(X, Y, lam=0.1)
    assert_allclose(curve(X, deriv=1), oracle(X, 1), atol=1e-7)
    assert_allclose(curve.integral(5), oracle.integrate(0, 5))


@pytest.mark.parametrize("df", [2, 2.001, 4.5, 7])
def test_df_finds_its_penalty(df):
    curve = penalized_least_squares(SPLINES, X, Y, df=df)
    assert curve.df == pytest.approx(df)
    assert_allclose(penalized_least_squares(SPLINES, X, Y, curve.penalty)(X), curve(X))


def test_a_huge_penalty_leaves_the_regression_line():
    curve = penalized_least_squares(SPLINES, X, Y, 1e30)
    assert_allclose(curve(X), np.polyval(np.polyfit(X, Y, 1), X))


def test_an_undetermined_curve_is_the_smoothest_one():
    curve = penalized_least_squares(SPLINES, [1, 3, 3], [2, 5, 7])
    assert_allclose(curve(X), 2 * X, atol=1e-9)
    assert curve.df == pytest.approx(2)


def test_repeated_rows_act_as_weights():
    repeated = penalized_least_squares(SPLINES, X.repeat(1000), Y.repeat(1000), 1000)
    assert_allclose(repeated(X), penalized_least_squares(SPLINES, X, Y, 1)(X))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"df": 8}, "between 2 and 7"),
        ({"df": 3, "penalty": 1}, "not both"),
        ({"penalty": -1}, "zero or a positive"),
        ({"weights": -WEIGHTS}, "negative"),
        ({"weights": 0 * WEIGHTS}, "no observation"),
        ({"y": Y[1:]}, "y has 39"),
        ({"y": Y * np.nan}, "finite"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(PfdaError, match=message):
        penalized_least_squares(**{"basis": SPLINES, "x": X, "y": Y} | arguments)
