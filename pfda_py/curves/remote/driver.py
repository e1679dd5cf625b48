"""From a Dask frame to its fit: the client sets the model up on a share, and the workers sum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import dask
import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.control import STOCHASTIC
from pfda_py.curves.core.sample import LEAST_PILOTED
from pfda_py.curves.remote.partitions import Partitions, as_given, row_keys, tasks
from pfda_py.curves.remote.result import DaskResults
from pfda_py.curves.remote.sample import RemoteSample
from pfda_py.curves.splines import with_detail
from pfda_py.curves.steps import fit_curves
from pfda_py.design import Design, build_design
from pfda_py.design.columns.variable import Context, Variable, checked_context
from pfda_py.design.covariates.averages import part_columns
from pfda_py.design.curves import survey
from pfda_py.design.curves.build import reread
from pfda_py.design.curves.settings import Averages
from pfda_py.design.curves.source import Source, States, used_columns
from pfda_py.design.curves.weights import Weighting, weight_sums
from pfda_py.errors import DataError, PfdaError, check_choice
from pfda_py.formula import ModelFormula

CLIENT_ROWS = 500_000
_LEARNING_ROWS = 50_000_000


@dataclass(frozen=True)
class Reader:
    """The `formula`, `context`, `missing`, `weights` and `states` that a partition is read by."""

    formula: ModelFormula
    context: Context
    missing: str
    weights: str | None
    states: States

    def source(self, part: pd.DataFrame) -> Source:
        return Source.read(self.formula, part, self.context, self.states, self.weights)

    def read(self, part: pd.DataFrame) -> tuple[Source, Array]:
        source = self.source(part)
        return source, source.fitted_rows(self.missing)[0]

    def lessons(self, stride: int, part: pd.DataFrame) -> dict[str, survey.Lesson]:
        return survey.lessons(*self.read(part), stride) if len(part) else {}

    def report(self, share: float, part: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
        """A share of the subjects, other rows that must be seen, and counts.

        Those are the weight of the fitted rows, the numbers of incomplete rows, of subjects with a
        complete row and of the others, and then the `weight_sums`.
        """
        if not len(part):
            return part, part, np.zeros(7)
        source = self.source(part)
        keep, whole, weights = source.fitted_rows(self.missing)
        drawn = (row_keys(part, self.formula.subject_columns) >> np.uint64(32)) < share * 2.0**32
        shown = ~drawn & survey.witnesses(source, keep) if share < 1 else ~drawn
        codes = source.subjects.codes[whole]
        subjects = len(pd.unique(codes))
        counts = [weights.sum(), (~whole).sum(), subjects, len(source.subjects.values) - subjects]
        return part[drawn], part[shown], np.append(counts, weight_sums(weights[whole] * 1.0, codes))


def fit_remote(
    formula: ModelFormula,
    frame: Any,
    arguments: Arguments,
    tick: Callable[[], None],
    **options: Any,
) -> DaskResults:
    """`options` are the driver, missing, context and weights of `build_design`."""
    _refuse_local_work(formula, arguments)
    check_choice("missing", options["missing"], ("drop", "raise"))
    context = checked_context(options["context"])
    frame = frame[_columns(formula, frame._meta, context, options["weights"])]
    known = _with_known_categories(frame, formula.subject_columns)
    partitions = Partitions.of(known, formula.subject_columns, frame.npartitions, keep=True)
    if not (total := sum(partitions.gather(len))):
        raise DataError("The data are empty: there are no rows to fit.")
    tick()
    reader, share = (
        Reader(formula, context, options["missing"], options["weights"], {}),
        CLIENT_ROWS / total,
    )
    if share < 1:
        lessons = tasks(partial(reader.lessons, total // _LEARNING_ROWS + 1), partitions.parts)
        (states,) = tasks(partial(survey.learn, context), *([each] for each in lessons))
        reader = replace(reader, states=states.compute())
    held, counts = _share(partitions, reader, share)
    _, dropped, subjects, lost = map(int, counts[:, :4].sum(axis=0))
    if reader.weights is not None and subjects:
        options["weights"] = Weighting.of(reader.weights, counts[:, 4:])
    design = build_design(formula, held, family=arguments.family, states=reader.states, **options)
    tick()
    design = replace(with_detail(design), dropped_rows=dropped, lost_subjects=lost)
    usable = list(compress(partitions.parts, counts[:, 0]))
    averages = None
    if share < 1 and design.encoding.covariates.factors:
        design, averages = _with_averages(design, usable, counts[counts[:, 0] > 0, 0])
    small = share >= 1 and subjects < LEAST_PILOTED
    model, estimate = fit_curves(
        design, arguments, tick, None if small else partial(RemoteSample.of, usable, design)
    )
    model = replace(model, averages=averages or model.averages)
    example, whole = held.iloc[design.rows.positions[:1]], as_given(held) if share >= 1 else None
    return DaskResults(model, estimate, partitions, example, frame, whole)


def _refuse_local_work(formula: ModelFormula, arguments: Arguments) -> None:
    control = arguments.control
    for name, asked in {
        "A model with two levels": formula.n_outer,
        "A model with an event": formula.event,
        "A model with classes": arguments.classes is not None,
        "A model with spread=": arguments.spread is not None,
        "A named covariance": arguments.covariance is not None,
        "penalty_method='CV'": control.penalty_method == "CV",
        "Stochastic approximation (the binary_* controls)": control.changed(*STOCHASTIC),
        "The control n_jobs": control.changed("n_jobs"),
    }.items():
        if asked:
            raise PfdaError(f"{name} cannot run on a Dask frame. Pass data.compute() instead.")


def _columns(
    formula: ModelFormula, empty: pd.DataFrame, context: Context, weights: str | None
) -> list[Any]:
    """Those that the formula reads. One that is absent is refused before any work starts."""
    formula, _, table = used_columns(formula, empty, context, weights)
    for name in part_columns(formula).keys() - set(empty.columns):
        raise PfdaError(f"{name} cannot run on a Dask frame. Compute that column first.")
    table.require([*formula.subject_columns, *([] if weights is None else [weights])])
    for each in (*formula.response_expressions, *formula.domain_expressions, *formula.factors):
        table.require(Variable.bind(each, table, context).as_stored(table).columns)
    return [name for name in empty.columns if str(name) in table.columns]


def _with_known_categories(frame: Any, subject: tuple[str, ...]) -> Any:
    """Categories in the order that ``frame.compute()`` gives them, which a shuffle would lose."""
    columns = frame._meta.select_dtypes("category").columns
    names = [name for name in columns if str(name) not in subject and not frame[name].cat.known]
    if not names:
        return frame
    found = frame[names].map_partitions(pd.DataFrame.head, 1, enforce_metadata=False).compute()
    frame = frame.copy()
    for name in names:
        frame[name] = frame[name].cat.set_categories(found[name].cat.categories)
    return frame


def _share(partitions: Partitions, reader: Reader, share: float) -> tuple[pd.DataFrame, Array]:
    """The rows that the client holds, and each partition's counts."""
    drawn, shown, counts = zip(*partitions.gather(partial(reader.report, share)), strict=True)
    if len(others := pd.concat(shown)):
        others = others[survey.witnesses(*reader.read(others))]
    return pd.concat([each for each in (*drawn, others) if len(each)]), np.array(counts)


def _with_averages(design: Design, parts: list[Any], rows: Array) -> tuple[Design, Averages]:
    """The share, with the average covariates of all partitions in place of its own."""
    encoding, driver = design.encoding, design.driver

    def of_part(part: pd.DataFrame) -> tuple[Array, ...]:
        own = reread(encoding, driver, part)
        assert own is not None
        return own.mean_multipliers, *Averages.of(own).factors

    found = zip(*dask.compute(*tasks(of_part, parts)), strict=True)
    mean, *factors = (np.average(each, axis=0, weights=rows) for each in found)
    moved = replace(design, multipliers=design.multipliers + mean - design.mean_multipliers)
    return moved, replace(Averages.of(design), factors=tuple(factors))
