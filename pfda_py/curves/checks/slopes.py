"""Whether a covariate has one slope within subjects and another between them.

We add the subject's average of the covariate to a least squares fit of the mean (Mundlak, 1978).
Its coefficient is the gap between the slopes, and its test holds whatever the covariance.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc

from pfda_py.arrays import Array
from pfda_py.curves.model import CurveModel
from pfda_py.design import Design
from pfda_py.design.covariates.averages import part_columns
from pfda_py.wide import dense

_LEVEL = 0.001
# A covariate has two slopes only if it has this share of its variance on each level.
_SHARE = 0.01
_ROWS, _UNITS = 20_000, 200


def unequal_slopes(design: Design, model: CurveModel) -> Iterator[str]:
    """A remark for each numeric covariate whose slopes on a Gaussian response clearly differ."""
    encoding, rows = design.encoding, design.rows
    gaussian = [r for r, family in enumerate(encoding.families) if family == "gaussian"]
    if not gaussian or not (covariates := dict(_changing_covariates(design))):
        return
    units = rows.subjects if rows.clusters is None else rows.clusters.codes
    step = max(min(len(units) // _ROWS, (units.max() + 1) // _UNITS), 1)
    weights = np.ones(len(units)) if rows.row_weights is None else rows.row_weights
    responses = rows.responses - encoding.offsets_of(rows)
    for r in gaussian:
        own = np.flatnonzero(~np.isnan(responses[:, r]) & (units % step == 0))
        if not len(own):
            continue
        subjects, roots = rows.subjects[own], np.sqrt(weights[own])[:, None]
        times = np.hstack([basis(rows.domains[own, d]) for d, basis in enumerate(model.bases)])
        values = np.column_stack([each[own] for each in covariates.values()])
        usual = _averages(values, subjects)
        changes = _residuals(times - _averages(times, subjects), values - usual)
        mean = np.hstack([times, dense(rows.covariates[own])]) * roots
        left = _residuals(mean, np.column_stack([usual, responses[own, r]]) * roots)
        for j, name in enumerate(covariates):
            levels = changes[:, j].var(), left[:, j].var() / weights[own].mean()
            if min(levels) > _SHARE * values[:, j].var() and _is_clear(
                np.bincount(units[own], left[:, j] * left[:, -1])[np.unique(units[own])]
            ):
                gap = left[:, j] @ left[:, -1] / (left[:, j] @ left[:, j])
                yield (
                    f"The slope of {encoding.response_names[r]} on {name} is about {abs(gap):.2g} "
                    f"{'higher' if gap > 0 else 'lower'} between subjects than within them, and "
                    f"the fit gives a blend of the two. Put within({name}) and between({name}) in "
                    "its place to estimate each."
                )


def _changing_covariates(design: Design) -> Iterator[tuple[str, Array]]:
    """The numeric covariates that have a term of their own and change within subjects."""
    covariates, rows, start = design.encoding.covariates, design.rows, 0
    parts = part_columns(design.encoding.formula)
    split = {*parts, *(inner.name for _, inner in parts.values())}
    for piece in covariates.pieces:
        factor, width = covariates.factors[piece.factors[0]], covariates.width(piece)
        plain = len(piece.factors) == width == 1 and not piece.timed
        if plain and factor.levels is None and factor.variable.name not in split:
            values = dense(rows.covariates[:, start : start + 1])[:, 0]
            if not np.allclose(values, design.multipliers[rows.subjects, start], 1e-10, 0):
                yield factor.variable.expression.typed, values
        start += width


def _averages(columns: Array, subjects: Array) -> Array:
    sums = np.column_stack([np.bincount(subjects, column) for column in columns.T])
    return sums[subjects] / np.bincount(subjects)[subjects, None]


def _residuals(design: Array, columns: Array) -> Array:
    design = design / (np.linalg.norm(design, axis=0) + 1e-300)
    inverse = np.linalg.pinv(design.T @ design, 1e-12, hermitian=True)
    return columns - design @ (inverse @ (design.T @ columns))


def _is_clear(scores: Array) -> bool:
    """The t test that independent units' scores average zero."""
    if len(scores) < 2 or not scores.any():
        return False
    share = min(scores.sum() ** 2 / (len(scores) * (scores @ scores)), 1.0)
    return bool(betainc((len(scores) - 1) / 2, 0.5, 1 - share) < _LEVEL)
