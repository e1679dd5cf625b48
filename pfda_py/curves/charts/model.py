"""What a fit keeps of its chart, beside the model of its log median."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import helmert

from pfda_py.arrays import Array
from pfda_py.curves.charts.likelihood import quantiles, standardised
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.design import Design, Rows
from pfda_py.design.covariates.matrix import Covariates
from pfda_py.design.curves.encoding import level_codes
from pfda_py.wide import dense

# An even grid integrates over a normal distribution, and is not upset by a kink in the values.
_NODES = np.linspace(-7, 7, 57)
_CHANCES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


@dataclass(frozen=True)
class Tracking:
    """The curve `model` of the z-scores, and its `estimate`."""

    model: CurveModel
    estimate: Estimate


@dataclass(frozen=True)
class Chart:
    """The spread and the power. *Levels* are log M, log S and L, along an array's first axis.

    Attributes
    ----------
    coefficients : those of log S and of L, a row each, in the columns of `shape_design`.
    covariance : that of the median's coefficients, followed by these.
    edf : the effective degrees of freedom of each level.
    stretch : that of the time axis: see `Times`.
    reach : the largest size of log(y / M) / S that was seen.
    tracking : with repeated visits, the curves of the z-scores.
    """

    coefficients: Array
    covariance: Array
    edf: Array
    stretch: float
    reach: float
    tracking: Tracking | None = None

    def values(self, z: Array, levels: Array) -> Array:
        """As `quantiles`, but finite and positive, for means and draws.

        Under a negative L the mean would be infinite, so past `reach` the upper tail is log-normal.
        The lower one stops twice as far out.
        """
        spread = np.exp(levels[1])
        edge = levels[0] + self.reach * spread
        highest = edge + spread * np.maximum(z - standardised(edge, levels), 0.0)
        lowest = levels[0] - 2 * self.reach * spread
        return np.clip(quantiles(z, levels), np.exp(lowest), np.exp(highest))

    def expected(self, mean: Array | float, deviation: Array | float, levels: Array) -> Array:
        """The expected responses, if their z-scores are normal with these moments."""
        total = np.zeros(levels.shape[1:])
        for node, chance in zip(_NODES, _CHANCES, strict=True):
            total += chance * self.values(mean + deviation * node, levels)
        return total


def median_design(model: CurveModel, rows: Rows) -> Array:
    """What takes the fixed effects to each row's log median, less the centre of the logs."""
    covariates = dense(model.standard_covariates(rows.covariates, rows.domains))
    basis = model.structure.blocks[0].basis(rows.domains[:, 0])
    return np.hstack([basis, covariates]) * model.response_scaling.scales[0]


def shape_design(model: CurveModel, points: Array, codes: Array | int) -> Array:
    """The columns of log S and of L: a curve for all, and one for each contrast of `spread`."""
    count, basis = len(model.encoding.spread_levels) or 1, model.structure.blocks[0].basis(points)
    contrasts = (helmert(count, full=True).T * np.sqrt(count))[np.full(len(points), codes)]
    return (contrasts[:, :, None] * basis[:, None]).reshape(len(points), count * basis.shape[1])


def spread_codes(rows: Rows) -> Array | int:
    """Each row's level of `spread`."""
    return 0 if rows.membership is None else level_codes(rows.membership)


def as_zscores(rows: Rows, levels: Array) -> Rows:
    """The rows as the curve model of the z-scores reads them."""
    z = standardised(np.log(rows.responses.T), levels).T
    return replace(rows, responses=z, covariates=np.empty((len(z), 0)), membership=None)


def design_of_zscores(design: Design, levels: Array) -> Design:
    """It has neither covariates nor a `spread`, which the chart has taken out."""
    encoding = replace(
        design.encoding,
        formula=replace(design.encoding.formula, covariates=(), membership=(), spread=None),
        response_names=(f"z-score of {design.encoding.response_names[0]}",),
        covariates=Covariates((), ()),
        covariate_names=(),
        covariate_terms=(),
        families=("gaussian",),
        links=("identity",),
        membership=None,
    )
    rows = as_zscores(design.rows, levels)
    return replace(design, encoding=encoding, rows=rows, multipliers=design.multipliers[:, :0])
