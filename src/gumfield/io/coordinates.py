"""From coordinates to an affine transform, and back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gumfield._support import cf
from gumfield.io.place import SPACE, Coordinate, Place

_METRES = {
    "m": 1.0,
    "metre": 1.0,
    "meter": 1.0,
    "km": 1e3,
    "kilometre": 1e3,
    "kilometer": 1e3,
    "ft": 0.3048,
    "us_survey_foot": 1200 / 3937,
}
#: How far, in sites, a coordinate may lie from an even grid, beyond what its type rounds off.
_TOLERANCE = 0.01


def with_affine(place: Place) -> Place:
    """With the rows of the affine that its coordinates define, where they are evenly spaced.

    A row that the file states wins if the coordinates agree with it, since it is not rounded.
    """
    affine = place.affine.copy()
    for index, role in enumerate(SPACE):
        if found := coordinate_for(place, role):
            name, coordinate = found
            if np.isnan(scale := _scale(place, role, name, coordinate)):
                continue
            values = scale * coordinate.values.astype(np.float64)
            rounding = abs(values).max() * np.finfo(np.result_type(coordinate.values, 1.0)).eps
            roles = [place.roles[place.dims.index(dim)] for dim in coordinate.dims]
            rows = affine[index].copy(), _through_the_ends(values, roles, role)
            fitting = (row for row in rows if _lies_on(row, values, roles, rounding))
            affine[index] = next(fitting, np.nan)
    return replace(place, affine=affine)


def coordinate_for(place: Place, role: str) -> tuple[str, Coordinate] | None:
    """The coordinate that measures x, y or z: one in the map's own units, on the fewest axes."""
    grid = {dim for dim, own in zip(place.dims, place.roles, strict=True) if own in SPACE}
    found = [
        (name, each)
        for name, each in place.coordinates.items()
        if cf.role_of(name, each.attrs, each.values.dtype) == role
        and set(each.dims) <= grid
        and (each.dims or role not in place.roles)
    ]
    return min(found, key=lambda pair: (len(pair[1].dims), is_angle(*pair)), default=None)


def is_angle(name: str, coordinate: Coordinate) -> bool:
    """Whether this is a longitude or a latitude."""
    units = str(coordinate.attrs.get("units", "")).lower()
    if units:
        return units.startswith("deg")
    named = str(coordinate.attrs.get("standard_name", name)).lower().startswith(("lon", "lat"))
    return named and bool(abs(coordinate.values).max() <= 360)


def direction(place: Place, role: str) -> float:
    """The sign of the change in x, y or height along the axis of that role, or 0 if unknown."""
    if place.is_regular(role):
        return np.sign(place.row(role)[SPACE.index(role)])
    dim, found = place.dims[place.roles.index(role)], coordinate_for(place, role)
    if found is None or dim not in found[1].dims:
        return 0
    name, (dims, values, attrs) = found
    steps = np.diff(values.astype(np.float64), axis=dims.index(dim))
    sign = np.sign(np.nansum(np.sign(steps)))
    return -sign if role == "z" and cf.points_down(name, attrs) else sign


def centres(row: np.ndarray, roles: Sequence[str], shape: Sequence[int]) -> np.ndarray:
    """One row of an affine, at the centres of the sites along these axes."""
    index = dict(zip(roles, np.indices(shape, sparse=True), strict=True))
    steps = (step * (index.get(role, 0) + 0.5) for step, role in zip(row, SPACE, strict=False))
    return np.asarray(row[3] + sum(steps))


def _scale(place: Place, role: str, name: str, coordinate: Coordinate) -> float:
    """From a coordinate's unit to that of the CRS. NaN if they measure different things."""
    if role == "z":
        return -1 if cf.points_down(name, coordinate.attrs) else 1
    if place.crs is None:
        return 1
    import pyproj

    crs, units = pyproj.CRS(place.crs), str(coordinate.attrs.get("units", "")).lower()
    if crs.is_geographic:
        true = name.lower().startswith(("lon", "lat")) and len(coordinate.dims) > 1
        return np.nan if crs.is_derived and true else 1
    if is_angle(name, coordinate) or units.startswith("rad"):
        return np.nan
    own = crs.axis_info[0].unit_conversion_factor
    scale = _METRES.get(units.removesuffix("s"), own) / own
    return 1 if abs(scale - 1) < 1e-5 else scale  # The two feet are often mixed up.


def _through_the_ends(values: np.ndarray, roles: Sequence[str], own: str) -> np.ndarray:
    row, first = np.zeros(4), values.flat[0]
    row[SPACE.index(own)] = 1  # A single site shows no step.
    for axis, role in enumerate(roles):
        if (size := values.shape[axis]) > 1:
            row[SPACE.index(role)] = (values.take(-1, axis).flat[0] - first) / (size - 1)
    row[3] = first - row[:3].sum() / 2
    return row


def _lies_on(row: np.ndarray, values: np.ndarray, roles: Sequence[str], rounding: float) -> bool:
    step, gap = np.linalg.norm(row[:3]), abs(centres(row, roles, values.shape) - values).max()
    return bool(step > 0 and gap <= _TOLERANCE * step + rounding)
