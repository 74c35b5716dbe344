"""From the cells of a column to numbers, or to classes: whole numbers, or else names as written."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gumfield._support import checks
from gumfield.errors import MapError
from gumfield.io import numbers
from gumfield.io.legend import LARGEST_CODE
from gumfield.io.numbers import DECIMAL_MARKS, MISSING_WORDS, USUAL_MARKERS
from gumfield.io.tables.headings import folded
from gumfield.io.tables.sheet import Sheet
from gumfield.messages import excerpt, keyword

#: The codes or names that mean no data.
NodataLabels = float | str | Sequence[float | str]

# 007 and 1E3 are names. NumPy and GSLIB write a code as 2.000e+00.
_CODE = re.compile(r"[-−]?(0|[1-9]\d{0,14})([.,]0*)?|[-−]?\d[.,]\d+[eEdD][-+]\d+")
# What other code pages and damaged UTF-8 turn into, and Western names seldom hold.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|[ÂÃ][^\0-\x7f]|[¡-¯³-´¶-¿]")
#: Classes recur, so a column of them has at most half as many values as rows. A short table is
#: allowed this many, by judgement.
_SEVERAL_CLASSES = 20
#: More classes than this, each with less than this share of the data, get a warning. By judgement.
_MANY_RARE_CLASSES, _RARE_SHARE = 10, 0.01
#: A greater coordinate is a mistake, and its square would soon overflow.
LARGEST_COORDINATE = 1e100


class Column(NamedTuple):
    """Numbers with their heading, and the length in metres that it states as their unit."""

    heading: str
    values: np.ndarray
    unit: float | None

    def only(self, chosen: np.ndarray) -> "Column":
        return self._replace(values=self.values[chosen])


def read_numbers(
    sheet: Sheet, columns: Mapping[str, int], decimal: str | None, may_lack: Sequence[str] = ()
) -> dict[str, Column]:
    """All columns share one decimal mark, which is ``decimal`` or else the one that fits.

    Those that ``may_lack`` a number have NaN for it, and so for a marker such as −9999.
    """
    indices = list(columns.values())
    cells = np.array([sheet.column(index) for index in indices], object)
    distinct = set(cells.flat)
    readings = {}
    for mark in [decimal] if decimal else DECIMAL_MARKS:
        value_of = {cell: numbers.parse(cell, mark) for cell in distinct}
        readings[mark] = np.array([value_of[cell] for cell in cells.flat]).reshape(cells.shape)
        has_commas = sheet.separator == ";" or "," in "".join(distinct)
        if not has_commas and not np.isnan(readings[mark]).any():
            break  # The usual case, in which no other reading can win.
    lacking = np.zeros(cells.shape, bool)
    for axis, name in enumerate(columns):
        if name in may_lack:
            lacking[axis] = [cell.casefold() in MISSING_WORDS for cell in cells[axis]]

    def first(where: np.ndarray) -> str:
        row, axis = np.argwhere(where.T)[0]
        title = sheet.titles(indices[axis])
        return f"row {sheet.lines[row]} has {excerpt(cells[axis, row])!r} as its {title}"

    unread = {
        mark: ~(abs(values) < LARGEST_COORDINATE) & ~lacking for mark, values in readings.items()
    }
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
    if (
        len(fitting) > 1
        and (ambiguous := (readings["point"] != readings["comma"]) & ~lacking).any()
    ):
        # Semicolons go with decimal commas, and the other separators with points.
        mark = "comma" if sheet.separator == ";" else "point"
        if DECIMAL_MARKS[mark][1] in "".join(cells[ambiguous]):
            raise MapError(
                f"{first(ambiguous)}, where the mark may set thousands apart; "
                f"pass {keyword('decimal', 'point')} or {keyword('decimal', 'comma')}"
            )
    read = {}
    for (name, index), values in zip(columns.items(), readings[mark], strict=True):
        if name in may_lack:
            # −99 and −999 may well be elevations, so they only get the warning.
            values[np.isin(values, USUAL_MARKERS) & (abs(values) > 999)] = np.nan
        # Databases often have 0 for an elevation that nobody has measured.
        _warn_of_markers(sheet, index, values, USUAL_MARKERS + (0,) * (name == "collar"))
        read[name] = Column(sheet.header[index], values, sheet.unit(index))
    return read


def _warn_of_markers(
    sheet: Sheet, column: int, values: np.ndarray, markers: Sequence[float]
) -> None:
    """Of a value such as −9999 that is further from the others than they are from each other."""
    marked = np.isin(values, markers)
    others = values[~marked & ~np.isnan(values)]
    if marked.any() and len(others):
        marker = values[marked][0]
        if abs(others - marker).min() > np.ptp(others):
            sheet.warn(
                f"{marker:.8g} is read as the {sheet.titles(column)} of "
                f"{sheet.name_rows(marked)}; if it means no data, leave it out"
            )


def read_labels(
    sheet: Sheet, column: int, nodata: NodataLabels | None, in_logs: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have a class, and their classes."""
    cells, title = sheet.column(column), sheet.titles(column)
    markers = set(map(str, np.array([] if nodata is None else nodata, object).flat))
    marked_values = {*map(_number, markers), *numbers.GSLIB_MARKERS} - {None}
    words = {cell for cell in set(cells) - markers if _number(cell) not in marked_values}
    blanks = {word for word in words if word.casefold() in MISSING_WORDS}
    label_of: Mapping[str, int | str | None] = {word: _code(word) for word in words - blanks}
    if not label_of or None in label_of.values():
        # Among names, NA may well be North America, and None a crop. No rock is called that.
        blanks = blanks - {"NA", "Na"} if in_logs else blanks & {""}
        label_of = {word: word for word in words - blanks}
    if not label_of:
        raise MapError(f"its column {title} holds no class")
    if blanks:
        where = sheet.name_rows([cell in blanks for cell in cells])
        sheet.warn(f"there is no {title} in {where}, so such rows are left out")
    has_class = np.array([cell in label_of for cell in cells])
    return has_class, np.array([label_of[cell] for cell in cells if cell in label_of])


