"""From the mean of logs to the mean itself, without assuming that the logs are normal.

Duan (1983) multiplies by the average of exp(residual). A subject's residual curve is seen only at
its visits, so its expectation given those stands in, which also holds under dropout. What the
model then misses of the observed values is put right by a smooth factor.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis.base import gauss_legendre
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.errors.forecast import at_times
from pfda_py.curves.core.estep import Conditioned
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.fitting.penalty import inverse
from pfda_py.curves.core.inference.leverage import Bread, WhiteRows, sums_of_runs
from pfda_py.curves.core.products import LocalRows
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Block

_MOST_LOG = 100.0


@dataclass(frozen=True)
class Smearing:
    """Curves in a response's basis, as coefficients.

    Attributes
    ----------
    whole : the log of the average of exp(residual).
    noise : the part of that which the observed values add to the normal model's.
    unknown : the share of the variance between subjects that their visits leave open. It is zero
        where `covariance` already allows for that.
    covariance : (p, n_fixed + p), that of `whole` with the fixed effects and with itself.
    """

    whole: Array
    noise: Array
    unknown: Array
    covariance: Array


@dataclass(frozen=True)
class Averager:
    """Sums over a chunk, for the `response` of a `fit` at some `nodes`.

    `unit` takes the response's standardised level to a natural log.
    """

    fit: Fit
    response: int
    unit: float
    nodes: Array

    def curves(self, chunk: Chunk, subjects: Array, times: Array) -> tuple[Array, ...]:
        """The posterior mean and variance of residual curves, and the noise's variance, as logs."""
        r, parameters, given = self.response, self.fit.parameters, self._given(chunk)
        (block,), own = chunk.structure.blocks_of(r), chunk.structure.response_rows[r]
        distinct, places = np.unique(times, return_inverse=True)
        loadings, mean, variance = (
            (block.basis(distinct) @ parameters.factor[own])[places],
            0.0,
            0.0,
        )
        noise = parameters.variances[r] * (not chunk.structure.discrete[r])
        if (rows := chunk.error_rows.get(r)) is not None:
            noise = noise * (1 - rows.process.share) * rows.squares_at(subjects, times)
        if rows is not None and rows.model.serial:
            kriged, (curves, coefficients) = at_times(rows, subjects, times), given.curves(r)
            mean = kriged.offset - kriged.design @ np.append(curves[:, 0], coefficients)
            loadings = loadings - kriged.design[:, : block.size] @ curves[:, 1:]
            variance = kriged.remainder * parameters.variances[r]
        mean = mean + np.einsum("nk,kn->n", loadings, given.scores.mean[:, subjects])
        for loading, row in zip(loadings.T, given.scores.covariance, strict=True):
            variance = variance + loading * np.einsum("nk,kn->n", loadings, row[:, subjects])
        return self.unit * mean, np.asarray(self.unit**2 * variance), self.unit**2 * noise

    def by_subject(self, chunk: Chunk) -> tuple[Array, ...]:
        """Each subject's size from its covariates; at the nodes its expected exp(residual), and the
        mean and variance of its residual curve.
        """
        rows, n = chunk.terms[self.response].local_rows(), chunk.subjects.n_subjects
        points = np.arange(n).repeat(len(self.nodes)), np.tile(self.nodes, n)
        mean, variance, noise = self.curves(chunk, *points)
        effects = self.unit * rows.covariates @ self._given(chunk).curves(self.response)[1]
        sums, counts = rows.by_subject(np.array([effects, np.ones(len(effects))]))
        expected = _exp(mean + (variance + noise) / 2)
        by_node = (each.reshape(n, -1) for each in (expected, mean, variance))
        return _exp(sums / np.maximum(counts, 1)), *by_node

    def by_row(self, chunk: Chunk) -> tuple[LocalRows, Array, Array, Array]:
        """The rows, their basis, and their expected and observed values over the mean curve's."""
        term, (curves, coefficients) = (
            chunk.terms[self.response],
            self._given(chunk).curves(self.response),
        )
        rows, seen = term.local_rows(), ~np.isnan(chunk.subjects.responses[:, self.response])
        mean, variance, noise = self.curves(chunk, rows.subjects, chunk.subjects.domains[seen, 0])
        basis = rows.curves(np.eye(len(curves))).T
        expected = _exp(self.unit * rows.covariates @ coefficients + mean + (variance + noise) / 2)
        observed = _exp(self.unit * (rows.response - basis @ curves[:, 0]))
        return (
            rows,
            basis,
            expected,
            observed if chunk.structure.gaussian[self.response] else expected,
        )

    def averages(self, chunk: Chunk) -> Array:
        """Sums (5, nodes) of the sizes, their products with exp(residual), 1, the posterior
        variance, and that plus the squared mean.
        """
        sizes, expected, mean, variance = self.by_subject(chunk)
        parts = np.broadcast_arrays(
            sizes[:, None], sizes[:, None] * expected, 1.0, variance, variance + mean**2
        )
        return chunk.subjects.weights.total(np.array(parts), 1)

    def calibration(self, chunk: Chunk) -> Array:
        """The normal equations (p, p + 1) of a log-linear factor on the expected values."""
        rows, basis, expected, observed = self.by_row(chunk)
        columns = np.column_stack([basis * expected[:, None], observed - expected])
        return rows.row_weights.contract(basis, columns)

    def influences(
        self, sums: Array, gain: Array, projection: Array, bread: Bread, chunk: Chunk
    ) -> Array:
        """The sum over units of their influence on `whole`, times that on the fixed effects and it.

        The fixed effects already answer the subjects' average residual, so that part is taken off.
        """
        subjects, (sizes, expected, mean, _) = chunk.subjects, self.by_subject(chunk)
        own = sizes[:, None] * (expected / sums[1] - 1 / sums[0]) - mean / sums[2]
        rows, basis, fitted, observed = self.by_row(chunk)
        excess = (
            observed
            - fitted
            - np.log(observed / fitted)
            * np.interp(
                subjects.domains[~np.isnan(subjects.responses[:, self.response]), 0],
                self.nodes,
                sums[1] / sums[2],
            )
        )
        own = subjects.weights.times(
            own @ projection + rows.by_subject(basis.T * excess).T @ gain, 0
        )
        own = subjects.nesting.total(own) if subjects.nesting else own
        white = WhiteRows.of(chunk, self.fit.parameters, bread)
        starts = np.searchsorted(white.units, np.arange(len(own) + 1))
        return own.T @ np.hstack(
            [sums_of_runs(starts, white.residuals, white.design) @ bread.carry.T, own]
        )

    def _given(self, chunk: Chunk) -> Conditioned:
        return chunk.condition(self.fit.parameters, 1e-6)


