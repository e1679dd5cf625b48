"""The likelihood of a penalised curve, in a model with a random intercept and slope."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.wild import wild_places

_EM_STEPS = 8
_PENALTIES = np.exp(np.linspace(4, -32, 73))


@dataclass(frozen=True)
class ResponseRows:
    """The rows of one response from which the spline is chosen, sorted by subject.

    Attributes
    ----------
    points, values : (n,), the times and the responses.
    covariates : (n, q).
    starts : the first row of each subject.
    places : (n,), where each row lies among all the rows of the data.
    """

    points: Array
    values: Array
    covariates: Array
    starts: Array
    places: Array

    @cached_property
    def lines(self) -> Array:
        """The design Z (n, 2) of the random intercept and slope, with extreme times clipped."""
        held = np.clip(self.points, *np.quantile(self.points, [0.005, 0.995]))
        return np.column_stack([np.ones(len(held)), (held - held.mean()) / (held.std() or 1.0)])

    def by_subject(self, columns: Array) -> Array:
        """Z' times `columns` within each subject: (subjects, 2, columns)."""
        return (self._by_line @ columns).reshape(len(self.starts), 2, -1)

    @cached_property
    def _by_line(self) -> csr_array:
        count, n = len(self.starts), len(self.points)
        places = 2 * np.arange(count).repeat(np.diff(self.starts, append=n))[:, None] + [0, 1]
        parts = self.lines.ravel(), places.ravel(), 2 * np.arange(n + 1)
        return csc_array(parts, (2 * count, n)).tocsr()


@dataclass(frozen=True)
class WorkingModel:
    """A linear mixed model with a random intercept and slope for each subject.

    Attributes
    ----------
    response : the rows that are fitted.
    shrinkage : (subjects, 2, 2), the M for which the inverse covariance V^-1 is I - Z M Z', in
        units of the error variance.
    residuals : (n,), after the mean and the predicted random effects are subtracted.
    """

    response: ResponseRows
    shrinkage: Array
    residuals: Array

    @classmethod
    def of(cls, response: ResponseRows, basis: Basis) -> "WorkingModel":
        """Fit a mean in `basis` by least squares, and the random effects to its residuals."""
        design = basis(response.points)
        design = (
            np.column_stack([design, response.covariates]) if response.covariates.size else design
        )
        gram = design.T @ design
        coefficients = np.linalg.solve(gram + 1e-8 * np.eye(len(gram)), response.values @ design)
        residuals = response.values - design @ coefficients
        squares, cross = (
            response.by_subject(response.lines),
            response.by_subject(residuals[:, None])[..., 0],
        )
        total, ratio = residuals @ residuals + 1e-12, np.diag([10.0, 1.0])
        for _ in range(_EM_STEPS):
            shrinkage = _inverse(squares + _inverse(ratio))
            effects = np.einsum("nab,nb->na", shrinkage, cross)
            noise = max(total - np.vdot(effects, cross), 1e-8 * total) / len(residuals)
            ratio = effects.T @ effects / len(effects) / noise + shrinkage.mean(axis=0)
            ratio += 1e-8 * np.trace(ratio) * np.eye(2)
        counts = np.diff(response.starts, append=len(residuals))
        return cls(
            response,
            shrinkage,
            residuals - (response.lines * effects.repeat(counts, axis=0)).sum(axis=1),
        )

    def without_wild(self) -> ResponseRows:
        """The rows without any wild ones, which would favour too fine a spline."""
        response = self.response
        counts = np.diff(response.starts, append=len(self.residuals))
        sizes = np.abs(self.residuals)
        # A wild row makes its neighbours look wild, so only a subject's worst can be.
        worst = sizes == np.maximum.reduceat(sizes, response.starts).repeat(counts)
        kept = np.ones(len(sizes), dtype=bool)
        kept[wild_places(np.where(worst, sizes, sizes.clip(max=np.quantile(sizes, 0.9))))] = False
        if kept.all():
            return response
        starts = np.flatnonzero(np.diff(np.arange(len(counts)).repeat(counts)[kept], prepend=-1))
        columns = response.points[kept], response.values[kept], response.covariates[kept]
        return ResponseRows(*columns, starts, response.places[kept])

    def beside(self, basis: Basis) -> "WorkingModel":
        """The model with an unpenalised mean in `basis` among its covariates."""
        columns = np.column_stack([self.response.covariates, basis(self.response.points)])
        return replace(self, response=replace(self.response, covariates=columns))

    def products(self, curves: Array) -> Array:
        """D'V^-1 D for D = (curves, response), with lines and covariates projected out."""
        response = self.response
        line = (response.points - response.points.mean()) / (np.ptp(response.points) or 1.0)
        free = response.lines[:, 0], line, response.covariates
        rest = np.column_stack([response.values, *free])
        sums = np.concatenate([response.by_subject(curves), response.by_subject(rest)], axis=2)
        width, p, cross = sums.shape[2], curves.shape[1] + 1, curves.T @ rest
        gram = np.block([[curves.T @ curves, cross], [cross.T, rest.T @ rest]])
        gram -= sums.reshape(-1, width).T @ (self.shrinkage @ sums).reshape(-1, width)
        return (
            gram[:p, :p] - gram[:p, p:] @ np.linalg.pinv(gram[p:, p:], 1e-12, True) @ gram[p:, :p]
        )

    def judge(self, basis: Basis, products: Array | None = None) -> tuple[float, float]:
        """The `evidence` for a mean in `basis`."""
        products = self.products(basis(self.response.points)) if products is None else products
        roughness, rotation = basis.diagonal_penalty()
        bent = roughness > 0
        return self.evidence(products, rotation[:, bent] / np.sqrt(roughness[bent]))

    def evidence(self, products: Array, bends: Array) -> tuple[float, float]:
        """The restricted log likelihood at the best penalty, and the error variance there.

        The `bends` are combinations of the curves, whose coefficients have a ridge penalty.
        """
        values, vectors = np.linalg.eigh(bends.T @ products[:-1, :-1] @ bends)
        top = values.max(initial=1e-300)
        seen = values > 1e-14 * top
        values, scores = values[seen], (products[-1, :-1] @ bends @ vectors)[seen]
        penalties, total = _PENALTIES[:, None] * top, max(products[-1, -1], 1e-12)
        left = np.maximum(total - (scores**2 / (values + penalties)).sum(axis=1), 1e-8 * total)
        count = max(len(self.response.points) - 2 - self.response.covariates.shape[1], 1)
        likelihoods = -(count * np.log(left) + np.log1p(values / penalties).sum(axis=1)) / 2
        return float(likelihoods.max()), float(left[likelihoods.argmax()] / count)


def _inverse(matrices: Array) -> Array:
    """Invert symmetric 2 x 2 matrices."""
    determinants = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] ** 2
    return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]] / determinants[..., None, None]
