"""A response's own scale, if each level of a column has its own spread."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array
from pfda_py.curves.core.fitting.penalty import inverse
from pfda_py.curves.results.groups.scales import Scale


@dataclass(frozen=True)
class Mixed:
    """The levels' `scales`, used as one whose spreads and parameters are all theirs in turn."""

    scales: tuple[Scale, ...]

    @cached_property
    def covariance(self) -> Array:
        """Given the fixed effects, the levels' other parameters count as independent."""
        if len(self.scales) == 1:
            return self.scales[0].covariance
        size = self.scales[0].fit.model.structure.n_fixed
        own, rest, wholes = slice(size), slice(size, None), [s.covariance for s in self.scales]
        slopes = [each[rest, own] @ _inverse(each[own, own]) for each in wholes]
        left = (a[rest, rest] - b @ a[own, rest] for a, b in zip(wholes, slopes, strict=True))
        carry, fixed = np.vstack([np.eye(size), *slopes]), np.mean(wholes, axis=0)[own, own]
        return carry @ fixed @ carry.T + block_diag(np.zeros((size, size)), *left)

    def spreads(self, points: Array) -> tuple[Array, Array]:
        values, slopes = zip(*(scale.spreads(points) for scale in self.scales), strict=True)
        apart = np.einsum("gh,gdtp->gdthp", np.eye(len(slopes)), np.array(slopes))
        shape = np.multiply(slopes[0].shape, [len(slopes), 1, len(slopes)])
        return np.vstack(values), apart.reshape(shape)

    def average(self, level: Array, spreads: Array, chances: Array) -> Array:
        """`Scale.average`, for patterns with these `chances` (m, levels) of the levels."""
        if len(self.scales) == 1:
            return self.scales[0].average(level, spreads)
        parts = zip(self.scales, np.split(spreads, len(self.scales)), chances.T, strict=True)
        each = np.array([scale.average(level, own) * share[:, None] for scale, own, share in parts])
        return np.concatenate([each[:, :2].sum(axis=0), *each[:, 2:]])


def _inverse(covariance: Array) -> Array:
    sizes = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
    return inverse(covariance / sizes) / sizes
