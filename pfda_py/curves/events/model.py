"""What a fit keeps of its event time."""

from dataclasses import dataclass

from pfda_py.arrays import Array
from pfda_py.curves.core.structure import Block


@dataclass(frozen=True)
class EventModel:
    """The form of the hazard.

    Attributes
    ----------
    causes, counts, log_rates : each cause's name, its number of events and its crude rate.
    baseline, grid : the spline of the baseline hazard, and the times at which it was fitted.
    centres, selection : as in `Hazard`.
    n_unseen : the number of subjects without a visit.
    changing : the columns of the data whose values changed during a subject's follow-up.
    varying, of_entrants : as in `Hazard`.
    trends : for each hazard ratio, the normal score of its drift in time; NaN if it has none.
    """

    causes: tuple[str, ...]
    counts: Array
    log_rates: Array
    baseline: Block
    grid: Array
    centres: Array
    selection: Array
    n_unseen: int
    changing: tuple[str, ...] = ()
    varying: tuple[int, ...] = ()
    trends: Array | None = None
    of_entrants: bool = False
