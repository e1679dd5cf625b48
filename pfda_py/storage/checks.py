"""The sizes and counts that a saved fit states, against the arrays that it holds."""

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
    if name == "CurveResults":
        _verify(name, _curve_fit(*parts))


def _verify(name: str, claims: Claims) -> None:
    for what, holds in claims:
        if not holds:
            raise PfdaError(f"It is damaged: in its {name}, {what} does not match the rest.")


def _within(values: Any, stop: int, start: int = 0) -> bool:
    return bool(np.all((np.asarray(values) >= start) & (np.asarray(values) < stop)))


def _parameters(record: Any) -> Claims:
    total = sum(record.k)
    yield "k", record.loadings.shape[1] == total and record.correlation.shape == (total, total)


def _structure(record: Any) -> Claims:
    responses, sets = np.transpose([(each.response, each.score_set) for each in record.blocks])
    yield "a block's response", set(responses) == set(range(record.n_responses))
    yield "a block's score set", set(sets) == set(range(len(set(sets))))
    yield "a smooth term", all(_within(each, record.n_covariates) for each in record.smooths)


def _model(record: Any) -> Claims:
    structure, encoding = record.structure, record.encoding
    yield "n_covariates", structure.n_covariates == len(record.covariate_scaling.centres)
    yield "the number of responses", structure.n_responses == len(encoding.response_names)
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


def _formula(record: Any) -> Claims:
    yield "n_outer", not record.n_outer or record.n_outer < len(record.subject_columns)
    yield "n_left", record.n_left <= len(record.components)


def _covariates(record: Any) -> Claims:
    for piece in record.pieces:
        yield "a term's factor", _within([*piece.factors, *piece.timed], len(record.factors))


def _rows(record: Any) -> Claims:
    parts = record.responses, record.domains, record.covariates, record.subjects, record.positions
    yield "the number of rows", len({each.shape[0] for each in parts}) == 1
    yield "a row's subject", _within(record.subjects, len(record.ids))
    yield "a row's position", _within(record.positions, len(record.index))


def _design(record: Any) -> Claims:
    rows = record.rows
    yield "the index", len(rows.index) == len(record.frame)
    yield "the number of subjects", len(rows.ids) == len(record.multipliers)
    yield "dropped_rows", record.dropped_rows <= len(rows.index) - len(rows.positions)


def _fitted(structure: Any, parameters: Any, covariance: Any = None) -> Claims:
    yield "the number of score sets", len(parameters.k) == structure.n_sets
    arrays = parameters.fixed, parameters.loadings, parameters.variances, parameters.shape
    sizes = structure.n_fixed, structure.n_curve, structure.n_responses, structure.n_shape
    yield "the number of parameters", tuple(map(len, arrays)) == sizes
    size = structure.n_fixed + parameters.loadings.size + structure.n_responses + structure.n_shape
    yield "the covariance", covariance is None or covariance.shape == (size, size)


def _curve_fit(model: Any, estimate: Any, design: Any) -> Claims:
    yield from _fitted(model.structure, estimate.fit.parameters, estimate.covariance)
    if isinstance(model.shown, tuple):
        k = estimate.fit.parameters.k
        yield "shown", len(model.shown) == len(k) and np.less_equal(model.shown, k).all()
    yield "n_clusters", getattr(estimate.inference, "n_clusters", 0) <= estimate.n_subjects
    if estimate.working is not None:
        yield from _fitted(estimate.working.structure, estimate.working.fit.parameters)
    for each in estimate.predictors:
        yield from _fitted(each.structure, each.parameters, each.covariance)
    yield "a candidate's k", all(len(each.k) == model.structure.n_sets for each in estimate.trials)
    seen = estimate.n_subjects - (model.event.n_unseen if model.event else 0)
    yield "n_subjects", (estimate.n_clusters or 0) < seen <= estimate.counts.sum()
    yield "n_subjects", design is None or seen == len(design.rows.ids)
    yield (
        "the extension",
        (estimate.extended is None) == (model.event is None and model.classes is None),
    )


_RECORDS: dict[str, Callable[[Any], Claims]] = {
    "Parameters": _parameters,
    "Structure": _structure,
    "CurveModel": _model,
    "Formula": _formula,
    "Covariates": _covariates,
    "Rows": _rows,
    "Forms": lambda r: iter([("starts", _within(r.starts, len(r.vectors) + 1))]),
    "Design": _design,
    "Block": lambda r: iter([("the roughness", len(r.roughness) == r.basis.size)]),
    "TransformedBasis": lambda r: iter([("the basis size", len(r.matrix) == r.parent.size)]),
    "SelectionPath": lambda r: iter([("step", r.step < len(r.active))]),
}
