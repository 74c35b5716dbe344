"""The column of classes: whole numbers, or else names that stay as they are written."""

import re
import warnings
from typing import Any

import numpy as np

from gumfield._support.checks import MAX_CLASSES
from gumfield._support.points import name_rows
from gumfield.errors import MapError, excerpt
from gumfield.io import table_numbers
from gumfield.io.table_cells import Table
from gumfield.io.table_headings import folded

# 007 and 1E3 are names. NumPy and GSLIB write a code as 2.000e+00.
_CODE = re.compile(r"[-−]?(0|[1-9]\d{0,14})([.,]0*)?|[-−]?\d[.,]\d+[eEdD][-+]\d+")
# What other code pages and damaged UTF-8 turn into, and Western names seldom hold.
_GARBLED = re.compile(r"[^\0-\x7f]{3}|[ÂÃ][^\0-\x7f]|[¡-¯³-´¶-¿]")
_NO_DATA_IN_GSLIB = ("-9966699", "-9999999")


def read(table: Table, column: int, nodata: Any) -> tuple[list[bool], np.ndarray]:
    """Which rows have a class, and the classes of those."""
    texts, title = table.column(column), excerpt(table.header[column])
    markers = [str(each) for each in np.ravel(np.array([] if nodata is None else nodata, object))]
    values = {_number(each) for each in (*markers, *_NO_DATA_IN_GSLIB)}
    marked = {each for each in set(texts) if each in markers or _number(each) in values - {None}}
    words = set(texts) - marked
    blank = {each for each in words if each.casefold() in table_numbers.MISSING}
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
    value = table_numbers.parse(text.replace(",", "."), "point")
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
        if name.casefold() in table_numbers.MISSING or _number(name) in table_numbers.USUAL_MARKERS:
            _warn(table, f"{name} is read as a class; if it means no data, pass --nodata {name}")
        if (other := spellings.setdefault(folded(name), name)) != name:
            pair = f"{excerpt(other)!r} and {excerpt(name)!r}"
            _warn(table, f"{pair} are read as two classes; if they are one, spell them alike")


def _warn(table: Table, doubt: str) -> None:
    warnings.warn(f"{table.path}: {doubt}", stacklevel=2)
