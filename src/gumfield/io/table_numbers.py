"""Coordinates as people write them: with a decimal point or comma, and thousands set apart."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from gumfield._support.points import name_rows
from gumfield.errors import MapError, excerpt
from gumfield.io.table_cells import Table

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


def read(table: Table, columns: Sequence[int], decimal: str | None) -> np.ndarray:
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
