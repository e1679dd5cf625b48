"""Places in a formula, and errors that mark them."""

import re
from dataclasses import dataclass

from pfda_py.errors import FormulaError

_MARGIN = 60


@dataclass(frozen=True)
class Place:
    """The characters from `start` up to `stop` in the `text` of a formula."""

    text: str
    start: int
    stop: int

    def error(self, message: str) -> FormulaError:
        """Return an error that reprints the formula with this place underlined."""
        stop = min(self.stop, self.start + _MARGIN)
        first, last = max(self.start - _MARGIN, 0), stop + _MARGIN
        before = ("..." if first else "") + self.text[first : self.start]
        after = self.text[self.start : last] + ("..." if last < len(self.text) else "")
        line = re.sub(r"\s", " ", before + after)
        marks = " " * len(before) + "^" * max(stop - self.start, 1)
        return FormulaError(f"{message}\n\n    {line}\n    {marks}")
