"""A mean curve at some covariates, or the difference or ratio of two, with its band."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array
from pfda_py.curves.results.groups.contrasts import t_bands
from pfda_py.curves.results.groups.mixed import Mixed
from pfda_py.curves.results.groups.multiplicity import adjusted
from pfda_py.curves.results.groups.scales import Scale
from pfda_py.curves.results.groups.settings import Setting
from pfda_py.curves.results.query import Query
from pfda_py.errors import PfdaError
from pfda_py.wide import dense

# So many patterns of covariates show well enough how much another sample's average would differ.
_SAMPLED_PATTERNS = 300
_BATCH_CELLS = 200_000

Linearised = tuple[Array, Array]


@dataclass(frozen=True)
class Levels:
    """Curves on one `scale`, at the places and with the kind of band that the `query` asks for."""

    query: Query
    scale: Scale

    def __post_init__(self) -> None:
        if type(self.scale) is not Scale and self.query.deriv:
            raise PfdaError("deriv applies to the link scale, which was fitted: leave out scale=.")

    @cached_property
    def _mixed(self) -> Mixed:
        return Mixed((self.scale,) if type(self.scale) is Scale else self.scale.by_level)

    def covariance(self, slopes: Array) -> Array:
        """That of the quantities by which `linearised` gave these slopes."""
        own = self._mixed.covariance
        return block_diag(own, np.eye(slopes.shape[-1] - len(own)))

    def linearised(self, points: Array, setting: Setting) -> Linearised:
        """The curve, and its slopes by the scale's parameters and then by standard normals.

        The last stand for the doubt about the variance of any random intercepts, and for the chance
        in which patterns of covariates were sampled.
        """
        design = partial(setting.population.design, self.query.block, points, self.query.deriv)
        at_zero, effects = setting.population.effects(self.query.block, points, self.query.deriv)
        (spreads, by_others), count = self._mixed.spreads(points), len(setting.shares)
        added, doubt = self.scale.between_groups if len(spreads) else (0.0, 0.0)
        spreads[:1] += added
        chances = np.broadcast_to(setting.levels, (count, np.shape(setting.levels)[-1]))

        def average(rows: slice) -> Array:
            level = at_zero + setting.multipliers[rows] @ effects.T
            return self._mixed.average(level, spreads, chances[rows])

        sums, pulled = np.zeros((2 + len(spreads), len(points))), np.zeros(effects.shape)
        size = _BATCH_CELLS // max(len(points), 1) + 1
        for rows in (slice(start, start + size) for start in range(0, count, size)):
            weighted = average(rows) * setting.shares[rows, None]
            sums += weighted.sum(axis=1)
            pulled += dense(setting.multipliers[rows].T @ weighted[1]).T
        # The design is linear in the multipliers, so two of them give its weighted sum.
        origin = design(np.zeros(pulled.shape))[0]
        by_fixed = design(pulled)[0] + (sums[1] - 1)[:, None] * origin
        some = slice(0, count * bool(setting.variances.any()), count // _SAMPLED_PATTERNS + 1)
        sizes = (
            setting.variances[some] * setting.variances.sum() / (setting.variances[some].sum() or 1)
        )
        by_sample = (average(some)[0] - sums[0]).T * np.sqrt(sizes)
        return sums[0], np.hstack(
            [by_fixed, np.einsum("dt,dtp->tp", sums[2:], by_others), doubt * sums[2:3].T, by_sample]
        )

    def bands(self, setting: Setting) -> Array:
        """Estimate, se, lower and upper at the query's points."""

        def linked(points: Array) -> Linearised:
            values, slopes = self.linearised(points, setting)
            values, change = self.scale.linked(values)
            return values, slopes * change[:, None]

        if self.query.since is not None:
            return self._bands(partial(self.linearised, setting=setting))[:, :4]
        columns = self._bands(linked)[:, :4]
        ends = self.scale.unlinked(columns)
        ends[:, 1] = columns[:, 1] / self.scale.linked(ends[:, 0])[1]
        return ends

    def compared(
        self, pairs: list[tuple[Setting, Setting]], ratio: bool, adjust: str | None
    ) -> Array:
        """Those columns and the p value, of each first setting less its second, or over it.

        A ratio's band is that of its log, and its p value is for a ratio of 1.
        """
        curves = [partial(self._gap, *pair, ratio) for pair in pairs]
        if adjust is None:
            columns = np.vstack(list(map(self._bands, curves)))
        else:
            parts = zip(*(self._at(each, self.query.points) for each in curves), strict=True)
            estimate, slopes = map(np.concatenate, parts)
            covariance = slopes @ self.covariance(slopes) @ slopes.T
            columns = adjusted(estimate, covariance, self.dfs(slopes), self.query.alpha, adjust)
        if ratio:
            columns[:, [0, 2, 3]] = np.exp(np.minimum(columns[:, [0, 2, 3]], 700.0))
            columns[:, 1] *= columns[:, 0]
        return columns

    def _gap(self, setting: Setting, reference: Setting, logs: bool, points: Array) -> Linearised:
        (a, first), (b, second) = (self.linearised(points, each) for each in (setting, reference))
        if not logs:
            return a - b, first - second
        if (a <= 0).any() or (b <= 0).any():
            raise PfdaError("A ratio needs positive curves. Take the difference, or other points.")
        return np.log(a / b), first / a[:, None] - second / b[:, None]

    def _at(self, curve: Callable[[Array], Linearised], points: Array) -> Linearised:
        """The curve at the points, or its change since the query's."""
        if (since := self.query.since) is None:
            return curve(points)
        (values, slopes), moved = curve(np.append(since, points)), points != since
        return (values[1:] - values[0]) * moved, (slopes[1:] - slopes[0]) * moved[:, None]

    def dfs(self, slopes: Array) -> Array:
        inference = self.scale.fit.inference
        return inference.dfs(slopes[:, : len(inference.working)])

    def _bands(self, curve: Callable[[Array], Linearised]) -> Array:
        query = self.query
        estimate, slopes = self._at(curve, query.points)
        fine = None
        if query.simultaneous:
            fine = self._at(curve, query.grid())[1]
            fine = fine[fine.any(axis=1)]
        return t_bands(
            estimate, slopes, self.covariance(slopes), self.dfs(slopes), query.alpha, fine
        )
