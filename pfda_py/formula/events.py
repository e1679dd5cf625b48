"""``Surv(time, status)``, which joins an event time to the curves."""

import ast
from dataclasses import dataclass

from pfda_py.formula.expression import Expression, part_of

ASSOCIATIONS = ("value", "slope", "area")
_ARGUMENTS = ("time", "time2", "event")
_FORM = "y %&% Surv(time, status) ~ t %|% id"


@dataclass(frozen=True)
class Surv:
    """The `time` and `status` of an event, any time of `entry`, and what the hazard is `on`.

    The hazard ratios of the covariates in `varying` are curves in time.
    """

    entry: Expression | None
    time: Expression
    status: Expression
    on: tuple[str, ...]
    varying: tuple[str, ...] = ()

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return tuple(filter(None, (self.entry, self.time, self.status)))


def without_event(left: tuple[Expression, ...]) -> tuple[tuple[Expression, ...], Surv | None]:
    """The responses of a formula's left side, and any event among them."""
    events = [each for each in left if "Surv" in each.syntax.calls]
    if events[1:]:
        raise events[1].place.error("A model has one Surv(). Give competing causes as its status.")
    if events and len(left) == 1:
        raise events[0].place.error(f"Surv() needs a curve beside it, as in {_FORM}.")
    return tuple(each for each in left if each not in events), _read(events[0]) if events else None


def _read(source: Expression) -> Surv:
    call = source.syntax.tree
    usage = source.place.error(f"Write {_FORM}, or Surv(entry, time, status) for late entry.")
    if not isinstance(call, ast.Call) or getattr(call.func, "id", None) != "Surv":
        raise usage
    named = {str(option.arg): option.value for option in call.keywords}
    association, kind = named.pop("on", ast.Constant("value")), named.pop("type", None)
    varying = named.pop("varying", ast.Tuple([]))
    # As in R, arguments without a name take the places that are left.
    free = [name for name in _ARGUMENTS if name not in named]
    given = named | dict(zip(free, call.args, strict=False))
    if len(call.args) > len(free) or given.keys() - _ARGUMENTS or "time" not in given:
        raise usage
    if len(given) < 2:
        raise usage
    *entry, time, status = (part_of(source, given[name]) for name in _ARGUMENTS if name in given)
    if kind and getattr(kind, "value", None) not in ("counting" if entry else "right", "mstate"):
        raise source.place.error("Surv() takes right censoring and late entry only, no other type.")
    nodes = getattr(association, "elts", [association])
    on = tuple(dict.fromkeys(str(getattr(node, "value", None)) for node in nodes))
    if not on or set(on) - set(ASSOCIATIONS):
        raise source.place.error('on= takes "value", "slope" or "area", or a tuple of them.')
    names = [getattr(node, "value", None) for node in getattr(varying, "elts", [varying])]
    if not all(isinstance(name, str) for name in names):
        raise source.place.error(
            'varying= takes a name in quotes, as in "arm", or a tuple of them.'
        )
    return Surv(entry[0] if entry else None, time, status, on, tuple(map(str, names)))
