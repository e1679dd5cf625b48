"""Terms that are always kept, without a penalty. They are regressed out before the lasso."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.errors import PfdaError
from pfda_py.scalar.candidates import Candidates
from pfda_py.scalar.selection.group_lasso.tuning import Groups


@dataclass(frozen=True)
class Forced:
    """The candidates, split into those that are always kept and those that the lasso selects.

    Attributes
    ----------
    kept, free : the indices of the candidates of each kind.
    mask : which standard columns belong to kept candidates.
    slopes : the coefficients of the free columns and, last, the response on the kept columns.
    groups : the residuals of those regressions, on which the lasso runs.
    """

    kept: tuple[int, ...]
    free: Array
    mask: Array
    slopes: Array
    groups: Groups

    @classmethod
    def of(cls, candidates: Candidates, y: Array, names: Sequence[str] | None) -> "Forced":
        kept, members = candidates.find(names), candidates.members
        if any(members[j].is_curve for j in kept) or len(kept) == len(members):
            raise PfdaError(
                "group.lasso can keep scalars only, and not all its terms. Use driver='flars'."
            )
        owners = np.repeat(np.arange(len(members)), [len(member.roughness) for member in members])
        mask, table = np.isin(owners, kept), np.column_stack([candidates.standard, y - y.mean()])
        forced, table = table[:, np.append(mask, False)], table[:, np.append(~mask, True)]
        slopes = np.linalg.lstsq(forced, table, rcond=None)[0]
        table -= forced @ slopes
        free, owners = np.unique(owners[~mask], return_inverse=True)
        groups = Groups(table[:, :-1], table[:, -1] / y.std(), owners, candidates.roughness[~mask])
        return cls(kept, free, mask, slopes, groups)

    def padded(self, values: Array) -> Array:
        """Values (steps, free columns) among all the columns, with 0 for the kept."""
        whole = np.zeros((len(values), len(self.mask)))
        whole[:, ~self.mask] = values
        return whole

    def coefficients(self, free: Array) -> Array:
        """The coefficients of all columns at each step, given those of the free columns."""
        whole = self.padded(free)
        whole[:, self.mask] = self.slopes[:, -1] - free @ self.slopes[:, :-1].T
        return whole
