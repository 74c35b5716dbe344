"""Which sheet holds the data, and which of its columns the places, depths, wells and classes."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from gumfield.errors import MapError
from gumfield.io import numbers
from gumfield.io.numbers import MISSING_WORDS, looks_numeric
from gumfield.io.tables import headings
from gumfield.io.tables.cells import most_classes
from gumfield.io.tables.headings import ROLES, folded, meaning
from gumfield.io.tables.sheet import Sheet
from gumfield.messages import excerpt, keyword, listing

_NEVER_CLASSES = (*ROLES, "id", "well")
#: When the column of classes must be picked, one of a short table may have this many values.
_FEW_CLASSES = 8
#: No log has more columns of tops, or of bases. Only so many are paired with each other.
_MOST_ENDS = 8


def data_sheet(
    sheets: Sequence[Sheet], name: str | int | None, own: Collection[str], places: Sequence[str]
) -> Sheet:
    """The one that is named, or else the only one that looks most like the data.

    It has the columns that are named as its ``own``. The ``places`` may be on a sheet of collars.
    """
    titles = listing([sheet.name for sheet in sheets])
    if name is not None:
        if not sheets[0].name:
            raise MapError(f"{keyword('sheet')} applies only to a workbook or a GeoPackage")
        for sheet in sheets:
            if folded(sheet.name) == folded(str(name)):
                return sheet
        raise MapError(f"it has no table {excerpt(str(name))!r}; it has {titles}")

    def likeness(sheet: Sheet) -> tuple[int, ...]:
        is_log = bool(sheet.headed("from") and sheet.headed("to"))
        is_placed = has_places(sheet, places)
        # A legend has classes too, but says nothing of where they lie.
        has_depths = bool(sheet.headed("z", "depth", "measured depth", "from", "to"))
        has_classes = bool(sheet.headed("class", "rock")) and (is_placed or has_depths)
        n_own = sum(has_column(sheet, column) for column in own)
        return n_own, is_log, has_classes, is_placed and not is_log

    best = max(map(likeness, sheets))
    chosen = [sheet for sheet in sheets if likeness(sheet) == best]
    if len(chosen) > 1:
        titles = listing([sheet.name for sheet in chosen])
        raise MapError(f"its data may be in any of {titles}; choose with {keyword('sheet')}")
    return chosen[0]


def has_places(sheet: Sheet, named: Sequence[str] = ()) -> bool:
    """Whether it has the first of the ``named`` coordinates, or else an x and a y."""
    if named:
        return has_column(sheet, named[0])
    return {"x", "y"} <= set(map(headings.role, sheet.header))


def has_column(sheet: Sheet, name: str | int) -> bool:
    return folded(str(name)) in map(folded, sheet.header)


def find(sheet: Sheet, name: str | int, argument: str) -> int:
    """By its very heading, by that in another case, or by its number."""
    option, name = keyword(argument), str(name)
    for plain in (str.strip, folded):
        matches = [i for i, heading in enumerate(sheet.header) if plain(heading) == plain(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            choices = " or ".join(str(index + 1) for index in matches)
            raise MapError(f"several columns are called {excerpt(name)}; give {option} {choices}")
    if name.isdecimal() and 1 <= int(name) <= len(sheet.header):
        return int(name) - 1
    raise MapError(f"it has no column {excerpt(name)!r} for {option}; {on_offer(sheet)}")


def on_offer(sheet: Sheet) -> str:
    if sheet.header[:2] == ["1", "2"]:
        return f"it has no header, so give numbers from 1 to {len(sheet.header)}"
    return f"it has {listing([heading for heading in sheet.header if heading])}"


# Where the data lie.


def named_coordinates(sheet: Sheet, named: Sequence[str], ends: Collection[int]) -> dict[str, int]:
    """As x, y and z, but that the last of fewer than three is z if its heading says so."""
    columns, option = [find(sheet, name, "coordinates") for name in named], keyword("coordinates")
    if len(columns) > 3 or len(set(columns)) < len(columns):
        raise MapError(f"{option} needs one to three different columns, in the order x, y, z")
    headed = ["z" if i in ends else headings.role(sheet.header[i]) for i in columns]
    roles = list("xyz"[: len(columns)])
    if headed[-1] == "z":
        roles[-1] = "z"
    for role, column, by_heading in zip(roles, columns, headed, strict=True):
        # Some national grids call the northing X, so a bare letter may stand anywhere.
        if by_heading not in (None, role) and len(sheet.header[column]) > 1 and len(columns) > 1:
            title = sheet.titles(column)
            raise MapError(f"{option} go in the order x, y, z, but {title} stands for {role}")
    return dict(zip(roles, columns, strict=True))


def horizontal(sheet: Sheet) -> dict[str, int]:
    """The column of each of x and y that the table has. A feature's own come first."""
    if sheet.geometry:
        return {role: sheet.geometry[role] for role in "xy"}
    columns = {}
    for role in "xy":
        matches = [i for i, heading in enumerate(sheet.header) if headings.role(heading) == role]
        if len(matches := _plainest(sheet, matches)) > 1:
            raise _several(sheet, role, matches)
        if matches:
            columns[role] = matches[0]
    return columns


