"""What lets a result be saved, with or without its subjects' data."""

from abc import ABC, abstractmethod
from os import PathLike
from typing import Any, TypeVar

from pfda_py.errors import PfdaError, check_choice

Data = TypeVar("Data")


class Saveable(ABC):
    """A result that is rebuilt from its constructor's arguments."""

    @property
    @abstractmethod
    def _parts(self) -> tuple[Any, ...]:
        """The constructor's arguments. The last, and no other, holds the subjects' data."""

    @property
    def _anonymous_parts(self) -> tuple[Any, ...]:
        """The same, without the subjects' data."""
        return (*self._parts[:-1], None)

    def save(self, path: str | PathLike[str], *, subjects: bool = True) -> None:
        """Write the fit to a file that `pfda_py.load` opens, replacing any earlier one atomically.

        Parameters
        ----------
        path : str or path
        subjects : bool
            False leaves out the subjects' ids, rows and scores, for sharing a model. It still gives
            its summary, curves and bands, and predicts new subjects.
        """
        from pfda_py.storage.archive import save

        check_choice("subjects", subjects, (True, False))
        save(path, type(self), self._parts if subjects else self._anonymous_parts)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._parts


def present(data: Data | None) -> Data:
    """The subjects' data, unless the fit was saved without them."""
    if data is None:
        raise PfdaError(
            "This needs the fitted subjects' data, but the fit was saved with subjects=False. "
            "Pass data of your own to predict(new) or transform(new)."
        )
    return data
