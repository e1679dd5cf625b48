"""Whether the data are like those that the fit would simulate: means, spreads, zeros and errors.

Each check adds up a discrepancy for each independent unit, and tests that these average zero. So
it holds whatever the covariance. It speaks only if the discrepancy is both clear and large.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import FourierBasis
from pfda_py.curves.checks.residuals import FACTOR, SHARE, Residuals, shared_errors
from pfda_py.curves.checks.spreads import groupings, unequal_spreads
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.model import CurveModel
from pfda_py.design import Design
from pfda_py.errors import warn

# A mean must also miss by this many standard deviations: a small effect of Cohen (1988).
_VISIBLE = 0.2
# Errors must correlate by this much: his medium effect.
_CORRELATED = 0.3
_TIMES, _GROUP_TIMES, _MOST_GROUPS = 8, 3, 6
_ROWS, _UNITS = 5_000, 100
# A heap lies apart if every other value is ten times as large, and two deviations of their logs.
_HEAP_GAP, _HEAP_DEVIATIONS = np.log(10), 2.0


def disagreements(
    design: Design,
    model: CurveModel,
    sample: Sample,
    parameters: Parameters,
    subjects: Array | None = None,
    *,
    takes_spread: bool = True,
) -> Iterator[str]:
    """Warn where the fit is at odds with the data, and yield the remarks for the summary.

    If the `sample` holds only some of the design's subjects, `subjects` has their places. Spreads
    are compared by group only if the fit `takes_spread`.
    """
    observations, chosen = sample.observations, _some_units(sample.observations)
    subjects = np.arange(observations.n_subjects) if subjects is None else subjects
    if len(chosen) < sample.n_units or not sample.is_whole:
        sample = sample.take(chosen).weighed(parameters)
        subjects = subjects[observations.subjects_in(chosen)]
    responses = {
        r: rows
        for r, rows in enumerate(Residuals.of(sample, parameters))
        if len(rows.slopes) and np.isfinite(rows.slopes).all() and parameters.variances[r] >= 1e-7
    }
    columns = list(groupings(design, model)) if takes_spread else []
    for r, rows in responses.items():
        name = model.encoding.response_names[r]
        faults = [*_counts(rows, name, model.encoding.families[r]), *_heap(rows, model, r)]
        faults = faults or list(_mean(rows, name, model, design.rows.spread_codes[subjects[0]]))
        for fault in faults:
            warn(fault)
        yield from faults or (
            _groups(rows, name, design, subjects) if sample.structure.n_levels == 1 else ()
        )
        for column in columns:
            groups = replace(column, codes=column.codes[subjects[rows.subjects]])
            for remark, is_biased in unequal_spreads(rows, model, r, groups):
                if is_biased:
                    warn(remark)
                yield remark
    for fault in _same_visit(responses, model, sample, parameters):
        warn(fault)
        yield fault


def _some_units(observations: Observations) -> Array:
    count = max(_ROWS * observations.n_units // len(observations.domains), _UNITS)
    return (
        np.arange(observations.n_units)
        if count >= observations.n_units
        else observations.mixed_order()[:count]
    )


def _mean(rows: Residuals, name: str, model: CurveModel, code: int) -> Iterator[str]:
    """With `spread`, the `rows` are those of the level with this `code`."""
    bins, misses = rows.bins(_TIMES), rows.values - rows.expected
    gaps = np.bincount(bins, misses) / np.maximum(np.bincount(bins), 1)
    if np.abs(gaps).max() < _VISIBLE * misses.std() or not rows.slopes_disagree(bins):
        return
    basis, domain = model.bases[0], model.encoding.domain_names[0]
    advice = "Allow more knots or a lower penalty, or check the family."
    if isinstance(basis, FourierBasis):
        advice = f"It repeats with the period {basis.period:g}. If that is wrong, give period=."
    if levels := model.encoding.spread_levels:
        column = model.encoding.formula.spread
        advice = (
            f"That is where {column} is {levels[code]!r}, so the levels may need their own curves: "
            f"s({domain}, by={column}). {advice}"
        )
    yield f"The mean curve of {name!r} misses the data at some values of {domain!r}. {advice}"


def _groups(rows: Residuals, name: str, design: Design, subjects: Array) -> Iterator[str]:
    """Of groups whose effect the formula takes as constant."""
    covariates, domain = design.encoding.covariates, design.encoding.domain_names[0]
    changing = {i for piece in covariates.pieces if piece.timed for i in piece.factors}
    for piece in covariates.pieces:
        if (
            piece.factors[1:]
            or piece.factors[0] in changing
            or covariates.width(piece) >= _MOST_GROUPS
        ):
            continue
        columns = covariates.by_column([each is piece for each in covariates.pieces])
        values, groups = np.unique(
            design.multipliers[subjects][:, columns].round(9), axis=0, return_inverse=True
        )
        cells = groups.ravel()[rows.subjects] * _GROUP_TIMES + rows.bins(_GROUP_TIMES)
        if 1 < len(values) <= _MOST_GROUPS and rows.slopes_disagree(cells):
            typed = covariates.factors[piece.factors[0]].variable.expression.typed
            yield (
                f"The effect of {piece.term} on {name} changes with {domain}, so its coefficient "
                f"is a weighted average over time. See how with s({domain}, by={typed})."
            )


def _counts(rows: Residuals, name: str, family: str) -> Iterator[str]:
    if not len(rows.zeros):
        return
    seen, expected = rows.average(rows.values == 0), rows.average(rows.zeros)
    if seen > FACTOR * expected and rows.disagree((rows.values == 0) - rows.zeros):
        advice = "" if "zero" in family else f" Give family='zero_inflated_{family}'."
        yield f"{seen:.0%} of {name!r} are zeros, where the fit expects {expected:.0%}.{advice}"
    elif expected > max(FACTOR * seen, seen + SHARE) and rows.disagree(
        (rows.values == 0) - rows.zeros, rows.zeros * (1 - rows.zeros)
    ):
        advice = (
            "The counts vary less than the family allows: try family='gaussian' or 'ordinal'."
            if seen
            else "If zeros were not recorded, add their rows. If there can be none, subtract 1."
        )
        yield f"{seen:.0%} of {name!r} are zeros, where the fit expects {expected:.0%}. {advice}"
    seen, expected = rows.average(rows.values), rows.average(rows.expected)
    if expected > FACTOR * seen and rows.disagree(rows.values - rows.expected):
        totals = np.bincount(rows.subjects, rows.values)[np.unique(rows.subjects)]
        cause = f": {np.mean(totals == 0):.0%} of them are always zero" * bool((totals == 0).any())
        yield (
            f"The fit expects {expected:.3g} of {name!r} from a new subject, but the data average "
            f"{seen:.3g}. Subjects' levels are not normal, as it assumes{cause}. Means, "
            "differences and predictions with scale='response' do not assume that."
        )


def _heap(rows: Residuals, model: CurveModel, r: int) -> Iterator[str]:
    """Of zeros that a tiny constant in a log has put far below all other values."""
    if not (model.structure.gaussian[r] and (unit := model.log_unit(r))):
        return
    logs = unit * rows.values
    heap = logs == logs.min()
    if heap.all() or (share := rows.average(heap)) < SHARE or heap.sum() < 2:
        return
    if logs[~heap].min() - logs.min() > max(_HEAP_GAP, _HEAP_DEVIATIONS * logs[~heap].std()):
        yield (
            f"{share:.0%} of {model.encoding.response_names[r]!r} lie in one heap far below the "
            "rest, as zeros do when a tiny constant is added in a log. Every estimate then depends "
            "on that constant. To compare means, fit the response itself, without the log."
        )


def _same_visit(
    responses: dict[int, Residuals], model: CurveModel, sample: Sample, parameters: Parameters
) -> Iterator[str]:
    """Of the two responses whose residuals at one visit correlate most."""
    if len(responses) < 2:
        return
    slopes = np.zeros((len(responses), len(sample.observations.domains)))
    for own, rows in zip(slopes, responses.values(), strict=True):
        own[rows.visits] = rows.slopes * np.sqrt(rows.weights)
    squares = slopes**2 @ (slopes != 0).T
    sizes = np.sqrt(squares * squares.T) + 1e-300
    # The evidence grows with the root of the number of visits that two responses share.
    correlations, counts = np.triu(slopes @ slopes.T / sizes, 1), (slopes != 0) * 1.0
    evidence = correlations**2 * (counts @ counts.T) * (np.abs(correlations) > _CORRELATED)
    if not evidence.any():
        return
    i, j = np.unravel_index(evidence.argmax(), evidence.shape)
    pair = list(responses)[i], list(responses)[j]
    rows, products = responses[pair[0]], np.zeros(len(responses[pair[0]].visits))
    products[np.isin(rows.visits, responses[pair[1]].visits)] = shared_errors(
        sample, parameters, pair
    )
    correlation, pairs = products @ rows.weights / sizes[i, j], len(slopes) * (len(slopes) - 1) // 2
    if abs(correlation) > _CORRELATED and rows.disagree(products, tests=pairs):
        first, second = (model.encoding.response_names[r] for r in pair)
        yield (
            f"The errors of {first!r} and {second!r} at the same visit are correlated (their "
            f"residuals by {correlation:.2f}), but the fit takes them as independent. That "
            "inflates the correlation of their scores, and what one seems to say of the other. "
            "Their mean curves hold. Try a larger k. If the two are measured on one sample, take "
            "them from different visits."
        )