def are_features(sheet: Sheet, columns: Mapping[str, int]) -> bool:
    """Whether these x and y are those of the features, which attributes often repeat."""

    def values(column: int) -> list[float]:
        return [*map(numbers.parse, sheet.column(column))]

    pairs = [(columns[role], sheet.geometry.get(role)) for role in "xy" if role in columns]
    return bool(pairs) and all(
        used == own or (own is not None and np.allclose(values(used), values(own), equal_nan=True))
        for used, own in pairs
    )


def check_complete(sheet: Sheet, columns: Collection[str]) -> None:
    """A line or a section is believed only if no other column could be the missing axis."""
    n_others = len(sheet.header) - len(sheet.headed(*_NEVER_CLASSES))
    if {"x", "y"} <= set(columns) or (columns and "y" not in columns and n_others <= 1):
        return
    raise MapError(f"name its coordinates with {_coordinates_option()}; {on_offer(sheet)}")


def vertical(sheet: Sheet, wells: Sequence[Hashable]) -> int | None:
    """The z of points. Of several, one that changes along the ``wells``, and rather no depth."""
    matches = _plainest(sheet, sheet.headed("z", "elevation", "depth"))
    if len(matches) == 1 and not sheet.headed("measured depth"):
        return matches[0]
    for meanings in (("z", "elevation"), ("depth",), ("measured depth",)):
        varying = [i for i in sheet.headed(*meanings) if not is_per_well(sheet, i, wells)]
        if len(varying) == 1:
            return varying[0]
        if varying:
            break
    if len(matches) > 1:
        raise _several(sheet, "z", matches)
    return matches[0] if matches else None


def collar(sheet: Sheet, wells: Sequence[Hashable] | None) -> int | None:
    """The elevation of each well's top. A bare z comes last, since it may be that of its end.

    A column of zeros only stands in for elevations that nobody has measured.
    """
    for kind in ("collar", "elevation", "z"):
        matches = [
            index
            for index in sheet.headed(kind)
            if any(looks_numeric(cell) and numbers.parse(cell) for cell in sheet.column(index))
            and (wells is None or is_per_well(sheet, index, wells))
        ]
        if len({tuple(sheet.column(index)) for index in matches}) > 1:
            choices, option = sheet.titles(*matches), keyword("collar_column")
            raise MapError(f"the depths may count from any of {choices}; choose with {option}")
        if matches:
            return matches[0]
    return None


def warn_of_unread_collars(
    sheet: Sheet, wells: Sequence[Hashable] | None, taken: Collection[int | None]
) -> None:
    """Any other column with a number for each well may hold them, under an unknown heading."""

    def may_be_collar(index: int) -> bool:
        cells = {cell for cell in sheet.column(index) if cell.casefold() not in MISSING_WORDS}
        return (
            len(cells) > 1
            and all(map(looks_numeric, cells))
            and headings.measure(sheet.header[index]) != "depth"
            and (wells is None or is_per_well(sheet, index, wells))
        )

    if others := [i for i in sheet.headed(None) if i not in taken and may_be_collar(i)]:
        sheet.warn(
            f"no elevations of the collars were found; if they are in {sheet.titles(*others)}, "
            f"name that column with {keyword('collar_column')}"
        )


def is_per_well(sheet: Sheet, column: int, wells: Sequence[Hashable]) -> bool:
    """Whether most wells of several rows have only one value in it."""
    cells: dict[Hashable, list[str]] = {}
    for well, cell in zip(wells, sheet.column(column), strict=True):
        cells.setdefault(well, []).append(cell)
    varies = [len({*values} - {""}) > 1 for values in cells.values() if len(values) > 1]
    return 2 * sum(varies) <= len(varies)


