"""A table as cells of text, and how text is split into them: its separator, header and rows."""

import csv
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gumfield._support.points import name_rows
from gumfield._support.text import encoding_of
from gumfield.errors import DataWarning, MapError
from gumfield.io.numbers import looks_numeric
from gumfield.io.tables import headings
from gumfield.io.tables.headings import folded, meaning
from gumfield.messages import listing

#: A line's number, and its cells without the empty ones at the end.
Row = tuple[int, list[str]]

# The comma comes late, since it may be a decimal mark. A space stands for any white space.
_SEPARATORS = "\t;|, "
#: The header is looked for in this many lines, which leaves room for a long preamble.
_LINES_SEARCHED = 300


@dataclass(frozen=True)
class Sheet:
    """The cells of a table as text, before any meaning is given to them."""

    #: What a message calls it: its file, and which part of that.
    origin: str
    #: The columns' numbers from 1 if the table has none.
    header: list[str]
    rows: list[Row]
    separator: str = "\t"
    #: That of a workbook's sheet, or of a GeoPackage's layer.
    name: str = ""
    #: The cells of a row of units below the header.
    units: Sequence[str] = ()
    #: The columns that were made of the features' x, y and z, and their CRS as WKT.
    geometry: Mapping[str, int] = field(default_factory=dict)
    crs: str | None = None
    #: Whether the text was no Unicode, and so was taken for Windows-1252.
    encoding_guessed: bool = False

    @property
    def lines(self) -> list[int]:
        return [line for line, _ in self.rows]

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def headed(self, *meanings: str | None) -> list[int]:
        """The columns whose headings have one of these meanings."""
        return [i for i, heading in enumerate(self.header) if meaning(heading) in meanings]

    def unit(self, index: int) -> float | None:
        """In metres, if the heading or the row of units states a length."""
        return headings.unit(" ".join([self.header[index], *self.units[index : index + 1]]))

    def titles(self, *indices: int) -> str:
        """The headings of these columns, or else their numbers, for a message."""
        return listing([self.header[index] or str(index + 1) for index in indices])

    def name_rows(self, chosen: Sequence[bool] | np.ndarray) -> str:
        return name_rows(list(itertools.compress(self.lines, chosen)))

    def only(self, chosen: Sequence[bool] | np.ndarray) -> "Sheet":
        return replace(self, rows=list(itertools.compress(self.rows, chosen)))

    def warn(self, doubt: str) -> None:
        warnings.warn(f"{self.origin}: {doubt}", DataWarning, stacklevel=4)


def of_text(origin: str, data: bytes, text: str, named: Sequence[str]) -> Sheet:
    """The header is the row that has the ``named`` columns, or else the usual ones."""
    lines = _plain(text).split("\n")
    sheet = _gslib_sheet(origin, lines) or _delimited_sheet(origin, lines, named)
    return replace(sheet, encoding_guessed=encoding_of(data) == "cp1252")


def of_cells(origin: str, rows: list[Row], named: Sequence[str]) -> Sheet:
    """From the filled rows of a workbook's sheet, where notes may stand beside the table."""
    trials = {"\t": rows[:_LINES_SEARCHED]}
    _, line, has_header = _start_by_headings(trials, named) or _start_by_shape(trials)
    rows = [row for row in rows if row[0] >= line]
    width = max(len(cells) for _, cells in rows)
    if not has_header:
        return Sheet(origin, _numbered(width), rows)
    return Sheet(origin, rows[0][1] + [""] * (width - len(rows[0][1])), rows[1:])


