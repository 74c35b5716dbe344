"""Checks of labelled points. A message names the rows at fault.

``rows`` holds the number to show for each point, such as its line in a file. By default rows are
counted from 0.
"""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gumfield.errors import DataWarning

_ROWS_SHOWN = 6
# Coordinates this close, relative to their size, differ by rounding alone: 0.1 + 0.2 and 0.3.
_ROUNDING = 8 * np.finfo(np.float64).eps


class Labelled(NamedTuple):
    """Distinct places, in the order in which they first occur."""

    #: float64, of shape (N, ndim).
    points: np.ndarray
    #: int64 codes, or strings.
    labels: np.ndarray
    rows: np.ndarray


def labelled(
    points: ArrayLike, labels: ArrayLike, ndim: int | None = None, rows: ArrayLike | None = None
) -> Labelled:
    """Checked points with one label each. Of those at one place, the first is kept."""
    places = coordinates(points, ndim, rows)
    numbers = _row_numbers(rows, len(places))
    classes = _labels(labels, numbers)
    first = first_at_same_place(places)
    clashes = np.flatnonzero(classes != classes[first])
    if len(clashes):
        one, other = first[clashes[0]], clashes[0]
        place = ", ".join(f"{value:.12g}" for value in places[one])
        further = numbers[clashes[first[clashes] != one]]
        more = f". Other places clash too: see {name_rows(further)}" if len(further) else ""
        warnings.warn(
            f"{name_rows(numbers[[one, other]])} give two labels, {classes[one].item()!r} and "
            f"{classes[other].item()!r}, at one place, ({place}); the first is kept{more}",
            DataWarning,
            stacklevel=4,
        )
    kept = np.unique(first)
    return Labelled(places[kept], classes[kept], numbers[kept])


def coordinates(
    points: ArrayLike, ndim: int | None = None, rows: ArrayLike | None = None, name: str = "points"
) -> np.ndarray:
    """Finite float64 coordinates of shape (N, ndim). A flat array is N points on a line."""
    try:
        array = points if isinstance(points, np.ma.MaskedArray) else np.asarray(points)
        if array.dtype.kind not in "iufO":
            raise TypeError
        places = np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers, with one row of coordinates per point") from None
    if not places.size:
        raise ValueError(f"{name} is empty; at least one point is needed")
    shape, allowed = places.shape, (1, 2, 3) if ndim is None else (ndim,)
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or places.shape[1] not in allowed:
        hint = "; transpose it" if len(shape) == 2 and shape[0] in allowed else ""
        raise ValueError(
            f"{name} must have the shape (N, {ndim or '1 to 3'}), one row per point, "
            f"not {shape}{hint}"
        )
    broken = ~np.isfinite(places).all(axis=1)
    if broken.any():
        where = name_rows(_row_numbers(rows, len(places))[broken])
        raise ValueError(f"{name} has a missing, NaN or infinite coordinate in {where}")
    return places


def name_rows(numbers: ArrayLike) -> str:
    """As "row 3", "rows 3 and 8", or the first few "and 12 more". Each is named once."""
    distinct = list(dict.fromkeys(np.ravel(numbers).tolist()))
    shown = [str(number) for number in distinct[:_ROWS_SHOWN]]
    if hidden := len(distinct) - len(shown):
        shown.append(f"{hidden:,} more")
    return f"rows {', '.join(shown[:-1])} and {shown[-1]}" if shown[1:] else f"row {shown[0]}"


def _row_numbers(rows: ArrayLike | None, count: int) -> np.ndarray:
    numbers = np.arange(count) if rows is None else np.asarray(rows)
    if numbers.shape != (count,):
        raise ValueError(f"rows must hold one number for each of the {count} points")
    return numbers


def _labels(labels: ArrayLike, rows: np.ndarray) -> np.ndarray:
    # As objects, since NumPy would turn a NaN among strings into the name "nan".
    values = np.asarray(labels, object if isinstance(labels, list | tuple) else None)
    if values.shape != rows.shape:
        raise ValueError(
            f"labels must hold one label for each of the {len(rows)} points, "
            f"but its shape is {values.shape}"
        )
    missing = np.ma.getmaskarray(labels) if np.ma.isMaskedArray(labels) else False
    if values.dtype.kind not in "biu":
        missing = missing | np.array([_is_missing(value) for value in values.tolist()])
    if np.any(missing):
        raise ValueError(f"there is no label in {name_rows(rows[missing])}; leave such points out")
    if values.dtype.kind in "OST":
        values = np.array([v.decode() if isinstance(v, bytes) else v for v in values.tolist()])
    if values.dtype.kind == "U":
        return values
    if values.dtype.kind not in "biuf":
        raise TypeError(f"labels must be whole numbers or names, not {values.dtype}")
    if values.dtype.kind == "f":
        broken = (values != np.rint(values)) | (np.abs(values) >= 2.0**63)
        if broken.any():
            raise ValueError(
                f"labels must be whole numbers or names, not {values[broken][0]:g}: "
                f"see {name_rows(rows[broken])}"
            )
    return values.astype(np.int64)


def _is_missing(value: object) -> bool:
    if isinstance(value, str | bytes):
        return not value.strip()
    # Neither NaN nor pandas' NA equals itself, and NA has no truth value.
    same = value == value
    return value is None or same is False or same is np.False_ or type(value).__name__ == "NAType"


def first_at_same_place(places: np.ndarray) -> np.ndarray:
    """For each point, the index of the first one at its place."""
    levels = np.empty(places.shape, np.intp)
    for axis, column in enumerate(places.T):
        values, index = np.unique(column, return_inverse=True)
        steps = np.diff(values) > _ROUNDING * np.abs(values).max()
        levels[:, axis] = np.concatenate([[0], np.cumsum(steps)])[index]
    _, first, group = np.unique(levels, axis=0, return_index=True, return_inverse=True)
    return first[group.ravel()]
