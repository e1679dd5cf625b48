"""Whether the data are like those that the fit would simulate: their means, and their zeros.

Each check adds up a discrepancy for each independent unit, and tests that these average zero. So
it holds whatever the covariance. It speaks only if the discrepancy is both clear and large.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc

from pfda_py.arrays import Array
from pfda_py.basis import FourierBasis
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.families.counts import CountFamily
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.terms.latent import Latent
from pfda_py.curves.core.terms.sites import Sites
from pfda_py.curves.model import CurveModel
from pfda_py.design import Design
from pfda_py.errors import warn

_LEVEL = 0.001
# The share of the units' squared discrepancies that must be systematic: a third of a deviation.
_LARGE = 0.1
# A mean must also miss by this many standard deviations: a small effect of Cohen (1988).
_VISIBLE = 0.2
_TIMES, _GROUP_TIMES, _MOST_GROUPS = 8, 3, 6
_ROWS, _UNITS = 5_000, 100
# Counts' means and numbers of zeros must be off by this factor.
_FACTOR = 1.5


@dataclass(frozen=True)
class Residuals:
    """One response's rows in some subjects.

    Attributes
    ----------
    subjects, units, weights, times, values : each row's.
    slopes : those of the log likelihood by each row's level, which average zero under the model.
    variances : for a family, what the model says that those slopes vary by. Otherwise zero.
    expected : the expected values for a new subject.
    zeros : for a count, the chance of a zero given the subject's other rows.
    """

    subjects: Array
    units: Array
    weights: Array
    times: Array
    values: Array
    slopes: Array
    variances: Array
    expected: Array
    zeros: Array

    @classmethod
    def of(cls, sample: Sample, parameters: Parameters, r: int) -> "Residuals":
        parts, subjects, units = [], 0, 0
        for chunk in sample.chunks:
            own, seen = chunk.subjects, ~np.isnan(chunk.subjects.responses[:, r])
            weights = own.weights.filled(own.n_subjects)[own.subjects]
            columns = (
                own.subjects + subjects,
                own.units + units,
                weights,
                own.domains[:, 0],
                own.responses[:, r],
            )
            parts.append([*(each[seen] for each in columns), *_judged(chunk, parameters, r)])
            subjects, units = subjects + own.n_subjects, units + own.n_units
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def disagree(self, discrepancies: Array) -> bool:
        """Whether each unit's sum of them clearly does not average zero."""
        return _is_systematic(np.bincount(self.units, discrepancies * self.weights)[:, None])

    def slopes_disagree(self, cells: Array) -> bool:
        """Whether each unit's sums of the slopes, by cell, are clearly and far from zero.

        In a cell where an outcome is rare, the slopes hardly vary until it happens. So they are
        taken to vary at least as much as the model says.
        """
        shape = self.units.max() + 1, cells.max() + 1
        sums = np.bincount(
            self.units * shape[1] + cells, self.slopes * self.weights, shape[0] * shape[1]
        ).reshape(shape)
        return _is_systematic(sums, np.bincount(cells, self.variances * self.weights**2), _LARGE)

    def bins(self, count: int) -> Array:
        """Stretches of time with about equal numbers of rows."""
        distinct, codes = np.unique(self.times, return_inverse=True)
        if len(distinct) <= count:
            return codes
        return np.searchsorted(np.quantile(self.times, np.arange(1, count) / count), self.times)

    def average(self, values: Array) -> float:
        return float(np.average(values, weights=self.weights))


def _is_systematic(sums: Array, least: Array | float = 0.0, large: float = 0.0) -> bool:
    """Hotelling's test of `sums` (units, cells), whose squares count as at least `least` a cell."""
    sums = sums[sums.any(axis=1)]
    lacking = np.sqrt(np.maximum(least - np.square(sums).sum(axis=0), 0.0))
    ones = np.append(np.ones(len(sums)), 0 * lacking)
    fitted, _, rank, _ = np.linalg.lstsq(np.vstack([sums, np.diag(lacking)]), ones, rcond=1e-6)
    share = float(np.clip(np.sum(sums @ fitted) / max(len(sums), 1), 0, 1))
    return bool(
        share > large
        and len(sums) > rank
        and betainc((len(sums) - rank) / 2, rank / 2, 1 - share) < _LEVEL
    )


