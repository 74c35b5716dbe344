"""The cells of a table, and the rows among them that are no points."""

import itertools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gumfield._support.points import name_rows
from gumfield.errors import MapError
from gumfield.io import table_headings

#: A line's number, and its cells without the empty ones at the end.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    rows: list[Row]
    separator: str
    #: Whether the text was no Unicode, and so was taken for Windows-1252.
    legacy: bool = False

    @property
    def lines(self) -> list[int]:
        return [line for line, _ in self.rows]

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def only(self, kept: Sequence[bool]) -> "Table":
        return replace(self, rows=list(itertools.compress(self.rows, kept)))

    def without_notes(self, coordinates: Sequence[int]) -> "Table":
        """Without comments, units, repeats of the header and footnotes. The rest must fit."""
        places = list(zip(*map(self.column, coordinates), strict=True))
        placed = [all(map(is_numeric, place)) for place in places]
        last = max(itertools.compress(self.lines, placed), default=0)
        rows: list[Row] = []
        footnotes = []
        for (line, cells), place, has_place in zip(self.rows, places, placed, strict=True):
            comment = re.match(r"#(\s|$)" if has_place else "#(?![A-Z/0]+[!?]|N/A)", cells[0])
            units = not rows and not has_place and all(map(_is_unit, place))
            if comment or units or cells == self.header:
                continue
            lone = len(cells) == 1 and not is_numeric(cells[0])
            summed = re.match(r"(grand )?total|sum\b|source|note", cells[0], re.IGNORECASE)
            if line > last and not has_place and (summed or lone):
                footnotes.append(line)
            else:
                self._check_width(line, cells)
                rows.append((line, cells))
        if not rows:
            raise MapError("it has no points below its header")
        if footnotes:
            note = f"{self.path}: the text in {name_rows(footnotes)} is no point, and is left out"
            warnings.warn(note, stacklevel=3)
        return replace(self, rows=rows)

    def _check_width(self, line: int, cells: list[str]) -> None:
        # Between spaces an empty cell leaves no trace, so there a short row is in doubt too.
        short = self.separator == " " and len(cells) < len(self.header)
        if len(cells) > len(self.header) or short:
            remedy = "put quotes round a cell that holds the separator"
            if self.separator == "," and not short:
                remedy += ", or use semicolons with decimal commas"
            raise MapError(
                f"row {line} has {len(cells)} cells, and the header {len(self.header)}; "
                f"{'complete or remove it' if short else remedy}"
            )


def is_numeric(cell: str) -> bool:
    """Whether it looks like a number, in whichever notation."""
    return bool(re.fullmatch(r"[-+−–]?[.,]?\d[\d.,'’ ]*([eEdD][-+−]?\d+)?", cell))


def _is_unit(cell: str) -> bool:
    return bool(re.fullmatch(rf"[(\[]?({table_headings.UNITS}|:?-+:?)[)\]]?", cell, re.IGNORECASE))
