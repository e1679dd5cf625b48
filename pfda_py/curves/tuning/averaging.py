"""The models that predict subjects' curves. They share the fit's mean, and cannot change it."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.companion import Companion, Departures
from pfda_py.curves.core.errors.sizes import estimate_size_df
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.tuning.working import Rival


@dataclass(frozen=True)
class Predictor:
    """A model of subjects' departures from the mean curve.

    Attributes
    ----------
    weight : its share in each subject's curve.
    structure, parameters : the model.
    covariance : that of the parameters, in white coordinates.
    inflation : the small-sample factor on the variance of a new observation.
    companion : a smoother model, with which its curves are averaged point by point.
    size_df : for each response, how alike subjects are in size (see `sizes`); None if all are.
    logits : if it is a latent class, the coefficients of its log odds. Each subject's weight is
        then its probability of the class.
    """

    weight: float
    structure: Structure
    parameters: Parameters
    covariance: Array
    inflation: float
    companion: Companion | None = None
    size_df: Array | None = None
    logits: Array | None = None

    def with_sizes(self, sample: Sample) -> "Predictor":
        """With a size of errors for each subject, as far as the `sample` shows one."""
        some = sample.subsample.derived(self.structure).weighed(self.parameters)
        df = estimate_size_df(some, self.parameters)
        return replace(self, size_df=df) if np.isfinite(df).any() else self


def averaged(components: Predictor, lines: Predictor, validated: Rival) -> list[Predictor]:
    """The two with their weights, and the lines with a companion.

    `validated` is the cross-validation of the components.
    """
    rows = validated.sample.observations.in_domain_order()
    fixed, chunks = lines.parameters.fixed, Sample(lines.structure, rows).chunks
    departures = [Departures.of(own, fixed) for each in chunks for own in each.error_rows.values()]
    companion = Companion.fitted(departures, lines.parameters.variances[0])
    errors, variances = _left_out(lines.structure, lines.parameters, rows)
    smoother = np.hstack([companion.left_out(each) for each in departures])
    shares = companion.share(smoother[1], variances)
    errors, variances = (1 - shares) * [errors, variances] + shares * smoother
    gains = errors - _cross_validated(validated, fixed, rows)
    # The slope of the lines' errors on what the components gain (Wolpert, 1992), in tenths.
    slope = (gains / variances) @ errors / max((gains / variances) @ gains, 1e-150)
    weight = round(float(np.clip(np.nan_to_num(slope), 0.0, 1.0)), 1)
    return [
        replace(components, weight=weight),
        replace(lines, weight=round(1 - weight, 1), companion=companion),
    ]


def _cross_validated(validated: Rival, fixed: Array, rows: Observations) -> Array:
    """Each row's residual from its subject's other rows, under components fitted to other subjects.

    Components that have seen a subject would flatter themselves.
    """
    errors, seen = np.zeros(len(rows.domains)), ~np.isnan(rows.responses[:, 0])
    for fold, refit in zip(validated.folds, validated.refits, strict=True):
        found = _left_out(validated.sample.structure, replace(refit, fixed=fixed), rows.take(fold))
        errors[np.isin(rows.subjects, fold) & seen] = found[0]
    return errors[seen]


def _left_out(structure: Structure, parameters: Parameters, rows: Observations) -> Array:
    """Each row's residual from its subject's other rows, and the variance of that."""
    found = []
    for chunk in Sample(structure, rows).chunks:
        residuals = chunk.residuals(chunk.condition(parameters, 0.0), 0)
        errors, variances = residuals.left_out()
        found.append([errors * residuals.deviations, variances * residuals.deviations**2])
    return np.hstack(found)
