"""Which calls get a spline chosen from the data, and what the summary says of it."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis, BSplineBasis
from pfda_py.call import Arguments
from pfda_py.curves.arguments import is_penalised, method_of
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.model import Scaling, without_wild
from pfda_py.curves.tuning.knots.choice import KnotChoice
from pfda_py.design import Axis, Design
from pfda_py.errors import warn
from pfda_py.wide import dense, rare_columns


def knot_choices(design: Design, rough: Array) -> list[KnotChoice]:
    """A quick look at the curves over each domain, from `rough` levels."""
    rows = design.rows
    cleaned = without_wild(rough)
    responses = Scaling.of(cleaned)(cleaned)
    centred = design.centred_covariates
    covariates = dense(centred[:, design.encoding.covariates.unpenalised & ~rare_columns(centred)])
    columns = responses, rows.domains, covariates
    observations = Observations.group(*columns, rows.subjects, len(rows.ids))
    return [KnotChoice.of(observations, d) for d in range(rows.domains.shape[1])]


def chosen_splines(
    arguments: Arguments, axes: tuple[Axis, ...], choices: list[KnotChoice]
) -> list[Basis | None]:
    """For each domain, the spline that the data choose, or None where the call sets the basis.

    Without a penalty nothing would hold such a spline between the visits.
    """
    control = arguments.control
    automatic = (
        method_of(arguments) == "marginal"
        and is_penalised(arguments)
        and not control.changed("nknots", "basis_sizes")
    )
    return [
        chosen.basis if automatic and knots is None and kind is None and not axis.period else None
        for chosen, axis, knots, kind in zip(
            choices, axes, arguments.knots, arguments.basis, strict=True
        )
    ]


def describe(axis: Axis, chosen: KnotChoice, basis: Basis) -> list[str]:
    """Say what was chosen, or warn that the caller's knots are too few."""
    if not isinstance(basis, BSplineBasis) or basis.order < 4:
        return []
    if basis is chosen.basis:
        ends = "start", "end"
        fast, slow = ends if chosen.stretch > 0 else ends[::-1]
        pace = np.exp(abs(chosen.stretch))
        scale = f"that may change {pace:.0f} times faster at the {fast} than at the {slow}"
        return [
            f"Curves over {axis.name} are cubic splines on {len(basis.knots)} knots, chosen from "
            f"the data, {scale if chosen.stretch else 'equally smooth throughout'}."
        ]
    if (factor := chosen.shortfall(basis)) is None:
        return []
    note = (
        f"{len(basis.knots)} knots are too few for the curves over {axis.name!r}: what they miss "
        f"makes the error's standard deviation about {factor:.1f} times too large. Try "
        f"knots={len(chosen.basis.knots)}."
    )
    warn(note)
    return [note]
