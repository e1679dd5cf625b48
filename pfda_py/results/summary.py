"""A summary: titled tables that print as text, HTML or LaTeX."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

_WIDTH = 78
_FORMULA = re.compile(
    r"(?![-+]?[\d.]+(e[-+]?\d+)?%?\Z)(\s*[-=+@\uff0b\uff0d\uff1d\uff20]|[\t\r\n])"
)
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}


def number(value: Any) -> str:
    """A table cell: four significant digits, without an exponent where that is readable."""
    if not isinstance(value, float):
        return str(value)
    if not np.isfinite(value):
        return "" if np.isnan(value) else str(value)
    if value != 0 and not 1e-4 <= abs(value) < 1e8:
        return f"{value:.3e}"
    digits = 3 - int(np.floor(np.log10(abs(value)))) if value else 0
    return f"{value:.{max(digits, 0)}f}"


class Summary:
    """The result of ``fit.summary()``. Print it, or use one of the ``as_`` methods.

    Attributes
    ----------
    tables : list of DataFrame
        The model's facts, then each table that is printed. The name of an index is its heading.
    notes : list of str
        The closing notes, which are printed as a list of bullets.
    """

    def __init__(
        self,
        title: str,
        formula: str,
        facts: dict[str, object],
        tables: Sequence[pd.DataFrame],
        notes: Sequence[str] = (),
    ) -> None:
        self.title, self.formula, self.notes = title, formula, list(notes)
        cells = [(f"{name}:", number(value)) for name, value in facts.items()]
        half = (len(cells) + 1) // 2
        rows = [a + b for a, b in zip_longest(cells[:half], cells[half:], fillvalue=("", ""))]
        self.tables = [pd.DataFrame(rows), *(table for table in tables if len(table))]

    def as_text(self) -> str:
        """Plain text."""
        facts, *tables = self._cells()
        width = max(_WIDTH, *(_least_width(rows) for rows in [facts, *tables]))
        lines = [self.title.center(width).rstrip(), "=" * width, f"Formula: {self.formula}"]
        lines += _text_facts(facts, width)
        for rows in tables:
            header, *body = _text_table(rows, width)
            lines += ["=" * width, header, "-" * width, *body]
        lines.append("=" * width)
        return "\n".join(lines + [_text_note(note, width) for note in self.notes])

    def as_html(self) -> str:
        """HTML tables."""
        parts = [f"<p><strong>{html.escape(self.title)}</strong><br>"]
        parts.append(f"Formula: <code>{html.escape(self.formula)}</code></p>")
        for place, rows in enumerate(self._cells()):
            parts.append('<table class="simpletable">')
            for i, row in enumerate(rows):
                heads = [(i == 0 or j == 0) if place else j % 2 == 0 for j in range(len(row))]
                tags = ["th" if head else "td" for head in heads]
                cells = (f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, row, strict=True))
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        if self.notes:
            parts += ["<ul>", *(f"<li>{html.escape(note)}</li>" for note in self.notes), "</ul>"]
        return "\n".join(parts)

    def as_latex(self) -> str:
        """LaTeX tables, which need no package."""
        parts = [r"\begin{center}", rf"\textbf{{{_latex(self.title)}}}", ""]
        parts += [rf"\texttt{{{_latex(self.formula)}}}", ""]
        for place, rows in enumerate(self._cells()):
            columns = "l" + "r" * (len(rows[0]) - 1) if place else "lrlr"
            lines = [" & ".join(map(_latex, row)) + r" \\" for row in rows]
            lines[0] += r" \hline" if place else ""
            parts += [rf"\medskip\begin{{tabular}}{{{columns}}} \hline", *lines]
            parts += [r"\hline \end{tabular}", ""]
        parts.append(r"\end{center}")
        if self.notes:
            items = (rf"\item {_latex(note)}" for note in self.notes)
            parts += [r"\begin{itemize}", *items, r"\end{itemize}"]
        return "\n".join(parts)

    def as_csv(self) -> str:
        """Comma-separated cells. Text that a spreadsheet would run gets an apostrophe before it."""
        rows = [[self.title], ["Formula:", self.formula]]
        for table in (*self._cells(), [[note] for note in self.notes]):
            rows += [*table, []]
        text = io.StringIO()
        writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n")
        writer.writerows(["'" * bool(_FORMULA.match(c)) + c for c in row] for row in rows[:-1])
        return text.getvalue()

    def _cells(self) -> list[list[list[str]]]:
        facts, *tables = self.tables
        cells = [facts.to_numpy().tolist()]
        for table in tables:
            header = [str(table.index.name or ""), *map(str, table.columns)]
            body = [[str(name), *map(_cell, header[1:], row)] for name, *row in table.itertuples()]
            cells.append([header, *body])
        return cells

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
    _repr_latex_ = as_latex


def _cell(column: str, value: object) -> str:
    if column in ("z", "t", "P>|z|", "P>|t|") and isinstance(value, float):
        return f"{value:.3f}"
    return number(value)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def _least_width(rows: list[list[str]]) -> int:
    return sum(_widths(rows)) + 2 * len(rows[0])


def _text_note(note: str, width: int) -> str:
    return textwrap.fill(
        note, width, initial_indent="* ", subsequent_indent="  ", break_on_hyphens=False
    )


def _text_facts(rows: list[list[str]], width: int) -> list[str]:
    widths = _widths(rows)
    left = widths[0] + widths[1] + (width - 3 - sum(widths)) // 2
    right = width - 3 - left
    return [f"{a}{b:>{left - len(a)}}   {c}{d:>{right - len(c)}}".rstrip() for a, b, c, d in rows]


def _text_table(rows: list[list[str]], width: int) -> list[str]:
    widths = _widths(rows)[1:]
    gap = min((width - sum(_widths(rows))) // len(widths), 6)
    first = width - sum(widths) - gap * len(widths)
    return [
        row[0].ljust(first)
        + "".join(c.rjust(w + gap) for c, w in zip(row[1:], widths, strict=True))
        for row in rows
    ]
