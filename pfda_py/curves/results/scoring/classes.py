"""The distribution of a new observation, if classes have their own spreads."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Outcomes
from pfda_py.curves.core.families.counts import CountFamily
from pfda_py.curves.results.families.predictions import CountPrediction
from pfda_py.curves.results.scoring.intervals import prediction_of
from pfda_py.curves.results.scoring.subjects import Subjects
from pfda_py.curves.results.view import FitView
from pfda_py.design import Rows
from pfda_py.results.prediction import NormalPrediction, Prediction

_HALVINGS = 40
Ordered = NormalPrediction | CountPrediction


@dataclass(frozen=True)
class ClassPrediction(Prediction):
    """Predictions for subjects whose class is unsure.

    Attributes
    ----------
    whole : the prediction with the same moments, which gives the intervals of the mean.
    parts, chances : each class's prediction, and its probability: (classes, rows).
    """

    whole: Ordered
    parts: tuple[Ordered, ...]
    chances: Array

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        if not obs:
            return self.whole.conf_int(obs, alpha)
        seen, found = ~np.isnan(self.predicted_mean), np.full((self.chances.shape[1], 2), np.nan)
        ends = np.nan_to_num([part.conf_int(True, alpha) for part in self.parts], nan=1.0)
        for side, share in enumerate((alpha / 2, 1 - alpha / 2)):
            found[seen, side] = self._quantile(share, ends[..., side])[seen]
        return found

    def logpdf(self, observed: Any) -> Array:
        return logsumexp([part.logpdf(observed) for part in self.parts], axis=0, b=self.chances)

    def zscores(self, observed: Array) -> Array:
        """The normal quantiles of new observations' centiles, from the smaller tail."""
        each = np.array([part.zscores(observed) for part in self.parts])
        below, above = (logsumexp(log_ndtr(z), axis=0, b=self.chances) for z in (each, -each))
        return np.sign(above - below) * ndtri_exp(np.minimum(below, above))

    def _quantile(self, share: float, of_classes: Array) -> Array:
        """It lies among the same quantiles `of_classes`."""
        counts = isinstance(self.whole, CountPrediction) and isinstance(
            self.whole.family, CountFamily
        )
        low, high = of_classes.min(axis=0), of_classes.max(axis=0)
        for _ in range(_HALVINGS):
            middle = (low + high) // 2 if counts else (low + high) / 2
            below = [_cumulative(part, middle) for part in self.parts]
            short = (self.chances * below).sum(axis=0) < share
            low, high = np.where(short, middle + counts, low), np.where(short, high, middle)
            if (low >= high).all():
                break
        return high


def _cumulative(part: Ordered, values: Array) -> Array:
    if isinstance(part, NormalPrediction):
        return ndtr(part.zscores(values))
    level, variance = np.nan_to_num(part.level), np.nan_to_num(part.variance, nan=1.0)
    return part.family.cumulative(Outcomes.bare(values, part.shape), level, variance)


def by_class(subjects: Subjects, rows: Rows, r: int) -> Iterator[Array]:
    """For each class, each row's chance of it and then its moments there: (rows, 1 + moments)."""
    for own, chances in zip(subjects.predictors, subjects.class_chances(rows), strict=True):
        moments = replace(subjects, predictors=(own,)).predict(rows, uncertain=True)
        yield np.column_stack([chances, moments[:, :, r].T])


def in_classes(
    fit: FitView, r: int, whole: Ordered, classes: Iterable[Array]
) -> Ordered | ClassPrediction:
    """The `whole` prediction of response r, as a mixture of any `classes` with their own spreads.

    They come as from `by_class`, and are not read otherwise.
    """
    if fit.model.classes is None or not fit.model.classes.n_spreads:
        return whole
    tables, parts, estimate = np.array(list(classes)), [], fit.estimate
    for own, table in zip(estimate.predictors, tables, strict=True):
        alone = replace(estimate.fit, parameters=own.parameters)
        within = replace(estimate, fit=alone, covariance=own.covariance)
        part = prediction_of(fit.model, within, r, table[:, 1:], whole.row_labels)
        assert isinstance(part, Ordered)
        parts.append(part)
    means = whole.predicted_mean, whole.se_mean, whole.row_labels
    return ClassPrediction(*means, whole, tuple(parts), tables[..., 0])
