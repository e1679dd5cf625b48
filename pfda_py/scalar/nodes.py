"""A coefficient curve held as its values at nodes (Cheng 2016, sections 3.4.1 and 3.4.2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis, TransformedBasis
from pfda_py.basis.base import gauss_legendre
from pfda_py.call import Arguments
from pfda_py.checks import MAX_KNOTS, by_name, whole_number
from pfda_py.curves.core.structure import Block
from pfda_py.design import ScalarDesign
from pfda_py.errors import PfdaError
from pfda_py.scalar.completion import Completion, Visits

QUADRATURE_NODES = 18


@dataclass(frozen=True)
class Nodes:
    """A rule that integrates a curve times its coefficient as a sum over `points` with `weights`.

    `block` joins the coefficient's values by straight lines. Its functions are orthogonal under
    the rule, and its roughness comes from second differences.
    """

    block: Block
    points: Array
    weights: Array

    @classmethod
    def at_points(cls, observed: Array, count: int | None = None) -> "Nodes":
        """The trapezoidal rule on the distinct points, thinned evenly if there are over `count`."""
        points = np.unique(observed)
        count = min(count or MAX_KNOTS, len(points))
        points = points[np.linspace(0, len(points) - 1, count).round().astype(int)]
        halves = np.diff(points) / 2
        return cls._of(points, np.append(halves, 0) + np.append(0, halves), points)

    @classmethod
    def of_quadrature(cls, observed: Array, count: int | None = None) -> "Nodes":
        """The Gauss-Legendre rule over the range of the points."""
        ends = np.array([observed.min(), observed.max()])
        points, weights = gauss_legendre(ends, count or QUADRATURE_NODES)
        return cls._of(points, weights, np.r_[ends[0], points[1:-1], ends[1]])

    @classmethod
    def _of(cls, points: Array, weights: Array, knots: Array) -> "Nodes":
        lines, scales = BSplineBasis(knots, order=2), np.sqrt(weights.sum() / weights)
        slopes = np.diff(np.diag(scales), axis=0) / np.diff(points)[:, None]
        bends = np.diff(slopes, axis=0) * (2 / (points[2:] - points[:-2]))[:, None]
        _, singular, rotation = np.linalg.svd(bends * np.sqrt(weights[1:-1, None]))
        roughness = np.append(singular**2, [0.0, 0.0])[::-1].copy()
        matrix = np.linalg.solve(lines(points), scales[:, None] * rotation[::-1].T)
        return cls(Block(TransformedBasis(lines, matrix), roughness), points, weights)

    def columns(self, completion: Completion, visits: Visits, values: Array) -> tuple[Array, Array]:
        """Integrals of the curves against `block`'s functions, and which were completed."""
        coefficients, sparse = completion(visits, values)
        table = coefficients @ completion.block.basis(self.points).T
        for subject in np.flatnonzero(~sparse):
            own = slice(*visits.offsets[subject : subject + 2])
            table[subject] = np.interp(self.points, visits.points[own], values[own])
        table[~sparse] -= completion.centre
        return table * self.weights @ self.block.basis(self.points), sparse


def choose_nodes(design: ScalarDesign, arguments: Arguments) -> tuple[Nodes, ...]:
    """Each curve's rule, unless coefficients are held in a basis. `knots` counts the nodes."""
    kind, made = arguments.control.representation, dict[Any, Nodes]()
    if kind == "basis":
        return ()
    if arguments.basis is not None:
        raise PfdaError(f"basis does not apply to representation={kind!r}. Leave one of them out.")
    rule = Nodes.at_points if kind == "points" else Nodes.of_quadrature
    default = arguments.control.nknots if arguments.control.changed("nknots") else None
    counts, nodes = by_name("knots", arguments.knots, design.encoding.curve_names), []
    for curve, given in zip(design.cases.curves, counts, strict=True):
        count = default if given is None else given
        if count is not None:
            count = whole_number(f"With representation={kind!r}, knots", count, 3, MAX_KNOTS)
        if (key := (id(curve.points), count)) not in made:
            made[key] = rule(curve.points, count)
        nodes.append(made[key])
    return tuple(nodes)
