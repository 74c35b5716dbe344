"""Where a map lies: what its axes mean, their coordinates, and other orders of the same cells."""

import math
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gumfield._support import cf
from gumfield._support.cf import MAPS
from gumfield.errors import DataWarning, MapError
from gumfield.messages import excerpt

if TYPE_CHECKING:
    import pyproj
    from affine import Affine

SPACE = ("x", "y", "z")
Shape = tuple[int, ...]

# Both tolerances are in cells, and were set by judgement: far above what a file rounds off, and far
# below the half cell by which a centre differs from a corner.
#: How far a coordinate may lie from an even grid, beyond what its type rounds off.
_EVEN_GRID_TOLERANCE = 0.01
#: How far the corners of two grids may lie apart for their cells to be the same.
_SAME_GRID_TOLERANCE = 0.1
_METRES = {
    **dict.fromkeys(("m", "metre", "meter"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometer"), 1e3),
    "ft": 0.3048,
    "us_survey_foot": 1200 / 3937,
}
#: The degrees in each unit of angle, by the start of its name.
_DEGREES = {"deg": 1.0, "grad": 0.9, "gon": 0.9, "rad": math.degrees(1)}
_network_lock = threading.Lock()


class Coordinate(NamedTuple):
    """A variable that goes with a map, as NetCDF has it."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any]


class VoxelSize(NamedTuple):
    """What a microscope's file says of its sites. It gives them a size, but no place."""

    #: Along x, y and z.
    sides: tuple[float, ...]
    #: One of NIfTI's, which NetCDF knows too: ``"micron"``, ``"mm"``, ``"meter"`` or ``"unknown"``.
    unit: str


@dataclass(frozen=True, eq=False)
class Georeference:
    """The meaning of an array's axes, and where its sites lie. A map holds one as its ``place``."""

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
    #: (``"control"``), a header's fields (``"nifti"``, ``"tiff"``), a ``VoxelSize`` (``"voxels"``),
    #: or that its rows run down a ``"picture"``.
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
    def grid_affine(self) -> np.ndarray:
        """The rows and the steps of ``affine`` in the order of ``space``, and then the corner."""
        axes = [SPACE.index(role) for role in self.space]
        return self.affine[np.ix_(axes, [*axes, 3])]

    @property
    def transform(self) -> "Affine | None":
        """From the column and row of the last two axes to the two coordinates that they span."""
        from affine import Affine

        if len(self.space) < 2:
            return None
        column, row = (SPACE.index(role) for role in self.space[:-3:-1])
        entries = self.affine[np.ix_(sorted([column, row]), [column, row, 3])]
        return Affine(*entries.ravel().tolist()) if np.isfinite(entries).all() else None

    @property
    def in_degrees(self) -> bool:
        """Whether x and y are a longitude and a latitude. ``degrees_per_unit`` tells their unit."""
        if self.crs is None:
            return False
        import pyproj

        return pyproj.CRS(self.crs).is_geographic

    @property
    def header_unit(self) -> str:
        """The unit of length that a scan's header gives, as ``VoxelSize`` spells it."""
        voxels = self.native.get("voxels")
        return voxels.unit if voxels else self.native.get("nifti", {}).get("unit", "unknown")

    def raster_crs(self, *, control_points: bool) -> str | None:
        """The CRS, if a raster's transform or control points would be in it."""
        placed = self.transform is not None or (control_points and "control" in self.native)
        return self.crs if placed and self.space[-2:] == ("y", "x") else None

    def row(self, role: str) -> np.ndarray:
        return self.affine[SPACE.index(role)]

    def is_regular(self, role: str) -> bool:
        return bool(np.isfinite(self.row(role)).all())

    def is_turned(self) -> bool:
        """Whether a coordinate changes along another axis than its own."""
        axes = [SPACE.index(role) for role in self.space]
        return bool((abs(self.affine[:, axes] * (1 - np.eye(3))[:, axes]) > 0).any())

    def is_located(self, role: str) -> bool:
        """Whether anything tells where the sites along this axis lie."""
        dim = self.dims[self.roles.index(role)]
        return self.is_regular(role) or any(dim in c.dims for c in self.coordinates.values())

    def lies_nowhere(self) -> bool:
        return not any(map(self.is_located, self.space))

    def is_affine(self) -> bool:
        """Whether ``affine`` says all that is known of where the sites lie."""
        even = all(self.is_regular(role) or not self.is_located(role) for role in self.space)
        return even and "control" not in self.native

    def filled_affine(self, shape: Sequence[int]) -> np.ndarray:
        """``affine``, and where it is unknown, steps of a voxel or of 1 with row 0 at the top."""
        rows = dict(zip(self.roles, shape, strict=True)).get("y", 1)
        unit = np.array([[1.0, 0, 0, 0], [0, -1, 0, rows], [0, 0, 1, 0]])
        if voxels := self.native.get("voxels"):
            unit *= np.array(voxels.sides)[:, None]
        return np.where(np.isfinite(self.affine), self.affine, unit)

    def cut(self, window: Sequence[slice], shape: Sequence[int]) -> "Georeference":
        """That of ``array[window]``, for steps of 1 or −1."""
        affine, offsets = self.affine.copy(), dict(self.offsets)
        for role, part, size in zip(self.roles, window, shape, strict=True):
            if role in SPACE:
                start, _, step = part.indices(size)
                affine[:, 3] += affine[:, SPACE.index(role)] * (start + (step < 0))
                affine[:, SPACE.index(role)] *= step
                offsets[role] = offsets.get(role, 0) + start
        coordinates = self._coordinates_at(dict(zip(self.dims, window, strict=True)))
        # Adding zero turns −0 into 0, which files would otherwise show.
        return replace(self, affine=affine + 0.0, coordinates=coordinates, offsets=offsets)

    def along(self, axes: Sequence[int]) -> "Georeference":
        """With these axes, in this order. Of each other axis the first site stays."""
        dims, roles = tuple(self.dims[a] for a in axes), tuple(self.roles[a] for a in axes)
        coordinates = self._coordinates_at({dim: 0 for dim in self.dims if dim not in dims})
        return replace(self, dims=dims, roles=roles, coordinates=coordinates)

    def for_samples(self, batch: bool) -> "Georeference":
        """The same grid for one new map, or for a batch of them."""
        grid = [dim for dim, role in zip(self.dims, self.roles, strict=True) if role != MAPS]
        gone = set(self.dims) - set(grid)
        kept = {name: c for name, c in self.coordinates.items() if not gone & set(c.dims)}
        if batch:
            kept.pop("sample", None)
        dims, roles = ("sample",) * batch + tuple(grid), (MAPS,) * batch + self.space
        return replace(self, dims=dims, roles=roles, coordinates=kept)

    def _coordinates_at(self, index: Mapping[str, int | slice]) -> dict[str, Coordinate]:
        indexed = {}
        for name, (dims, values, attrs) in self.coordinates.items():
            parts = tuple(index.get(dim, slice(None)) for dim in dims)
            remaining = tuple(dim for dim in dims if index.get(dim) != 0)
            indexed[name] = Coordinate(remaining, values[(*parts, ...)], attrs)
        return indexed


# From coordinates to an affine transform, and back.


def with_affine(place: Georeference) -> Georeference:
    """With the rows of the affine that its coordinates define, where they are evenly spaced.

    A row that the file states wins if the coordinates agree with it, since it is not rounded.
    """
    affine = place.affine.copy()
    for index, role in enumerate(SPACE):
        named = coordinate_for(place, role)
        if named is None or np.isnan(scale := _unit_scale(place, role, *named)):
            continue
        dims, stored, _ = named[1]
        values = scale * stored.astype(np.float64)
        rounding = abs(values).max() * np.finfo(np.result_type(stored, 1.0)).eps
        roles = [place.roles[place.dims.index(dim)] for dim in dims]
        candidates = affine[index].copy(), _row_through_ends(values, roles, role)
        fitting = (row for row in candidates if _row_fits(row, values, roles, rounding))
        affine[index] = next(fitting, np.nan)
    return replace(place, affine=affine)


def coordinate_for(place: Georeference, role: str) -> tuple[str, Coordinate] | None:
    """The coordinate that measures x, y or z: one in the map's own units, on the fewest axes."""
    grid = {dim for axis, dim in enumerate(place.dims) if place.roles[axis] in SPACE}
    candidates = [
        (name, coordinate)
        for name, coordinate in place.coordinates.items()
        if cf.role_of(name, coordinate.attrs, coordinate.values.dtype) == role
        and set(coordinate.dims) <= grid
        and (coordinate.dims or role not in place.roles)
    ]
    return min(candidates, key=lambda pair: (len(pair[1].dims), is_angle(*pair)), default=None)


def is_angle(name: str, coordinate: Coordinate) -> bool:
    """Whether this is a longitude or a latitude."""
    if units := str(coordinate.attrs.get("units", "")).lower():
        return units.startswith(("deg", "grad", "gon"))
    named = str(coordinate.attrs.get("standard_name", name)).lower().startswith(("lon", "lat"))
    return named and bool(abs(coordinate.values).max() <= 360)


def direction(place: Georeference, role: str) -> float:
    """The sign of the change in x, y or height along the axis of that role, or 0 if unknown."""
    if place.is_regular(role):
        return np.sign(place.row(role)[SPACE.index(role)])
    dim, named = place.dims[place.roles.index(role)], coordinate_for(place, role)
    if named is None or dim not in named[1].dims:
        return 0
    name, (dims, values, attrs) = named
    steps = np.diff(values.astype(np.float64), axis=dims.index(dim))
    sign = np.sign(np.nansum(np.sign(steps)))
    return -sign if role == "z" and cf.points_down(name, attrs) else sign


def centres(row: np.ndarray, roles: Sequence[str], shape: Sequence[int]) -> np.ndarray:
    """One row of an affine, at the centres of the sites along these axes."""
    index = dict(zip(roles, np.indices(shape, sparse=True), strict=True))
    steps = (step * (index.get(role, 0) + 0.5) for step, role in zip(row, SPACE, strict=False))
    return np.asarray(row[3] + sum(steps))


def _unit_scale(place: Georeference, role: str, name: str, coordinate: Coordinate) -> float:
    """From a coordinate's unit to that of the CRS. NaN if they measure different things."""
    if role == "z":
        return -1 if cf.points_down(name, coordinate.attrs) else 1
    if place.crs is None:
        return 1
    import pyproj

    crs, units = pyproj.CRS(place.crs), str(coordinate.attrs.get("units", "")).lower()
    if crs.is_geographic:
        # A grid with a rotated pole also lists the true longitude and latitude of each site.
        unrotated = name.lower().startswith(("lon", "lat")) and len(coordinate.dims) > 1
        if crs.is_derived and unrotated:
            return np.nan
        crs_degrees = degrees_per_unit(crs)
        labelled = (degrees for start, degrees in _DEGREES.items() if units.startswith(start))
        return next(labelled, crs_degrees) / crs_degrees
    if is_angle(name, coordinate) or units.startswith("rad"):
        return np.nan
    crs_metres = crs.axis_info[0].unit_conversion_factor
    scale = _METRES.get(units.removesuffix("s"), crs_metres) / crs_metres
    return 1 if abs(scale - 1) < 1e-5 else scale  # The two feet differ by 2e-6, and get mixed up.


def _row_through_ends(values: np.ndarray, roles: Sequence[str], measured: str) -> np.ndarray:
    row, first = np.zeros(4), values.flat[0]
    row[SPACE.index(measured)] = 1  # A single site shows no step.
    for axis, role in enumerate(roles):
        if (size := values.shape[axis]) > 1:
            row[SPACE.index(role)] = (values.take(-1, axis).flat[0] - first) / (size - 1)
    row[3] = first - row[:3].sum() / 2
    return row


def _row_fits(row: np.ndarray, values: np.ndarray, roles: Sequence[str], rounding: float) -> bool:
    step, misfit = np.linalg.norm(row[:3]), abs(centres(row, roles, values.shape) - values).max()
    return bool(step > 0 and misfit <= _EVEN_GRID_TOLERANCE * step + rounding)


# From one coordinate reference system to another.


def degrees_per_unit(crs: "pyproj.CRS") -> float:
    """Of a geographic CRS: 1, or 0.9 for one in grads. WKT rounds its units, which this undoes."""
    degrees = math.degrees(crs.axis_info[0].unit_conversion_factor)
    return next((exact for exact in _DEGREES.values() if math.isclose(degrees, exact)), degrees)


def transformed(
    x: np.ndarray, y: np.ndarray, source: "pyproj.CRS", target: "pyproj.CRS"
) -> tuple[np.ndarray, np.ndarray]:
    """Points in another CRS, with x to the east in both. Those that it cannot hold are infinite.

    It warns if PROJ knows no way between the two datums there, and it never downloads a grid.
    """
    import pyproj

    def by_proj(allow_ballpark: bool) -> np.ndarray:
        options: dict[str, Any] = {"always_xy": True, "allow_ballpark": allow_ballpark}
        try:
            return np.array(pyproj.Transformer.from_crs(source, target, **options).transform(x, y))
        except pyproj.exceptions.ProjError:
            return np.full((2, *np.shape(x)), np.inf)

    with _network_lock:
        if online := pyproj.network.is_network_enabled():
            pyproj.network.set_network_enabled(False)
        try:
            points, surveyed = by_proj(allow_ballpark=True), by_proj(allow_ballpark=False)
        finally:
            if online:
                pyproj.network.set_network_enabled(True)
    if (np.isfinite(points) & (points != surveyed)).any():
        warnings.warn(
            f"PROJ knows no transformation from {excerpt(source.name)} to {excerpt(target.name)} "
            "for this area, so it takes their datums to be the same (a ballpark transformation), "
            "and positions may be off by hundreds of metres; give all inputs in one CRS, or "
            "install PROJ's grid for these datums",
            DataWarning,
            stacklevel=2,
        )
    return points[0], points[1]


# The orders in which formats expect a map. None of them moves it on the ground.


class Reorientation(NamedTuple):
    """A transposition followed by flips, and the georeference and shape that they lead to."""

    place: Georeference
    shape: Shape
    order: list[int]
    flips: tuple[slice, ...]

    def apply(self, values: np.ndarray) -> np.ndarray:
        return values.transpose(self.order)[self.flips]

    def moves_sites(self) -> bool:
        return self.order != sorted(self.order) or any(flip.step < 0 for flip in self.flips)


Orientation = Callable[[Georeference, Shape], Reorientation]


def unchanged(place: Georeference, shape: Shape) -> Reorientation:
    return Reorientation(place, shape, list(range(len(shape))), ())


def cf_order(place: Georeference, shape: Shape) -> Reorientation:
    """As (z, y, x), unless the map has its own coordinates, and so came from NetCDF."""
    if place.coordinates or place.lies_nowhere():
        return unchanged(place, shape)
    return _reoriented(place, shape, {})


def north_up(place: Georeference, shape: Shape) -> Reorientation:
    """With x to the right, and north or the top of a section in the first row."""
    if place.lies_nowhere():  # The names of its axes alone are no reason to swap them.
        return unchanged(place, shape)
    columns, *rows = sorted(place.space)[:2]
    return _reoriented(place, shape, {columns: 1} | dict.fromkeys(rows, -1))


def picture(place: Georeference, shape: Shape) -> Reorientation:
    """North up, but a picture stays as it was, so that it keeps its very transform."""
    return unchanged(place, shape) if "picture" in place.native else north_up(place, shape)


def ascending(place: Georeference, shape: Shape) -> Reorientation:
    return _reoriented(place, shape, dict.fromkeys(SPACE, 1))


def _reoriented(place: Georeference, shape: Shape, signs: Mapping[str, int]) -> Reorientation:
    """As (maps, z, y, x), with each role of ``signs`` running in that direction."""
    order = [place.roles.index(role) for role in (MAPS, "z", "y", "x") if role in place.roles]
    place, shape = place.along(order), tuple(shape[axis] for axis in order)

    def runs_backwards(role: str) -> bool:
        unplaced = -1 if role == "y" else 0  # Without coordinates, row 0 is the top.
        return role in signs and (direction(place, role) or unplaced) == -signs[role]

    flips = tuple(slice(None, None, -1 if runs_backwards(role) else 1) for role in place.roles)
    return Reorientation(place.cut(flips, shape), shape, order, flips)


# Laying one raster on another.


def aligned(
    values: np.ndarray, place: Georeference, shape: Shape, like: Georeference
) -> np.ndarray:
    """``values``, which lie at ``place``, in the order of the grid ``shape`` at ``like``.

    If either lies nowhere, their arrays are taken to be in the same order. Raises ``MapError`` if
    they do not have the same cells.
    """
    unplaced = [grid for grid in (place, like) if grid.lies_nowhere()]
    if unplaced or values.ndim != len(shape):
        _require_shape(values.shape, shape)
        has_picture = any("picture" in grid.native for grid in unplaced)
        if has_picture and any(north_up(grid, shape).moves_sites() for grid in (place, like)):
            raise MapError(
                "one is a picture without coordinates and the other is not stored north up, so "
                "it is unclear which way up they match"
            )
        return values
    if set(place.space) != set(like.space):
        raise MapError("their axes run in other directions")
    source, target = ascending(place, values.shape), ascending(like, shape)
    back = np.argsort(target.order)
    _require_shape(tuple(np.take(source.shape, back)), shape)
    if place.crs and like.crs and not _same_crs(place.crs, like.crs):
        raise MapError("their coordinate reference systems differ")
    if cells_differ(source.place, target.place, source.shape):
        raise MapError("their cells lie at other coordinates")
    return source.apply(values)[target.flips].transpose(back)


def cells_differ(place: Georeference, like: Georeference, grid: Shape) -> bool:
    """Whether the two put some site of this grid elsewhere, along an axis that both know."""
    if place.space != like.space:
        return any(place.is_regular(role) and like.is_regular(role) for role in place.space)
    # No corner is further off than this. It is NaN along an unknown axis, which so passes.
    distances = abs(place.grid_affine - like.grid_affine) @ [*grid, 1]
    cell_sizes = abs(like.grid_affine[:, :-1]).max(axis=1)
    return bool((distances > _SAME_GRID_TOLERANCE * cell_sizes).any())


def _require_shape(shape: Shape, expected: Shape) -> None:
    if shape != expected:
        has, needs = (" x ".join(map(str, sides)) for sides in (shape, expected))
        raise MapError(f"it has {has} sites, not {needs}")


def _same_crs(first_wkt: str, second_wkt: str) -> bool:
    """Formats spell one system in many ways, so two differ only if their EPSG codes do."""
    from pyproj import CRS

    first, second = CRS(first_wkt), CRS(second_wkt)
    if first.equals(second, ignore_axis_order=True):
        return True
    # 25 is the lowest confidence that PROJ gives to a match.
    codes = first.to_epsg(min_confidence=25), second.to_epsg(min_confidence=25)
    return None in codes or codes[0] == codes[1]
