"""The cluster-robust covariance of the fixed effects: CR2 of Bell and McCaffrey (2002).

The fitted covariance of the rows serves only as a working model. Each unit's residuals are raised
by (1 - leverage)^-1/2, which makes the sandwich unbiased if that model is right. Degrees of freedom
are Satterthwaite's. The penalty counts as a prior, which allows for smoothing bias (Wahba, 1983).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.inference.forms import Forms
from pfda_py.curves.core.inference.intercepts import prior_changes
from pfda_py.curves.core.inference.leverage import Bread, WhiteRows, by_chunk, run_starts
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

# A unit whose leverages sum to less is not raised, which costs under 0.25% of a standard error.
_SLIGHT = 0.005
# A unit that alone determines an effect has no residual there, so the model's variance stands in.
_WHOLE = 1 - 1e-6
# These bound the numbers that are kept for degrees of freedom, and the work on them.
_MOST_CELLS, _MOST_EFFECTS, _MOST_ENTRIES = 4_000_000, 100, 1_500

RowsOf = Callable[[Chunk, Parameters, Bread], WhiteRows]


@dataclass(frozen=True)
class Meat:
    """Sums over units, in the coordinates of `leverage`.

    Attributes
    ----------
    observed, expected : the outer products of the units' scores, and their expectation.
    slight, n_slight : the part of `expected` from rows of little leverage, and their units.
    influential : the other rows, made principal, with their leverages.
    """

    observed: Array
    expected: Array
    slight: Array
    n_slight: int
    influential: tuple[tuple[WhiteRows, Array], ...]

    @classmethod
    def of(cls, rows: WhiteRows) -> "Meat":
        design, size = rows.design, rows.design.shape[1]
        traces = np.bincount(rows.units, np.einsum("np,np->n", design, design))
        large, expected = traces[rows.units] > _SLIGHT, rows.outer()
        scores = rows.by_unit(rows.residuals * ~large, design)
        if not large.any():
            return cls(scores.T @ scores, expected, expected, len(scores), ())
        rows, leverages = rows.take(large).principal()
        known = leverages < _WHOLE
        raised = rows.by_unit(rows.residuals * known / np.sqrt(1 - leverages * known), rows.design)
        observed = scores.T @ scores + raised.T @ raised + rows.take(~known).outer()
        kept = known & (leverages > (size**2 / _MOST_CELLS if size > _MOST_EFFECTS else 1e-9))
        slight = expected - rows.take(kept | ~known).outer()
        n_slight = len(scores) - len(raised) * (size <= _MOST_EFFECTS)
        return cls(observed, expected, slight, n_slight, ((rows.take(kept), leverages[kept]),))

    def __add__(self, other: "Meat") -> "Meat":
        return Meat(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Sandwich:
    """A `covariance` of the fixed effects, and what says how precise it is.

    Attributes
    ----------
    working : what the covariance would be on average, if the working model were right.
    penalty, root : the `penalty` and the `carry` of `Bread`.
    forms : for each unit with information S, the matrices S, S^2 / (1 - S) and S / sqrt(1 - S).
    slight : for the units that these leave out, which count as alike, the root of the sum of the
        squares of their S.
    n_clusters : the number of independent units.
    is_requested : whether the caller asked for these errors, by `get_robustcov_results`.
    gain : for completed curves, the inverse of Z'V^-1 X + S.
    changes : with random intercepts, their `prior_changes`.
    """

    covariance: Array
    working: Array
    penalty: Array
    root: Array
    forms: tuple[Forms, ...]
    slight: Array
    n_clusters: int
    is_requested: bool = False
    gain: Array | None = None
    changes: Array | None = None

    def mapped(self, slopes: Array, penalty: Array) -> "Sandwich":
        """That of functions of the estimates, which have these `slopes` and this `penalty`."""
        return replace(
            self,
            covariance=slopes @ self.covariance @ slopes.T,
            working=slopes @ self.working @ slopes.T,
            penalty=penalty,
            root=slopes @ self.root,
        )

    def widened(self, whole: Array, root: Array, which: Array) -> "Sandwich":
        """With what the doubt about the other parameters adds to the fixed effects in a mask.

        `whole` is the covariance of all the estimates of the likelihood, and `root` a root of that
        of its fixed effects if the others were known.
        """
        size, back = len(root), np.linalg.inv(root)
        values, vectors = np.linalg.eigh(back @ whole[:size, :size] @ back.T)
        carry = root @ (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T @ back
        carry = np.where(which[:, None], carry, np.eye(size))
        return replace(self, covariance=carry @ self.covariance @ carry.T)

    def anonymous(self) -> "Sandwich":
        """The same without any one unit's design. With very many effects, units count as alike."""
        size = len(self.slight)
        if min(len(self.forms[0]), size**2) * size**2 <= _MOST_CELLS:
            return replace(self, forms=tuple(each.mixed() for each in self.forms))
        pulls = self.forms[2]
        even = pulls.vectors.T * pulls.scales @ pulls.vectors / np.sqrt(len(pulls))
        return replace(self, forms=forms_of(size, ()), slight=self.slight + even)

    def dfs(self, rows: Array) -> Array:
        """Satterthwaite's degrees of freedom of each row's contrast."""
        white, (own, shared, pulls) = rows @ self.root, self.forms
        rounding = np.finfo(float).eps * np.square(white).sum(axis=1) + 1e-300
        variances = np.maximum((rows @ self.working * rows).sum(axis=1), rounding)
        contrasts = white.T / np.sqrt(variances)
        total = np.square((self.slight @ contrasts * contrasts).sum(axis=0))
        if len(self.slight) > _MOST_EFFECTS:
            # This bound on the terms between units is exact in a balanced design.
            total += pulls.squares(contrasts)
        else:
            total += own.squares(contrasts) - shared.squares(contrasts)
            total += [np.square(each.T @ each).sum() for each in map(pulls.times, contrasts.T)]
        for change in () if self.changes is None else self.changes:
            total += np.square((change @ contrasts * contrasts).sum(axis=0)) / 2
        return np.clip(1 / np.maximum(total, 1e-300), 1.0, max(self.n_clusters - 1, 1))

    def moments(self, rows: Array) -> tuple[float, float]:
        """A1 and A2 of Kenward and Roger (1997), for rows that `working` makes orthonormal.

        They are a Wishart matrix's with the same total variance (Tipton and Pustejovsky, 2015).
        """
        contrasts, (own, shared, pulls), count = (rows @ self.root).T, self.forms, len(rows)
        slight = contrasts.T @ self.slight @ contrasts
        total = slight.trace() ** 2 + np.square(slight).sum()
        if len(self.slight) > _MOST_EFFECTS or contrasts.size > _MOST_ENTRIES:
            total += pulls.spread(contrasts)
        else:
            flat = np.hstack([pulls.times(each) for each in contrasts.T])
            outer = (flat.T @ flat).reshape(*contrasts.T.shape, *contrasts.T.shape)
            total += own.spread(contrasts) - shared.spread(contrasts)
            total += np.square(outer).sum() + np.einsum("satb,tasb->", outer, outer)
        total = max(total, count * (count + 1) / max(self.n_clusters - 1, 1))
        first, second = 2 * total / (count + 1), total
        for change in () if self.changes is None else contrasts.T @ self.changes @ contrasts:
            first, second = first + change.trace() ** 2, second + np.square(change).sum()
        return float(first), float(second)


