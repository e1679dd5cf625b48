"""Cluster-robust covariance of the fixed effects: CR2 of Bell and McCaffrey (2002)."""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.penalty import Penalty, inverse
from pfda_py.curves.core.information import Projections
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

# With more numbers than this to keep, clusters are so many that none has any leverage.
_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Clustered:
    """As `Correction`. Coordinates are `root`'s, in which the working covariance is the identity.

    Attributes
    ----------
    penalty, n_clusters : the fixed effects' penalty, and the number of clusters.
    shares, boosts : (clusters, n_fixed, n_fixed), each one's information H, and (I - H)^-1/2.
    """

    covariance: Array
    working: Array
    penalty: Array
    root: Array
    shares: Array
    boosts: Array
    n_clusters: int

    def dfs(self, rows: Array) -> Array:
        sizes = np.sqrt(np.maximum((rows @ self.working * rows).sum(axis=1), 1e-300))
        found = [self.moments(row[None])[1] for row in rows / sizes[:, None]]
        return np.clip(2 / np.maximum(found, 1e-300), 1.0, self.n_clusters - 1)

    def moments(self, rows: Array) -> tuple[float, float]:
        """Of a Wishart matrix with the same total variance (Tipton and Pustejovsky, 2015)."""
        count, total = len(rows), len(rows) * (len(rows) + 1) / (self.n_clusters - 1)
        if len(self.shares):
            boosted = self.boosts @ (rows @ self.root).T
            pulled = self.shares @ boosted
            alone = boosted.transpose(0, 2, 1) @ pulled
            shared = pulled.transpose(0, 2, 1) @ pulled
            flat = pulled.reshape(len(pulled), -1)
            outer = (flat.T @ flat).reshape(-1, count, len(self.root), count)
            total = _spread(alone - shared) - _spread(shared) + np.square(outer).sum()
            total += np.einsum("asbt,atbs->", outer, outer)
        return float(2 * total / (count + 1)), float(total)


def _spread(blocks: Array) -> float:
    return float(np.square(np.einsum("gjj->g", blocks)).sum() + np.square(blocks).sum())


def cluster(sample: Sample, fit: Fit, clusters: Array) -> Clustered:
    """`clusters` has a code for each unit."""
    structure, parameters, count = sample.structure, fit.parameters, int(clusters.max()) + 1
    size = structure.n_fixed
    few = count * size**2 <= _MOST_CELLS
    shares, scores, start = np.zeros((count if few else 1, size, size)), np.zeros((count, size)), 0
    for chunk in sample.chunks:
        information, pulls = subject_scores(chunk, parameters)
        own, start = clusters[start : start + len(pulls)], start + len(pulls)
        np.add.at(shares, own * few, information)
        np.add.at(scores, own, pulls)
    penalty = Penalty.at(structure, parameters, fit.penalties).diagonal[:size]
    working = inverse(shares.sum(axis=0) + np.diag(penalty))
    root = np.linalg.cholesky(working)
    shares, scores = root.T @ shares[: count * few] @ root, scores @ root
    values, vectors = np.linalg.eigh(shares)
    # A cluster that alone determines an effect says nothing of its error.
    factors = np.where(values < 1 - 1e-6, 1 / np.sqrt(np.maximum(1 - values, 1e-6)), 0.0)
    boosts = vectors * factors[:, None] @ vectors.transpose(0, 2, 1)
    if few:
        scores = (boosts @ scores[:, :, None])[:, :, 0]
    covariance = root @ scores.T @ scores @ root.T + working * penalty @ working
    return Clustered(covariance, working, penalty, root, shares, boosts, count)


def subject_scores(chunk: Chunk, parameters: Parameters) -> tuple[Array, Array]:
    """X'V^-1 X and X'V^-1 e of each unit."""
    structure, terms = chunk.structure, Projections.of(chunk.condition(parameters, 1e-9))
    information = -terms.leverage @ terms.projected.transpose(0, 2, 1)
    pulls = -(terms.projected @ terms.mean[:, :, None])[:, :, 0]
    for r, term in enumerate(chunk.terms):
        rows, band = term.gaussian_rows(), term.band
        columns = term.whiten(rows.columns)
        own, raw = np.r_[structure.response_rows[r], structure.covariate_rows[r]], len(band.entry)
        design = np.vstack([band.transform.T @ columns[:raw], columns[raw + 1 :]])
        both = np.vstack([design, columns[raw] - parameters.fixed[own] @ design])
        products = rows.subject_products(design, both) / parameters.variances[r]
        information[:, own[:, None], own] += products[:, :, :-1]
        pulls[:, own] += products[:, :, -1]
    if nesting := terms.nesting:
        information -= terms.shared @ nesting.others(terms.shared).transpose(0, 2, 1)
        return nesting.total(information), nesting.total(pulls)
    return information, pulls
