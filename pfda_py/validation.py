"""Cross-validation of any driver."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.api import pfda, read_formula, with_groups
from pfda_py.arrays import Array
from pfda_py.checks import random_generator, whole_number
from pfda_py.control import as_control
from pfda_py.design.categories import CategoryUse
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.table import as_frame, listed, read_table
from pfda_py.design.columns.variable import Variable, checked_context
from pfda_py.design.curves.charts import with_subjects
from pfda_py.design.curves.clusters import read_groups
from pfda_py.design.scalar.predictors import numbers_by_row
from pfda_py.errors import DataError, PfdaError, Remarks, check_choice, collected_warnings, warn
from pfda_py.formula import ModelFormula
from pfda_py.running import Progress, parallel_map

_MOST_WARNINGS = 5
_OF_PREDICT = ("unseen", "recursive")


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes
    ----------
    predictions : DataFrame
        A row for each held-out value in each repeat, under the index that `predict` gives it:
        repeat, fold, response, observed and predicted. The categories of the whole data count as
        0, 1, 2, ..., and a prediction beyond a detection limit is put at it.
    risks : DataFrame or None
        If landmarks were given, a row for each held-out subject that is followed past each, and
        each cause: its `risk`, and whether the event `happened` within the horizon.
    """

    predictions: pd.DataFrame
    risks: pd.DataFrame | None = None

    @property
    def brier(self) -> "pd.Series[float]":
        """The mean squared error of the risks, by landmark and any cause; lower is better."""
        return self._of_risks["brier"]

    @property
    def auc(self) -> "pd.Series[float]":
        """The chance that a subject who had the event got a higher risk than one who did not."""
        return self._of_risks["auc"]

    @property
    def _of_risks(self) -> pd.DataFrame:
        from pfda_py.curves.events.scoring import brier_and_auc

        if self.risks is None:
            raise PfdaError("Risks need a model with an event, landmarks= and horizon=.")
        keys = ["landmark", "cause"][: 1 + (self.risks["cause"].nunique() > 1)]
        by_repeat = self.risks.groupby([*keys, "repeat"]).apply(brier_and_auc)
        return pd.DataFrame(by_repeat.groupby(keys).mean())

    @property
    def errors(self) -> pd.DataFrame:
        """rmse, mae and nobs, a row for each repeat and, if there are several, each response."""
        table = self.predictions.reset_index(drop=True).dropna(subset="predicted")
        keys = ["repeat", "response"] if table["response"].nunique() > 1 else ["repeat"]
        misses = (table.observed - table.predicted).abs()
        groups = table.assign(mae=misses, rmse=misses**2).groupby(keys, sort=False)
        return pd.DataFrame(
            {"rmse": groups.rmse.mean() ** 0.5, "mae": groups.mae.mean(), "nobs": groups.size()}
        )

    @property
    def rmse(self) -> float | Any:
        """The mean over repeats of the root mean squared error; a Series for several responses."""
        errors = self.errors.rmse
        if errors.index.nlevels == 1:
            return float(errors.mean())
        return errors.groupby("response", sort=False).mean()

    def summary(self) -> pd.DataFrame:
        """The mean and standard deviation of `errors` over the repeats."""
        errors = self.errors
        return (errors.groupby("response", sort=False) if errors.index.nlevels > 1 else errors).agg(
            ["mean", "std"]
        )

    def __repr__(self) -> str:
        repeats = self.predictions["repeat"].nunique()
        table = self.summary() if repeats > 1 else self.errors
        risks = "" if self.risks is None else f"\n{self._of_risks}"
        return f"<CrossValidation of {repeats} repeat(s)>\n{table}{risks}"