def cell_of(value: object) -> str:
    """A value of a workbook, a feature or a data frame, as text would have it."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None else " ".join(_plain(str(value)).split())


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _plain(text: str) -> str:
    return re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", text))


def _numbered(width: int) -> list[str]:
    return [str(index + 1) for index in range(width)]


class _TableStart(NamedTuple):
    separator: str
    line: int
    has_header: bool


def _gslib_sheet(origin: str, lines: list[str]) -> Sheet | None:
    """A title, the number of variables, a line for the name of each, and then numbers."""
    filled = [(n, text) for n, line in enumerate(lines, 1) if (text := line.strip(" \t\xa0,;"))]
    if len(filled) <= 2:
        return None
    for first_name in (2, 1):  # The title may be empty.
        count = re.match(r"\d{1,4}(?=\s|$)", filled[first_name - 1][1])
        first_row = first_name + (int(count[0]) if count else 0)
        names = [" ".join(name.split()) for _, name in filled[first_name:first_row]]
        numeric = any(looks_numeric(re.split("[ ,;]", name)[0]) for name in names)
        if len(names) < 2 or first_row >= len(filled) or numeric:
            continue
        line, text = filled[first_row]
        for separator in " ;,":
            if [len(cells) for _, cells in _split([text], separator)] == [len(names)]:
                return Sheet(origin, names, list(_split(lines, separator, line)), separator)
    return None


def _delimited_sheet(origin: str, lines: list[str], named: Sequence[str]) -> Sheet:
    trials = {mark: list(_split(lines[:_LINES_SEARCHED], mark)) for mark in _SEPARATORS}
    separator, line, has_header = _start_by_headings(trials, named) or _start_by_shape(trials)
    if not (rows := list(_split(lines, separator, line))):
        raise MapError("it has no points below its header")
    if has_header:
        header, rows = _uncommented(rows[0][1], separator), rows[1:]
    else:
        header = _numbered(len(rows[0][1]))
    if separator != "," and {len(cells) for _, cells in rows} == {len(header) + 1}:
        row_names = {cells[0] for _, cells in rows}  # R quotes them, and gives them no heading.
        if len(row_names) == len(rows) and all(map(str.isdigit, row_names)) and '"' in lines[line]:
            header = ["", *header]
    return Sheet(origin, header, rows, separator)


def _split(lines: list[str], separator: str, start: int | None = None) -> Iterator[Row]:
    """The rows from the line ``start`` on. Without one this is a trial, which never fails."""
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    first = line = start or 1
    texts = (f"{text}\n" for text in lines[first - 1 :])
    if start is None:  # A stray quote in a title must not swallow the header.
        texts = (text.replace('"', "") if text.count('"') % 2 else text for text in texts)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    try:
        for raw_cells in reader:
            end = first + reader.line_num
            if end > line + 1:  # Lenient parsing reads an open quote as one long cell.
                spanned = (f"{text.strip()}\n" for text in lines[line - 1 : end - 1])
                list(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            if cells := trimmed([" ".join(cell.split()) for cell in raw_cells]):
                yield line, cells
            line = end
    except csv.Error as error:
        if start is not None:
            raise MapError(f"row {line} opens a quote that is not closed") from error


def _start_by_headings(trials: Mapping[str, list[Row]], named: Sequence[str]) -> _TableStart | None:
    """The separator and the line that show the most coordinates, with numbers below them."""
    wanted, best_score, best = set(map(folded, named)), (0, False), None
    for separator, rows in trials.items():
        for index, (line, cells) in enumerate(rows[:-1] or rows):
            header = _uncommented(cells, separator)
            hits = [
                column
                for column, heading in enumerate(header)
                if (folded(heading) in wanted and not heading.isdigit()) or headings.role(heading)
            ]
            if len(hits) < 2:  # Logs may have their coordinates in another table.
                hits += [i for i, title in enumerate(header) if meaning(title) in ("from", "to")]
            # A header may have numbers too, as pandas writes them for columns without a name.
            numbered = len(hits) < 2 and any(map(looks_numeric, header[:2]))
            if not hits or len(header) < 2 or numbered:
                continue
            # Three rows, since units and a ruled line may come first.
            below = [row for _, row in rows[index + 1 : index + 4] if len(row) > max(hits)]
            numeric = [all(looks_numeric(row[column]) for column in hits) for row in below]
            score = min(len(hits), 2) + 2 * any(numeric), any(numeric[:1])
            if score > best_score:
                best_score, best = score, _TableStart(separator, line, True)
    return best if best_score[0] > 1 else None  # One heading alone may be a word of a title.


def _start_by_shape(trials: Mapping[str, list[Row]]) -> _TableStart:
    """The separator of the most rows of one width, and the line above them if it is as wide."""

    def body(separator: str) -> list[Row]:
        rows = [row for row in trials[separator] if row[1][1:] and any(map(looks_numeric, row[1]))]
        commonest = Counter(len(cells) for _, cells in rows).most_common(1)
        return [row for row in rows if len(row[1]) == commonest[0][0]]

    separator = max(trials, key=lambda mark: len(body(mark)))
    if not (rows := body(separator)):
        raise MapError("it is no map, and no table with columns of coordinates and classes")
    first_line, width = rows[0][0], len(rows[0][1])
    headers = [
        line
        for line, cells in trials[separator]
        if line < first_line
        and not any(map(looks_numeric, cells))
        and len(_uncommented(cells, separator)) >= width
    ]
    return _TableStart(separator, headers[-1] if headers else first_line, bool(headers))


def _uncommented(cells: list[str], separator: str) -> list[str]:
    """NumPy writes the header as a comment."""
    first = cells[0].lstrip("#% ")
    return cells[1:] if separator == " " and not first else [first, *cells[1:]]


def without_notes(sheet: Sheet, coordinates: Sequence[int]) -> Sheet:
    """Without comments, units, repeats of the header and footnotes. The rest must fit."""
    places = list(zip(*map(sheet.column, coordinates), strict=True))
    placed = [all(map(looks_numeric, place)) for place in places]
    last_point = max(itertools.compress(sheet.lines, placed), default=0)
    rows: list[Row] = []
    footnotes, unit_cells = [], sheet.units
    for (line, cells), place, is_placed in zip(sheet.rows, places, placed, strict=True):
        # A spreadsheet's errors, such as #N/A, are no comments, and neither is a name such as #12.
        comment = re.match(r"#(\s|$)" if is_placed else "#(?![A-Z/0]+[!?]|N/A)", cells[0])
        units = not rows and not is_placed and all(map(headings.UNIT_CELL.fullmatch, place))
        if units and not unit_cells:
            unit_cells = cells
        if comment or units or cells == sheet.header:
            continue
        lone = len(cells) == 1 and not looks_numeric(cells[0])
        closing = re.match(r"(grand )?total|sum\b|source|note", cells[0], re.IGNORECASE)
        if line > last_point and not is_placed and (closing or lone):
            footnotes.append(line)
        else:
            _check_width(sheet, line, len(cells))
            rows.append((line, cells))
    if not rows:
        raise MapError("it has no points below its header")
    if footnotes:
        sheet.warn(f"the text in {name_rows(footnotes)} is no point, and is left out")
    return replace(sheet, rows=rows, units=unit_cells)


def _check_width(sheet: Sheet, line: int, width: int) -> None:
    if width > len(sheet.header):
        remedy = "put quotes round a cell that holds the separator"
        if sheet.separator == ",":
            remedy += ", or use semicolons with decimal commas"
    elif width < len(sheet.header) and sheet.separator == " ":  # An empty cell leaves no trace.
        remedy = "complete or remove it"
    else:
        return
    raise MapError(f"row {line} has {width} cells, and the header {len(sheet.header)}; {remedy}")
