"""The package's exceptions and warnings."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from types import FrameType

Remarks = dict[str, type[Warning]]
_COLLECTED: ContextVar[Remarks | None] = ContextVar("pfda_warnings", default=None)


class PfdaError(ValueError):
    """An argument, a formula or a data set that cannot be used."""


class FormulaError(PfdaError):
    """A formula that cannot be read."""


class DataError(PfdaError):
    """Data that do not suit the model."""


class PfdaWarning(UserWarning):
    """Something that was fitted or predicted, but deserves a look."""


def suggest(name: object, choices: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the choice nearest to `name`, or "" if none is near."""
    by_folded = {str(choice).casefold(): choice for choice in choices}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a `value` that is not among `choices`, naming the nearest."""
    options = list(choices)
    if not any(isinstance(value, type(option)) and value == option for option in options):
        listed = ", ".join(map(repr, options))
        raise PfdaError(f"{argument}={value!r} is not one of {listed}.{suggest(value, options)}")


@contextmanager
def collected_warnings() -> Iterator[Remarks]:
    """Gather this thread's calls of `warn`, each message with its category, and issue none.

    `warnings.catch_warnings` cannot serve: its state is shared, so threads leave it broken.
    """
    remarks: Remarks = {}
    token = _COLLECTED.set(remarks)
    try:
        yield remarks
    finally:
        _COLLECTED.reset(token)


def warn(message: str, category: type[Warning] = PfdaWarning) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if (remarks := _COLLECTED.get()) is not None:
        remarks[message] = category
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pfda_py."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_convergence(message: str) -> None:
    """Issue statsmodels' `ConvergenceWarning`."""
    # Importing it installs filters, which would override the caller's.
    with warnings.catch_warnings():
        from statsmodels.tools.sm_exceptions import ConvergenceWarning
    warn(message, ConvergenceWarning)
