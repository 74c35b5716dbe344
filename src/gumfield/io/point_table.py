"""Tables of labelled points, as people save them.

Reading has three steps: the text is split into a ``Sheet`` of cells, the headings tell what each
column means, and the cells of those columns become coordinates, classes and wells.
"""

import csv
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gumfield._support import checks, points
from gumfield._support.points import name_rows
from gumfield._support.text import decode, encoding_of
from gumfield.errors import DataWarning, MapError
from gumfield.io import numbers
from gumfield.io.legend import LARGEST_CODE
from gumfield.io.numbers import DECIMAL_MARKS, MISSING_WORDS, USUAL_MARKERS, looks_numeric
from gumfield.messages import excerpt, keyword, listing

VERTICALS = ("elevation", "depth")
#: The codes or names that mean no data.
NodataLabels = float | str | Sequence[float | str]
#: A line's number, and its cells without the empty ones at the end.
Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False, repr=False)
class PointTable:
    """Distinct places with a class each. ``read_points`` makes one.

    Attributes:
        points: The coordinates as the file has them, of shape (N, ndim), in the order x, y, z.
        labels: Whole numbers, or names.
        axes: What each coordinate is: x, y, longitude, latitude, elevation or depth.
        wells: A number for each point, which the points of one well share. ``None`` without wells.
        rows: The line of each point in the file, counted from 1.
        columns: The headings of the coordinates, and then of the classes.
        path: The file that it came from.
    """

    points: np.ndarray
    labels: np.ndarray
    axes: tuple[str, ...]
    wells: np.ndarray | None
    rows: np.ndarray
    columns: tuple[str, ...]
    path: Path

    @property
    def array_points(self) -> np.ndarray:
        """``points`` in the order of an array's axes, z, y, x, which is that of the models."""
        return self.points[:, ::-1]

    def __repr__(self) -> str:
        return f"<PointTable: {self}>"

    def __str__(self) -> str:
        *coordinates, classes = map(excerpt, self.columns)
        n_wells = 0 if self.wells is None else len(np.unique(self.wells))
        wells = f" in {n_wells} well{'s' * (n_wells > 1)}" if n_wells else ""
        return f"{classes} at {len(self.points):,} points ({', '.join(coordinates)}){wells}"


