"""Which columns hold the coordinates, the classes and the wells."""

from collections.abc import Sequence

import numpy as np

from gumfield._support.checks import MAX_CLASSES
from gumfield.errors import MapError, excerpt, listing
from gumfield.io.table_cells import Table
from gumfield.io.table_headings import ROLES, folded, meaning
from gumfield.io.table_numbers import MISSING, parse


def coordinates(table: Table, named: Sequence[str]) -> dict[str, int]:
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


def well(table: Table, named: str | None, has_z: bool) -> int | None:
    if named is not None:
        return _find(table, str(named), "--well-column")
    found = [index for index, title in enumerate(table.header) if meaning(title) == "well"]
    if len(found) > 1 and has_z:
        raise MapError(f"its wells may be any of {_titles(table, found)}; pass --well-column")
    return found[0] if found and has_z else None


def classes(table: Table, named: str | None, taken: Sequence[int | None]) -> int:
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
