"""Finding the separator, the header and the rows in the text of a table."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from gumfield._support.text import decode, encoding_of
from gumfield.errors import MapError
from gumfield.io import table_headings
from gumfield.io.table_cells import Row, Table, is_numeric

#: The separator, the table's first line, and whether that is a header.
Start = tuple[str, int, bool]
# The comma comes late, since it may be a decimal mark. A space stands for any white space.
_SEPARATORS = "\t;|, "
_LINES_SEARCHED = 300
_NOT_TEXT = {
    (b"PK\3\4", b"\xd0\xcf\x11\xe0"): "it is a workbook or an archive; save the table as CSV",
    (b"SQLite", b"\0\0\x27\x0a", b"PAR1"): "it is not text; export the points as CSV",
}


def read(path: Path, named: Sequence[str]) -> Table:
    """The header is the row that has the ``named`` coordinates, or else the usual ones."""
    lines, legacy = _lines(path)
    return replace(_gslib(path, lines) or _separated(path, lines, named), legacy=legacy)


def _separated(path: Path, lines: list[str], named: Sequence[str]) -> Table:
    start = {each: list(_rows(lines[:_LINES_SEARCHED], each)) for each in _SEPARATORS}
    separator, line, headed = _by_headings(start, named) or _by_shape(start)
    rows = list(_rows(lines, separator, strict_from=line))
    if headed:
        header, rows = _without_hash(rows[0][1], separator), rows[1:]
    else:
        header = [str(number + 1) for number in range(len(rows[0][1]))]
    if separator != "," and {len(cells) for _, cells in rows} == {len(header) + 1}:
        # R gives the names of the rows no heading.
        numbered = all(cells[0].isdigit() for _, cells in rows)
        if numbered and len({cells[0] for _, cells in rows}) == len(rows) and '"' in lines[line]:
            header = ["", *header]
    return Table(path, header, rows, separator)


def _lines(path: Path) -> tuple[list[str], bool]:
    """The lines, and whether their encoding is a guess."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise MapError(f"{error.strerror}") from error
    for signatures, reason in _NOT_TEXT.items():
        if data.startswith(signatures):
            raise MapError(reason)
    try:
        text = decode(data).rstrip("\0\x1a")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise MapError("it is no map, and no text in UTF-8, UTF-16 or Windows-1252")
    if not text.strip():
        raise MapError("the file is empty")
    text = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", text))
    return text.split("\n"), encoding_of(data) == "cp1252"


def _rows(lines: list[str], separator: str, strict_from: int | None = None) -> Iterator[Row]:
    """A quoted cell may span lines, but only from the line ``strict_from`` on."""
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    first = strict_from or 1
    ended = (f"{line}\n" for line in lines[first - 1 :])
    if strict_from is None:  # A stray quote in a title must not swallow the header.
        ended = (line if line.count('"') % 2 == 0 else line.replace('"', "") for line in ended)
    reader, line = csv.reader(ended, delimiter=separator, skipinitialspace=True), first
    try:
        for raw in reader:
            end = first + reader.line_num
            if end > line + 1:  # Lenient parsing reads an open quote as one long cell.
                spanned = (f"{each.strip()}\n" for each in lines[line - 1 : end - 1])
                list(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            cells = [" ".join(cell.split()) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = end
    except csv.Error as error:
        if strict_from is not None:
            raise MapError(f"row {line} opens a quote that is not closed") from error


def _gslib(path: Path, lines: list[str]) -> Table | None:
    """A title, the number of variables, a line for the name of each, and then numbers."""
    filled = [(n, text) for n, line in enumerate(lines, 1) if (text := line.strip(" \t\xa0,;"))]
    for at in (2, 1) if len(filled) > 2 else ():  # The title may be empty.
        count = "".join(re.findall(r"^\d{1,4}(?=\s|$)", filled[at - 1][1]))
        names = [" ".join(name.split()) for _, name in filled[at : at + int(count or 0)]]
        body = filled[at + len(names) :]
        if len(names) < 2 or not body or any(is_numeric(re.split("[ ,;]", n)[0]) for n in names):
            continue
        for separator in " ;,":
            if [len(cells) for _, cells in _rows([body[0][1]], separator)] == [len(names)]:
                return Table(path, names, list(_rows(lines, separator, body[0][0])), separator)
    return None


def _by_headings(start: dict[str, list[Row]], named: Sequence[str]) -> Start | None:
    """The separator and the line that show the most coordinates, with numbers below them."""
    wanted, best, found = set(map(table_headings.folded, named)), (0, False), None
    for separator, rows in start.items():
        for index, (line, cells) in enumerate(rows[:-1] or rows):
            titles = _without_hash(cells, separator)
            hits = [
                column
                for column, title in enumerate(titles)
                if (table_headings.folded(title) in wanted and not title.isdigit())
                or table_headings.meaning(title) in table_headings.ROLES
            ]
            below = [row for _, row in rows[index + 1 : index + 4] if len(row) > max(hits or [0])]
            numeric = [all(is_numeric(row[column]) for column in hits) for row in below]
            score = min(len(hits), 2) + 2 * any(numeric), any(numeric[:1])
            if hits and len(titles) > 1 and score > best and not any(map(is_numeric, titles[:2])):
                best, found = score, (separator, line, True)
    return found if best[0] > 1 else None


def _by_shape(start: dict[str, list[Row]]) -> Start:
    """The separator of the most rows of one width, and the line above them if it is as wide."""

    def alike(separator: str) -> list[Row]:
        rows = [row for row in start[separator] if row[1][1:] and any(map(is_numeric, row[1]))]
        widths = Counter(len(cells) for _, cells in rows)
        return [row for row in rows if len(row[1]) == widths.most_common(1)[0][0]]

    separator = max(start, key=lambda each: len(alike(each)))
    if not (rows := alike(separator)):
        raise MapError("it is no map, and no table with columns of coordinates and classes")
    line, cells = rows[0]
    above = [row for row in start[separator] if row[0] < line and not any(map(is_numeric, row[1]))]
    wide = [n for n, titles in above if len(_without_hash(titles, separator)) >= len(cells)]
    return separator, wide[-1] if wide else line, bool(wide)


def _without_hash(cells: list[str], separator: str) -> list[str]:
    """NumPy writes the header as a comment."""
    first = cells[0].lstrip("#% ")
    return cells[1:] if separator == " " and not first else [first, *cells[1:]]