def nodes_of(block: Block) -> tuple[Array, Array]:
    """Points along a block's domain, and what projects values at them on its basis."""
    knots = getattr(block.basis.parent, "knots", np.linspace(*block.basis.domain, block.size))
    nodes, weights = gauss_legendre(np.unique(knots), 2 if len(knots) > 4 else 6)
    roots = np.sqrt(weights)
    return nodes, (np.linalg.pinv(block.basis(nodes) * roots[:, None]) * roots).T


def smearing(
    sample: Sample, fit: Fit, response: int, unit: float, bread: Bread | None = None
) -> Smearing:
    """For a response over one domain, whose log was fitted. A stratum needs the whole's `bread`."""
    (block,) = sample.structure.blocks_of(response)
    nodes, projection = nodes_of(block)
    averager = Averager(fit, response, unit, nodes)
    sums, equations = sample.total(averager.averages), sample.total(averager.calibration)
    # The factor is smoothed as the mean curve is, for rows with the response's error variance.
    penalty = fit.penalties[response, 0] * fit.parameters.variances[response] * block.roughness
    gain = inverse(equations[:, :-1] + np.diag(penalty * np.mean(sums[1] / sums[2])))
    noise = gain @ equations[:, -1]
    bread = bread or Bread.of(sample, fit)
    covariance = sample.total(partial(averager.influences, sums, gain, projection, bread))
    unknown = sums[3] / np.maximum(sums[4], 1e-300)
    return Smearing(
        np.log(sums[1] / sums[0]) @ projection + noise, noise, unknown @ projection, covariance
    )


def _exp(logs: Array) -> Array:
    return np.exp(np.clip(logs, -_MOST_LOG, _MOST_LOG))