def _judged(chunk: Chunk, parameters: Parameters, r: int) -> tuple[Array, Array, Array, Array]:
    given, family = chunk.condition(parameters, 1e-3), chunk.structure.likelihoods[r]
    term, structure = chunk.terms[r], chunk.structure
    slopes, latent = (
        term.level_slopes(given),
        Latent.of(structure, parameters, r, term.local_rows()),
    )
    if not isinstance(term, Sites):
        return slopes, 0 * slopes, latent.level, slopes[:0]
    outcomes, *cavity = term.cavity
    expected = family.expected(outcomes, latent.level, np.square(latent.loadings).sum(axis=0))
    precisions = np.maximum(term.weights, 0.0)
    variances, zeros = precisions / (1 + precisions * cavity[1]), slopes[:0]
    if isinstance(family, CountFamily):
        zeros = np.exp(family.log_chance(replace(outcomes, values=0 * slopes), *cavity))
    return slopes, variances, expected, zeros


def disagreements(
    design: Design, model: CurveModel, sample: Sample, parameters: Parameters
) -> Iterator[str]:
    """Warn where the fit is at odds with the data, and yield the remarks for the summary."""
    chosen = _some_units(sample.observations)
    if len(chosen) < sample.n_units or not sample.is_whole:
        sample = sample.take(chosen).weighed(parameters)
    for r, name in enumerate(model.encoding.response_names):
        rows = Residuals.of(sample, parameters, r)
        if (
            not len(rows.slopes)
            or not np.isfinite(rows.slopes).all()
            or parameters.variances[r] < 1e-7
        ):
            continue
        faults = list(_counts(rows, name, model.encoding.families[r])) or list(
            _mean(rows, name, model)
        )
        for fault in faults:
            warn(fault)
        yield from faults or (
            _groups(rows, name, design, chosen) if sample.structure.n_levels == 1 else ()
        )


def _some_units(observations: Observations) -> Array:
    count = max(_ROWS * observations.n_units // len(observations.domains), _UNITS)
    return (
        np.arange(observations.n_units)
        if count >= observations.n_units
        else observations.mixed_order()[:count]
    )


def _mean(rows: Residuals, name: str, model: CurveModel) -> Iterator[str]:
    bins, misses = rows.bins(_TIMES), rows.values - rows.expected
    gaps = np.bincount(bins, misses) / np.maximum(np.bincount(bins), 1)
    if np.abs(gaps).max() < _VISIBLE * misses.std() or not rows.slopes_disagree(bins):
        return
    basis, domain = model.bases[0], model.encoding.domain_names[0]
    advice = "Allow more knots or a lower penalty, or check the family."
    if isinstance(basis, FourierBasis):
        advice = f"It repeats with the period {basis.period:g}. If that is wrong, give period=."
    yield f"The mean curve of {name!r} misses the data at some values of {domain!r}. {advice}"


def _groups(rows: Residuals, name: str, design: Design, chosen: Array) -> Iterator[str]:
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
            design.multipliers[chosen][:, columns].round(9), axis=0, return_inverse=True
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
    if seen > _FACTOR * expected and rows.disagree((rows.values == 0) - rows.zeros):
        advice = "" if "zero" in family else f" Give family='zero_inflated_{family}'."
        yield f"{seen:.0%} of {name!r} are zeros, where the fit expects {expected:.0%}.{advice}"
    seen, expected = rows.average(rows.values), rows.average(rows.expected)
    if expected > _FACTOR * seen and rows.disagree(rows.values - rows.expected):
        totals = np.bincount(rows.subjects, rows.values)[np.unique(rows.subjects)]
        cause = f": {np.mean(totals == 0):.0%} of them are always zero" * bool((totals == 0).any())
        yield (
            f"The fit expects {expected:.3g} of {name!r} from a new subject, but the data average "
            f"{seen:.3g}. Subjects' levels are not normal, as it assumes{cause}. Means, "
            "differences and predictions with scale='response' do not assume that."
        )
