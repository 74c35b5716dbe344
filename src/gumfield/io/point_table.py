"""Tables of labelled points, as people save them.

``header`` finds the cells in the text, ``columns`` tells what each column means, and ``numbers``
and ``labels`` read the text in them.
"""

import csv
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import checks, points
from gumfield._support.checks import MAX_CLASSES
from gumfield._support.points import name_rows
from gumfield._support.text import decode, encoding_of
from gumfield.errors import MapError
from gumfield.messages import excerpt, listing

# What the heading of a column says of its meaning.

_AFFIX = "(coord(inate)?s?|loc(ation)?|pos(ition)?|point|utm|gps|decimal|wgs84|centroid)?"
_COORDINATES = {
    "x": "x|east(ing)?s?|utme",
    "y": "y|north(ing)?s?|utmn",
    "longitude": "lon|long|lng|longitude",
    "latitude": "lat|latitude",
    "z": "z",
    "elevation": "elev(ation)?|alt(itude)?|height",
    "depth": "depth|tvd(ss)?",
}
_MEANINGS = {name: f"{_AFFIX}({words}){_AFFIX}" for name, words in _COORDINATES.items()} | {
    "well": "(well|(bore|drill)?hole|boring)(id|name|no|nr|number)?|bhid|dhid|uwi",
    "class": "(class|label|category|facies|litho(logy)?)(name|code|id)?",
    "id": "|unnamed\\d*|(f|o|object|point|sample|site|row)?id|index|no|nr|sample|site|station",
    "from": "(depth)?(from|top)(depth)?",
    "to": "(depth)?(to|bottom|base)(depth)?",
}
#: The axis that each kind of coordinate measures.
ROLES = {"x": "x", "longitude": "x", "y": "y", "latitude": "y"} | dict.fromkeys(
    ("z", "elevation", "depth"), "z"
)
UNITS = r"[ck]?m|met(er|re)s?|ft|feet|deg(rees?)?|dd|°|masl|mbgl"


def meaning(heading: str) -> str | None:
    """A key of ``ROLES``; ``"well"``, ``"class"``, ``"id"``, ``"from"``, ``"to"``; or nothing."""
    plain = re.sub(rf"[(\[].*[)\]]|(?<=[\s_./,-])({UNITS})\.?$", "", folded(heading))
    word = re.sub(r"[\s_.#-]", "", plain).rstrip("/,")
    return next((name for name, words in _MEANINGS.items() if re.fullmatch(words, word)), None)


