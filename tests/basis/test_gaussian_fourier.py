import numpy as np
import pytest
from numpy.testing import assert_allclose

from pfda_py.basis import FourierBasis, GaussianBasis

CYCLE = np.arange(0.025, 1, 0.05).repeat(39)


@pytest.mark.parametrize("size", [1, 2, 3, 7, 9, 12, 15])
@pytest.mark.parametrize("nu", [5, 20, 50])
def test_wide_gaussians_become_orthonormal(size, nu):
    basis = GaussianBasis.from_data(CYCLE, size=size, nu=nu).orthonormal()
    nodes, weights = np.polynomial.legendre.leggauss(200)
    values = basis(0.5 + 0.475 * nodes)
    assert_allclose(values.T * (0.475 * weights) @ values, np.eye(size), atol=1e-6)
    differences = np.diff(np.eye(size), n=2, axis=0)
    assert_allclose(basis.penalty(), differences.T @ differences, atol=1e-6)


def test_centres_and_widths_are_those_of_k_means():
    x = np.random.default_rng(0).gamma(4, size=2000)
    basis = GaussianBasis.from_data(x, size=6)
    nearest = abs(x[:, None] - basis.centres).argmin(axis=1)
    clusters = [x[nearest == index] for index in range(6)]
    assert_allclose(basis.centres, [values.mean() for values in clusters])
    assert (basis.widths >= np.array([values.std() for values in clusters]) - 1e-12).all()


def test_a_cluster_of_one_value_has_a_width():
    basis = GaussianBasis.from_data([0, 0, 4, 4, 12, 12])
    assert_allclose(basis.centres, [0, 4, 12])
    assert_allclose(basis.widths, [1, 1, 2])


def test_fourier_repeats_and_has_a_diagonal_penalty():
    basis = FourierBasis((2, 5), 5)
    assert_allclose(basis([-0.5, 8.5]), basis([2.5, 2.5]), atol=1e-12)
    expected = np.diag((2 * np.pi * np.array([0, 1, 1, 2, 2]) / 5) ** 4)
    assert_allclose(basis.orthonormal().penalty(), expected, atol=1e-11)


def test_fourier_counts_phases_not_values():
    quarters = np.arange(40) * 0.1
    assert FourierBasis.from_data(quarters, period=0.4).size == 3


def test_the_spacing_roughness_is_the_scaled_integral():
    basis = GaussianBasis.from_data(CYCLE * 30, size=7, roughness="spacing")
    nodes, weights = np.polynomial.legendre.leggauss(200)
    bends = basis(15 + 14.25 * nodes, 2)
    expected = bends.T * (14.25 * weights) @ bends * (28.5 / 7) ** 4
    assert_allclose(basis.penalty(), expected, atol=1e-9)