def settled_classes(
    sheet: Sheet, column: int, labels: np.ndarray, amounts: np.ndarray, max_classes: int | None
) -> np.ndarray:
    """The labels, checked, and with those of the least ``amounts`` merged if there are too many."""
    classes, index = np.unique(labels, return_inverse=True)
    shares = np.bincount(index, amounts) / amounts.sum()
    if max_classes is not None and len(classes) > max_classes:
        kept = np.argsort(-shares, kind="stable")[: max_classes - 1]
        other = "other" if labels.dtype.kind == "U" else classes.max() + 1
        labels = np.where(np.isin(index, kept), labels, other)
    _check_classes(sheet, sheet.titles(column), np.unique(labels).astype(str).tolist(), len(labels))
    if max_classes is None and (n_rare := int((shares < _RARE_SHARE).sum())) > _MANY_RARE_CLASSES:
        merge = keyword("max_classes", len(classes) - n_rare + 1)
        sheet.warn(
            f"{n_rare} of its {len(classes)} classes each make under {_RARE_SHARE:.0%} of the "
            f"data, and every class slows the work; {merge} merges them into one"
        )
    return labels


def most_classes(n_rows: int, in_a_short_table: int) -> int:
    return min(checks.MAX_CLASSES, max(n_rows // 2, in_a_short_table))


def _number(cell: str) -> float | None:
    """Its value, unless it is a name such as 007."""
    value = numbers.parse(cell)
    return None if np.isnan(value) or re.match(r"0\d", cell) else value


def _code(cell: str) -> int | None:
    value = _number(cell) if _CODE.fullmatch(cell) else None
    return None if value is None or abs(value) >= LARGEST_CODE or value % 1 else int(value)


def _check_classes(sheet: Sheet, title: str, classes: list[str], n_rows: int) -> None:
    if len(classes) > most_classes(n_rows, _SEVERAL_CLASSES):
        raise MapError(
            f"its {title} has {len(classes):,} different values in {n_rows:,} rows, like a "
            f"measurement; choose a column of classes with {keyword('class_column')}, or merge "
            f"the rare ones with {keyword('max_classes')}"
        )
    if sheet.encoding_guessed and (garbled := next(filter(_GARBLED.search, classes), None)):
        doubt = f"it is no UTF-8, and Windows-1252 gives the name {excerpt(garbled)!r}"
        sheet.warn(f"{doubt}; if that is wrong, save the file as UTF-8")
    spellings: dict[str, str] = {}
    for name in classes:
        if name.casefold() in MISSING_WORDS or _number(name) in USUAL_MARKERS:
            remedy = f"if it means no data, pass {keyword('nodata', name)}"
            sheet.warn(f"{name} is read as a class; {remedy}")
        if (other := spellings.setdefault(folded(name), name)) != name:
            pair = f"{excerpt(other)!r} and {excerpt(name)!r}"
            sheet.warn(f"{pair} are read as two classes; if they are one, spell them alike")
