"""Whether classes fit the subjects better than one skewed population (Bauer and Curran, 2003).

Along each direction that separates the classes, a mixture of normals is set against the
sinh-arcsinh distribution of Jones and Pewsey (2009), which has one mode, any skew and any tail.
"""

import numpy as np
from scipy.linalg import eigh

from pfda_py.arrays import Array
from pfda_py.curves.classes.mixture import normalised

_EM_STEPS = 30


def could_be_one_population(scores: Array, chances: Array) -> bool:
    """By BIC, from the one-class `scores` (K, subjects) and the `chances` (classes, subjects)."""
    scores, (count, n) = scores - scores.mean(axis=1, keepdims=True), chances.shape
    centres = scores @ chances.T / np.sqrt(chances.sum(axis=1) + 1e-12)
    axes = eigh(centres @ centres.T, scores @ scores.T + 1e-9 * np.eye(len(scores)))[1][:, ::-1]
    lines = axes[:, : count - 1].T @ scores * np.sqrt(n)
    # The directions were chosen to suit the mixture, so it pays for each mean and share it adds.
    charge = (count - 1) * np.log(n)
    return all(_mixture_llf(line, chances) - _skewed_llf(line) < charge for line in lines)


def _mixture_llf(values: Array, chances: Array) -> float:
    for _ in range(_EM_STEPS):
        sizes = chances.sum(axis=1, keepdims=True) + 1e-12
        squares = (values - chances @ values[:, None] / sizes) ** 2
        variance = (chances * squares).sum() / len(values) + 1e-9
        chances, llfs = normalised(
            np.log(sizes / len(values)) - (squares / variance + np.log(variance)) / 2
        )
    return float(llfs.sum())


def _skewed_llf(values: Array) -> float:
    from scipy.optimize import minimize

    def loss(vector: Array) -> float:
        centre, log_scale, skew, tail = vector
        standard = (values - centre) / np.exp(log_scale)
        inner = tail * np.arcsinh(standard) - skew
        logs = (
            np.log(tail * np.cosh(inner))
            - log_scale
            - (np.log1p(standard**2) + np.sinh(inner) ** 2) / 2
        )
        return -float(logs.sum())

    # Above 1 the tail parameter only flattens the top.
    bounds = [(-5, 5), (-8, 3), (-10, 10), (0.05, 2)]
    starts = ([-skew / 2, -1.0, skew, 0.7] for skew in (-1.0, 1.0))
    return -min(
        float(minimize(loss, start, method="L-BFGS-B", bounds=bounds).fun) for start in starts
    )
