"""A Gaussian-process random effect within groups (Cheng, 2016, 7.1.3), on standardised arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array, solve

_LOG_BOUNDS = (-12.0, 6.0)


@dataclass(frozen=True)
class Kernel:
    """The covariance ``sum(slopes u v) + variance exp(-sum(rates (u - v)^2) / 2)`` of inputs u, v.

    Attributes
    ----------
    slopes : the variance of the random slope on each input.
    rates : the inverse squared length scale of each input.
    variance : the variance of the squared-exponential part.
    error : the variance of the independent error that is added to each response.
    """

    slopes: Array
    rates: Array
    variance: float
    error: float

    @classmethod
    def from_logs(cls, logs: Array) -> "Kernel":
        values = np.exp(logs)
        slopes, rates = np.split(values[:-2], 2)
        return cls(slopes, rates, float(values[-2]), float(values[-1]))

    def __call__(self, first: Array, second: Array) -> Array:
        """Covariances (..., n, m) between inputs (..., n, d) and (..., m, d)."""
        distances = (first[..., :, None, :] - second[..., None, :, :]) ** 2 @ self.rates
        linear = first * self.slopes @ np.swapaxes(second, -1, -2)
        return linear + self.variance * np.exp(-distances / 2)

    def scaled(self, factor: float) -> "Kernel":
        return Kernel(self.slopes * factor, self.rates, self.variance * factor, self.error * factor)

    def diagonal(self, inputs: Array) -> Array:
        """The variance of the effect at each input."""
        return inputs**2 @ self.slopes + self.variance

    def observed(self, inputs: Array) -> Array:
        """The covariance of responses at these inputs."""
        return self(inputs, inputs) + self.error * np.eye(inputs.shape[-2])


@dataclass(frozen=True)
class Groups:
    """Samples in groups: their `inputs` (n, d) to the kernel, and their group `codes` (n,)."""

    inputs: Array
    codes: Array

    @cached_property
    def batches(self) -> list[Array]:
        """For each size of group, the sample indices (groups, size) of the groups of that size."""
        order, sizes = np.argsort(self.codes, kind="stable"), np.bincount(self.codes)
        starts = np.cumsum(sizes) - sizes
        return [order[starts[sizes == n, None] + np.arange(n)] for n in np.unique(sizes[sizes > 0])]

    def latest(self, codes: Array, times: Array) -> Array:
        """Each group's last sample before each time, by the first input; -1 if there is none."""
        keys = self.codes + 1j * self.inputs[:, 0]
        order = np.append(np.argsort(keys, kind="stable"), -1)
        found = order[np.searchsorted(keys[order[:-1]], codes + 1j * times) - 1]
        return np.where(np.append(self.codes, -1)[found] == codes, found, -1)

    def whiten(self, kernel: Kernel, columns: Array) -> tuple[Array, float]:
        """Columns (n, m) made independent with variance 1, and the covariance's log determinant."""
        white, log_determinant = np.empty_like(columns), 0.0
        for rows in self.batches:
            root = np.linalg.cholesky(kernel.observed(self.inputs[rows]))
            white[rows] = np.linalg.solve(root, columns[rows])
            log_determinant += 2 * np.log(np.einsum("gii->gi", root)).sum()
        return white, float(log_determinant)


def fit_kernel(
    groups: Groups, design: Array, response: Array, precision: Array, tick: Callable[[], None]
) -> tuple[Kernel, bool]:
    """Maximise the likelihood with the coefficients, of prior `precision`, integrated out.

    The response should have a residual variance near 1. Returns whether the search converged.
    """
    from scipy.optimize import minimize

    columns, d = np.column_stack([design, response]), groups.inputs.shape[1]

    def deviance(logs: Array) -> float:
        tick()
        white, log_determinant = groups.whiten(Kernel.from_logs(logs), columns)
        products = white.T @ white
        gram, right = products[:-1, :-1] + precision, products[:-1, -1]
        squares = products[-1, -1] - right @ solve(gram, right)
        # A faint pull towards 1 settles parameters that the data leave flat.
        total = log_determinant + squares + np.linalg.slogdet(gram)[1] + 0.02 * logs @ logs
        return float(total / len(response))

    starts = [np.log([*[0.1] * d, *[rate / d] * d, 0.5, 0.4]) for rate in (0.1, 3.0)]
    options = {"ftol": 1e-12, "gtol": 1e-6, "eps": 1e-7}
    bounds = [_LOG_BOUNDS] * (2 * d + 2)
    ends = [
        minimize(deviance, x, method="L-BFGS-B", bounds=bounds, options=options) for x in starts
    ]
    best = min(ends, key=lambda end: end.fun)
    return Kernel.from_logs(best.x), best.status != 1


def condition(kernel: Kernel, seen: Groups, columns: Array, wanted: Groups) -> tuple[Array, Array]:
    """Predict `columns` (n, m) at the `wanted` samples by kriging from `seen` in the same group.

    Returns the predictions and the conditional variance of the effect. A sample whose group was not
    seen gets zero and the prior variance.
    """
    means = np.zeros((len(wanted.codes), columns.shape[1]))
    variances = kernel.diagonal(wanted.inputs)
    for targets, sources in _matched(seen, wanted):
        cross = kernel(seen.inputs[sources], wanted.inputs[targets, None])
        weights = np.linalg.solve(kernel.observed(seen.inputs[sources]), cross)[..., 0]
        means[targets] = np.einsum("tn,tnm->tm", weights, columns[sources])
        variances[targets] -= (weights * cross[..., 0]).sum(axis=1)
    return means, np.maximum(variances, 0.0)


def average(kernel: Kernel, seen: Groups, columns: Array, inputs: Array) -> Array:
    """The mean over the seen groups of what each predicts at these inputs."""
    weights = np.empty(columns.shape)
    for rows in seen.batches:
        weights[rows] = np.linalg.solve(kernel.observed(seen.inputs[rows]), columns[rows])
    parts = np.array_split(inputs, len(inputs) * len(columns) // 1_000_000 + 1)
    totals = np.vstack([kernel(part, seen.inputs) @ weights for part in parts])
    return totals / len(np.unique(seen.codes))


def _matched(seen: Groups, wanted: Groups) -> Iterator[tuple[Array, Array]]:
    """Wanted samples (t,), each with its group's seen samples (t, n), in batches of modest size."""
    for rows in seen.batches:
        codes = seen.codes[rows[:, 0]]
        targets = np.flatnonzero(np.isin(wanted.codes, codes))
        size = max(1_000_000 // rows.shape[1] ** 2, 1)
        for part in np.split(targets, np.arange(size, len(targets), size)):
            yield part, rows[np.searchsorted(codes, wanted.codes[part])]
