"""The result of a curve model of a Dask frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from os import PathLike
from typing import Any, Self
from uuid import uuid4

import dask.dataframe as dd
import pandas as pd

from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.remote.partitions import Partitions, having, keys_of, mapped, tasks
from pfda_py.curves.remote.rowwise import by_row
from pfda_py.curves.results.result import CurveResults
from pfda_py.curves.results.view import FitView
from pfda_py.design import Design
from pfda_py.design.columns.ids import read_ids, wanted_ids
from pfda_py.design.columns.table import Index, as_frame, is_dask, read_table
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
    _options: dict[str, Any]

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """A Dask frame of the predictions and their intervals, as numbers."""
        options = self._options

        def table(fit: CurveResults, new: Any, given: Any) -> pd.DataFrame:
            frame = fit.get_prediction(new, given=given, **options).summary_frame(alpha)
            return frame.select_dtypes("number")

        return self._run(table)


class DaskResults(CurveResults):
    """A curve model whose subjects stay on Dask's workers.

    Scores, fitted values and residuals are lazy Dask frames, and so are predictions for one.
    Values of rows come in the partitions and the order of the frame that they belong to.
    `example` is one usable row, `frame` the Dask frame that was fitted, and `whole` all its rows,
    if they are few enough for the client to hold.
    """

    def __init__(
        self,
        model: CurveModel,
        estimate: Estimate,
        partitions: Partitions,
        example: pd.DataFrame,
        frame: Any = None,
        whole: pd.DataFrame | None = None,
    ) -> None:
        super().__init__(model, estimate, None)
        self._view = FitView(
            model, estimate, None, _ON_WORKERS, partial(_share, model, partitions, whole)
        )
        self._partitions, self._example = partitions, example
        self._frame, self._whole = frame, whole
        # The workers see a few subjects at a time, and need what all of them say.
        self._local = partial(_of_some, model, replace(estimate, smearings=self._view.smearings))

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
        return self.predict()

    @property
    def resid(self) -> Any:
        """The responses less their expectations."""
        return self._of_rows(None, None, _residuals)

    def predict(self, new: Any = None, *, given: Any = None, scale: str | None = None) -> Any:
        """A Dask frame or Series if `new` is one or is left out; otherwise a pandas one."""
        return self._of_rows(
            new, given, lambda fit, new, given: fit.predict(new, given=given, scale=scale)
        )

    def get_prediction(
        self, new: Any = None, *, given: Any = None, of: str | None = None, scale: str | None = None
    ) -> Any:
        """Like `predict`, with intervals: call ``summary_frame()`` on it."""
        self.model.find_response(of)
        if new is None or is_dask(new):
            return DaskPrediction(partial(self._of_rows, new, given), {"of": of, "scale": scale})
        return self._holding(new, given).get_prediction(new, given=given, of=of, scale=scale)

    def transform(self, new: Any) -> Any:
        """The scores of the subjects in `new`, as a frame of the same kind."""
        if not is_dask(new):
            return super().transform(new)
        return self._by_subject(self._dealt(new), attrgetter("scores"))

    def subject_curves(self, subjects: Any = None, at: Any = None, **options: Any) -> pd.DataFrame:
        """The curves of the `subjects`, who must be named."""
        if subjects is None:
            raise PfdaError("Name the subjects: all their curves would not fit in the client.")
        return self._naming(subjects).subject_curves(subjects, at, **options)

    def features(self, *, subjects: Any = None, **options: Any) -> pd.DataFrame:
        """The features of the mean, of groups, or of the named `subjects`, who are fetched."""
        if subjects is None:
            return super().features(**options)
        return self._naming(subjects).features(subjects=subjects, **options)

    def save(self, path: str | PathLike[str], *, subjects: bool = True) -> None:
        """Write the model, which `pfda_py.load` opens without Dask and without its subjects."""
        check_choice("subjects", subjects, (True, False))
        CurveResults(*self._anonymous_parts).save(path, subjects=False)
        if subjects:
            warn("A fit of a Dask frame is saved without its subjects, as with subjects=False.")

    def __copy__(self) -> Self:
        """A fit never changes, so a copy shares the subjects on the workers."""
        parts = self._partitions, self._example, self._frame, self._whole
        return type(self)(self.model, self._view.estimate, *parts)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """The fit in memory if the client holds all rows, or else one that refuses to need them."""
        if self._whole is not None:
            return self._local(self._whole).__reduce__()
        gone = replace(self._partitions, parts=[])
        return type(self), (self.model, self._view.estimate, gone, self._example)

    def _read_columns(self, frame: Any) -> Any:
        wanted = {*map(str, self._partitions.meta.columns), *self.model.encoding.response_names}
        wanted |= self.model.encoding.predictor_columns
        return frame[[name for name in frame.columns if str(name) in wanted]]

    def _dealt(self, frame: Any) -> Partitions:
        frame = frame if is_dask(frame) else dd.from_pandas(as_frame(frame), 1, sort=False)
        subject, count = self._partitions.subject, len(self._partitions.parts) or frame.npartitions
        return Partitions.of(self._read_columns(frame), subject, count, keep=False)

    def _ids(self, data: Any) -> "Index | None":
        """The subjects in a frame, or None if it lacks their columns."""
        subject = self._partitions.subject
        table = read_table(data, list(subject))
        return read_ids(table, subject).values if len(table.columns) == len(subject) else None

    def _with(self, ids: Index) -> CurveResults:
        """The fit in memory, with those of its subjects that have these ids."""
        fitted, keys = self._partitions, keys_of(ids)
        if self._whole is None:
            return self._local(fitted.rows_of(keys))
        return self._local(having(fitted.subject, keys, self._whole))

    def _naming(self, subjects: Any) -> CurveResults:
        """The fit with these `subjects`. If none is known, an example shows what ids are like."""
        fit = self._with(wanted_ids(subjects, len(self._partitions.subject)))
        return self._local(self._example) if fit._view.data is None else fit

    def _holding(self, new: Any, given: Any) -> CurveResults:
        """The fit with the subjects that are in `new`, and are not scored from `given`."""
        if (ids := self._ids(new)) is None:
            return self._with(pd.Index([]))
        seen = None if given is None else self._ids(given)
        return self._with(ids if seen is None else ids[~ids.isin(seen)])

    def _by_subject(self, partitions: Partitions, function: Callable[[CurveResults], Any]) -> Any:
        local = self._local
        meta = function(local(self._example)).iloc[:0]

        def run(part: pd.DataFrame) -> Any:
            return meta if (fit := local(part))._view.data is None else function(fit)

        return dd.from_delayed(tasks(run, partitions.reachable), meta, verify_meta=False)

    def _of_rows(self, new: Any, given: Any, function: Rowwise) -> Any:
        if new is not None and not is_dask(new):
            return function(self._holding(new, given), new, given)
        local, encoding, fitted = self._local, self.model.encoding, new is None
        bare = local(self._partitions.meta)
        example = function(bare, self._example, None)
        if not fitted:
            subject = set(self._partitions.subject)
            read_table(new._meta, []).require(encoding.predictor_columns - subject)
            new = self._read_columns(new)
            if self._ids(new._meta) is None:
                return mapped(partial(_of_nobody, function, bare, example), uuid4().hex, new)

        def run(part: pd.DataFrame, own: pd.DataFrame, seen: Any = ()) -> Any:
            if fitted:
                part = part.iloc[encoding.encode(part, responses=True, fitted=True).positions]
            return function(local(own), part, seen if len(seen) else None) if len(part) else None

        others = [] if given is None else [self._dealt(given)]
        return by_row(self._frame if fitted else new, run, example, self._partitions, *others)


def _share(model: CurveModel, partitions: Partitions, whole: pd.DataFrame | None) -> Design | None:
    """All the fitted subjects if the client holds them, or else those of one partition."""
    frames = (part.compute() for part in partitions.reachable) if whole is None else [whole]
    return next(filter(None, (reread(model.encoding, model.driver, each) for each in frames)), None)


def _of_nobody(function: Rowwise, fit: CurveResults, example: Any, part: pd.DataFrame) -> Any:
    return function(fit, part, None) if len(part) else example.iloc[:0].set_axis(part.index)


def _residuals(fit: CurveResults, new: pd.DataFrame, given: None) -> Any:
    view = fit._view
    rows = view.encode(new, responses=True)
    misses = rows.responses - view.expected(view.scored(given, rows), rows)
    return view.by_row(misses, rows.index[rows.positions])


def _of_some(model: CurveModel, estimate: Estimate, rows: pd.DataFrame) -> CurveResults:
    return CurveResults(model, estimate, reread(model.encoding, model.driver, rows))
