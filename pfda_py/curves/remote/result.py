"""The result of a curve model of a Dask frame."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from os import PathLike
from typing import Any

import dask.dataframe as dd
import pandas as pd

from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.remote.partitions import Partitions, keys_of, row_keys, tasks
from pfda_py.curves.results.result import CurveResults
from pfda_py.curves.results.view import FitView
from pfda_py.design.columns.ids import wanted_ids
from pfda_py.design.columns.table import as_frame, is_dask, read_table
from pfda_py.design.curves.build import reread
from pfda_py.errors import PfdaError, check_choice, warn

_ON_WORKERS = (
    "bootstrap, get_influence, get_robustcov_results, anova, and simulations and plots of the "
    "fitted subjects cannot run on a Dask frame. Fit data.compute(), or a share of it."
)
Rowwise = Callable[[CurveResults, Any, Any], Any]


@dataclass(frozen=True)
class DaskPrediction:
    """What `get_prediction` returns for a Dask frame."""

    _run: Callable[[Rowwise], Any]
    _of: str | None

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """A Dask frame of the predictions and their intervals, as numbers."""
        of = self._of

        def table(fit: CurveResults, new: Any, given: Any) -> pd.DataFrame:
            frame = fit.get_prediction(new, given=given, of=of).summary_frame(alpha)
            return frame.select_dtypes("number")

        return self._run(table)


class DaskResults(CurveResults):
    """A curve model whose subjects stay on Dask's workers.

    Scores, fitted values and residuals are lazy Dask frames, and so are predictions for one.
    Values of rows come in the partitions and the order of the frame that they belong to.
    """

    def __init__(
        self, model: CurveModel, estimate: Estimate, partitions: Partitions, example: pd.DataFrame
    ) -> None:
        super().__init__(model, estimate, None)
        self._view = FitView(model, estimate, None, _ON_WORKERS)
        self._partitions, self._example = partitions, example
        self._local = partial(_of_some, model, estimate)

    @property
    def scores(self) -> Any:
        """The posterior means of the scores: subjects by components, in no order."""
        return self._by_subject(self._partitions, attrgetter("scores"))

    @property
    def scores_se(self) -> Any:
        """The posterior standard deviations of the scores."""
        return self._by_subject(self._partitions, attrgetter("scores_se"))

    @property
    def fittedvalues(self) -> Any:
        """What `predict` gives for the rows that were fitted."""
        return self._of_fitted_rows(lambda fit, new, given: fit.fittedvalues)

    @property
    def resid(self) -> Any:
        """The responses less their expectations."""
        return self._of_fitted_rows(lambda fit, new, given: fit.resid)

    def predict(self, new: Any = None, *, given: Any = None) -> Any:
        """A Dask frame or Series if `new` is one or is left out; otherwise a pandas one."""
        return self._of_rows(new, given, lambda fit, new, given: fit.predict(new, given=given))

    def get_prediction(self, new: Any = None, *, given: Any = None, of: str | None = None) -> Any:
        """Like `predict`, with intervals: call ``summary_frame()`` on it."""
        self.model.find_response(of)
        if new is None or is_dask(new):
            return DaskPrediction(partial(self._of_rows, new, given), of)
        return self._holding(new).get_prediction(new, given=given, of=of)

    def transform(self, new: Any) -> Any:
        """The scores of the subjects in `new`, as a frame of the same kind."""
        if not is_dask(new):
            return super().transform(new)
        return self._by_subject(self._dealt(new), attrgetter("scores"))

    def subject_curves(self, subjects: Any = None, at: Any = None, **options: Any) -> pd.DataFrame:
        """The curves of the `subjects`, who must be named."""
        if subjects is None:
            raise PfdaError("Name the subjects: all their curves would not fit in the client.")
        ids = wanted_ids(subjects, len(self._partitions.subject))
        rows = pd.concat([self._partitions.rows_of(keys_of(ids)), self._example])
        own = self._local(rows[~rows.duplicated()])
        return own.subject_curves(subjects, at, **options)

    def save(self, path: str | PathLike[str], *, subjects: bool = True) -> None:
        """Write the model, which `pfda_py.load` opens without Dask and without its subjects."""
        check_choice("subjects", subjects, (True, False))
        CurveResults(*self._parts).save(path, subjects=False)
        if subjects:
            warn("A fit of a Dask frame is saved without its subjects, as with subjects=False.")

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return CurveResults, self._parts

    def _dealt(self, frame: Any) -> Partitions:
        frame = frame if is_dask(frame) else dd.from_pandas(as_frame(frame), 1, sort=False)
        wanted = {*map(str, self._partitions.empty.columns)}
        frame = frame[[name for name in frame.columns if str(name) in wanted]]
        fitted = self._partitions
        return Partitions.of(frame, fitted.subject, len(fitted.parts), keep=False)

    def _names_subjects(self, data: Any) -> bool:
        subject = self._partitions.subject
        return len(read_table(data, list(subject)).columns) == len(subject)

    def _holding(self, new: Any) -> CurveResults:
        """The fit in memory, with those of its subjects that are in `new`."""
        fitted = self._partitions
        named = self._names_subjects(new)
        return self._local(fitted.rows_of(row_keys(new, fitted.subject)) if named else fitted.empty)

    def _by_subject(self, partitions: Partitions, function: Callable[[CurveResults], Any]) -> Any:
        local = self._local
        meta = function(local(self._example)).iloc[:0]

        def run(part: pd.DataFrame) -> Any:
            return meta if (fit := local(part))._view.data is None else function(fit)

        return dd.from_delayed(tasks(run, partitions.parts), meta, verify_meta=False)

    def _of_fitted_rows(self, function: Rowwise, *given: Partitions) -> Any:
        local = self._local

        def run(part: pd.DataFrame, seen: Any = ()) -> Any:
            fit = local(part)
            return (
                None if fit._view.data is None else function(fit, None, seen if len(seen) else None)
            )

        return self._partitions.by_row(run, run(self._example), *given)

    def _of_rows(self, new: Any, given: Any, function: Rowwise) -> Any:
        if new is not None and not is_dask(new):
            return function(self._holding(new), new, given)
        local, others = self._local, [] if given is None else [self._dealt(given)]
        if new is None:
            return self._of_fitted_rows(function, *others)
        bare = local(self._partitions.empty)
        read_table(new._meta, []).require(
            self.model.encoding.predictor_columns - set(self._partitions.subject)
        )
        example = function(bare, self._example, None)
        if not self._names_subjects(new._meta):
            parts = tasks(lambda part: function(bare, part, None), new.to_delayed())
            meta = example.iloc[:0].set_axis(new._meta.index)
            return dd.from_delayed(parts, meta, new.divisions, verify_meta=False)

        def run(part: pd.DataFrame, fitted: pd.DataFrame, seen: Any = ()) -> Any:
            return function(local(fitted), part, seen if len(seen) else None)

        return self._dealt(new).by_row(run, example, self._partitions, *others)


def _of_some(model: CurveModel, estimate: Estimate, rows: pd.DataFrame) -> CurveResults:
    return CurveResults(model, estimate, reread(model.encoding, model.driver, rows))
