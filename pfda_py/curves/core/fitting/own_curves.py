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
    """The spectrum of the subjects' coefficients, in units of their error.

    Attributes
    ----------
    mean : the fit without components, with the error variances that the subjects' splines leave.
    shapes, spectrum : (n_curve, m) and (m,), falling. Noise alone would give a spectrum of ones.
    n_subjects, n_rows : the size of the sample.
    """

    mean: Parameters
    shapes: Array
    spectrum: Array
    n_subjects: int
    n_rows: int

    @staticmethod
    def suits(sample: Sample) -> bool:
        """Whether there is one set of scores, a large basis, and many rows for every subject."""
        structure, rows = sample.structure, sample.observations
        size = structure.blocks[0].size
        if (
            structure.n_sets > 1
            or not sample.is_whole
            or rows.weights.values is not None
            or not structure.gaussian.all()
            or structure.serial
            or size < LARGE_BASIS
        ):
            return False
        counts = [
            np.bincount(rows.subjects, ~np.isnan(y), rows.n_subjects) for y in rows.responses.T
        ]
        return bool(np.min(counts) >= _ROWS_A_FUNCTION * size)

    @classmethod
    def of(cls, sample: Sample, mean: Parameters) -> "OwnCurves":
        parts = [_response(sample, mean, r) for r in range(sample.structure.n_responses)]
        deviations, grams, variances = zip(*parts, strict=True)
        root = np.linalg.cholesky(block_diag(*grams))
        _, singular, turn = np.linalg.svd(np.hstack(deviations) @ root, full_matrices=False)
        shapes, n = np.linalg.solve(root.T, turn.T), sample.n_subjects
        return cls(
            replace(mean, variances=np.array(variances)),
            shapes,
            singular**2 / n,
            n,
            int(sample.n_rows),
        )

    def start(self, k: int) -> Parameters:
        """The model with k components; the others go to the error."""
        noise = self._noise(k)
        loadings = self.shapes[:, :k] * np.sqrt(np.maximum(self.spectrum[:k] - noise, 0.1 * noise))
        variances = self.mean.variances * noise
        return replace(
            self.mean, loadings=loadings, correlation=np.eye(k), variances=variances, k=(k,)
        )

    def count(self, most: int) -> int:
        """The k that BIC would choose if no penalty applied, which errs low."""
        n, size = self.n_subjects, len(self.shapes)

        def criterion(k: int) -> float:
            deviance = n * np.log(np.maximum(self.spectrum[:k], self._noise(k))).sum()
            deviance += (self.n_rows - n * k) * np.log(self._noise(k))
            return deviance + np.log(self.n_rows) * k * (size - (k - 1) / 2)

        return min(range(1, max(most, 1) + 1), key=criterion)

    def _noise(self, k: int) -> float:
        n = self.n_subjects
        left = self.n_rows - n * len(self.shapes) + n * self.spectrum[k:].sum()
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
