"""Starting values for dense curves: the principal components of each subject's own spline.

With many precise rows a subject, a component added to a smaller fit takes a hundred costly steps
to settle. Probabilistic PCA (Tipping and Bishop, 1999) starts next to the maximum for any k.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

LARGE_BASIS = 18
_ROWS_A_FUNCTION = 2


@dataclass(frozen=True)
class OwnCurves:
    """The spectra of the subjects' coefficients on each level, in units of their error.

    Attributes
    ----------
    mean : the fit without components, with the error variances that the subjects' splines leave.
    shapes, spectra : for each level, (n_curve, m) and (m,), falling. Noise alone would give spectra
        of ones.
    counts : for each level, the degrees of freedom of its spectrum.
    n_rows : the size of the sample, less what the clusters' own curves take.
    """

    mean: Parameters
    shapes: tuple[Array, ...]
    spectra: tuple[Array, ...]
    counts: tuple[int, ...]
    n_rows: int

    @staticmethod
    def suits(sample: Sample) -> bool:
        """Whether each level has one set of scores, and every subject has many rows.

        The basis must be large, unless the default has two levels, which other starts can reverse.
        """
        structure, rows = sample.structure, sample.observations
        size, nested = structure.blocks[0].size, structure.n_levels > 1
        if (
            structure.prior.is_correlated
            or not sample.is_whole
            or rows.weights.values is not None
            or not structure.gaussian.all()
            or structure.serial
            or (size < LARGE_BASIS and not (nested and structure.is_default))
        ):
            return False
        counts = [
            np.bincount(rows.subjects, ~np.isnan(y), rows.n_subjects) for y in rows.responses.T
        ]
        return bool((np.median if nested else np.min)(counts) >= _ROWS_A_FUNCTION * size)

    @classmethod
    def of(cls, sample: Sample, mean: Parameters) -> "OwnCurves":
        """With two levels, from the analysis of variance of the subjects' coefficients."""
        parts = [_response(sample, mean, r) for r in range(sample.structure.n_responses)]
        deviations, grams, variances = zip(*parts, strict=True)
        root, nesting = np.linalg.cholesky(block_diag(*grams)), sample.observations.nesting
        white, n, rows = np.hstack(deviations) @ root, sample.n_subjects, int(sample.n_rows)
        covariances, counts = [white.T @ white / n], [n]
        if nesting is not None:
            means = nesting.total(white) / nesting.sizes[:, None]
            white, counts = white - nesting.spread(means), [len(means), n - len(means)]
            within, rows = white.T @ white / counts[1], rows - means.size
            between = means.T @ means / len(means) - within * np.mean(1 / nesting.sizes)
            covariances = [between + np.eye(len(root)), within]
        values, vectors = np.linalg.eigh(covariances)
        shapes = tuple(np.linalg.solve(root.T, each[:, ::-1]) for each in vectors)
        mean = replace(mean, variances=np.array(variances))
        return cls(mean, shapes, tuple(values[:, ::-1]), tuple(counts), rows)

    def start(self, k: tuple[int, ...]) -> Parameters:
        """The model with k components on each level; the others go to the error."""
        noise = self._noise(k[-1])
        loadings = [
            shapes[:, :count] * np.sqrt(np.maximum(spectrum[:count] - noise, 0.1 * noise))
            for shapes, spectrum, count in zip(self.shapes, self.spectra, k, strict=True)
        ]
        scores = {"loadings": np.hstack(loadings), "correlation": np.eye(sum(k))}
        return replace(self.mean, variances=self.mean.variances * noise, k=k, **scores)

    def count(self, most: Array) -> tuple[int, ...]:
        """The k that BIC would choose if no penalty applied, which errs low."""
        n, size, spectrum = self.counts[-1], len(self.shapes[0]), self.spectra[-1]

        def cost(k: int) -> float:
            return np.log(self.n_rows) * k * (size - (k - 1) / 2)

        def criterion(k: int) -> float:
            deviance = n * np.log(np.maximum(spectrum[:k], self._noise(k))).sum()
            return deviance + (self.n_rows - n * k) * np.log(self._noise(k)) + cost(k)

        inner = min(range(1, max(most[-1], 1) + 1), key=criterion)
        if len(most) == 1:
            return (inner,)
        ratios = np.maximum(self.spectra[0] / self._noise(inner), 1.0)
        gains = np.append(0, np.cumsum(self.counts[0] * (ratios - 1 - np.log(ratios))))
        return max(range(max(most[0], 0) + 1), key=lambda k: gains[k] - cost(k)), inner

    def _noise(self, k: int) -> float:
        n = self.counts[-1]
        left = self.n_rows - n * len(self.shapes[0]) + n * self.spectra[-1][k:].sum()
        return float(left / (self.n_rows - n * k))


def _response(sample: Sample, mean: Parameters, r: int) -> tuple[Array, Array, float]:
    """Subjects' coefficients less the mean's, their average precision, and the variance left."""
    structure, n = sample.structure, sample.n_subjects
    centre, beta = mean.fixed[structure.response_rows[r]], mean.fixed[structure.covariate_rows[r]]
    contrast, deviations, squares, count = np.append(1.0, -beta), [], 0.0, 0.0
    total = 1e-3 * n * np.eye(len(centre))
    for given in sample.conditioned(mean):
        products = given.products[r]
        grams, right = products.band.dense(products.gram.T), products.adjusted(beta).T
        # The ridge leaves a subject on the mean where it has a gap.
        pulls = (right - grams @ centre)[:, :, None]
        deviations.append(np.linalg.solve(grams + 1e-3 * np.eye(len(centre)), pulls)[:, :, 0])
        own = centre + deviations[-1]
        squares += contrast @ (products.totals @ contrast)
        squares -= np.vdot(own, 2 * right - (grams @ own[:, :, None])[:, :, 0])
        count, total = count + products.count - right.size, total + grams.sum(axis=0)
    variance = max(squares / count, 1e-8)
    return np.vstack(deviations), total / n / variance, variance
