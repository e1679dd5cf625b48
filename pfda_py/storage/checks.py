"""What the schema's shapes cannot say: the counts, positions and ends in a saved fit."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pfda_py.errors import PfdaError

# The fields that hold whole numbers, with their least and greatest values. The bounds of a size
# only keep a record cheap to build: its exact value is checked afterwards.
_SIZE, _COUNT = (0, 100_000), (0, 10**13)
_STATED = {
    "Place": {"start": (0, 10**7), "stop": (0, 10**7)},
    "Formula": {"n_left": _SIZE, "n_outer": _SIZE},
    "Piece": {"domain": (-1, 1), "factors": _SIZE, "timed": _SIZE},
    "BSplineBasis": {"order": (1, 100)},
    "FourierBasis": {"size": _SIZE},
    "Block": {"domain": (0, 1), "response": _SIZE, "score_set": _SIZE},
    "Structure": {"n_covariates": _SIZE, "n_levels": (1, 2), "degree": (0, 1)},
    "Parameters": {"k": _SIZE},
    "CurveModel": {"shown": _SIZE},
    "Fit": {"iterations": _COUNT},
    "Trial": {"k": _SIZE, "rank": _SIZE},
    "Estimate": dict.fromkeys(
        ["n_subjects", "n_clusters", "dropped_rows", "lost_subjects"], _COUNT
    ),
    "Clustered": {"n_clusters": _COUNT},
    "EventModel": {"n_unseen": _COUNT},
    "Weighting": {"n_zero": _COUNT},
    "Design": {"dropped_rows": _COUNT, "lost_subjects": _COUNT},
    "LinearEstimate": {"nobs": _COUNT, "lost_subjects": _COUNT},
    "SelectionPath": dict.fromkeys(["step", "n_candidates", "nobs", "lost_subjects"], _COUNT),
    "CanonicalPairs": {"nobs": _COUNT},
}

Claims = Iterator[tuple[str, Any]]


def check_stated(name: str, fields: dict[str, Any]) -> None:
    """Before a record is built, refuse a size or count that no fit can have."""
    for field, (least, most) in _STATED.get(name, {}).items():
        stated = fields.get(field)
        for value in stated if isinstance(stated, tuple) else () if stated is None else [stated]:
            if not isinstance(value, int) or not least <= value <= most:
                raise PfdaError(f"It is damaged: the {field} of its {name} is given as {value!r}.")


def check_record(name: str, record: Any) -> None:
    """Refuse a record whose parts do not fit together."""
    if name in _RECORDS:
        _verify(name, _RECORDS[name](record))


def check_result(name: str, parts: tuple[Any, ...]) -> None:
    """Refuse a curve fit whose model, estimate and data do not belong together."""
    if name in ("CurveResults", "SurfaceResults"):
        _verify(name, _curve_fit(*parts[:3]))
    if name == "ChartResults":
        _verify(name, _curve_fit(parts[0], parts[1], parts[-1]))


def _verify(name: str, claims: Claims) -> None:
    for what, holds in claims:
        if not holds:
            raise PfdaError(f"It is damaged: in its {name}, {what} does not match the rest.")


def _within(values: Any, stop: int, start: int = 0) -> bool:
    return bool(np.all((np.asarray(values) >= start) & (np.asarray(values) < stop)))


def _structure(record: Any) -> Claims:
    responses, sets = np.transpose([(each.response, each.score_set) for each in record.blocks])
    yield "a block's response", set(responses) == set(range(record.n_responses))
    yield "a block's score set", set(sets) == set(range(len(set(sets))))
    yield "a smooth term", all(_within(each, record.n_covariates) for each in record.smooths)


def _model(record: Any) -> Claims:
    structure, encoding = record.structure, record.encoding
    yield "the number of levels", structure.n_levels == 1 + bool(encoding.formula.n_outer)
    yield (
        "a block's domain",
        {each.domain for each in structure.blocks} == {*range(len(record.bases))},
    )
    yield "shown", record.shown is None or _within(record.shown, structure.n_curve + 1, 1)
    yield (
        "a term's domain",
        all(each.domain < len(record.bases) for each in encoding.covariates.pieces),
    )
    penalised = [len(columns) for columns, _ in encoding.covariates.smooths.values()]
    yield "a smooth term", list(map(len, structure.smooths)) == penalised
    if record.averages:
        columns = [len(each.full_names) for each in encoding.covariates.factors]
        yield "a factor's average", list(map(len, record.averages.factors)) == columns
    if event := record.event:
        ratios = event.selection.shape[1] + len(encoding.formula.event.on) * structure.n_responses
        yield "the hazard's covariates", len(record.extra_names) == len(event.causes) * ratios
        yield "the varying ratios", set(event.varying) <= set(range(event.selection.shape[1]))
        yield (
            "the ratios' trends",
            event.trends is None or len(event.trends) == len(record.extra_names),
        )
        yield "the hazard's grid", np.isclose(event.grid[-1] - event.grid[0], event.baseline.length)


def _formula(record: Any) -> Claims:
    yield "n_outer", not record.n_outer or record.n_outer < len(record.subject_columns)
    yield "n_left", record.n_left <= len(record.components)


def _covariates(record: Any) -> Claims:
    groups = (factor for factor in record.factors if factor.random)
    yield "a group's levels", all(len(each.levels) == len(each.names) for each in groups)
    for piece in record.pieces:
        yield "a term's factor", _within([*piece.factors, *piece.timed], len(record.factors))
        yield "a term's columns", _within(piece.dropped, record.width(piece) + len(piece.dropped))


def _rows(record: Any) -> Claims:
    yield "a row's subject", _within(record.subjects, len(record.ids))
    yield "a row's position", _within(record.positions, len(record.index))


def _design(record: Any) -> Claims:
    rows = record.rows
    yield "dropped_rows", record.dropped_rows <= len(rows.index) - len(rows.positions)


def _curve_fit(model: Any, estimate: Any, design: Any) -> Claims:
    if isinstance(model.shown, tuple):
        k = estimate.fit.parameters.k
        yield "shown", len(model.shown) == len(k) and np.less_equal(model.shown, k).all()
    if model.structure.intercepts:
        yield "the intercepts", len(estimate.inference.changes) == len(model.structure.intercepts)
    yield "n_clusters", getattr(estimate.inference, "n_clusters", 0) <= estimate.n_subjects
    seen = estimate.n_subjects - (model.event.n_unseen if model.event else 0)
    yield "n_subjects", (estimate.n_clusters or 0) < seen <= estimate.counts.sum()
    yield "n_subjects", design is None or seen == len(design.rows.ids)
    yield (
        "the extension",
        (estimate.extended is None) == (model.event is None and model.classes is None),
    )


_RECORDS: dict[str, Callable[[Any], Claims]] = {
    "Structure": _structure,
    "CurveModel": _model,
    "Formula": _formula,
    "Covariates": _covariates,
    "Rows": _rows,
    "Forms": lambda r: iter([("starts", r.starts.min() == 0 and r.starts.max() == len(r.vectors))]),
    "Design": _design,
    "Labels": lambda r: iter([("a code", _within(r.codes, len(r.values), -1))]),
    "SelectionPath": lambda r: iter([("step", r.step < len(r.active))]),
}
