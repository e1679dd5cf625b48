"""Predictor curves as principal scores, for the fitted subjects and for new ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Settings
from pfda_py.design import CurveValues
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import locate_labels
from pfda_py.design.columns.table import as_frame, column_names, read_table
from pfda_py.design.scalar.encoding import ScalarEncoding
from pfda_py.errors import DataError
from pfda_py.scalar.completion import Completion, Visits
from pfda_py.scalar.splines import Choice

# The usual cut in regression on functional principal components.
SHARE = 0.99


@dataclass(frozen=True)
class Observed:
    """The values of one predictor `curve`, whose subject codes are places in `ids`."""

    ids: "pd.Index[Any]"
    curve: CurveValues


@dataclass(frozen=True)
class PrincipalScores:
    """How one predictor curve is turned into scores of mean 0 and variance 1.

    Attributes
    ----------
    encoding, completion : how the curve is read, and how its coefficients are predicted.
    centre, directions : their mean, and what takes their deviations from it to the scores.
    share : the part of the predicted curves' variance that the scores hold.
    """

    encoding: ScalarEncoding
    completion: Completion
    centre: Array
    directions: Array
    share: float

    @classmethod
    def learn(
        cls, encoding: ScalarEncoding, choice: Choice, values: Array, settings: Settings, most: int
    ) -> "PrincipalScores":
        """Keep at most `most` components. The response has no say, so that tests stay valid."""
        completion = _without_noise(choice, values, settings)
        coefficients = completion(choice.visits, values)[0][np.diff(choice.visits.offsets) > 0]
        centre = coefficients.mean(axis=0)
        _, singular, vectors = np.linalg.svd(coefficients - centre, full_matrices=False)
        spreads = singular / np.sqrt(len(coefficients))
        if spreads[0] <= 1e-6 * completion.scale:
            raise DataError(
                f"The curve {encoding.curve_names[0]!r} does not differ between subjects, "
                "apart from noise, so it can explain nothing. Leave it out."
            )
        shares = np.cumsum(spreads**2) / np.sum(spreads**2)
        count = min(int(np.searchsorted(shares, SHARE)) + 1, most)
        directions = vectors[:count].T / spreads[:count]
        return cls(encoding, completion, centre, directions, float(shares[count - 1]))

    @property
    def name(self) -> str:
        return self.encoding.curve_names[0]

    @property
    def columns(self) -> list[str]:
        """The names of the scores, as columns and as terms of the curve model."""
        return [f"{self.name}[{j + 1}]" for j in range(self.directions.shape[1])]

    def weights(self, points: Array) -> Array:
        """The functions (points, scores) whose integrals against a centred curve are its scores."""
        block = self.completion.block
        return block.basis(points) @ self.directions / block.length

    def observed(self, data: Any) -> Observed | None:
        """The curve's values in a frame, or None if it lacks their columns."""
        if not self.encoding.columns(responses=False) <= set(column_names(data)):
            return None
        cases = self.encoding.encode(data, responses=False)
        return Observed(cases.ids, cases.curves[0])

    def __call__(self, ids: "pd.Index[Any]", sources: list[Observed | None]) -> Array:
        """These subjects' scores; NaN without a value. At a point, the first source counts."""
        parts = [
            pd.DataFrame(
                {
                    "subject": locate_labels(ids, each.ids)[each.curve.subjects],
                    "point": each.curve.points,
                    "value": each.curve.values,
                    "source": place,
                }
            )
            for place, each in enumerate(sources)
            if each is not None and len(each.curve.values)
        ]
        scores = np.full((len(ids), len(self.columns)), np.nan)
        if not parts or not len(rows := pd.concat(parts, ignore_index=True).query("subject >= 0")):
            return scores
        first = rows.groupby(["subject", "point"])["source"].transform("min")
        rows = rows[rows["source"] == first].sort_values(["subject", "point"])
        seen, codes = np.unique(rows["subject"], return_inverse=True)
        visits = Visits(self.completion.block, codes, rows["point"].to_numpy(), len(seen))
        coefficients = self.completion(visits, rows["value"].to_numpy())[0]
        scores[seen] = (coefficients - self.centre) @ self.directions
        return scores


def with_scores(
    data: Any, predictors: tuple[PrincipalScores, ...], sources: list[list[Observed | None]]
) -> tuple[pd.DataFrame, dict[str, "pd.Index[Any]"]]:
    """The rows with their subjects' scores, and by curve the ids of any who have no value of it."""
    names = predictors[0].encoding.formula.subject_columns
    subjects = read_ids(read_table(data, list(names)), names)
    columns: dict[str, Array] = {}
    lacking = {}
    for predictor, own in zip(predictors, sources, strict=True):
        scores = predictor(subjects.values, own)
        if (unseen := np.isnan(scores[:, 0])).any():
            lacking[predictor.name] = subjects.values[unseen]
        by_row = np.pad(scores, ((0, 1), (0, 0)), constant_values=np.nan)[subjects.codes]
        columns |= dict(zip(predictor.columns, by_row.T, strict=True))
    return as_frame(data).assign(**columns), lacking


def _without_noise(choice: Choice, values: Array, settings: Settings) -> Completion:
    """A completion that gives every subject its posterior mean, which noise does not attenuate.

    A model of full rank that came from least-squares coefficients holds their noise. That is
    taken out.
    """
    visits = choice.visits
    learnt = Completion.learn(visits, values, settings, smooth=choice.smooth, guide=choice.guide)
    parameters, block = learnt.parameters, visits.block
    if parameters.k == (block.size,) and not choice.smooth:
        points, counts = np.unique(visits.points, return_counts=True)
        basis = block.basis(points)
        gram = basis.T * counts @ basis / np.count_nonzero(np.diff(visits.offsets))
        noise = parameters.variances[0] * np.linalg.pinv(gram, hermitian=True)
        variances, vectors = np.linalg.eigh(parameters.factor @ parameters.factor.T - noise)
        parameters = replace(parameters, loadings=vectors * np.sqrt(np.maximum(variances, 0.0)))
    return replace(learnt, parameters=parameters, enough=np.inf, typical=None)
