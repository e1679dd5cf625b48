"""Wild values and skewness, as the fit's own residuals show them.

Each row is predicted from its subject's other rows, and `pfda_py.wild` judges the residuals.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv

from pfda_py.arrays import Array, solve
from pfda_py.curves.checks.layout import named
from pfda_py.curves.checks.left_out import of_sample
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Products
from pfda_py.curves.core.sample import Sample
from pfda_py.design import Design
from pfda_py.design.columns.table import listed
from pfda_py.wide import dense
from pfda_py.wild import LEVEL, beyond_a_gap, largest, normal_bound, robust_scale

# Without a gap, rows this far out are named if they would raise the error variance by this share.
# The tail of a count is known only to about 8 standard deviations.
_FAR_OUT, _FAR_COUNT, _MATTERS = 12.0, 6.0, 0.05
# Residuals are compared within at most so many stretches of time, each with at least so many rows.
_STRETCHES, _STRETCH_ROWS = 10, 12
# A subject or a row dominates a sum of squares if it holds more than this share of it.
_DOMINANT = 0.5
# A subject's own scale is shrunk towards the usual one, as if so many of its rows had that.
_USUAL_ROWS = 3
_SETTINGS = Settings(tolerance=0.01, max_iterations=30, leeway=5.0)
_MISSING_CODE = re.compile(r"-?(99+|88+|77+|9+[78])(\.9+)?|-9|-1")


def unusual_values(
    design: Design, sample: Sample, fit: Fit, takes_robust: bool, subjects: Array | None = None
) -> tuple[list[str], list[str]]:
    """The warnings of wild values, and the remarks on skewed responses.

    If the `sample` holds only some of the design's subjects, `subjects` has their places.
    """
    structure, rows = sample.structure, sample.observations
    measured = [r for r, levels in enumerate(design.encoding.levels) if levels is None]
    warnings, remarks = list[str](), list[str]()
    if not measured:
        return warnings, remarks
    sample = sample if sample.is_whole else Sample(structure, rows).weighed(fit.parameters)
    with np.errstate(all="ignore"):
        sizes = _left_out_sizes(sample, fit)
    for r in measured:
        seen = np.flatnonzero(~np.isnan(rows.responses[:, r]))
        own, bound, gaussian = sizes[seen, r], normal_bound(len(seen)), bool(structure.gaussian[r])
        wild = beyond_a_gap(own, (own > bound) & gaussian, bound)
        far = largest(own, int((own > (_FAR_COUNT if structure.discrete[r] else _FAR_OUT)).sum()))
        suspects = rows.responses[seen[wild if len(wild) else far[:1]], r]
        skewness = _skewness(sample, r, suspects) if gaussian else 0.0
        if abs(skewness) > 1:
            # The errors of a skewed response grow with its values, so the largest look larger.
            wild = beyond_a_gap(own, own > 2 * bound, 2 * bound)
        if not len(wild) and abs(skewness) <= 1 and own[far] @ own[far] > _MATTERS * len(seen):
            wild = far
        if len(wild):
            order = np.argsort(design.rows.subjects, kind="stable")
            if subjects is not None:
                order = order[np.isin(design.rows.subjects[order], subjects)]
            places = order[seen[wild]]
            advice = _advice(len(wild), structure.is_robust, takes_robust and gaussian)
            warnings.append(_named(design, r, places, own[wild[0]]) + advice)
        if not structure.is_robust:
            remarks += _skewed(design, r, skewness, takes_robust)
    return warnings, remarks


def _left_out_sizes(sample: Sample, fit: Fit) -> Array:
    """(rows, responses), in standard deviations. Only a cluster's or subject's worst is large.

    A row that has inflated the variances is also left out of those, by a few of the fit's steps.
    It is then judged by the size of its subject's other residuals, if they are large.
    """
    rows, structure, units = sample.observations, sample.structure, sample.observations.units
    residuals = of_sample(sample, _without_dominance(sample, fit.parameters))[0]
    sizes = np.nan_to_num(np.abs(residuals) / _scales(residuals, structure.gaussian))
    worst = np.maximum.reduceat(sizes, rows.unit_offsets[:-1])[units]
    # A wild row makes its neighbours look wild, so beside one they count as ordinary.
    sizes[(worst > normal_bound(len(sizes))) & (sizes < worst) & (sizes > 1)] = 1.0
    swaying = sizes > max(1.5 * normal_bound(len(sizes)), np.sqrt(_MATTERS * len(sizes)))
    swaying |= _stands_out(residuals, rows.domains[:, 0]) & (sizes == worst)
    squares = np.nan_to_num(rows.responses - np.nanmean(rows.responses, axis=0)) ** 2
    swaying |= squares > _DOMINANT * squares.sum(axis=0)
    swaying &= structure.gaussian
    if not swaying.any() or structure.is_robust:
        return sizes
    others = Sample(structure, replace(rows, responses=np.where(swaying, np.nan, rows.responses)))
    refit = fit_marginal(
        others.subsample, fit.parameters, fit.penalties, _SETTINGS, fit.penalties > 0
    )
    residuals = of_sample(others, refit.parameters)[0]
    scales = _scales(residuals, structure.gaussian)
    sums = (
        np.add.reduceat(each, rows.unit_offsets[:-1])[units] + _USUAL_ROWS
        for each in (np.nan_to_num(residuals / scales) ** 2, ~np.isnan(residuals) * 1.0)
    )
    residuals[swaying] = of_sample(sample, refit.parameters)[0][swaying]
    scales = scales * np.where(structure.gaussian, np.sqrt(np.maximum(np.divide(*sums), 1.0)), 1.0)
    # An absurd value leaves the fit no precision, but it is as far from the others' plain average.
    rest = others.observations.responses
    plain = np.abs(rows.responses - np.nanmean(rest, axis=0)) / np.nanstd(rest, axis=0)
    return np.nan_to_num(np.fmax(np.abs(residuals) / scales, plain * swaying), posinf=0.0)


def _scales(residuals: Array, gaussian: Array) -> Array:
    """Robust standard deviations. A family's residuals are standard already."""
    scales = np.ones(len(gaussian))
    for r in np.flatnonzero(gaussian & np.isfinite(residuals).any(axis=0)):
        scales[r] = max(robust_scale(np.abs(residuals[np.isfinite(residuals[:, r]), r])), 1e-9)
    return scales


