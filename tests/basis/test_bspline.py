import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from pfda_py.basis import BSplineBasis

KNOTS = np.array([0, 2, 7, 14, 28, 56, 91, 196.0])


def test_matches_r(reference):
    for case in reference("basis_r_orthogonalsplinebasis"):
        basis = BSplineBasis(case["knots"])
        assert_allclose(basis(case["grid"]), case["bspline"], atol=1e-9)
        assert_allclose(basis.gram(), case["gram"], atol=1e-9)
        assert_allclose(basis.orthonormal()(case["grid"]), case["orthonormal"], atol=1e-9)
        assert_allclose(basis.orthonormal().penalty(), case["penalty"], rtol=1e-9, atol=1e-9)


def test_matches_the_matrix_printed_by_redd():
    printed = [  # Redd (2010), (4.12)
        [84.0, -154.0, 178.8, -137.3, 74.9],
        [-154.0, 290.3, -351.9, 269.2, -134.1],
        [178.8, -351.9, 484.6, -471.9, 301.3],
        [-137.3, 269.2, -471.9, 788.8, -749.0],
        [74.9, -134.1, 301.3, -749.0, 833.3],
    ]
    basis = BSplineBasis([0, 0, 0, 0, 2.5, 5, 5, 5, 5])
    assert_allclose(basis.orthonormal().penalty(), printed, atol=0.05)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 8, 12])
def test_matches_scipy(order):
    basis = BSplineBasis(KNOTS, order)
    oracle = BSpline(np.pad(KNOTS, order - 1, mode="edge"), np.eye(basis.size), order - 1)
    for x in (KNOTS, np.r_[KNOTS, np.linspace(0, 196, 3001)]):
        for deriv in range(min(order, 4)):
            assert_allclose(basis(x, deriv), oracle(x, deriv), atol=1e-11)


def test_the_integral_penalty_is_the_squared_second_derivative():
    basis = BSplineBasis(KNOTS, roughness="integral")
    x = np.linspace(0, 196, 400)
    square = np.linalg.lstsq(basis(x), x**2, rcond=None)[0]
    assert square @ basis.penalty() @ square == pytest.approx(4 * 196)


@pytest.mark.parametrize("order", [1, 2])
def test_low_orders_have_no_roughness(order):
    assert not BSplineBasis(KNOTS, order).orthonormal().penalty().any()


def test_knots_far_from_zero_cost_no_digits():
    near, far = BSplineBasis(KNOTS), BSplineBasis(KNOTS + 1e9)
    x = np.arange(-8, 200, 0.25)
    assert_allclose(far.local(x + 1e9)[1], near.local(x)[1], atol=1e-14)
    assert_allclose(far.orthonormal().penalty(), near.orthonormal().penalty(), atol=1e-11)


def test_from_data_uses_quantiles_without_duplicates(pbc):
    expected = np.unique(np.quantile(pbc["day"], np.linspace(0, 1, 11)))
    assert_allclose(BSplineBasis.from_data(pbc["day"]).knots, expected)


def test_values_that_differ_by_rounding_give_one_knot():
    x = np.r_[np.linspace(0, 1, 40), [0.3] * 30, [0.1 + 0.2] * 30]
    assert np.diff(BSplineBasis.from_data(x).knots).min() > 0.01


@pytest.mark.parametrize(("distinct", "order"), [(2, 2), (3, 3), (4, 4), (5, 4), (9, 4)])
def test_few_distinct_values_shrink_the_basis(distinct, order):
    basis = BSplineBasis.from_data(np.arange(distinct).repeat(10))
    assert (basis.size, basis.order) == (distinct, order)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_from_data_always_has_full_rank(order):
    rng = np.random.default_rng(1)
    for distinct in rng.integers(2, 20, 100):
        x = np.arange(distinct).repeat(rng.geometric(0.3, distinct) ** 2)
        basis = BSplineBasis.from_data(x, order=order)
        assert np.linalg.matrix_rank(basis(x)) == basis.size


def test_the_callers_knots_are_copied():
    knots = KNOTS.copy()
    basis = BSplineBasis(knots)
    knots[0] = -1
    assert_array_equal(basis.knots, KNOTS)