def folded(text: str) -> str:
    """Without the differences of case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


# The cells of a table, and the rows among them that are no points.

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
    return bool(re.fullmatch(rf"[(\[]?({UNITS}|:?-+:?)[)\]]?", cell, re.IGNORECASE))


# Finding the separator, the header and the rows in the text of a table.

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
    wanted, best, found = set(map(folded, named)), (0, False), None
    for separator, rows in start.items():
        for index, (line, cells) in enumerate(rows[:-1] or rows):
            titles = _without_hash(cells, separator)
            hits = [
                column
                for column, title in enumerate(titles)
                if (folded(title) in wanted and not title.isdigit()) or meaning(title) in ROLES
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


# Coordinates as people write them: with a decimal point or comma, and thousands set apart.

#: The decimal mark, and the one that may then group thousands.
MARKS = {"point": (".", ","), "comma": (",", ".")}
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "."}
USUAL_MARKERS = (-999, -999.25, -9999, -99999, -9966699, -9999999, -1e21, 1e21, -1e30, 1e30)
_PATTERNS = {
    name: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?"
    )
    for name, (mark, group) in MARKS.items()
}
# A typeset minus, and Fortran's exponent.
_PLAIN = str.maketrans("−–dDE", "--eee")


def parse(text: str, decimal: str) -> float:
    """NaN if it is no number with this decimal mark."""
    text, (mark, group) = text.translate(_PLAIN), MARKS[decimal]
    if not _PATTERNS[decimal].fullmatch(text):
        return np.nan
    return float(re.sub(f"[{group}'’ ]", "", text).replace(mark, "."))


def read_table_numbers(table: Table, columns: Sequence[int], decimal: str | None) -> np.ndarray:
    """One row for each column. They all share one decimal mark."""
    texts = np.array([table.column(column) for column in columns], object)
    readings = {
        mark: np.array([parse(text, mark) for text in texts.flat]).reshape(texts.shape)
        for mark in ([decimal] if decimal else MARKS)
    }

    def first(where: np.ndarray) -> str:
        row, axis = np.argwhere(where.T)[0]
        title = excerpt(table.header[columns[axis]])
        return f"row {table.lines[row]} has {excerpt(texts[axis, row])!r} as its {title}"

    unread = {mark: ~np.isfinite(values) for mark, values in readings.items()}
    broken = np.logical_and.reduce([*unread.values()])
    if broken.any():
        if all(text.casefold() in MISSING for text in texts[broken]):
            where = name_rows(np.array(table.lines)[broken.any(axis=0)])
            raise MapError(f"a coordinate is missing in {where}; complete or remove such rows")
        kind = f" with a decimal {decimal}" if decimal else ", without a unit"
        raise MapError(f"{first(broken)}; write a plain number{kind}")
    possible = [mark for mark in readings if not unread[mark].any()]
    if not possible:
        raise MapError(
            f"{first(unread['point'])}, but {first(unread['comma'])}; use one decimal mark"
        )
    if len(possible) > 1 and (differing := readings["point"] != readings["comma"]).any():
        possible = _usual_mark(table.separator, "".join(texts[differing]))
        if not possible:
            raise MapError(
                f"{first(differing)}, where the mark may set thousands apart; "
                "pass --decimal point or --decimal comma"
            )
    for column, values in zip(columns, readings[possible[0]], strict=True):
        _question_markers(table, column, values)
    return readings[possible[0]]


def _usual_mark(separator: str, doubtful: str) -> list[str]:
    """Semicolons go with decimal commas, and the other separators with points."""
    usual = "comma" if separator == ";" else "point"
    return [] if MARKS[usual][1] in doubtful else [usual]


def _question_markers(table: Table, column: int, values: np.ndarray) -> None:
    marked = np.isin(values, USUAL_MARKERS)
    if marked.any() and not marked.all():
        marker, others = values[marked][0], values[~marked]
        if abs(others - marker).min() > np.ptp(others):
            warnings.warn(
                f"{table.path}: {marker:.8g} is read as the {excerpt(table.header[column])} of "
                f"{name_rows(np.array(table.lines)[marked])}; if it means no data, leave them out",
                stacklevel=4,
            )


# Which columns hold the coordinates, the classes and the wells.


def coordinates_table_columns(table: Table, named: Sequence[str]) -> dict[str, int]:
    """The column of each of x, y and z that the table has."""
    if named:
        return _in_order(table, [_find(table, name, "--coordinates") for name in named])
    meanings = [meaning(title) or "" for title in table.header]
    found = {
        role: columns
        for role in "xyz"
        if (columns := [index for index, each in enumerate(meanings) if ROLES.get(each) == role])
    }
    for role, columns in found.items():
        if len(columns) > 1:
            raise MapError(
                f"its {role} may be any of {_titles(table, columns)}; "
                "choose with --coordinates X,Y or X,Y,Z"
            )
    # A line or a section is believed only if no other column could be the missing axis.
    others = [each for each in meanings if each not in (*ROLES, "id", "well")]
    if not ({"x", "y"} <= found.keys() or (found and "y" not in found and len(others) <= 1)):
        raise MapError(f"name its coordinates with --coordinates X,Y or X,Y,Z; {_on_offer(table)}")
    return {role: columns[0] for role, columns in found.items()}


def well_table_columns(table: Table, named: str | None, has_z: bool) -> int | None:
    if named is not None:
        return _find(table, str(named), "--well-column")
    found = [index for index, title in enumerate(table.header) if meaning(title) == "well"]
    if len(found) > 1 and has_z:
        raise MapError(f"its wells may be any of {_titles(table, found)}; pass --well-column")
    return found[0] if found and has_z else None


def classes_table_columns(table: Table, named: str | None, taken: Sequence[int | None]) -> int:
    if named is not None:
        column = _find(table, str(named), "--class-column")
        if column in taken:
            raise MapError(f"{_titles(table, [column])} cannot be the class and also place it")
        return column
    meanings = {i: meaning(title) for i, title in enumerate(table.header) if i not in taken}
    free = [index for index, each in meanings.items() if each not in (*ROLES, "id", "well")]
    possible = [index for index in free if not _is_measured(table.column(index))]
    if len(free) > 1:
        possible = [index for index in possible if _has_groups(table.column(index))]
    for candidates in ([index for index in free if meanings[index] == "class"], possible):
        if len(candidates) == 1:
            return candidates[0]
    if possible:
        raise MapError(
            f"its classes may be any of {_titles(table, possible)}; choose with --class-column"
        )
    raise MapError(f"name its column of classes with --class-column; {_on_offer(table)}")


def _is_measured(cells: list[str]) -> bool:
    """Whether it holds only numbers, and fractions among them."""
    values = [each.replace(",", ".") for each in set(cells) if each.casefold() not in MISSING]
    fractions = np.array([parse(each, "point") for each in values]) % 1
    return bool(fractions.any() and not np.isnan(fractions).any())


def _has_groups(cells: list[str]) -> bool:
    """Unlike a constant, or a name for each row."""
    return 2 <= len(set(cells) - {""}) <= min(MAX_CLASSES, max(len(cells) // 2, 8))


def _in_order(table: Table, columns: list[int]) -> dict[str, int]:
    if len(columns) > 3 or len(set(columns)) < len(columns):
        raise MapError("--coordinates needs one to three different columns, in the order x, y, z")
    meanings = [meaning(table.header[column]) or "" for column in columns]
    roles = [*"xyz"[: len(columns) - 1], "z" if ROLES.get(meanings[-1]) == "z" else ""]
    roles[-1] = roles[-1] or "xyz"[len(columns) - 1]
    for role, column, each in zip(roles, columns, meanings, strict=True):
        # Some national grids call the northing X, so a bare letter may stand anywhere.
        if ROLES.get(each, role) != role and len(table.header[column]) > 1 and len(columns) > 1:
            raise MapError(
                f"--coordinates go in the order x, y, z, but {_titles(table, [column])} "
                f"stands for {role}"
            )
    return dict(zip(roles, columns, strict=True))


def _find(table: Table, name: str, option: str) -> int:
    """By its very heading, by that in another case, or by its number."""
    for same in (str.strip, folded):
        found = [index for index, title in enumerate(table.header) if same(title) == same(name)]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(index + 1) for index in found)
            raise MapError(f"several columns are called {excerpt(name)}; give {option} {numbers}")
    if name.isdecimal() and 1 <= int(name) <= len(table.header):
        return int(name) - 1
    raise MapError(f"it has no column {excerpt(name)!r} for {option}; {_on_offer(table)}")


def _titles(table: Table, columns: Sequence[int]) -> str:
    return listing([table.header[column] for column in columns])


def _on_offer(table: Table) -> str:
    if table.header[0] == "1":
        return f"it has no header, so give numbers from 1 to {len(table.header)}"
    return f"it has {listing([title for title in table.header if title])}"


# The column of classes: whole numbers, or else names that stay as they are written.

# 007 and 1E3 are names. NumPy and GSLIB write a code as 2.000e+00.
_CODE = re.compile(r"[-−]?(0|[1-9]\d{0,14})([.,]0*)?|[-−]?\d[.,]\d+[eEdD][-+]\d+")
# What other code pages and damaged UTF-8 turn into, and Western names seldom hold.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|[ÂÃ][^\0-\x7f]|[¡-¯³-´¶-¿]")
_NO_DATA_IN_GSLIB = ("-9966699", "-9999999")


def read_table_labels(table: Table, column: int, nodata: Any) -> tuple[list[bool], np.ndarray]:
    """Which rows have a class, and the classes of those."""
    texts, title = table.column(column), excerpt(table.header[column])
    markers = [str(each) for each in np.ravel(np.array([] if nodata is None else nodata, object))]
    values = {_number(each) for each in (*markers, *_NO_DATA_IN_GSLIB)}
    marked = {each for each in set(texts) if each in markers or _number(each) in values - {None}}
    words = set(texts) - marked
    blank = {each for each in words if each.casefold() in MISSING}
    codes = {each: _code(each) for each in words - blank}
    coded = bool(codes) and None not in codes.values()
    # Among names, NA may well be North America.
    blank = blank if coded else blank & {""}
    kept = [each not in marked and each not in blank for each in texts]
    if not any(kept):
        raise MapError(f"its column {title} holds no class")
    if blank:
        where = name_rows([n for n, each in zip(table.lines, texts, strict=True) if each in blank])
        _warn(table, f"there is no {title} in {where}, so such rows are left out")
    labels = [codes[t] if coded else t for t, keep in zip(texts, kept, strict=True) if keep]
    _question(table, title, sorted(set(map(str, labels))), len(labels))
    return kept, np.array(labels)


def _number(text: str) -> float | None:
    """Unless it is a name such as 007."""
    value = parse(text.replace(",", "."), "point")
    return None if np.isnan(value) or re.match(r"0\d", text) else value


def _code(text: str) -> int | None:
    value = _number(text) if _CODE.fullmatch(text) else None
    return int(value) if value is not None and abs(value) < 2**53 and value % 1 == 0 else None


def _question(table: Table, title: str, classes: list[str], n_rows: int) -> None:
    if len(classes) > min(MAX_CLASSES, max(n_rows // 2, 20)):
        raise MapError(
            f"its {title} has {len(classes):,} different values in {n_rows:,} rows, like a "
            "measurement; choose a column of classes with --class-column"
        )
    if garbled := next(filter(_GARBLED.search, classes if table.legacy else []), None):
        doubt = f"it is no UTF-8, and Windows-1252 gives the name {excerpt(garbled)!r}"
        _warn(table, f"{doubt}; if that is wrong, save the file as UTF-8")
    spellings: dict[str, str] = {}
    for name in classes:
        if name.casefold() in MISSING or _number(name) in USUAL_MARKERS:
            _warn(table, f"{name} is read as a class; if it means no data, pass --nodata {name}")
        if (other := spellings.setdefault(folded(name), name)) != name:
            pair = f"{excerpt(other)!r} and {excerpt(name)!r}"
            _warn(table, f"{pair} are read as two classes; if they are one, spell them alike")


def _warn(table: Table, doubt: str) -> None:
    warnings.warn(f"{table.path}: {doubt}", stacklevel=2)


VERTICALS = ("elevation", "depth")


@dataclass(frozen=True, eq=False, repr=False)
class PointTable:
    """Distinct places with a class each. ``read_points`` makes one."""

    #: (N, ndim), as the file has them, in the order of ``axes``.
    points: np.ndarray
    #: Whole numbers, or names.
    labels: np.ndarray
    #: What each coordinate is: x, y, longitude, latitude, elevation or depth.
    axes: tuple[str, ...]
    #: A number for each point, which the points of one well share. ``None`` without wells.
    wells: np.ndarray | None
    #: The line of each point in the file, counted from 1.
    rows: np.ndarray
    #: The headings of the coordinates, and then of the classes.
    columns: tuple[str, ...]
    path: Path

    def __repr__(self) -> str:
        return f"<PointTable: {self}>"

    def __str__(self) -> str:
        *places, classes = map(excerpt, self.columns)
        count = 0 if self.wells is None else len(np.unique(self.wells))
        wells = f" in {count} well{'s' * (count > 1)}" * bool(count)
        return f"{classes} at {len(self.points):,} points ({', '.join(places)}){wells}"


def read_points(
    path: str | Path,
    coordinates: Sequence[str] | None = None,
    class_column: str | None = None,
    *,
    well_column: str | None = None,
    vertical: str | None = None,
    nodata: Any = None,
    decimal: str | None = None,
) -> PointTable:
    """Read labelled points from CSV, TSV, space-separated or GSLIB text.

    Args:
        path: A local file.
        coordinates: The headings of x, y and z, or their numbers from 1. By default they are
            found by their names, and so are the other two columns.
        class_column: The column of codes or names.
        well_column: The column that names each point's well. Without one, points that share x
            and y are a well.
        vertical: Whether z is an ``"elevation"``, or a ``"depth"`` that grows downwards.
        nodata: One or more codes or names whose rows are left out.
        decimal: The decimal mark, ``"point"`` or ``"comma"``, if the numbers leave it open.
    """
    if vertical is not None:
        checks.choice("vertical", vertical, VERTICALS)
    if decimal is not None:
        checks.choice("decimal", decimal, MARKS)
    named = [coordinates] if isinstance(coordinates, str) else list(map(str, coordinates or ()))
    try:
        table = read(Path(path), named)
        placing = coordinates_table_columns(table, named)
        table = table.without_notes(list(placing.values()))
        well = well_table_columns(table, well_column, "z" in placing)
        chosen = classes_table_columns(table, class_column, [*placing.values(), well])
        kept, classes = read_table_labels(table, chosen, nodata)
        table = table.only(kept)
        values = dict(
            zip(placing, read_table_numbers(table, [*placing.values()], decimal), strict=True)
        )
        if not named and vertical is None and not _is_vertical(table, placing, values, well):
            del placing["z"], values["z"]
        axes = _axes(table, placing, values, vertical)
        found = _distinct(table, values, classes)
    except ValueError as error:
        raise MapError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error
    wells = _wells(table, values, well if well_column or "z" in values else None)
    wells = None if wells is None else wells[np.searchsorted(table.lines, found.rows)]
    titles = tuple(table.header[column] for column in (*placing.values(), chosen))
    return PointTable(found.points, found.labels, axes, wells, found.rows, titles, Path(path))


def _is_vertical(
    table: Table,
    placing: dict[str, int],
    values: dict[str, np.ndarray],
    well: int | None,
) -> bool:
    """Whether to keep what looks like z. It may be a constant, or the height of the ground."""
    if len(placing) < 3:
        return True
    if not np.ptp(values["z"]):
        return False
    x, y, z = (excerpt(table.header[placing[role]]) for role in "xyz")
    wells = _wells(table, values, well)
    if meaning(z) != "z" and (wells is None or wells.max() >= len(wells) / 2):
        raise MapError(
            f"its points form no wells, so {z} may only describe the ground; pass --coordinates "
            f"'{x},{y}' for a map, or --coordinates '{x},{y},{z}' for a volume"
        )
    return True


def _axes(
    table: Table,
    placing: dict[str, int],
    values: dict[str, np.ndarray],
    vertical: str | None,
) -> tuple[str, ...]:
    meanings = {role: meaning(table.header[column]) for role, column in placing.items()}
    axes = {"x": "x", "y": "y", "z": vertical or "elevation"}
    if (meanings.get("x"), meanings.get("y")) == ("longitude", "latitude"):
        axes |= {"x": "longitude", "y": "latitude"}
    if vertical is not None and "z" not in placing:
        raise MapError("--vertical needs a z; name it as the last of --coordinates")
    if vertical is None and meanings.get("z") == "depth":
        axes["z"] = "depth"
        if np.median(values["z"]) < 0:
            raise MapError(
                "its depths are negative; pass --vertical elevation if they fall downwards, "
                "or --vertical depth if they grow downwards"
            )
    return tuple(axes[role] for role in placing)


def _distinct(table: Table, values: dict[str, np.ndarray], classes: np.ndarray) -> points.Labelled:
    try:
        return points.labelled(np.column_stack([*values.values()]), classes, rows=table.lines)
    except ValueError as error:
        if "z" in values:
            raise
        if {"from", "to"} <= set(map(meaning, table.header)):
            hint = "Logs by interval are not read; give a row for each depth"
        elif len(table.header) > len(values) + 1:
            hint = "If they lie at different depths, name that column last in --coordinates"
        else:
            raise
        raise MapError(f"{error}. {hint}") from error


def _wells(table: Table, values: dict[str, np.ndarray], column: int | None) -> np.ndarray | None:
    """By name where there is one, and else by the place on the ground."""
    ground = [each.tolist() for role, each in values.items() if role != "z"]
    if column is None and not (ground and "z" in values):
        return None
    names = [""] * len(table.lines) if column is None else table.column(column)
    if column is not None and not all(names):
        where = points.name_rows(
            [n for n, name in zip(table.lines, names, strict=True) if not name]
        )
        doubt = f"{table.path}: no well is named in {where}, so x and y tell their wells"
        warnings.warn(doubt, stacklevel=3)
    known: dict[Any, int] = {}
    keys = (name or tuple(place) for name, *place in zip(names, *ground, strict=True))
    wells = np.array([known.setdefault(key, len(known)) for key in keys])
    return wells if len(known) < len(wells) else None