def read_points(
    path: str | Path,
    coordinates: Sequence[str | int] | None = None,
    class_column: str | int | None = None,
    *,
    well_column: str | int | None = None,
    vertical: str | None = None,
    nodata: NodataLabels | None = None,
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

    Returns:
        The points that have a class, in the file's order. Repeats of a point are merged.

    Raises:
        MapError: The file is missing or no such table, a row is at fault, or the table leaves
            open something that an argument must settle.
    """
    if vertical is not None:
        checks.choice("vertical", vertical, VERTICALS)
    if decimal is not None:
        checks.choice("decimal", decimal, DECIMAL_MARKS)
    named = [coordinates] if isinstance(coordinates, str) else list(map(str, coordinates or ()))
    try:
        sheet = _read_sheet(Path(path), named)
        columns = _coordinate_columns(sheet, named)
        sheet = _without_notes(sheet, [*columns.values()])
        well_index = _well_column(sheet, well_column, has_z="z" in columns)
        class_index = _class_column(sheet, class_column, taken=[*columns.values(), well_index])
        sheet, labels = _read_labels(sheet, class_index, nodata)
        values = _read_coordinates(sheet, columns, decimal)
        if not named and vertical is None and not _keeps_z(sheet, columns, values, well_index):
            del columns["z"], values["z"]
        axes = _axes(sheet, columns, values, vertical)
        distinct = _distinct_points(sheet, values, labels)
    except ValueError as error:
        raise MapError(f"{path}: {error}") from error
    wells = _read_wells(sheet, values, well_index if well_column or "z" in values else None)
    if wells is not None:
        wells = wells[np.searchsorted(sheet.lines, distinct.rows)]
    headings = tuple(sheet.header[index] for index in (*columns.values(), class_index))
    return PointTable(
        distinct.points, distinct.labels, axes, wells, distinct.rows, headings, Path(path)
    )


@dataclass(frozen=True)
class Sheet:
    """The cells of a table as text, before any meaning is given to them."""

    path: Path
    #: The columns' numbers from 1 if the table has none.
    header: list[str]
    rows: list[Row]
    separator: str
    #: Whether the text was no Unicode, and so was taken for Windows-1252.
    encoding_guessed: bool = False

    @property
    def lines(self) -> list[int]:
        return [line for line, _ in self.rows]

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def titles(self, *indices: int) -> str:
        """The headings of these columns, or else their numbers, for a message."""
        return listing([self.header[index] or str(index + 1) for index in indices])

    def name_rows(self, chosen: Sequence[bool] | np.ndarray) -> str:
        return name_rows(list(itertools.compress(self.lines, chosen)))

    def warn(self, doubt: str) -> None:
        warnings.warn(f"{self.path}: {doubt}", DataWarning, stacklevel=4)


# From text to a sheet: the separator, the header and the rows.

# The comma comes late, since it may be a decimal mark. A space stands for any white space.
_SEPARATORS = "\t;|, "
#: The header is looked for in this many lines, which leaves room for a long preamble.
_LINES_SEARCHED = 300
_NOT_TEXT = {
    (b"PK\3\4", b"\xd0\xcf\x11\xe0"): "it is a workbook or an archive; save the table as CSV",
    (b"SQLite", b"\0\0\x27\x0a", b"PAR1"): "it is not text; export the points as CSV",
}


class _TableStart(NamedTuple):
    separator: str
    line: int
    has_header: bool


def _read_sheet(path: Path, named: Sequence[str]) -> Sheet:
    """The header is the row that has the ``named`` coordinates, or else the usual ones."""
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
        text = None
    if text is None or "\0" in text:
        raise MapError("it is no map, and no text in UTF-8, UTF-16 or Windows-1252")
    if not text.strip():
        raise MapError("the file is empty")
    lines = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", text)).split("\n")
    sheet = _gslib_sheet(path, lines) or _delimited_sheet(path, lines, named)
    return replace(sheet, encoding_guessed=encoding_of(data) == "cp1252")


def _gslib_sheet(path: Path, lines: list[str]) -> Sheet | None:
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
                return Sheet(path, names, list(_split(lines, separator, line)), separator)
    return None


def _delimited_sheet(path: Path, lines: list[str], named: Sequence[str]) -> Sheet:
    trials = {mark: list(_split(lines[:_LINES_SEARCHED], mark)) for mark in _SEPARATORS}
    separator, line, has_header = _start_by_headings(trials, named) or _start_by_shape(trials)
    rows = list(_split(lines, separator, line))
    if has_header:
        header, rows = _uncommented(rows[0][1], separator), rows[1:]
    else:
        header = [str(index + 1) for index in range(len(rows[0][1]))]
    if separator != "," and {len(cells) for _, cells in rows} == {len(header) + 1}:
        row_names = {cells[0] for _, cells in rows}  # R quotes them, and gives them no heading.
        if len(row_names) == len(rows) and all(map(str.isdigit, row_names)) and '"' in lines[line]:
            header = ["", *header]
    return Sheet(path, header, rows, separator)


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
            cells = [" ".join(cell.split()) for cell in raw_cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = end
    except csv.Error as error:
        if start is not None:
            raise MapError(f"row {line} opens a quote that is not closed") from error


def _start_by_headings(trials: Mapping[str, list[Row]], named: Sequence[str]) -> _TableStart | None:
    """The separator and the line that show the most coordinates, with numbers below them."""
    wanted, best_score, best = set(map(_folded, named)), (0, False), None
    for separator, rows in trials.items():
        for index, (line, cells) in enumerate(rows[:-1] or rows):
            headings = _uncommented(cells, separator)
            hits = [
                column
                for column, heading in enumerate(headings)
                if (_folded(heading) in wanted and not heading.isdigit())
                or _meaning(heading) in ROLES
            ]
            if not hits or len(headings) < 2 or any(map(looks_numeric, headings[:2])):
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


def _without_notes(sheet: Sheet, coordinates: Sequence[int]) -> Sheet:
    """Without comments, units, repeats of the header and footnotes. The rest must fit."""
    places = list(zip(*map(sheet.column, coordinates), strict=True))
    placed = [all(map(looks_numeric, place)) for place in places]
    last_point = max(itertools.compress(sheet.lines, placed), default=0)
    rows: list[Row] = []
    footnotes = []
    for (line, cells), place, is_placed in zip(sheet.rows, places, placed, strict=True):
        # A spreadsheet's errors, such as #N/A, are no comments, and neither is a name such as #12.
        comment = re.match(r"#(\s|$)" if is_placed else "#(?![A-Z/0]+[!?]|N/A)", cells[0])
        units = not rows and not is_placed and all(map(_UNIT_CELL.fullmatch, place))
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
    return replace(sheet, rows=rows)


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


# Which columns hold the coordinates, the classes and the wells.

#: The axis that each kind of coordinate measures.
ROLES = {
    **dict.fromkeys(("x", "longitude"), "x"),
    **dict.fromkeys(("y", "latitude"), "y"),
    **dict.fromkeys(("z", "elevation", "depth"), "z"),
}
_AFFIX = "(coord(inate)?s?|loc(ation)?|pos(ition)?|point|utm|gps|decimal|wgs84|centroid)?"
_COORDINATE_WORDS = {
    "x": "x|east(ing)?s?|utme",
    "y": "y|north(ing)?s?|utmn",
    "longitude": "lon|long|lng|longitude",
    "latitude": "lat|latitude",
    "z": "z",
    "elevation": "elev(ation)?|alt(itude)?|height",
    "depth": "depth|tvd(ss)?",
}
_HEADINGS = {name: f"{_AFFIX}({words}){_AFFIX}" for name, words in _COORDINATE_WORDS.items()} | {
    "well": "(well|(bore|drill)?hole|boring)(id|name|no|nr|number)?|bhid|dhid|uwi",
    "class": "(class|label|category|facies|litho(logy)?)(name|code|id)?",
    "id": "|unnamed\\d*|(f|o|object|point|sample|site|row)?id|index|no|nr|sample|site|station",
    "from": "(depth)?(from|top)(depth)?",
    "to": "(depth)?(to|bottom|base)(depth)?",
}
_NEVER_CLASSES = (*ROLES, "id", "well")
_UNITS = r"[ck]?m|met(er|re)s?|ft|feet|deg(rees?)?|dd|°|masl|mbgl"
#: A unit, or a piece of the ruled line under a header.
_UNIT_CELL = re.compile(rf"[(\[]?({_UNITS}|:?-+:?)[)\]]?", re.IGNORECASE)
# Classes recur, so a column of them has at most half as many values as rows. A short table is
# allowed this many: few when a column must be picked, and more once it is. Both by judgement.
_FEW_CLASSES, _SEVERAL_CLASSES = 8, 20


def _meaning(heading: str) -> str | None:
    """The key of ``_HEADINGS`` that matches, whatever the case, the punctuation and the unit."""
    bare = re.sub(rf"[(\[].*[)\]]|(?<=[\s_./,-])({_UNITS})\.?$", "", _folded(heading))
    word = re.sub(r"[\s_.#-]", "", bare).rstrip("/,")
    return next((name for name, pattern in _HEADINGS.items() if re.fullmatch(pattern, word)), None)


def _folded(text: str) -> str:
    """Without the differences of case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _coordinate_columns(sheet: Sheet, named: Sequence[str]) -> dict[str, int]:
    """The column of each of x, y and z that the table has."""
    if named:
        return _roles_in_order(sheet, [_find_column(sheet, name, "coordinates") for name in named])
    meanings = [_meaning(heading) or "" for heading in sheet.header]
    option = f"{keyword('coordinates', ('X', 'Y'))} or {keyword('coordinates', ('X', 'Y', 'Z'))}"
    columns = {}
    for role in "xyz":
        matches = [index for index, meaning in enumerate(meanings) if ROLES.get(meaning) == role]
        if len(matches) > 1:
            choices = sheet.titles(*matches)
            raise MapError(f"its {role} may be any of {choices}; choose with {option}")
        if matches:
            columns[role] = matches[0]
    # A line or a section is believed only if no other column could be the missing axis.
    n_others = sum(meaning not in _NEVER_CLASSES for meaning in meanings)
    if {"x", "y"} <= columns.keys() or (columns and "y" not in columns and n_others <= 1):
        return columns
    raise MapError(f"name its coordinates with {option}; {_on_offer(sheet)}")


def _roles_in_order(sheet: Sheet, columns: list[int]) -> dict[str, int]:
    """As x, y and z, but that the last of fewer than three is z if its heading says so."""
    option = keyword("coordinates")
    if len(columns) > 3 or len(set(columns)) < len(columns):
        raise MapError(f"{option} needs one to three different columns, in the order x, y, z")
    headed = [ROLES.get(_meaning(sheet.header[column]) or "") for column in columns]
    roles = list("xyz"[: len(columns)])
    if headed[-1] == "z":
        roles[-1] = "z"
    for role, column, by_heading in zip(roles, columns, headed, strict=True):
        # Some national grids call the northing X, so a bare letter may stand anywhere.
        if by_heading not in (None, role) and len(sheet.header[column]) > 1 and len(columns) > 1:
            title = sheet.titles(column)
            raise MapError(f"{option} go in the order x, y, z, but {title} stands for {role}")
    return dict(zip(roles, columns, strict=True))


def _well_column(sheet: Sheet, named: str | int | None, has_z: bool) -> int | None:
    if named is not None:
        return _find_column(sheet, str(named), "well_column")
    matches = [i for i, heading in enumerate(sheet.header) if has_z and _meaning(heading) == "well"]
    if len(matches) > 1:
        choices = sheet.titles(*matches)
        raise MapError(f"its wells may be any of {choices}; pass {keyword('well_column')}")
    return matches[0] if matches else None


def _class_column(sheet: Sheet, named: str | int | None, taken: Sequence[int | None]) -> int:
    """The one that is headed as such, or else the only one that could hold classes."""
    if named is not None:
        column = _find_column(sheet, str(named), "class_column")
        if column in taken:
            raise MapError(f"{sheet.titles(column)} cannot be the class and also place it")
        return column
    meanings = {i: _meaning(heading) for i, heading in enumerate(sheet.header) if i not in taken}
    free = [index for index, meaning in meanings.items() if meaning not in _NEVER_CLASSES]
    possible = [index for index in free if not _is_measurement(sheet.column(index))]
    if len(free) > 1:
        most = _most_classes(len(sheet.rows), _FEW_CLASSES)
        possible = [index for index in possible if 2 <= len({*sheet.column(index)} - {""}) <= most]
    for candidates in ([index for index in free if meanings[index] == "class"], possible):
        if len(candidates) == 1:
            return candidates[0]
    option = keyword("class_column")
    if possible:
        raise MapError(f"its classes may be any of {sheet.titles(*possible)}; choose with {option}")
    raise MapError(f"name its column of classes with {option}; {_on_offer(sheet)}")


def _is_measurement(cells: list[str]) -> bool:
    """Whether it holds only numbers, and fractions among them."""
    present = [cell for cell in set(cells) if cell.casefold() not in MISSING_WORDS]
    fractions = np.array([numbers.parse(cell) for cell in present]) % 1
    return bool(fractions.any() and not np.isnan(fractions).any())


def _most_classes(n_rows: int, in_a_short_table: int) -> int:
    return min(checks.MAX_CLASSES, max(n_rows // 2, in_a_short_table))


def _find_column(sheet: Sheet, name: str, argument: str) -> int:
    """By its very heading, by that in another case, or by its number."""
    option = keyword(argument)
    for plain in (str.strip, _folded):
        matches = [i for i, heading in enumerate(sheet.header) if plain(heading) == plain(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            choices = " or ".join(str(index + 1) for index in matches)
            raise MapError(f"several columns are called {excerpt(name)}; give {option} {choices}")
    if name.isdecimal() and 1 <= int(name) <= len(sheet.header):
        return int(name) - 1
    raise MapError(f"it has no column {excerpt(name)!r} for {option}; {_on_offer(sheet)}")


def _on_offer(sheet: Sheet) -> str:
    if sheet.header[0] == "1":
        return f"it has no header, so give numbers from 1 to {len(sheet.header)}"
    return f"it has {listing([heading for heading in sheet.header if heading])}"


# The classes: whole numbers, or else names that stay as they are written.

# 007 and 1E3 are names. NumPy and GSLIB write a code as 2.000e+00.
_CODE = re.compile(r"[-−]?(0|[1-9]\d{0,14})([.,]0*)?|[-−]?\d[.,]\d+[eEdD][-+]\d+")
# What other code pages and damaged UTF-8 turn into, and Western names seldom hold.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|[ÂÃ][^\0-\x7f]|[¡-¯³-´¶-¿]")


def _read_labels(
    sheet: Sheet, column: int, nodata: NodataLabels | None
) -> tuple[Sheet, np.ndarray]:
    """The sheet of the rows that have a class, and their classes."""
    cells, title = sheet.column(column), sheet.titles(column)
    markers = set(map(str, np.array([] if nodata is None else nodata, object).flat))
    marked_values = {*map(_number, markers), *numbers.GSLIB_MARKERS} - {None}
    words = {cell for cell in set(cells) - markers if _number(cell) not in marked_values}
    blanks = {word for word in words if word.casefold() in MISSING_WORDS}
    label_of: Mapping[str, int | str | None] = {word: _code(word) for word in words - blanks}
    if not label_of or None in label_of.values():
        blanks &= {""}  # Among names, NA may well be North America.
        label_of = {word: word for word in words - blanks}
    if not label_of:
        raise MapError(f"its column {title} holds no class")
    if blanks:
        where = sheet.name_rows([cell in blanks for cell in cells])
        sheet.warn(f"there is no {title} in {where}, so such rows are left out")
    rows = [row for row, cell in zip(sheet.rows, cells, strict=True) if cell in label_of]
    _check_classes(sheet, title, sorted(set(map(str, label_of.values()))), len(rows))
    return replace(sheet, rows=rows), np.array([label_of[c] for c in cells if c in label_of])


def _number(cell: str) -> float | None:
    """Its value, unless it is a name such as 007."""
    value = numbers.parse(cell)
    return None if np.isnan(value) or re.match(r"0\d", cell) else value


def _code(cell: str) -> int | None:
    value = _number(cell) if _CODE.fullmatch(cell) else None
    return None if value is None or abs(value) >= LARGEST_CODE or value % 1 else int(value)


def _check_classes(sheet: Sheet, title: str, classes: list[str], n_rows: int) -> None:
    if len(classes) > _most_classes(n_rows, _SEVERAL_CLASSES):
        raise MapError(
            f"its {title} has {len(classes):,} different values in {n_rows:,} rows, like a "
            f"measurement; choose a column of classes with {keyword('class_column')}"
        )
    if sheet.encoding_guessed and (garbled := next(filter(_GARBLED.search, classes), None)):
        doubt = f"it is no UTF-8, and Windows-1252 gives the name {excerpt(garbled)!r}"
        sheet.warn(f"{doubt}; if that is wrong, save the file as UTF-8")
    spellings: dict[str, str] = {}
    for name in classes:
        if name.casefold() in MISSING_WORDS or _number(name) in USUAL_MARKERS:
            remedy = f"if it means no data, pass {keyword('nodata', name)}"
            sheet.warn(f"{name} is read as a class; {remedy}")
        if (other := spellings.setdefault(_folded(name), name)) != name:
            pair = f"{excerpt(other)!r} and {excerpt(name)!r}"
            sheet.warn(f"{pair} are read as two classes; if they are one, spell them alike")


# The coordinates and the wells. Columns and values are held by role: x, y and z.


def _read_coordinates(
    sheet: Sheet, columns: Mapping[str, int], decimal: str | None
) -> dict[str, np.ndarray]:
    """All columns share one decimal mark, which is ``decimal`` or else the one that fits."""
    indices = list(columns.values())
    cells = np.array([sheet.column(index) for index in indices], object)
    readings = {
        mark: np.array([numbers.parse(cell, mark) for cell in cells.flat]).reshape(cells.shape)
        for mark in ([decimal] if decimal else DECIMAL_MARKS)
    }

    def first(where: np.ndarray) -> str:
        row, axis = np.argwhere(where.T)[0]
        title = sheet.titles(indices[axis])
        return f"row {sheet.lines[row]} has {excerpt(cells[axis, row])!r} as its {title}"

    unread = {mark: ~np.isfinite(values) for mark, values in readings.items()}
    if (broken := np.logical_and.reduce([*unread.values()])).any():
        if all(cell.casefold() in MISSING_WORDS for cell in cells[broken]):
            where = sheet.name_rows(broken.any(axis=0))
            raise MapError(f"a coordinate is missing in {where}; complete or remove such rows")
        manner = f" with a decimal {decimal}" if decimal else ", without a unit"
        raise MapError(f"{first(broken)}; write a plain number{manner}")
    fitting = [mark for mark in readings if not unread[mark].any()]
    if not fitting:
        raise MapError(
            f"{first(unread['point'])}, but {first(unread['comma'])}; use one decimal mark"
        )
    mark = fitting[0]
    if len(fitting) > 1 and (ambiguous := readings["point"] != readings["comma"]).any():
        # Semicolons go with decimal commas, and the other separators with points.
        mark = "comma" if sheet.separator == ";" else "point"
        if DECIMAL_MARKS[mark][1] in "".join(cells[ambiguous]):
            raise MapError(
                f"{first(ambiguous)}, where the mark may set thousands apart; "
                f"pass {keyword('decimal', 'point')} or {keyword('decimal', 'comma')}"
            )
    for index, values in zip(indices, readings[mark], strict=True):
        _warn_of_markers(sheet, index, values)
    return dict(zip(columns, readings[mark], strict=True))


def _warn_of_markers(sheet: Sheet, column: int, values: np.ndarray) -> None:
    """Of a value such as −9999 that is further from the others than they are from each other."""
    marked = np.isin(values, USUAL_MARKERS)
    if marked.any() and not marked.all():
        marker, others = values[marked][0], values[~marked]
        if abs(others - marker).min() > np.ptp(others):
            sheet.warn(
                f"{marker:.8g} is read as the {sheet.titles(column)} of "
                f"{sheet.name_rows(marked)}; if it means no data, leave them out"
            )


def _keeps_z(
    sheet: Sheet, columns: Mapping[str, int], values: Mapping[str, np.ndarray], well: int | None
) -> bool:
    """Whether to keep what looks like z. It may be a constant, or the height of the ground."""
    if len(columns) < 3:
        return True
    if not np.ptp(values["z"]):
        return False
    x, y, z = map(sheet.titles, columns.values())
    wells = _read_wells(sheet, values, well)
    if _meaning(z) != "z" and (wells is None or wells.max() >= len(wells) / 2):
        raise MapError(
            f"its points form no wells, so {z} may only describe the ground; pass "
            f"{keyword('coordinates', (x, y))} for a map, or "
            f"{keyword('coordinates', (x, y, z))} for a volume"
        )
    return True


def _axes(
    sheet: Sheet, columns: Mapping[str, int], values: Mapping[str, np.ndarray], vertical: str | None
) -> tuple[str, ...]:
    meanings = {role: _meaning(sheet.header[column]) for role, column in columns.items()}
    axes = {"x": "x", "y": "y", "z": vertical or "elevation"}
    if (meanings.get("x"), meanings.get("y")) == ("longitude", "latitude"):
        axes |= {"x": "longitude", "y": "latitude"}
    if vertical is not None and "z" not in columns:
        raise MapError(
            f"{keyword('vertical')} needs a z; name it as the last of {keyword('coordinates')}"
        )
    if vertical is None and meanings.get("z") == "depth":
        axes["z"] = "depth"
        if np.median(values["z"]) < 0:
            raise MapError(
                f"its depths are negative; pass {keyword('vertical', 'elevation')} if they fall "
                f"downwards, or {keyword('vertical', 'depth')} if they grow downwards"
            )
    return tuple(axes[role] for role in columns)


def _distinct_points(
    sheet: Sheet, values: Mapping[str, np.ndarray], labels: np.ndarray
) -> points.Labelled:
    """Two classes at one place are an error, and often the sign of a z that was not found."""
    try:
        return points.labelled(np.column_stack([*values.values()]), labels, rows=sheet.lines)
    except ValueError as error:
        if "z" in values:
            raise
        if {"from", "to"} <= set(map(_meaning, sheet.header)):
            hint = "Logs by interval are not read; give a row for each depth"
        elif len(sheet.header) > len(values) + 1:
            option = keyword("coordinates")
            hint = f"If they lie at different depths, name that column last in {option}"
        else:
            raise
        raise MapError(f"{error}. {hint}") from error


def _read_wells(
    sheet: Sheet, values: Mapping[str, np.ndarray], column: int | None
) -> np.ndarray | None:
    """A number for each row's well: by its name where it has one, and else by x and y."""
    ground = [values[role].tolist() for role in values if role != "z"]
    if column is None and not (ground and "z" in values):
        return None
    names = [""] * len(sheet.rows) if column is None else sheet.column(column)
    if column is not None and not all(names):
        where = sheet.name_rows([not name for name in names])
        sheet.warn(f"no well is named in {where}, so x and y tell their wells")
    number_of: dict[str | tuple[float, ...], int] = {}
    keys = (name or tuple(place) for name, *place in zip(names, *ground, strict=True))
    wells = np.array([number_of.setdefault(key, len(number_of)) for key in keys])
    return wells if len(number_of) < len(wells) else None
