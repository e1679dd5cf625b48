"""``Surv(time, status)``, which joins an event time to the curves."""

import ast
from dataclasses import dataclass

from pfda_py.formula.expression import Expression, part_of

ASSOCIATIONS = ("value", "slope", "area")
_FORM = "y %&% Surv(time, status) ~ t %|% id"


@dataclass(frozen=True)
class Surv:
    """The `time` and `status` of an event, any time of `entry`, and what the hazard is `on`."""

    entry: Expression | None
    time: Expression
    status: Expression
    on: tuple[str, ...]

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
    match source.syntax.tree:
        case ast.Call(
            ast.Name("Surv"), [_, _] | [_, _, _] as given, [] | [ast.keyword("on")] as named
        ):
            *entry, time, status = (part_of(source, each) for each in given)
        case _:
            raise source.place.error(f"Write {_FORM}, or Surv(entry, time, status) for late entry.")
    nodes = getattr(named[0].value, "elts", [named[0].value]) if named else [ast.Constant("value")]
    on = tuple(dict.fromkeys(str(getattr(node, "value", None)) for node in nodes))
    if not on or set(on) - set(ASSOCIATIONS):
        raise source.place.error('on= takes "value", "slope" or "area", or a tuple of them.')
    return Surv(entry[0] if entry else None, time, status, on)
