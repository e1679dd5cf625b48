"""The arrays of a saved fit, against the shapes that the schema declares.

A named length gets its size from `_COMPUTED`, or else from its first use. It keeps that size in the
record and in those inside it, unless one of them computes its own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pfda_py.errors import PfdaError
from pfda_py.storage.schema import attributes, name_of, shapes

Sizes = dict[str, int]


def check_shapes(parts: tuple[Any, ...]) -> None:
    """Refuse a result with a misshapen array. The sizes of its first part hold for them all."""
    _check(parts[1:], _check(parts[0], {}))


def _check(value: Any, outer: Sizes) -> Sizes:
    """Check the records in `value`, and return the sizes that hold inside it."""
    if isinstance(value, tuple | list | dict):
        for item in _items(value):
            _check(item, outer)
    if not (name := name_of(type(value))):
        return outer
    sizes = outer | (_COMPUTED[name](value, outer) if name in _COMPUTED else {})
    for field, shape in shapes(name).items():
        held = getattr(value, field)
        for array in _items(held) if shape.startswith("{") else [held]:
            found = (len(array),) if isinstance(array, tuple) else np.shape(array)
            if not isinstance(array, int | None) and not _matches(found, shape, sizes):
                raise PfdaError(
                    f"It is damaged: in its {name}, the shape {found} of {field} does not match "
                    "the rest."
                )
    _check([getattr(value, field) for field in attributes(name).values()], sizes)
    return sizes


def _items(values: Any) -> Any:
    return values.values() if isinstance(values, dict) else values


def _matches(found: tuple[int, ...], shape: str, sizes: Sizes) -> bool:
    """Whether the lengths are those of `shape`. A name that is new is added to `sizes`."""

    def expected(axis: str, length: int) -> int:
        if axis.isidentifier():
            return length if axis == "_" else sizes.setdefault(axis, length)
        return sum(int(term) if term.isdigit() else sizes[term] for term in axis.split("+"))

    axes = shape[1:-1].split(",")
    return len(found) == len(axes) and found == tuple(map(expected, axes, found))


def _of_structure(structure: Any) -> Sizes:
    return {
        "responses": structure.n_responses,
        "covariates": structure.n_covariates,
        "blocks": len(structure.blocks),
        "curve": structure.n_curve,
        "fixed": structure.n_fixed,
        "shape": structure.n_shape,
        "sets": structure.n_sets,
        "penalties": structure.n_penalties,
        "smooths": structure.n_responses * len(structure.smooths),
    }


def _of_parameters(parameters: Any) -> Sizes:
    arrays = parameters.fixed, parameters.loadings, parameters.variances, parameters.shape
    return {"parameters": sum(each.size for each in arrays), "k": sum(parameters.k)}


def _curve_model(model: Any, _: Sizes) -> Sizes:
    """An extension adds a penalty for each spline in a hazard, or block in which classes differ."""
    added = len(model.event.causes) * (1 + len(model.event.varying)) if model.event else 0
    if model.classes and len(model.classes.shares) > 1:
        added = len(model.structure.blocks)
    membership = len(model.encoding.membership.names) if model.encoding.membership else 0
    spreads = model.classes.n_spreads if model.classes else 0
    own = {"membership": membership, "added_smooths": added, "spreads": spreads}
    return _of_structure(model.structure) | own


def _extended(record: Any, outer: Sizes) -> Sizes:
    """Its sandwich is that of the `whole` of the parameters."""
    sizes = _of_parameters(record.parameters)
    return sizes | {
        "whole": sizes["parameters"],
        "shape": outer["shape"] + outer["spreads"] + record.units.shape[1],
        "smooths": outer["smooths"] + outer["added_smooths"],
    }


def _scalar_model(model: Any, _: Sizes) -> Sizes:
    columns = 1 + sum(map(len, model.term_columns.values()))
    return {"columns": columns, "gp": len(model.encoding.gp_names)}


def _completion(record: Any, _: Sizes) -> Sizes:
    size, k = record.block.size, sum(record.parameters.k)
    plain = {"responses": 1, "sets": 1, "shape": 0, "smooths": 0}
    return {"curve": size, "fixed": size, "k": k} | plain


# The sizes that a kind of record computes, from itself and from the sizes around it.
_COMPUTED: dict[str, Callable[[Any, Sizes], Sizes]] = {
    "CurveModel": _curve_model,
    "Tracking": lambda r, outer: _curve_model(r.model, outer),
    "Estimate": lambda r, _: _of_parameters(r.fit.parameters),
    "Working": lambda r, _: _of_structure(r.structure),
    "Predictor": lambda r, _: _of_structure(r.structure) | _of_parameters(r.parameters),
    "Extended": _extended,
    "Clustered": lambda r, outer: {"fixed": outer.get("whole", outer["fixed"])},
    "Parameters": lambda r, _: {"k": sum(r.k)},
    "Block": lambda r, _: {"functions": r.basis.size},
    "TransformedBasis": lambda r, _: {"parent": r.parent.size},
    "ScalarModel": _scalar_model,
    "Completion": _completion,
    "Template": lambda r, _: {"points": r.points},
}