def _stands_out(residuals: Array, times: Array) -> Array:
    """Whether each residual holds too much of the sum of squares at like times (Cochran, 1941).

    The errors' size follows the time, so a wild value at a thin visit can hide in it.
    """
    count = int(np.clip(len(times) // _STRETCH_ROWS, 1, _STRETCHES))
    stretches = np.sort(times)[np.arange(1, count) * len(times) // count].searchsorted(times)
    found = np.zeros(residuals.shape, dtype=bool)
    for own, column in zip(found.T, residuals.T, strict=True):
        squares = np.nan_to_num(column**2)
        totals, counts = np.bincount(stretches, squares), np.bincount(stretches, squares > 0)
        shares = 1 - betaincinv(np.maximum(counts - 1, 1) / 2, 0.5, LEVEL / len(times))
        own[:] = squares > (np.maximum(shares, _DOMINANT) * totals)[stretches]
    return found


def _without_dominance(sample: Sample, parameters: Parameters) -> Parameters:
    """The components as the other subjects would have them, where one holds most of a variance.

    A wild value can otherwise hide in a component of its own.
    """
    scores = np.hstack([given.scores.mean for given in sample.conditioned(parameters)])
    factor, levels = parameters.factor.copy(), sample.structure.prior.levels(parameters.k)
    for level in np.unique(levels):
        own, nesting = scores[levels == level], sample.observations.nesting
        own = own[:, nesting.offsets[:-1]] if nesting and not level else own
        # A tenth of a subject keeps a component that has vanished from counting.
        pulls = np.linalg.solve(own @ own.T + np.eye(len(own)) / 10, own)
        leverages = (pulls * own).sum(axis=0)
        if leverages[worst := leverages.argmax()] > _DOMINANT:
            kept = np.eye(len(own)) - np.outer(own[:, worst], pulls[:, worst]) / leverages[worst]
            factor[:, levels == level] = factor[:, levels == level] @ kept
    if np.array_equal(factor, parameters.factor):
        return parameters
    return replace(parameters, loadings=factor, correlation=np.eye(len(levels)))


def _skewness(sample: Sample, r: int, without: Array) -> float:
    """That of a response's least-squares residuals, without some values."""
    rows = sample.checked_rows.alone(r)
    rows = replace(
        rows, responses=np.where(np.isin(rows.responses, without), np.nan, rows.responses)
    )
    local = rows.local_rows(sample.bands[r], 0)
    products = Products.of(local)
    right = np.append(
        products.summed(np.ones((rows.n_subjects, 1)))[0], dense(products.totals)[1:, 0]
    )
    gram = products.total_gram
    fixed = solve(gram + 1e-8 * np.eye(len(gram)), right[:, None])
    others = (
        local.response - local.design_times(*np.split(fixed, [local.band.transform.shape[1]]))[0]
    )
    return float(np.sum(others**3) * len(others) ** 0.5 / max(np.sum(others**2) ** 1.5, 1e-300))


def _named(design: Design, response: int, rows: Array, size: float) -> str:
    values = [float(f"{value:.6g}") for value in design.rows.responses[rows, response]]
    codes = [value for value in values if _MISSING_CODE.fullmatch(f"{value:g}")]
    return (
        f"{design.encoding.response_names[response]!r} is wild in {named(design, rows)}: "
        f"{listed(values)}, up to {size:.0f} standard deviations from the subject's other visits."
        + (f" {codes[0]:g} may be a code for missing: if so, replace it with NaN." if codes else "")
    )


def _advice(count: int, is_robust: bool, takes_robust: bool) -> str:
    it = "it" if count == 1 else "them"
    if is_robust:
        return f" Robust errors have all but ignored {it}; check {it}, and see fit.get_influence()."
    return (
        f" The fit counts {it} like any other value, so check {it}, and see fit.get_influence()."
        + (
            f" errors='robust' would give {it} next to no weight, and follow the other rows."
            * takes_robust
        )
    )


def _skewed(design: Design, r: int, skewness: float, takes_robust: bool) -> Iterator[str]:
    """A remark if the response is highly skewed, by the convention of Bulmer (1979)."""
    if abs(skewness) <= 1:
        return
    name = design.encoding.response_names[r]
    typed = design.encoding.formula.response_expressions[r].typed
    least = np.nanmin(design.rows.responses[:, r])
    others = [f"np.{'log' if least > 0 else 'log1p'}({typed})"] * bool(skewness > 0 <= least)
    others += ["errors='robust'"] * takes_robust
    yield (
        f"{name} is skewed to the {'right' if skewness > 0 else 'left'} (skewness "
        f"{skewness:.1f}). The fit describes its average, tail included, and intervals for "
        "single values are symmetric."
        + (f" For the typical subject, fit {' or '.join(others)}." if others else "")
    )
