"""Where a map lies: what its axes mean, and their coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gumfield._support import cf
from gumfield._support.cf import MAPS
from gumfield.errors import MapError

if TYPE_CHECKING:
    from affine import Affine


SPACE = ("x", "y", "z")


class Coordinate(NamedTuple):
    """A variable that goes with a map, as NetCDF has it."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Georeference:
    #: The name of each array axis.
    dims: tuple[str, ...]
    #: For each array axis ``"x"``, ``"y"``, ``"z"`` or ``MAPS``. A reader may leave one unknown.
    roles: tuple[str, ...]
    #: Rows give x, y and z, which points up. Columns are one step along the axes with the roles x,
    #: y and z, and then the outer corner of the first site. An unknown row is NaN.
    affine: np.ndarray = field(default_factory=lambda: np.full((3, 4), np.nan))
    #: As WKT.
    crs: str | None = None
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    #: What only the source's own kind of file knows: a grid mapping (``"cf"``), control points
    #: (``"control"``), a header's fields (``"nifti"``), or that its rows run down a ``"picture"``.
    native: Mapping[str, Any] = field(default_factory=dict)
    #: The index in the source of the first site, along each role that was cut.
    offsets: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def plain(cls, ndim: int, batch: bool = False) -> "Georeference":
        """That of a bare array: nowhere, with row 0 at the top."""
        space = SPACE[ndim - 1 :: -1]
        return cls(("sample",) * batch + space, (MAPS,) * batch + space)

    @property
    def batch(self) -> bool:
        return MAPS in self.roles

    @property
    def space(self) -> tuple[str, ...]:
        """The roles of the axes in space."""
        return tuple(role for role in self.roles if role != MAPS)

    @property
    def in_degrees(self) -> bool:
        """Whether x and y are a longitude and a latitude."""
        import pyproj

        return self.crs is not None and pyproj.CRS(self.crs).is_geographic

    def row(self, role: str) -> np.ndarray:
        return self.affine[SPACE.index(role)]

    def is_regular(self, role: str) -> bool:
        return bool(np.isfinite(self.row(role)).all())

    def is_turned(self) -> bool:
        """Whether a coordinate changes along another axis than its own."""
        used = [SPACE.index(role) for role in self.space]
        return bool((abs(self.affine[:, used] * (1 - np.eye(3))[:, used]) > 0).any())

    def is_located(self, role: str) -> bool:
        """Whether anything tells where the sites along this axis lie."""
        dim = self.dims[self.roles.index(role)]
        return self.is_regular(role) or any(dim in c.dims for c in self.coordinates.values())

    def is_affine(self) -> bool:
        """Whether ``affine`` says all that is known of where the sites lie."""
        even = all(self.is_regular(role) or not self.is_located(role) for role in self.space)
        return even and "control" not in self.native

    def filled_affine(self, shape: Sequence[int]) -> np.ndarray:
        """``affine``, with unit steps where it is unknown, and then row 0 at the top."""
        rows = dict(zip(self.roles, shape, strict=True)).get("y", 1)
        unit = np.array([[1.0, 0, 0, 0], [0, -1, 0, rows], [0, 0, 1, 0]])
        return np.where(np.isfinite(self.affine), self.affine, unit)

    def cut(self, window: Sequence[slice], shape: Sequence[int]) -> "Georeference":
        """The place of ``array[window]``, for steps of 1 or −1."""
        affine, offsets = self.affine.copy(), dict(self.offsets)
        for role, part, size in zip(self.roles, window, shape, strict=True):
            if role in SPACE:
                start, _, step = part.indices(size)
                affine[:, 3] += affine[:, SPACE.index(role)] * (start + (step < 0))
                affine[:, SPACE.index(role)] *= step
                offsets[role] = offsets.get(role, 0) + start
        indexed = self._indexed(dict(zip(self.dims, window, strict=True)))
        return replace(self, affine=affine + 0.0, coordinates=indexed, offsets=offsets)

    def along(self, axes: Sequence[int]) -> "Georeference":
        """With these axes, in this order. Of each other axis the first site stays."""
        dims, roles = (tuple(each[axis] for axis in axes) for each in (self.dims, self.roles))
        indexed = self._indexed({dim: 0 for dim in self.dims if dim not in dims})
        return replace(self, dims=dims, roles=roles, coordinates=indexed)

    def for_samples(self, batch: bool) -> "Georeference":
        """The same grid for one new map, or for a batch of them."""
        grid = [dim for dim, role in zip(self.dims, self.roles, strict=True) if role != MAPS]
        gone = set(self.dims) - set(grid)
        kept = {name: c for name, c in self.coordinates.items() if not gone & set(c.dims)}
        if batch:
            kept.pop("sample", None)
        dims, roles = ("sample",) * batch + tuple(grid), (MAPS,) * batch + self.space
        return replace(self, dims=dims, roles=roles, coordinates=kept)

    def _indexed(self, index: Mapping[str, int | slice]) -> dict[str, Coordinate]:
        indexed = {}
        for name, (dims, values, attrs) in self.coordinates.items():
            parts = tuple(index.get(dim, slice(None)) for dim in dims)
            left = tuple(dim for dim in dims if index.get(dim) != 0)
            indexed[name] = Coordinate(left, values[(*parts, ...)], attrs)
        return indexed


# From coordinates to an affine transform, and back.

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


def with_affine(place: Georeference) -> Georeference:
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


def coordinate_for(place: Georeference, role: str) -> tuple[str, Coordinate] | None:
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


def direction(place: Georeference, role: str) -> float:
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