def interval_ends(sheet: Sheet, named: Sequence[str]) -> list[tuple[int, int]]:
    """The pairs of columns that may bound intervals. A depth never pairs with an elevation."""
    if named:
        ends = [find(sheet, name, "interval_columns") for name in named]
        if len(set(ends)) != 2:
            raise MapError(f"{keyword('interval_columns', ('FROM', 'TO'))} needs two columns")
        return [(ends[0], ends[1])]
    tops, bases = (
        [index for index in sheet.headed(end) if any(map(looks_numeric, sheet.column(index)))]
        for end in ("from", "to")
    )
    measures = {index: headings.measure(sheet.header[index]) for index in tops + bases}
    pairs = []
    for kinds in (("depth", None), ("elevation", None), ("sea", None)):
        alike = [
            (top, base)
            for top in tops[:_MOST_ENDS]
            for base in bases[:_MOST_ENDS]
            if {measures[top], measures[base]} <= {*kinds}
        ]
        # A well's own top or end may stand beside those of its intervals, which are neighbours.
        nearest = min((abs(base - top - 0.5) for top, base in alike), default=0)
        pairs += [(top, base) for top, base in alike if abs(base - top - 0.5) == nearest]
    return list(dict.fromkeys(pairs))


def _plainest(sheet: Sheet, matches: list[int]) -> list[int]:
    plain = [i for i in matches if not re.search(headings.OF_A_PART, folded(sheet.header[i]))]
    return plain or matches


def _several(sheet: Sheet, role: str, matches: Sequence[int]) -> MapError:
    choices = sheet.titles(*matches)
    return MapError(f"its {role} may be any of {choices}; choose with {_coordinates_option()}")


def _coordinates_option() -> str:
    return f"{keyword('coordinates', ('X', 'Y'))} or {keyword('coordinates', ('X', 'Y', 'Z'))}"


# The wells and the classes.


def well(sheet: Sheet, named: str | int | None, class_column: str | int | None) -> int | None:
    """A heading such as "core" may also be that of the classes, unless another column is."""
    if named is not None:
        return find(sheet, named, "well_column")
    if class_column is not None:
        loosely = {*sheet.headed("bore")} - {find(sheet, class_column, "class_column")}
    else:
        is_log = sheet.headed("from") and sheet.headed("to")
        loosely = {*sheet.headed("bore")} if is_log or sheet.headed("class", "rock") else set()
    matches = sheet.headed("well") or sorted(loosely)
    if len(matches) > 1:
        cells = [sheet.column(index) for index in matches]
        if len({*zip(*cells, strict=True)}) > min(len({*column}) for column in cells):
            choices = sheet.titles(*matches)
            raise MapError(f"its wells may be any of {choices}; pass {keyword('well_column')}")
    return matches[0] if matches else None


def classes(
    sheet: Sheet, named: str | int | None, taken: Collection[int | None], in_wells: bool
) -> int:
    """The one that is headed as such, or else the only one that could hold classes."""
    if named is not None:
        column = find(sheet, named, "class_column")
        if column in taken:
            raise MapError(f"{sheet.titles(column)} cannot be the class and also place it")
        return column
    meanings = {i: meaning(heading) for i, heading in enumerate(sheet.header) if i not in taken}
    free = [index for index, kind in meanings.items() if kind not in _NEVER_CLASSES]
    if len(headed := [index for index in free if meanings[index] == "class"]) == 1:
        return headed[0]
    possible = [index for index in free if not _is_measurement(sheet.column(index))]
    rocks = [index for index in possible if in_wells and meanings[index] == "rock"]
    rocks = [index for index in rocks if len({*sheet.column(index)} - {""}) > 1]
    if len(free) > 1:
        most = most_classes(len(sheet.rows), _FEW_CLASSES)
        possible = [index for index in possible if 2 <= len({*sheet.column(index)} - {""}) <= most]
    for candidates in ([] if headed else rocks, possible):
        if len(candidates) == 1:
            return candidates[0]
    option = keyword("class_column")
    if possible:
        raise MapError(f"its classes may be any of {sheet.titles(*possible)}; choose with {option}")
    raise MapError(f"name its column of classes with {option}; {on_offer(sheet)}")


def _is_measurement(cells: list[str]) -> bool:
    """Whether it holds only numbers, and fractions among them."""
    present = [cell for cell in set(cells) if cell.casefold() not in MISSING_WORDS]
    values = np.array([numbers.parse(cell) for cell in present])
    return bool(np.isfinite(values).all() and (values % 1).any())
