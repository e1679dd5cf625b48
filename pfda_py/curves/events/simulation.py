"""Drawing event times for simulated subjects."""

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.events.fitting import hazard_of
from pfda_py.curves.events.follow_up import read_outcomes, read_spells
from pfda_py.curves.results.view import FitView
from pfda_py.design import Rows
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import find_labels
from pfda_py.design.columns.table import read_table
from pfda_py.design.columns.variable import Variable

_MOST_DRAWS = 200


def draw_events(
    fit: FitView, frame: pd.DataFrame, rows: Rows, rng: np.random.Generator
) -> tuple[Array, pd.DataFrame]:
    """The subjects' scores, and for each of the `rows` its time and status as columns.

    Those who would not live to their entry are drawn again. A censored subject keeps its censoring
    time, and any other takes one of the later ones. Without those columns, follow-up is complete.
    """
    encoding, event, extended = fit.model.encoding, fit.model.event, fit.estimate.extended
    surv, table = encoding.formula.event, read_table(frame, list(map(str, frame.columns)))
    assert event is not None and surv is not None and extended is not None
    labels = read_ids(table, encoding.formula.subject_columns)
    own, n, grid = find_labels(labels.values, rows.ids), len(rows.ids), event.grid
    entries, ends = np.full(n, -np.inf), np.full(n, grid[-1])
    variables = (Variable.bind(each, table, encoding.context) for each in surv.expressions)
    if all(name in frame for each in variables for name in each.as_stored(table).columns):
        entries, seen, ended = (each[own] for each in read_outcomes(encoding, table, labels)[:3])
        censored = np.append(np.sort(seen[ended == 0]), grid[-1])
        later = rng.integers(np.searchsorted(censored[:-1], seen), len(censored))
        ends = np.where(ended == 0, seen, censored[later])
    hazard, parameters = hazard_of(fit.model, grid), extended.parameters
    spells = read_spells(encoding, table, labels, changeable=event.changing)[0].take(own)
    values = hazard.values(fit.model.structure, parameters, spells.multipliers)
    levels, slopes = hazard.logs(parameters, spells.multipliers, values)
    scores, times, causes, left = (
        np.zeros((n, slopes.shape[1])),
        np.zeros(n),
        np.zeros(n, int),
        np.arange(n),
    )
    for _ in range(_MOST_DRAWS):
        scores[left] = rng.standard_normal(scores[left].shape)
        drawn = np.flatnonzero(np.isin(spells.owners, left))
        logs = levels[:, drawn] + slopes @ scores[spells.owners[drawn]].T
        rates = np.exp(np.minimum(logs, 50.0)).reshape(-1, len(grid), len(drawn))
        rates = (rates[:, 1:] + rates[:, :-1]) / 2
        edges = np.clip(grid[:, None], spells.starts[drawn], spells.stops[drawn])
        if event.of_entrants:
            edges = np.maximum(edges, entries[spells.owners[drawn]])
        waits = rng.exponential(size=rates.shape) / np.maximum(rates, 1e-300)
        firsts = np.where(waits < np.diff(edges, axis=0), edges[:-1] + waits, np.inf).min(axis=1)
        firsts = np.minimum.reduceat(firsts, np.searchsorted(spells.owners[drawn], left), axis=1)
        times[left], causes[left] = firsts.min(axis=0), firsts.argmin(axis=0) + 1
        if not len(left := left[times[left] <= entries[left]]):
            break
    causes = np.where(times <= ends, causes, 0)[rows.subjects]
    status = (
        causes
        if len(event.causes) == 1
        else pd.Categorical.from_codes(causes, pd.Index(["censored", *event.causes]))
    )
    times = np.minimum(times, ends)[rows.subjects]
    columns = {surv.time.name: encoding.axes[0].from_numbers(times), surv.status.name: status}
    return scores, pd.DataFrame(columns, pd.Index(rows.domains[:, 0] <= times, name="is_seen"))