def _scale(place: Georeference, role: str, name: str, coordinate: Coordinate) -> float:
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


# Turning a map the way that a format expects it, without moving it on the ground.


class Reorientation(NamedTuple):
    #: As it is after the turn.
    place: Georeference
    shape: tuple[int, ...]
    order: list[int]
    flips: tuple[slice, ...]

    def apply(self, codes: np.ndarray) -> np.ndarray:
        return codes.transpose(self.order)[self.flips]


Orientation = Callable[[Georeference, tuple[int, ...]], Reorientation]


def unchanged(place: Georeference, shape: tuple[int, ...]) -> Reorientation:
    return Reorientation(place, shape, list(range(len(shape))), ())


def cf_order(place: Georeference, shape: tuple[int, ...]) -> Reorientation:
    """As (z, y, x), unless the map has its own coordinates, and so came from NetCDF."""
    as_it_is = place.coordinates or _lies_nowhere(place)
    return unchanged(place, shape) if as_it_is else _turn(place, shape, {})


def north_up(place: Georeference, shape: tuple[int, ...]) -> Reorientation:
    """With x to the right, and north or the top of a section in the first row."""
    if _lies_nowhere(place):
        return unchanged(place, shape)
    columns, *rows = sorted(place.space)[:2]
    return _turn(place, shape, {columns: 1} | dict.fromkeys(rows, -1))


def picture(place: Georeference, shape: tuple[int, ...]) -> Reorientation:
    """North up, but a picture stays as it was, so that it keeps its very transform."""
    return unchanged(place, shape) if "picture" in place.native else north_up(place, shape)


def ascending(place: Georeference, shape: tuple[int, ...]) -> Reorientation:
    return _turn(place, shape, dict.fromkeys(SPACE, 1))


def transform(place: Georeference) -> "Affine | None":
    """From the column and row of the last two axes to the two coordinates that they span."""
    from affine import Affine

    if len(place.space) < 2:
        return None
    steps = [SPACE.index(role) for role in place.space[:-3:-1]]
    entries = place.affine[np.ix_(sorted(steps), [*steps, 3])]
    return Affine(*entries.ravel().tolist()) if np.isfinite(entries).all() else None


def raster_crs(place: Georeference, *, control_points: bool) -> str | None:
    """The CRS, if a raster's transform or control points would be in it."""
    placed = transform(place) is not None or (control_points and "control" in place.native)
    return place.crs if placed and place.space[-2:] == ("y", "x") else None


def _lies_nowhere(place: Georeference) -> bool:
    """Then the names of its axes are no reason to swap them."""
    return not any(map(place.is_located, place.space))


def _turn(place: Georeference, shape: tuple[int, ...], signs: Mapping[str, int]) -> Reorientation:
    roles = place.roles
    order = [roles.index(role) for role in (MAPS, "z", "y", "x") if role in roles]
    place, shape = place.along(order), tuple(shape[axis] for axis in order)

    def runs_backwards(role: str) -> bool:
        # Without coordinates, row 0 is the top.
        unplaced = -1 if role == "y" else 0
        return role in signs and (direction(place, role) or unplaced) == -signs[role]

    flips = tuple(slice(None, None, -1 if runs_backwards(role) else 1) for role in place.roles)
    return Reorientation(place.cut(flips, shape), shape, order, flips)


# Laying one raster on another that has the same cells, perhaps in another order.


def aligned(
    values: np.ndarray, place: Georeference, shape: tuple[int, ...], like: Georeference
) -> np.ndarray:
    """``values``, which lie at ``place``, in the order of the grid ``shape`` at ``like``.

    If either lies nowhere, their arrays are taken to be in the same order.
    """
    nowhere = [each for each in (place, like) if not any(map(each.is_located, each.space))]
    if nowhere or values.ndim != len(shape):
        _require_shape(values.shape, shape)
        turns = (north_up(each, shape) for each in (place, like))
        if any("picture" in each.native for each in nowhere) and any(map(_moves, turns)):
            raise MapError(
                "one is a picture without coordinates and the other is not stored north up, so "
                "it is unclear which way up they match"
            )
        return values
    if set(place.space) != set(like.space):
        raise MapError("their axes run in other directions")
    own, other = ascending(place, values.shape), ascending(like, shape)
    back = np.argsort(other.order)
    _require_shape(tuple(np.take(own.shape, back)), shape)
    if place.crs and like.crs and not _same_crs(place.crs, like.crs):
        raise MapError("their coordinate reference systems differ")
    used = [SPACE.index(role) for role in own.place.space]
    first, second = (each.place.affine[np.ix_(used, [*used, 3])] for each in (own, other))
    # How far the far corners may lie apart, along each axis that both know.
    apart = abs(first - second) @ [*own.shape, 1]
    if (apart > 0.1 * abs(second[:, :-1]).max(axis=1)).any():
        raise MapError("their cells lie at other coordinates")
    return own.apply(values)[other.flips].transpose(back)


def _moves(turn: Reorientation) -> bool:
    return turn.order != sorted(turn.order) or any(flip.step < 0 for flip in turn.flips)


def _require_shape(found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if found != wanted:
        own, other = (" x ".join(map(str, each)) for each in (found, wanted))
        raise MapError(f"it has {own} sites, not {other}")


def _same_crs(first: str, second: str) -> bool:
    """Formats spell one system in many ways, so this asks whether it is the same by its code."""
    from pyproj import CRS

    one, two = CRS(first), CRS(second)
    if one.equals(two, ignore_axis_order=True):
        return True
    codes = one.to_epsg(25), two.to_epsg(25)
    return None in codes or codes[0] == codes[1]