def sandwich(
    sample: Sample,
    fit: Fit,
    bread: Bread,
    clusters: Array | None = None,
    rows_of: RowsOf = WhiteRows.of,
) -> Sandwich:
    """By the sample's units, or by `clusters` of them, which has a code for each unit."""
    if clusters is None:
        meat, *others = (
            part.total(partial(_meat, rows_of, own, bread.of_stratum(j)))
            for j, (part, own, _) in enumerate(sample.strata(fit.parameters))
        )
        meat = sum(others, meat)
    else:
        parts = list(by_chunk(sample, fit.parameters, bread))
        rows = [rows_of(*each[:3]) for each in parts]
        meat = Meat.of(WhiteRows.regrouped(rows, [clusters[each[3]] for each in parts]))
    root, prior = bread.carry, bread.root.T * bread.penalty @ bread.root
    marks = sample.structure.intercept_marks
    return Sandwich(
        covariance=root @ (meat.observed + prior) @ root.T,
        working=root @ (meat.expected + prior) @ root.T,
        penalty=bread.penalty,
        root=root,
        forms=forms_of(len(root), meat.influential),
        slight=meat.slight / np.sqrt(meat.n_slight) if meat.n_slight else np.zeros(root.shape),
        n_clusters=sample.n_units if clusters is None else int(clusters.max()) + 1,
        gain=root @ bread.root.T if bread.completion else None,
        changes=prior_changes(bread.root, root, bread.penalty, marks) if len(marks) else None,
    )


def _meat(rows_of: RowsOf, parameters: Parameters, bread: Bread, chunk: Chunk) -> Meat:
    return Meat.of(rows_of(chunk, parameters, bread))


def forms_of(size: int, influential: tuple[tuple[WhiteRows, Array], ...]) -> tuple[Forms, ...]:
    """`Sandwich.forms`, from principal rows of so many columns, and their leverages."""
    vectors = np.vstack([np.empty((0, size)), *(rows.design for rows, _ in influential)])
    weights = np.hstack([[], *(rows.weights for rows, _ in influential)])
    leverages = np.hstack([[], *(each for _, each in influential)])
    counts = [count for rows, _ in influential for count in np.diff(run_starts(rows.units))]
    scales = weights, weights * leverages / (1 - leverages), np.sqrt(weights / (1 - leverages))
    starts = np.cumsum([0, *counts])
    return tuple(Forms(vectors, each, starts) for each in scales)
