"""Terms that are kept without a penalty: the lasso works on what they leave of all else."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.errors import PfdaError
from pfda_py.scalar.candidates import Candidates
from pfda_py.scalar.selection.group_lasso.tuning import Groups


@dataclass(frozen=True)
class Forced:
    """The `kept` and the `free` candidates, and the `groups` of the latter.

    `mask` marks the kept standard columns. `slopes` regress the others and the response on them.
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
        """Those of all the columns, from those of the free ones."""
        whole = self.padded(free)
        whole[:, self.mask] = self.slopes[:, -1] - free @ self.slopes[:, :-1].T
        return whole
