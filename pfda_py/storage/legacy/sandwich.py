"""The errors of events and classes in format 5, which have no correction for leverage."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.inference.sandwich import Sandwich, forms_of


def uncorrected(covariance: Array, n: int) -> Sandwich:
    """From a covariance to which `n` units count as having given alike."""
    (values, vectors), size = np.linalg.eigh(covariance), len(covariance)
    root, slight = vectors * np.sqrt(np.maximum(values, 0.0)), np.eye(size) / np.sqrt(n)
    return Sandwich(covariance, covariance, np.zeros(size), root, forms_of(size, ()), slight, n)


def floored(robust: Array, model: Array, units: Array) -> Array:
    """With the `model`'s variances as a floor for the coefficients of the last parameters."""
    own = slice(len(robust) - units.shape[1], None)
    lacking = np.maximum((units @ (model - robust)[own, own] * units).sum(axis=1), 0.0)
    root = np.linalg.pinv(units) * np.sqrt(lacking)
    return robust + np.pad(root @ root.T, (own.start, 0))
