"""Splines chosen from the data, for curves and smooth terms, and what the summary says of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis, BSplineBasis, FourierBasis, TransformedBasis
from pfda_py.basis.placement import Times
from pfda_py.call import Arguments
from pfda_py.curves.arguments import is_penalised, method_of
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.model import Scaling
from pfda_py.curves.responses import Responses
from pfda_py.curves.tuning.knots.choice import KnotChoice, sizes_for
from pfda_py.curves.tuning.request import MOST_LOADINGS
from pfda_py.design import Axis, Design
from pfda_py.design.columns.numbers import read_numbers
from pfda_py.design.covariates.factors import SPLINE_INTERVALS, Factor, spline_factor
from pfda_py.design.covariates.matrix import Piece
from pfda_py.design.curves.shapes import Shapes
from pfda_py.errors import warn
from pfda_py.wide import dense, rare_columns
from pfda_py.wild import without_wild


def knot_choices(design: Design, rough: Array) -> list[KnotChoice]:
    """A quick look at the curves over each domain, from `rough` levels."""
    rows = design.rows
    cleaned = without_wild(rough)
    responses = Scaling.of(cleaned)(cleaned)
    centred = design.centred_covariates
    covariates = dense(centred[:, design.encoding.covariates.unpenalised & ~rare_columns(centred)])
    columns = responses, rows.domains, covariates
    observations = Observations.group(*columns, rows.subjects, len(rows.ids), np.arange(len(rough)))
    return [
        replace(
            KnotChoice.of(observations, d),
            period=axis.period,
            least=_intervals_of_groups(design, d),
            visits=Shapes(design.encoding).free_visits(d),
        )
        for d, axis in enumerate(design.encoding.axes)
    ]


def _intervals_of_groups(design: Design, domain: int) -> int:
    """The most intervals of a group's spline that departs from this domain's mean curve."""
    coding = design.encoding.covariates
    splines = (coding.factors[p.factors[-1]].spline for p in coding.pieces if p.domain == domain)
    sizes = [s.size - 2 * isinstance(s.parent, BSplineBasis) for s in splines if s]
    held = (coding.factors[p.timed[0]] for p in coding.pieces if p.held and p.domain == domain)
    sizes += [len(f.names) - 2 for f in held if f.levels is None and f.spline is None]
    return max([0, *sizes])


def with_detail(design: Design) -> Design:
    """The design, with as many knots in each ``s()`` term as the data call for.

    Terms of one variable share its spline, which is the finest that any of them needs.
    """
    coding = design.encoding.covariates
    factors, choices = (
        list(coding.factors),
        cache(lambda: knot_choices(design, Responses.of(design).rough)),
    )
    for piece in coding.pieces:
        usual = coding.factors[i := piece.factors[-1]]
        if usual.spline and usual.spline.size >= SPLINE_INTERVALS and usual.schedule is None:
            needed = _needed(design, piece, choices)
            factors[i] = max(factors[i], needed, key=lambda factor: len(factor.names))
    if all(new is old for new, old in zip(factors, coding.factors, strict=True)):
        return design
    return design.recoded(replace(coding, factors=tuple(factors)))


def _needed(design: Design, piece: Piece, choices: Callable[[], list[KnotChoice]]) -> Factor:
    """The spline that one smooth term needs."""
    coding, context = design.encoding.covariates, design.encoding.context
    (inputs, keep), (*by, last) = design.covariate_inputs, piece.factors
    usual, periods = coding.factors[last], {axis.name: axis.period for axis in design.encoding.axes}
    variable, lines = usual.variable, coding.width(piece) // len(usual.names)
    points = read_numbers(variable.compute(inputs[last], keep, context)[0], variable.name)
    times = Times(np.sort(points))
    sharing = sum(coding.width(p) for p in coding.pieces if last in p.factors) // len(usual.names)
    sizes = [n for n in sizes_for(times) if n * sharing <= MOST_LOADINGS]
    if len(sizes) < 2:
        return usual
    multipliers = np.ones((len(points), 1))
    for i in by:
        factor = coding.factors[i]
        values = factor.read(factor.variable.compute(inputs[i], keep, context)[0])
        multipliers = factor.columns(values, full=False)
    # As in the fit, groups depart from their average, so that their coding does not matter.
    root = np.linalg.cholesky(coding.smooths[piece.term][1][:lines, :lines])
    multipliers = (multipliers - piece.held * multipliers.mean(axis=0)) @ np.linalg.inv(root).T
    sized = cache(partial(spline_factor, variable, times, bool(by), periods.get(variable.name)))

    def bends(intervals: int, rows: Array) -> Array:
        spline = sized(intervals).spline
        assert spline is not None
        curves = spline(points[rows])[:, usual.n_unpenalised :]
        return (curves[:, :, None] * multipliers[rows, None, :]).reshape(len(rows), -1)

    choice = choices()[max(piece.domain, 0)]
    return sized(choice.for_a_term([n for n in sizes if not by or n <= choice.affordable()], bends))


def chosen_splines(arguments: Arguments, choices: list[KnotChoice]) -> list[Basis | None]:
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
        chosen.basis if automatic and knots is None and kind is None else None
        for chosen, knots, kind in zip(choices, arguments.knots, arguments.basis, strict=True)
    ]


def describe(axis: Axis, chosen: KnotChoice, basis: Basis) -> list[str]:
    """Say what was chosen, or warn that the caller's knots are too few."""
    curves = f"Curves over {axis.name} are"
    if isinstance(basis, FourierBasis) and basis is chosen.basis:
        return [f"{curves} Fourier series of {basis.size} functions, chosen from the data."]
    if isinstance(basis, TransformedBasis) and basis is chosen.basis:
        return [f"{curves} natural cubic splines with a knot at each visit."]
    if not isinstance(basis, BSplineBasis) or basis.order < 4:
        return []
    if basis is chosen.basis:
        ends = "start", "end"
        fast, slow = ends if chosen.stretch > 0 else ends[::-1]
        pace = np.exp(abs(chosen.stretch))
        scale = f"that may change {pace:.0f} times faster at the {fast} than at the {slow}"
        return [
            f"{curves} cubic splines on {len(basis.knots)} knots, chosen from "
            f"the data, {scale if chosen.stretch else 'equally smooth throughout'}."
        ]
    if (factor := chosen.shortfall(basis)) is None:
        return []
    note = (
        f"{len(basis.knots)} knots are too few for the curves over {axis.name!r}: what they miss "
        f"makes the error's standard deviation about {factor:.1f} times too large. Try "
        f"knots={chosen.basis.size - 2}."
    )
    warn(note)
    return [note]