def cross_validate(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    folds: int = 5,
    repeats: int = 1,
    seed: Any = None,
    given: str | None = None,
    refit: bool = False,
    landmarks: Any = None,
    horizon: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit without each fold in turn, with all tuning done afresh, and predict that fold.

    A group without which a fold's fit would lack a covariate's level, or one of a binary
    response's two values, stays in that fit and is not predicted. A warning says so.

    Parameters
    ----------
    formula, data, **options
        As `pfda` takes them. `unseen` and `recursive` go to ``predict`` instead.
    groups : str or sequence, optional
        A column, or a value for each row, whose groups stay in one fold. By default the ``by=`` of
        ``gp()`` or ``ar1()``, an outer level, the subjects, or else the rows.
    folds, repeats : int
        Each repeat deals the groups into folds anew.
    seed : int or Generator, optional
        The folds repeat without it too.
    given : {None, "earlier"}
        Whether a held-out visit is predicted from its subject's or patient's earlier ones, as it
        always is by ``ar1()``.
    refit : bool
        Whether a selection predicts by its ``refit()``.
    landmarks, horizon : optional
        For a model with an event: the times at which risks are predicted, and how far ahead.
    n_jobs : int
        The number of joblib workers.
    progress : bool, optional
        By default a bar appears after two seconds.

    Examples
    --------
    >>> from pfda_py import datasets
    >>> pbc = datasets.load("pbcseq")
    >>> found = cross_validate("albumin ~ day %|% id", pbc, k=1, errors="independent")
    >>> round(found.rmse, 1), found.errors.nobs.tolist()
    (0.5, [1945])
    """
    from pfda_py.surfaces.driver import is_on_curves, without_curves

    check_choice("given", given, (None, "earlier"))
    if refit and options.get("driver") not in ("flars", "group.lasso"):
        raise PfdaError("refit=True needs driver='flars' or 'group.lasso'.")
    formula, data = with_subjects(formula, data, options.get("family"))
    parsed, serial = read_formula(formula, options.get("driver"), options.get("context"))
    if (landmarks is None) != (horizon is None) or (horizon is not None and parsed.event is None):
        raise PfdaError("landmarks and horizon go together, and need Surv() in the formula.")
    parsed = with_groups(parsed, *map(options.get, ("classes", "membership", "spread")))
    times = list(landmarks) if np.ndim(landmarks) else [landmarks]
    plan = None if horizon is None else (times, horizon)
    frame, rng = as_frame(data), random_generator(0 if seed is None else seed)
    if is_on_curves(parsed, frame, options.get("driver")):
        parsed = without_curves(parsed)
    codes = _groups(parsed, frame, groups)
    count = whole_number("folds", folds, 2)
    if count > codes.max(initial=-1) + 1:
        raise PfdaError(f"folds={count} is more than the {codes.max(initial=-1) + 1} groups.")
    turns = _turns(parsed, frame, options.get("context")) if given and not serial else None
    deals = [
        np.append(rng.permutation(codes.max() + 1) % count, -1)[codes]
        for _ in range(whole_number("repeats", repeats, 1))
    ]
    use = _category_use(parsed, frame, options)
    tasks, parts, remarks = _tasks(deals, count, codes, use), [], Remarks()
    with Progress(progress, "Cross-validation", len(tasks)) as tick:
        run = partial(_one_fold, formula, frame, options, use, turns, serial, refit, plan)
        for *part, found in parallel_map(run, tasks, whole_number("n_jobs", n_jobs, -64) or 1):
            parts.append(part)
            remarks |= found
            tick()
    for message, category in list(remarks.items())[:_MOST_WARNINGS]:
        warn(f"In cross-validation: {message}", category)
    values, risks = (pd.concat([part[j] for part in parts]) for j in (0, 1))
    if plan and not len(risks):
        raise DataError(f"No subject is followed past any of the landmarks {landmarks!r}.")
    if plan and (short := [t for t in times if not (risks.time[risks.landmark == t] >= 1).any()]):
        warn(
            f"No subject is followed for the whole horizon after the landmark(s) {listed(short)}, "
            "so there is no Brier score or AUC there. Shorten the horizon, or take earlier ones."
        )
    return CrossValidation(
        values[["repeat", "fold", "response", "observed", "predicted"]], risks if plan else None
    )


def _groups(formula: ModelFormula, frame: pd.DataFrame, groups: Any) -> Array:
    """Each row's group. A row of a subject that lacks one takes that of the subject's others."""
    if groups is None or isinstance(groups, str):
        default = (
            [formula.gp.by.name] if formula.gp else formula.outer_columns or formula.subject_columns
        )
        names = [groups] if groups else list(default)
        codes = read_ids(read_table(frame, names), names).codes if names else np.arange(len(frame))
    else:
        codes = read_groups(groups, frame.index, np.arange(len(frame))).codes
    if formula.is_scalar and (ids := formula.subject_columns):
        subjects = read_ids(read_table(frame, list(ids)), ids).codes
        own = pd.Series(codes).groupby(subjects).transform("max").to_numpy()
        if ((codes >= 0) & (subjects >= 0) & (codes != own)).any():
            raise DataError(f"groups splits a {formula.subject!r}, whose rows must stay together.")
        codes = np.where(subjects < 0, -1, own)
    return codes


def _category_use(
    formula: ModelFormula, frame: pd.DataFrame, options: dict[str, Any]
) -> CategoryUse:
    # The folds repeat whatever the data give cause to say.
    with collected_warnings():
        if not formula.is_scalar:
            return CategoryUse.of_curves(formula, frame, options)
        groups = as_control(options.get("control")).groups
        return CategoryUse.of_scalars(formula, frame, options.get("context"), groups)


def _tasks(
    deals: list[Array], count: int, groups: Array, use: CategoryUse
) -> list[tuple[int, int, Array]]:
    """Each repeat and fold, with the rows to hold out: all but the groups that its fit needs."""
    tasks, rare = [], dict[str, None]()
    for (repeat, deal), fold in product(enumerate(deals), range(count)):
        held = deal == fold
        for name, codes in use.needed.items():
            while (lacking := held & (codes >= 0) & ~np.isin(codes, codes[~held])).any():
                held &= groups != groups[lacking.argmax()]
                rare[name] = None
        if held.any():
            tasks.append((repeat, fold, held))
    names = listed(list(rare))
    if not tasks:
        raise DataError(f"No group can be held out: each has a level of {names} to itself.")
    if rare:
        warn(
            f"Some levels of {names} occur in one fold only. A group with each such level stays "
            "in the fit and is not predicted. To predict all groups, merge the rare levels."
        )
    return tasks


def _turns(formula: ModelFormula, frame: pd.DataFrame, context: Any) -> Array:
    """Each row's rank in time among its subject's or patient's visits, from 1; 0 if it has none."""
    if formula.is_scalar and formula.gp is None:
        raise PfdaError("given='earlier' needs a curve model, gp() or ar1().")
    time = formula.gp.inputs[0] if formula.gp else formula.domain_expressions[0]
    owners = (formula.gp.by.name,) if formula.gp else formula.subject_columns
    table = read_table(frame, [*time.syntax.names, *owners, *formula.subject_columns])
    context = checked_context(context)
    times = numbers_by_row(Variable.bind(time, table, context), table, context)
    ranks = pd.Series(times).groupby(read_ids(table, owners).codes).rank(method="dense").fillna(0)
    if formula.is_scalar and formula.subject_columns:
        ranks = ranks.groupby(read_ids(table, formula.subject_columns).codes).transform("max")
    return ranks.to_numpy()


def _one_fold(
    formula: str,
    frame: pd.DataFrame,
    options: dict[str, Any],
    use: CategoryUse,
    turns: Array | None,
    serial: bool,
    refit: bool,
    plan: tuple[list[Any], Any] | None,
    task: tuple[int, int, Array],
) -> tuple[pd.DataFrame, pd.DataFrame, Remarks]:
    """The fold's predictions and risks, and the fit's warnings. They may extrapolate a little."""
    repeat, fold, held = task
    asked = {name: options[name] for name in _OF_PREDICT if name in options}
    rest = {name: value for name, value in options.items() if name not in asked}
    asked |= {"levels": use.levels} if use.grades else {}
    seen = use.as_seen(frame, ~held)
    try:
        with collected_warnings() as remarks:
            fit: Any = pfda(formula, seen[~held], progress=False, **rest)
            fit = fit.refit() if refit else fit
        with collected_warnings():
            parts = [
                fit._held_out(frame[new], None if given is None else seen[given], **asked)
                for new, given in _batches(held, turns, serial)
            ]
            risks = fit._held_out_risks(seen[held], *plan) if plan else pd.DataFrame()
    except PfdaError as error:
        raise type(error)(f"In fold {fold} of repeat {repeat}: {error}") from None
    return (
        pd.concat(parts).assign(repeat=repeat, fold=fold),
        risks.assign(repeat=repeat, fold=fold),
        remarks,
    )


def _batches(
    held: Array, turns: Array | None, serial: bool
) -> Iterator[tuple[Array, Array | None]]:
    """Masks of the rows to predict, each with that of the rows that they are given."""
    if turns is None:
        yield held, np.ones_like(held) if serial else None
        return
    for turn in np.unique(turns[held & (turns > 0)]):
        yield held & (turns == turn), held & (turns < turn) if turn > 1 else None
