"""A map's place as the CF conventions describe it, for NetCDF and for xarray."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gumfield._support import cf
from gumfield.io.formats import flags, grid_mapping
from gumfield.io.georeference import SPACE, Coordinate, Place, centres, coordinate_for, is_angle
from gumfield.io.layout import Layout

# They describe how the source stored a coordinate, or name variables that are not copied.
_STALE = (
    *("scale_factor", "add_offset", "missing_value", "actual_range", "valid_", "_"),
    *("coordinates", "formula_terms", "climatology", "ancillary_variables", "grid_mapping"),
)
_COUNTING = {"x": "sites from the left edge", "y": "sites from the bottom edge"}
NOMINAL_UNIT = {"units": "m", "comment": "The map has no unit of length, and CF needs one."}


class Description(NamedTuple):
    """The dimensions and attributes of the labels, and the variables beside them."""

    dims: tuple[str, ...]
    attrs: dict[str, Any]
    variables: dict[str, Coordinate]


def read_place(
    dims: Sequence[str],
    roles: Sequence[str],
    coordinates: Mapping[str, Coordinate],
    mapping: Mapping[str, Any],
) -> Place:
    """``mapping`` holds the attributes of the grid mapping, if there is one."""
    kept = {name: _unpacked(each) for name, each in coordinates.items() if not _only_counts(each)}
    place = Place(tuple(dims), tuple(roles), coordinates=kept)
    x, y = coordinate_for(_by_position(place), "x"), coordinate_for(_by_position(place), "y")
    native = {k: v for k, v in mapping.items() if k != "GeoTransform" and not k.startswith("_")}
    if native.get("spatial_ref") == grid_mapping.NO_CRS:
        native = {}
    crs = grid_mapping.crs_of(native)
    if not native and x and y and is_angle(*x) and is_angle(*y) and not _is_rotated(*x):
        crs = grid_mapping.crs_of(grid_mapping.WGS84)
    if len(stated := cf.numbers(mapping, "GeoTransform")) == 6:
        left, a, b, top, d, e = stated
        place.affine[:2] = [[a, b, 0, left], [d, e, 0, top]]
        if (b or d) and x and len(x[1].dims) == 1:
            conflict = "the map's GeoTransform is turned, but its coordinates are not"
            warnings.warn(f"{conflict}; the coordinates place it", stacklevel=2)
    return replace(place, crs=crs, native={"cf": native} if native else {})


def describe(layout: Layout, dtype: np.dtype) -> Description:
    place = layout.place
    covered = {dim for each in place.coordinates.values() for dim in each.dims}
    dims = tuple(
        dim if dim in covered else _dim_name(dim, role)
        for dim, role in zip(place.dims, place.roles, strict=True)
    )
    variables = dict(place.coordinates)
    for role in SPACE:
        dim = dims[place.roles.index(role)] if role in place.roles else None
        if dim not in covered and coordinate_for(place, role) is None:
            variables |= _from_affine(layout, role, dims)
    attrs: dict[str, Any]
    if layout.quantity:
        attrs = {"long_name": layout.quantity.long_name, "units": layout.quantity.units}
    else:
        attrs = {"long_name": "class label", **flags.attributes(layout, dtype)}
    if layout.quantity and place.batch:
        variables |= _of_classes(layout, dims[0])
    bounds = {each.attrs.get("bounds") for each in variables.values()}
    for name in variables.keys() - bounds:
        variables[name] = _completed(name, variables[name], place)
    if beside := [name for name in variables if name not in dims and name not in bounds]:
        attrs["coordinates"] = " ".join(beside)
    if mapping := grid_mapping.attributes(layout):
        attrs["grid_mapping"] = "crs"
        variables["crs"] = Coordinate((), np.array(0, np.int32), mapping)
    return Description(dims, attrs, variables)


def _of_classes(layout: Layout, dim: str) -> dict[str, Coordinate]:
    codes = np.array(
        layout.classes, np.int32 if max(map(abs, layout.classes)) < 2**31 else np.int64
    )
    found = {dim: Coordinate((dim,), codes, {"long_name": "class code", "units": "1"})}
    if layout.names:
        names = np.array(layout.titles(), object)
        found["class_name"] = Coordinate((dim,), names, {"long_name": "class name"})
    return found


def _unpacked(coordinate: Coordinate) -> Coordinate:
    attrs = {name: value for name, value in coordinate.attrs.items() if not name.startswith(_STALE)}
    return coordinate._replace(attrs=attrs)


def _dim_name(dim: str, role: str) -> str:
    """For an axis that has no coordinates. A name such as lat would promise some."""
    if role != cf.MAPS:
        return role
    return "sample" if dim.startswith(("axis_", "page_")) else dim


def _by_position(place: Place) -> Place:
    """Enough to find the coordinates of axes whose roles are not settled yet."""
    return replace(place, roles=tuple("x" if r == cf.UNKNOWN else r for r in place.roles))


def _is_rotated(name: str, coordinate: Coordinate) -> bool:
    standard = str(coordinate.attrs.get("standard_name"))
    return name.lower() in ("rlon", "rlat") or standard.startswith("grid_")


def _only_counts(coordinate: Coordinate) -> bool:
    """Whether it is one that we wrote for a map that lies nowhere, and is still in that order."""
    _, values, attrs = coordinate
    role = next((r for r, name in _COUNTING.items() if attrs.get("long_name") == name), None)
    return bool(role and values.ndim == 1 and (np.diff(values) == (1 if role == "x" else -1)).all())


def _from_affine(layout: Layout, role: str, dims: Sequence[str]) -> dict[str, Coordinate]:
    place, attrs = layout.place, {"positive": "up"} if role == "z" else {}
    if place.is_regular(role):
        row = place.row(role)
        if (unit := place.native.get("nifti", {}).get("unit", "unknown")) != "unknown":
            attrs["units"] = unit
    elif role in _COUNTING and {"x", "y"} <= set(place.roles):
        # Without a y coordinate, GDAL would put the first row at the bottom.
        row = place.filled_affine(layout.shape)[SPACE.index(role)]
        attrs["long_name"] = _COUNTING[role]
    else:
        return {}
    axes = [a for a, own in enumerate(place.roles) if own in SPACE and row[SPACE.index(own)]]
    roles, sides = [place.roles[axis] for axis in axes], [layout.shape[axis] for axis in axes]
    # GDAL takes a turned transform only if neither x nor y has a coordinate of its own.
    own = roles == [role] and (role == "z" or not place.is_turned())
    name = role if own or role not in dims else f"{role}c"
    return {name: Coordinate(tuple(dims[a] for a in axes), centres(row, roles, sides), attrs)}


def _completed(name: str, coordinate: Coordinate, place: Place) -> Coordinate:
    """With the attributes that CF asks for, and by which GDAL knows an axis."""
    attrs, added = dict(coordinate.attrs), {"long_name": name}
    role, units = cf.role_of(name, attrs), str(attrs.get("units", ""))
    if attrs.get("bounds") not in place.coordinates:
        attrs.pop("bounds", None)
    if " since " in units:
        added["standard_name"] = "time"
    elif role in ("x", "y"):
        added |= _horizontal(name, coordinate, role, place)
    elif attrs.get("positive") == "up" and name not in place.coordinates:
        added |= {} if units else NOMINAL_UNIT
    if coordinate.dims == (name,) and (role in ("x", "y") or "positive" in attrs):
        added["axis"] = role.upper()
    return coordinate._replace(attrs=added | attrs)


def _horizontal(name: str, coordinate: Coordinate, role: str, place: Place) -> dict[str, str]:
    if is_angle(name, coordinate) and not _is_rotated(name, coordinate):
        standard, units = grid_mapping.ANGLES[role]
    elif place.crs and _COUNTING[role] != coordinate.attrs.get("long_name"):
        standard, units = grid_mapping.axis_names(place.crs, role)
    elif _is_rotated(name, coordinate) or _may_be_degrees(place):
        return {}
    else:
        nominal = {} if "units" in coordinate.attrs else NOMINAL_UNIT
        return {"standard_name": f"projection_{role}_coordinate", **nominal}
    return {"standard_name": standard, "units": units}


def _may_be_degrees(place: Place) -> bool:
    """As those of a world file without a CRS."""
    row = abs(place.row("x"))
    return "picture" in place.native and bool(row[0] < 1 and row[3] <= 360)
