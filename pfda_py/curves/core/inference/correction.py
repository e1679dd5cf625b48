"""The covariance of the fixed effects, freed of the bias in the fitted covariance of the curves.

That is too small, from the fitted means and from every penalty, and its form was chosen from the
data. So it serves only as a working model V. One step of restricted likelihood from there (MINQUE;
Rao, 1971) estimates the truth as (1 + d) V + B U D U'B' without bias, where D is any symmetric
matrix and U spans the smoothest curves and the leading loadings. In balanced data this gives the
exact t and F tests. With two levels, each has its own D.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, eigh, orth

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Conditioned
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.penalty import Penalty, inverse
from pfda_py.curves.core.information import Projections, fixed_information
from pfda_py.curves.core.levels.nested import Links
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure

_SMOOTHEST, _LEADING, _MOST_CURVES = 4, 2, 10
_MOST_UNITS, _MOST_EFFECTS = 2_000, 400
# An unbiased estimate of a variance can be negative. It is kept above this share of the model's.
_LEAST_SHARE = 0.3


@dataclass(frozen=True)
class Correction:
    """A `covariance`, beside that of the `working` model.

    Attributes
    ----------
    changes : (m, n_fixed, n_fixed), independent sampling errors of that estimate.
    penalty : (n_fixed,), the diagonal of the fixed effects' penalty.
    most_df : a bound on degrees of freedom, for models too large to correct.
    """

    covariance: Array
    working: Array
    changes: Array
    penalty: Array
    most_df: float = np.inf

    @classmethod
    def none(cls, covariance: Array, most_df: float = np.inf) -> "Correction":
        size = len(covariance)
        return cls(covariance, covariance, np.empty((0, size, size)), np.zeros(size), most_df)

    def applied_to(self, whole: Array) -> "Correction":
        """With what the covariance of all parameters adds to the working model's."""
        own = whole[: len(self.working), : len(self.working)]
        if not len(self.changes):
            return replace(self, covariance=own, working=own)
        root = np.linalg.cholesky(self.working)
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, own).T))
        carry = (
            root @ (vectors * np.sqrt(np.maximum(values, 0.0))) @ np.linalg.solve(root.T, vectors).T
        )
        return replace(self, covariance=carry @ self.covariance @ carry.T)

    def dfs(self, rows: Array) -> Array:
        """Satterthwaite's degrees of freedom of each row's contrast."""
        if not len(self.changes):
            return np.full(len(rows), self.most_df, dtype=float)
        variances = (rows @ self.working * rows).sum(axis=1)
        errors = sum((np.square((rows @ each * rows).sum(axis=1)) for each in self.changes), 1e-300)
        with np.errstate(over="ignore"):
            return np.clip(
                np.where(variances > 0, 2 * variances**2 / errors, np.inf), 1.0, self.most_df
            )

    def moments(self, rows: Array) -> tuple[float, float]:
        """A1 and A2 of Kenward and Roger (1997), for rows that `working` makes orthonormal."""
        changes, count = rows @ self.changes @ rows.T, len(rows)
        first, second = np.square(np.einsum("mjj->m", changes)).sum(), np.square(changes).sum()
        return float(first + 2 * count**2 / self.most_df), float(second + 2 * count / self.most_df)


def correct(sample: Sample, fit: Fit) -> Correction:
    """The correction of the working model's covariance, at the sample's present weights."""
    structure, parameters, size = sample.structure, fit.parameters, sample.structure.n_fixed
    penalty = Penalty.at(structure, parameters, fit.penalties).diagonal[:size]
    if sample.n_units > _MOST_UNITS or size > _MOST_EFFECTS:
        return replace(Correction.none(np.eye(size), sample.n_units - 1), penalty=penalty)
    curves = _free_curves(structure, parameters)
    parts = [_by_subject(given, curves) for given in sample.conditioned(parameters)]
    links, pulls, shared = (np.concatenate([part[j] for part in parts]) for j in range(3))
    fisher = np.sum([part[3] for part in parts], axis=0)
    working, units = inverse(fisher + np.diag(penalty)), _symmetric_units(curves.shape[1])
    own = curves.T @ links[:, : len(curves)]
    if (nesting := sample.observations.nesting) is None:
        slopes, scores, edge, information = _of_level(links, pulls, own, working, units)
    else:
        pairs = Links(
            own, curves.T @ shared[:, : len(curves)], nesting, sample.observations.weights
        )
        links = links - nesting.others(shared) @ pairs.shared.transpose(0, 2, 1)
        slopes, scores, edge, information = _of_two_levels(links, pulls, pairs, working, units)
    if structure.gaussian.all():
        spent = np.vdot(working, fisher)
        edge = np.append(edge, sample.n_rows - 2 * spent)
        information = np.block([[information, edge[:-1, None]], [edge]])
        scores = np.append(scores, sample.distance(parameters) - sample.n_rows + spent)
        slopes = np.concatenate([slopes, fisher[None]])
    pushed = working @ slopes
    information += np.tensordot(pushed, pushed, ([1, 2], [2, 1]))
    root = _inverse_root((information + information.T) / 2)
    changes = np.tensordot(root.T, pushed @ working, 1)
    covariance = working + np.tensordot(scores @ root, changes, 1)
    values, vectors = eigh((covariance + covariance.T) / 2, working)
    back = working @ vectors
    covariance = back * np.maximum(values, _LEAST_SHARE) @ back.T
    return Correction(covariance, working, np.sqrt(2) * changes, penalty)


