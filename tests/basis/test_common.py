"""What holds for every kind of basis."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad_vec

from pfda_py.basis import BSplineBasis, FourierBasis, GaussianBasis
from pfda_py.errors import DataError, PfdaError

KNOTS = [1, 1.25, 2, 2.5, 4]
BASES = {
    **{f"order {order}": BSplineBasis(KNOTS, order) for order in (1, 2, 3, 4, 6)},
    "orthonormal": BSplineBasis(KNOTS).orthonormal(),
    "gaussian": GaussianBasis([1, 2, 2.2, 3.5], [0.3, 0.05, 0.4, 0.5], 2, (1, 4)),
    "fourier": FourierBasis((1, 4), 7),
    "fourier, short period": FourierBasis((1, 4), 6, period=1.3),
    "fourier, long period": FourierBasis((1, 4), 5, period=4),
}
KINDS = [BSplineBasis, GaussianBasis, FourierBasis]
POINTS = np.array([-0.5, 1.1, 1.7, 2.1, 3.3, 3.99, 6.0])


@pytest.fixture(params=BASES)
def basis(request):
    return BASES[request.param]


def integrate(function, lower, upper):
    return quad_vec(function, lower, upper, points=KNOTS, epsrel=1e-12)[0]


@pytest.mark.parametrize("deriv", [1, 2, 3])
def test_derivatives_match_differences(basis, deriv):
    difference = (basis(POINTS + 1e-6, deriv - 1) - basis(POINTS - 1e-6, deriv - 1)) / 2e-6
    assert_allclose(basis(POINTS, deriv), difference, rtol=1e-6, atol=1e-5)


def test_integrals_match_quadrature(basis):
    expected = [integrate(lambda t: basis(t)[0], 1, x) for x in POINTS[1:]]
    expected.insert(0, -integrate(lambda t: basis(t)[0], POINTS[0], 1))
    assert_allclose(basis.integral(POINTS), expected, atol=1e-10)


@pytest.mark.parametrize("deriv", [0, 1, 2])
def test_gram_matches_quadrature(basis, deriv):
    expected = integrate(lambda t: basis(t, deriv).T @ basis(t, deriv), 1, 4)
    assert_allclose(basis.gram(deriv), expected, atol=1e-11 * (1 + abs(expected).max()))


def test_orthonormal_uses_the_upper_cholesky_factor(basis):
    inverse = np.linalg.inv(np.linalg.cholesky(basis.gram()).T)
    orthonormal = basis.orthonormal()
    assert_allclose(orthonormal(POINTS), basis(POINTS) @ inverse, atol=1e-9)
    assert_allclose(orthonormal.penalty(), inverse.T @ basis.penalty() @ inverse, atol=1e-7)


@pytest.mark.parametrize("count", [0, 7, 5000])
def test_local_values_rebuild_the_matrix(basis, count):
    x = np.random.default_rng(0).choice(np.r_[KNOTS, np.linspace(0, 5, 77)], count)
    first, values = basis.local(x)
    assert first.dtype == np.intp
    assert values.shape == (basis.width, count)
    assert values.flags.c_contiguous
    dense = np.zeros((count, basis.size))
    np.put_along_axis(dense, first[:, None] + np.arange(basis.width), values.T, axis=1)
    assert_allclose(dense, basis(x))


def test_nan_gives_nan(basis):
    x = [2.0, np.nan]
    for values in (basis(x), basis(x, 9), basis.integral(x), basis.local(x)[1].T):
        assert np.isfinite(values[0]).all()
        assert np.isnan(values[1]).all()


@pytest.mark.parametrize("name", [name for name in BASES if "fourier" not in name])
def test_extrapolation_follows_the_tangent(name):
    basis = BASES[name]
    for end, step in ((1, -2.0), (4, 3.0)):
        assert_allclose(basis(end + step), basis(end) + step * basis(end, 1), atol=1e-10)


def test_a_basis_is_frozen_and_rebuilt_from_its_fields(basis):
    assert_array_equal(dataclasses.replace(basis)(POINTS), basis(POINTS))
    with pytest.raises(dataclasses.FrozenInstanceError):
        basis.size = 3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (0.1, 0.7), (1e-9, 0), (86400, 1.7e9)])
@pytest.mark.parametrize("levels", [2, 3, 5, 20, 1000])
def test_from_data_ignores_units_and_row_order(kind, scale, shift, levels):
    rng = np.random.default_rng(levels)
    for x in (np.arange(levels).repeat(3), np.floor(levels * rng.random(301) ** 3)):
        plain = kind.from_data(x).orthonormal()
        moved = kind.from_data(rng.permutation(x) * scale + shift).orthonormal()
        assert plain.size <= np.unique(x).size
        assert_allclose(moved(x * scale + shift) * np.sqrt(scale), plain(x), atol=1e-6)
        assert_allclose(moved.penalty(), plain.penalty(), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("x", [[], [np.nan], [3, 3, np.nan], [0, 1, np.inf]])
def test_from_data_needs_an_interval(kind, x):
    with pytest.raises(DataError):
        kind.from_data(x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BSplineBasis(5), "both ends"),
        (lambda: BSplineBasis([0, 2, 1]), "1.0 follows 2.0"),
        (lambda: BSplineBasis([0, 1, 1, 2]), "1.0 is repeated"),
        (lambda: BSplineBasis([0, np.nan]), "finite"),
        (lambda: BSplineBasis(["a", "b"]), "real numbers"),
        (lambda: BSplineBasis(range(201)), "limit is 200"),
        (lambda: BSplineBasis.from_data(KNOTS, 201), "limit is 200"),
        (lambda: BSplineBasis(KNOTS, order=2.5), "whole number"),
        (lambda: BSplineBasis(KNOTS, roughness="integal"), "Did you mean 'integral'"),
        (lambda: BSplineBasis(KNOTS)(2, deriv=-1), "at least 0"),
        (lambda: BSplineBasis(KNOTS)(np.eye(2)), "one-dimensional"),
        (lambda: BSplineBasis(KNOTS).transformed(np.eye(3)), "7 rows"),
        (lambda: BSplineBasis(KNOTS).transformed(np.ones((7, 2))).orthonormal(), "dependent"),
        (lambda: GaussianBasis([0, 1], [1, 0], 1, (0, 1)), "positive"),
        (lambda: GaussianBasis([0, 1], [1, 1, 1], 1, (0, 1)), "3 widths"),
        (lambda: GaussianBasis.from_data(range(99), 30, 1e4).orthonormal(), "smaller nu"),
        (lambda: FourierBasis((1, 0), 3), "lower < upper"),
        (lambda: FourierBasis((0, 1), 3, period=0), "positive"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(PfdaError, match=message):
        call()
