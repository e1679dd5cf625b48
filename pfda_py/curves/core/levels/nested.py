"""Fisher information with two levels, from what links each pair of subjects in a cluster.

For subjects i and j with bases B, write M_ij = B_i'V^-1 B_j. Unless i = j it is -g_i g_j', where
g has a column for each outer score. So every sum over pairs is a product of sums over subjects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.weights import Weights


@dataclass(frozen=True)
class Links:
    """The matrices M of a chunk, in a basis of p curves.

    Attributes
    ----------
    own, shared : M_ii (n, p, p) and g (n, p, outer scores).
    nesting, weights : the subjects' clusters and weights.
    """

    own: Array
    shared: Array
    nesting: Nesting
    weights: Weights

    @cached_property
    def across(self) -> Array:
        """The sum over j of M_ij."""
        return self.own - self.shared @ self.nesting.others(self.shared).transpose(0, 2, 1)

    def information(self, outer: Array, inner: Array) -> Array:
        """(p, K, p, K), of the two levels' loadings side by side."""
        g, (_, p, count) = self.shared, self.shared.shape
        weights, of_clusters = self.weights, self.nesting.of_clusters(self.weights)
        within = _of_pairs(weights, self.own, inner, inner)
        if count:
            sums = self.nesting.total(g[:, :, None, None] * (inner.T @ g)[:, None, :, :, None])
            within += of_clusters.contract(sums, sums + sums.swapaxes(3, 4), ([0, 3, 4], [0, 3, 4]))
            within -= _of_pairs(weights, g @ g.transpose(0, 2, 1), inner, inner)
        a, b = slice(outer.shape[1]), slice(outer.shape[1], None)
        whole = np.empty((p, outer.shape[1] + inner.shape[1]) * 2)
        whole[:, a, :, a] = _of_pairs(of_clusters, self.nesting.total(self.across), outer, outer)
        whole[:, b, :, a] = _of_pairs(weights, self.across, inner, outer)
        whole[:, a, :, b], whole[:, b, :, b] = whole[:, b, :, a].transpose(2, 3, 0, 1), within
        return whole


def _of_pairs(weights: Weights, links: Array, left: Array, right: Array) -> Array:
    """Entry (a, j, b, l) is the sum of (A'MB)[j, l] M[a, b] + (MB)[a, l] (A'M)[j, b]."""
    pushed, pulled = links @ right, left.T @ links
    first = weights.contract(left.T @ pushed, links).transpose(2, 0, 3, 1)
    return first + weights.contract(pushed, pulled).transpose(0, 2, 3, 1)