def _of_level(
    links: Array, pulls: Array, own: Array, working: Array, units: Array
) -> tuple[Array, ...]:
    """For the `units` of D: slopes of X'V^-1 X, scores, and information with d and among them."""
    fitted, (_, size, count) = links.transpose(0, 2, 1) @ working @ links, links.shape
    flat = links.reshape(len(links), -1)
    slopes = np.einsum(
        "aibj,mij->mab", (flat.T @ flat).reshape(size, count, size, count), units, optimize=True
    )
    scores = np.tensordot(units, pulls.T @ pulls - (own - fitted).sum(axis=0))
    edge = np.tensordot(units, (own - 2 * fitted).sum(axis=0))
    return slopes, scores, edge, _traces(own, own - 2 * fitted, units)


def _traces(first: Array, second: Array, units: Array) -> Array:
    """The sum of tr(E first E' second) for each two units."""
    return np.einsum(
        "mij,jkli,nkl->mn", units, np.tensordot(first, second, (0, 0)), units, optimize=True
    )


def _of_two_levels(
    links: Array, pulls: Array, pairs: Links, working: Array, units: Array
) -> tuple[Array, ...]:
    """As `_of_level`, for the clusters' D and then the subjects'."""
    total, g, count = pairs.nesting.total, pairs.shared, len(units)
    outer = _of_level(total(links), total(pulls), total(pairs.across), working, units)
    inner = _of_level(links, pulls, pairs.own, working, units)
    identity, pushed = np.eye(units.shape[1]), working @ links
    both = np.einsum("st,maj->smatj", np.eye(2), units).reshape(2 * count, -1)
    information = (
        both @ pairs.information(identity, identity).reshape(both.shape[1], -1) @ both.T / 2
    )
    information[:count, :count] = outer[3]
    fitted = pairs.nesting.spread(total(links)).transpose(0, 2, 1) @ pushed
    information[count:, :count] -= 2 * _traces(pairs.across, fitted, units)
    information[:count, count:] = information[count:, :count].T
    alone = pairs.own + g @ g.transpose(0, 2, 1)
    information[count:, count:] -= 2 * _traces(alone, links.transpose(0, 2, 1) @ pushed, units)
    sums = np.array([total(links @ (unit @ g)) for unit in units])
    information[count:, count:] += 2 * np.tensordot(sums, working @ sums, ([1, 2, 3], [1, 2, 3]))
    return *(np.concatenate([outer[j], inner[j]]) for j in range(3)), information


def _free_curves(structure: Structure, parameters: Parameters) -> Array:
    """U: orthonormal coefficients (n_curve, r) of the curves whose covariance is set free."""
    each = int(np.clip(_MOST_CURVES // len(structure.blocks) - 1, 1, _SMOOTHEST))
    smoothest = block_diag(*(np.eye(block.size)[:, :each] for block in structure.blocks))
    leading = np.hstack([parameters.loadings[:, own][:, :_LEADING] for own in parameters.columns])
    return orth(np.hstack([smoothest, leading]), 1e-4)


def _by_subject(given: Conditioned, curves: Array) -> tuple[Array, ...]:
    """X'V^-1 BU (n, n_fixed, r), U'B'V^-1 e (n, r) and g of each subject; the sum of X'V^-1 X."""
    structure, parameters = given.structure, given.parameters
    terms, count = Projections.of(given), curves.shape[1]
    links = -terms.leverage @ (curves.T @ terms.projected[:, : len(curves)]).transpose(0, 2, 1)
    for r, products in enumerate(given.products):
        rows = structure.response_rows[r]
        own = curves[rows] / parameters.variances[r]
        links[:, rows] += (products.gram.T @ products.band.linear(own)).reshape(
            len(links), -1, count
        )
        links[:, structure.covariate_rows[r]] += products.loads(own)
    return (
        links,
        terms.residual @ curves,
        terms.shared,
        fixed_information(given, terms),
    )


def _symmetric_units(size: int) -> Array:
    """An orthonormal basis (m, size, size) of the symmetric matrices."""
    first, second = np.triu_indices(size)
    units, places = np.zeros((len(first), size, size)), np.arange(len(first))
    units[places, first, second] = units[places, second, first] = 1.0
    return units / np.sqrt(units.sum(axis=(1, 2), keepdims=True))


def _inverse_root(information: Array) -> Array:
    """R with RR' the inverse, on the directions that the data determine."""
    floor = 1e-14 * np.abs(information).max() or 1.0
    scales = 1 / np.sqrt(np.maximum(information.diagonal(), floor))
    values, vectors = np.linalg.eigh(information * scales * scales[:, None])
    return scales[:, None] * vectors * np.sqrt(np.maximum(values, 0.0) / (values**2 + 1e-16))
