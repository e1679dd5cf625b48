"""The parameters of a curve model, and their layout as one vector."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array
from pfda_py.curves.core.structure import Structure, consecutive


@dataclass(frozen=True)
class Parameters:
    """Values of the parameters, for scores of unit variance.

    Attributes
    ----------
    fixed : (n_fixed,) coefficients of the mean curves, then of the covariates.
    loadings : (n_curve, sum(k)), zero where a block does not use a score.
    correlation : (sum(k), sum(k)) of the scores: the identity within each set.
    variances : (n_responses,) error variances, 1 for a discrete response.
    k : the number of scores in each set.
    shape : (n_shape,) the own parameters of each response's distribution in turn.
    smooth_penalties : those of the smooth terms, which are always tuned, and so travel with these.
    """

    fixed: Array
    loadings: Array
    correlation: Array
    variances: Array
    k: tuple[int, ...]
    shape: Array = field(default_factory=lambda: np.empty(0))
    smooth_penalties: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def null(cls, structure: Structure) -> "Parameters":
        """No components and a flat mean."""
        return cls(
            np.zeros(structure.n_fixed),
            np.zeros((structure.n_curve, 0)),
            np.eye(0),
            np.ones(structure.n_responses),
            (0,) * structure.n_sets,
            np.zeros(structure.n_shape),
            np.ones(len(structure.smoothed)),
        )

    @cached_property
    def root(self) -> Array:
        """The matrix that turns independent standard normals into the scores."""
        return np.linalg.cholesky(self.correlation) if len(self.k) > 1 else self.correlation

    @cached_property
    def inverse_root(self) -> Array:
        return np.linalg.inv(self.root) if len(self.k) > 1 else self.correlation

    @cached_property
    def factor(self) -> Array:
        """The loadings of independent standard normal scores."""
        return self.loadings @ self.root

    @cached_property
    def columns(self) -> tuple[slice, ...]:
        return consecutive(self.k)

    def narrowed(self, rows: slice) -> tuple[Array, Array | None]:
        """Some rows of `factor`, as the loadings of the scores that they use and those of `root`.

        Among many correlated responses each uses few. If all are used, it is the rows and None.
        """
        used = self.loadings[rows].any(axis=0) if len(self.k) > 2 else np.ones(0, dtype=bool)
        if used.all() or not used.any():
            return self.factor[rows], None
        return self.loadings[rows][:, used], self.root[used]

    def with_component(self, score_set: int, column: Array) -> "Parameters":
        """Add a score to a set, uncorrelated with the others."""
        at = self.columns[score_set].stop
        correlation = np.insert(np.insert(self.correlation, at, 0.0, axis=0), at, 0.0, axis=1)
        correlation[at, at] = 1.0
        return replace(
            self,
            loadings=np.insert(self.loadings, at, column, axis=1),
            correlation=correlation,
            k=tuple(count + (s == score_set) for s, count in enumerate(self.k)),
        )


def side_by_side(structure: Structure, parts: list[Parameters]) -> Parameters:
    """Join the fits of single responses into one model with uncorrelated score sets."""
    curves = [part.fixed[: len(part.loadings)] for part in parts]
    covariates = [part.fixed[len(part.loadings) :] for part in parts]
    k = tuple(np.ravel([part.k for part in parts], "F").tolist())
    levels = np.concatenate([np.repeat(range(len(part.k)), part.k) for part in parts])
    return Parameters(
        np.concatenate(curves + covariates),
        block_diag(*(part.loadings for part in parts))[:, np.argsort(levels, kind="stable")],
        np.eye(sum(k)),
        np.concatenate([part.variances for part in parts]),
        k,
        np.concatenate([part.shape for part in parts]),
        np.concatenate([part.smooth_penalties for part in parts]),
    )


class Layout:
    """The free parameters in turn: fixed effects, loadings, correlations, log variances, shapes.

    Gradients, and the covariance of the estimates, come in *white* coordinates, which are the same
    for every structure: fixed effects, all entries of `Parameters.factor` by row, each response's
    log variance, and the shapes.
    """

    def __init__(self, structure: Structure, k: tuple[int, ...]) -> None:
        self.structure, self.k = structure, k
        sets = np.repeat(np.arange(len(k)), k)
        free = np.zeros((structure.n_curve, len(k)), dtype=bool)
        self.free_rows = [structure.loading_rows(score_set) for score_set in range(len(k))]
        for score_set, rows in enumerate(self.free_rows):
            free[rows, score_set] = True
        self.entries = np.nonzero(free[:, sets])
        self.pairs = structure.prior.correlated(k)
        self.levels = structure.prior.levels(k)[self.entries[1]]
        groups = structure.variance_groups.shape[1]
        sizes = [structure.n_fixed, len(self.entries[0]), len(self.pairs[0]), groups]
        self.fixed, self.loadings, self.correlations, self.variances = consecutive(sizes)
        self.size = sum(sizes) + structure.n_shape
        self.shape = slice(sum(sizes), self.size)
        self.white_factor = slice(structure.n_fixed, structure.n_fixed + structure.n_curve * sum(k))
        self.white_size = self.white_factor.stop + structure.n_responses + structure.n_shape
        self._is_white = bool(free.all()) and groups == structure.n_responses

    @classmethod
    def of(cls, structure: Structure, k: tuple[int, ...]) -> "Layout":
        """The same object for the same model, so that its tables are made once."""
        if k not in structure.layouts:
            structure.layouts[k] = cls(structure, k)
        return structure.layouts[k]

    @cached_property
    def membership(self) -> Array:
        """A row for each block's mean and then its components: 1 at their coefficients."""
        structure = self.structure
        blocks = np.arange(len(structure.blocks))
        by_block = blocks[:, None] == structure.by_row(blocks)
        membership = np.zeros((len(blocks), structure.n_penalties, self.size))
        membership[:, 0, : structure.n_curve] = by_block
        places = np.arange(self.size)[self.loadings]
        membership[:, 1 + self.levels, places] = by_block[:, self.entries[0]]
        return membership.reshape(-1, self.size)

    @cached_property
    def roughness(self) -> Array:
        """The diagonal penalty matrix of each row of `membership`, then of each smooth term."""
        structure, roughness = self.structure, np.zeros(self.size)
        roughness[: structure.n_curve] = structure.roughness
        roughness[self.loadings] = structure.roughness[self.entries[0]]
        terms = np.pad(structure.smoothed, ((0, 0), (0, self.size - structure.n_fixed)))
        own = structure.extension.roughness if structure.extension else np.empty((0, 0))
        own = np.pad(own, ((0, 0), (self.size - own.shape[1], 0)))
        return np.vstack([self.membership * roughness, terms, own])

    def pack(self, parameters: Parameters) -> Array:
        groups = self.structure.variance_groups
        return np.concatenate(
            [
                parameters.fixed,
                parameters.loadings[self.entries],
                parameters.correlation[self.pairs],
                np.log(parameters.variances) @ groups / groups.sum(axis=0),
                parameters.shape,
            ]
        )

    def unpack(self, vector: Array) -> Parameters:
        loadings = np.zeros((self.structure.n_curve, sum(self.k)))
        loadings[self.entries] = vector[self.loadings]
        correlation = np.eye(sum(self.k))
        correlation[self.pairs] = correlation[self.pairs[::-1]] = vector[self.correlations]
        variances = np.exp(self.structure.variance_groups @ vector[self.variances])
        return Parameters(
            vector[self.fixed], loadings, correlation, variances, self.k, vector[self.shape]
        )

    def changes(self, parameters: Parameters, free: Array) -> Array:
        """Carry first-order changes (m, size) of the free parameters to white coordinates."""
        factor = np.zeros((len(free), *parameters.factor.shape))
        (rows, columns), (first, second) = self.entries, self.pairs
        factor[:, rows, columns] = free[:, self.loadings]
        if len(first):
            moved = np.zeros((len(free), *parameters.correlation.shape))
            moved[:, first, second] = moved[:, second, first] = free[:, self.correlations]
            half = moved @ parameters.inverse_root.T / 2
            factor = factor @ parameters.root + parameters.loadings @ half
        variances = free[:, self.variances] @ self.structure.variance_groups.T
        factor = factor.reshape(len(free), parameters.factor.size)
        return np.hstack([free[:, self.fixed], factor, variances, free[:, self.shape]])

    def of_factor(self, parameters: Parameters, slopes: Array) -> Array:
        """Carry slopes (..., n_curve, K) by the factor to the free loadings and correlations."""
        (rows, columns), (first, second) = self.entries, self.pairs
        if not len(first):
            return slopes[..., rows, columns]
        turned = parameters.loadings.T @ slopes @ parameters.inverse_root
        by_correlation = (turned + turned.swapaxes(-1, -2))[..., first, second] / 2
        return np.concatenate(
            [(slopes @ parameters.root.T)[..., rows, columns], by_correlation], -1
        )

    def gradient(self, parameters: Parameters, white: Array) -> Array:
        """Carry a gradient (or one a row) from white coordinates to the free parameters."""
        if self._is_white:
            return white
        rest = self.covariance_gradient(parameters, white[..., self.fixed.stop :])
        return np.concatenate([white[..., self.fixed], rest], -1)

    def covariance_gradient(self, parameters: Parameters, white: Array) -> Array:
        """The same for the part that follows the fixed effects."""
        if self._is_white:
            return white
        factor, own = np.split(white, [parameters.factor.size], axis=-1)
        factor = factor.reshape(*white.shape[:-1], *parameters.factor.shape)
        return np.concatenate([self.of_factor(parameters, factor), self.pooled(own)], -1)

    def pooled(self, values: Array) -> Array:
        """Turn the entries of each response's log variance into those of the free variances.

        On the last axis, the values must end with the responses' variances and the shapes.
        """
        groups = self.structure.variance_groups
        if groups.shape[0] == groups.shape[1]:
            return values
        stop = values.shape[-1] - self.structure.n_shape
        before, own, after = np.split(values, [stop - len(groups), stop], axis=-1)
        return np.concatenate([before, own @ groups, after], axis=-1)
