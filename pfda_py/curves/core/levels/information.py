"""Fisher information with two levels, from what links each pair of subjects in a cluster.

For subjects i and j with bases B, write M_ij = B_i'V^-1 B_j. Unless i = j it is -g_i g_j', where
g has a column for each outer score. So every sum over pairs is a product of sums over subjects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Chunk
from pfda_py.curves.core.information import Information, SubjectTerms, fixed_information
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.structure import Structure


@dataclass(frozen=True)
class Links:
    """`own` (n, p, p) is M_ii, and `shared` (n, p, outer scores) is g, in a basis of p curves."""

    own: Array
    shared: Array
    nesting: Nesting

    @cached_property
    def across(self) -> Array:
        """The sum over j of M_ij."""
        return self.own - self.shared @ self.nesting.others(self.shared).transpose(0, 2, 1)

    def information(self, outer: Array, inner: Array) -> Array:
        """(p, K, p, K), of the two levels' loadings side by side."""
        g, (_, p, count) = self.shared, self.shared.shape
        within = _of_pairs(self.own, inner, inner)
        if count:
            sums = self.nesting.total(g[:, :, None, None] * (inner.T @ g)[:, None, :, :, None])
            within += np.tensordot(sums, sums + sums.swapaxes(3, 4), ([0, 3, 4], [0, 3, 4]))
            within -= _of_pairs(g @ g.transpose(0, 2, 1), inner, inner)
        a, b = slice(outer.shape[1]), slice(outer.shape[1], None)
        whole = np.empty((p, outer.shape[1] + inner.shape[1]) * 2)
        whole[:, a, :, a] = _of_pairs(self.nesting.total(self.across), outer, outer)
        whole[:, b, :, a] = _of_pairs(self.across, inner, outer)
        whole[:, a, :, b], whole[:, b, :, b] = whole[:, b, :, a].transpose(2, 3, 0, 1), within
        return whole


def _of_pairs(links: Array, left: Array, right: Array) -> Array:
    """Entry (a, j, b, l) is the sum of (A'MB)[j, l] M[a, b] + (MB)[a, l] (A'M)[j, b]."""
    pushed, pulled = links @ right, left.T @ links
    first = np.tensordot(left.T @ pushed, links, (0, 0)).transpose(2, 0, 3, 1)
    return first + np.tensordot(pushed, pulled, (0, 0)).transpose(0, 2, 3, 1)


def nested_information(
    structure: Structure, parameters: Parameters, chunk: Chunk, terms: SubjectTerms
) -> Information:
    """That of the error variance follows from the rest, as V is linear in it and in LL'."""
    assert terms.nesting is not None
    (products,), p, loadings = chunk, structure.n_curve, parameters.loadings
    own = products.band.dense(products.gram.T / parameters.variances[0])
    own -= terms.leverage[:, :p] @ terms.projected[:, :p].transpose(0, 2, 1)
    links, flat = Links(own, terms.shared[:, :p], terms.nesting), loadings.ravel()
    among = links.information(*(loadings[:, each] for each in parameters.columns))
    among, traces = among.reshape(len(flat), len(flat)), terms.leverage[:, :p].sum(axis=0).ravel()
    mixed = traces - among @ flat / 2
    a, b = structure.n_fixed, structure.n_fixed + len(flat)
    matrix = np.zeros((b + 1, b + 1))
    matrix[:a, :a], matrix[a:b, a:b] = fixed_information(structure, parameters, chunk, terms), among
    matrix[a:b, b] = matrix[b, a:b] = mixed
    matrix[b, b] = max((products.count - flat @ (traces + mixed)) / 2, 0.0)
    pulls, residual = terms.nesting.total(terms.residual), terms.residual
    return Information(matrix, pulls.T @ pulls, Information(own.sum(axis=0), residual.T @ residual))
