"""Scores of curves as features for scikit-learn."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import _check_feature_names_in, check_is_fitted, validate_data

from pfda_py.api import pfda
from pfda_py.arrays import Array
from pfda_py.design.columns.ids import read_ids, wanted_ids
from pfda_py.design.columns.labels import locate_labels
from pfda_py.design.columns.table import as_frame, listed, read_table
from pfda_py.errors import DataError, PfdaError
from pfda_py.formula import parse_formula


class CurveScores(TransformerMixin, BaseEstimator):
    """Turn each subject's curve into its principal component scores.

    Parameters
    ----------
    formula, data : optional
        A curve model and its long frame. `X` is then one column of subject ids, and each fit sees
        only those subjects' rows. Without them, `X` is subjects by points, with NaN for gaps. The
        points are evenly spaced, unless the columns' names are numbers.
    **options
        As `pfda` takes them. They are parameters, for ``set_params`` and searches.

    Attributes
    ----------
    result_ : CurveResults
        The fit. A subject with no usable value gets scores of 0.

    Examples
    --------
    >>> from pfda_py import datasets
    >>> scores = CurveScores("albumin ~ day %|% id", datasets.load("pbcseq"), k=2)
    >>> scores.fit(np.arange(1, 101)).transform([[200], [201], [202]]).shape
    (3, 2)
    """

    def __init__(self, formula: str | None = None, data: Any = None, **options: Any) -> None:
        self.formula, self.data, self._options = formula, data, options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return super().get_params(deep=False) | self._options

    def set_params(self, **params: Any) -> "CurveScores":
        own = {name: params.pop(name) for name in ("formula", "data") if name in params}
        self._options = self._options | params
        return super().set_params(**own)

    def fit(self, X: Any, y: Any = None) -> "CurveScores":
        """Fit the curve model. `y` is not used."""
        if (self.formula is None) != (self.data is None):
            raise PfdaError("Give both formula and data, or neither and a matrix of curves as X.")
        options: dict[str, Any] = {"progress": False} | self._options
        self.result_ = pfda(self.formula or "y ~ t %|% id", self._rows(X, reset=True)[0], **options)
        return self

    def transform(self, X: Any) -> Array:
        """The scores: a row for each row of `X`, and a column for each component."""
        check_is_fitted(self)
        rows, ids = self._rows(X, reset=False)
        return self.result_.transform(rows).reindex(ids, fill_value=0.0).to_numpy()

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the components."""
        check_is_fitted(self)
        _check_feature_names_in(self, input_features, generate_names=False)
        return np.array(self.result_.variances.index, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.data is None
        return tags

    def _rows(self, X: Any, *, reset: bool) -> tuple[pd.DataFrame, Any]:
        """The long frame of the subjects in `X`, and their ids in its order."""
        if self.formula is not None:
            return self._rows_of_ids(self.formula, X, reset)
        least = {"ensure_min_samples": 2, "ensure_min_features": 2} if reset else {}
        values = validate_data(
            self, X, reset=reset, dtype=float, ensure_all_finite="allow-nan", **least
        )
        points = pd.to_numeric(pd.Series(getattr(X, "columns", [np.nan])), errors="coerce")
        if reset:
            self._points = np.arange(values.shape[1]) if points.isna().any() else points.to_numpy()
        elif points.notna().all() and not np.array_equal(points, self._points):
            raise DataError("The columns of X name other points than those of the fit.")
        subjects, places = np.nonzero(~np.isnan(values))
        rows = {"id": subjects, "t": self._points[places], "y": values[subjects, places]}
        return pd.DataFrame(rows), np.arange(len(values))

    def _rows_of_ids(self, formula: str, X: Any, reset: bool) -> tuple[pd.DataFrame, Any]:
        parsed, X = parse_formula(formula), pd.DataFrame(X)
        if parsed.is_scalar or X.shape[1] != 1:
            raise PfdaError("With data, give a curve model, and one column of subject ids as X.")
        validate_data(self, X, reset=reset, skip_check_array=True)
        names, wanted = parsed.subject_columns, X.iloc[:, 0].tolist()
        labels = read_ids(read_table(self.data, list(names)), names)
        ids = wanted_ids(wanted, len(names))
        if ((places := locate_labels(labels.values, ids)) < 0).any():
            raise DataError(f"The data have no {parsed.subject} {listed(ids[places < 0])}.")
        return as_frame(self.data)[np.isin(labels.codes, places)], labels.values[places]
