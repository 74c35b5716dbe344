"""A map's place as the CF conventions describe it, for NetCDF and for xarray."""

import json
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gumfield._support import arrays, cf
from gumfield.io import georeference, legend
from gumfield.io.georeference import (
    SPACE,
    Coordinate,
    Georeference,
    centres,
    coordinate_for,
    is_angle,
)
from gumfield.io.raster import LazyRaster, MapSpec

# A CRS and a transform as the attributes of a CF grid mapping.

#: What bare longitudes and latitudes are taken for.
WGS84 = {"grid_mapping_name": "latitude_longitude"}
ANGLES = {"x": ("longitude", "degrees_east"), "y": ("latitude", "degrees_north")}
#: GDAL takes a transform from a file only beside a CRS.
NO_CRS = 'LOCAL_CS["unknown",UNIT["metre",1]]'


def crs_of(mapping: Mapping[str, Any]) -> str | None:
    """As WKT, if PROJ can make sense of these attributes."""
    if not mapping:
        return None
    import pyproj

    # Only WKT, since PROJ's other notations can name a file to read.
    texts = [str(mapping.get(key, "")) for key in ("crs_wkt", "spatial_ref", "wkt")]
    try:
        if wkt := next(filter(pyproj.crs.is_wkt, texts), None):
            return pyproj.CRS.from_wkt(wkt).to_wkt()
        if mapping == WGS84:
            return pyproj.CRS.from_epsg(4326).to_wkt()
        parameters = {k: v for k, v in mapping.items() if k not in ("crs_wkt", "spatial_ref")}
        return pyproj.CRS.from_cf(parameters).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        return None  # NetCDF gets it back as it was. Other formats say that they drop it.


def attributes(layout: MapSpec) -> dict[str, Any]:
    """The source's own, if it had a grid mapping. Empty if there is nothing to say."""
    place = layout.place
    mapping = dict(place.native.get("cf", {}))
    transform = georeference.transform(place) if place.space[-2:] == ("y", "x") else None
    if place.crs and "grid_mapping_name" not in mapping and (mapping or transform is not None):
        import pyproj

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of parameters that only the WKT can hold.
            derived = pyproj.CRS(place.crs).to_cf()
        mapping = {**derived, "spatial_ref": derived["crs_wkt"], **mapping}
    elif not mapping and transform is not None and place.is_turned():
        mapping = {"spatial_ref": NO_CRS}
    if "spatial_ref" in mapping and transform is not None:
        # Coordinates round the transform, and cannot show the size of a single site.
        left, a, b, top, d, e = transform.to_gdal()
        if e > 0 and not place.is_turned():  # GDAL puts north up first, and then applies this.
            top, e = top + e * layout.shape[-2], -e
        mapping["GeoTransform"] = " ".join(map(repr, (left, a, b, top, d, e)))
    return mapping


def axis_names(crs: str, role: str) -> tuple[str, str]:
    """The standard name and the units of x or y."""
    import pyproj

    system = pyproj.CRS(crs)
    if system.is_geographic:
        name, units = ANGLES[role]
        return (f"grid_{name}", "degrees") if system.is_derived else (name, units)
    metres = system.axis_info[0].unit_conversion_factor
    known = {1.0: "m", 1000.0: "km", 0.3048: "ft", 0.30480061: "US_survey_foot"}
    return f"projection_{role}_coordinate", known.get(round(metres, 9), f"{metres} m")


# Class names and colours as CF flags.


def read_legend(attrs: Mapping[str, Any]) -> tuple[dict[int, str], dict[int, str]]:
    values = np.array(cf.numbers(attrs, "flag_values"))
    # With flag_masks the flags are bits of a code, not codes.
    if not len(values) or "flag_masks" in attrs or not np.isfinite(values).all():
        return {}, {}
    codes, words = values.astype(int).tolist(), _words(attrs.get("flag_meanings", ""), len(values))
    if words and len(words) != len(codes):
        mismatch = f"{len(codes)} flag_values, but {len(words)} flag_meanings"
        warnings.warn(f"the map has {mismatch}, so its classes get no names", stacklevel=2)
    names = dict(zip(codes, words, strict=True)) if len(words) == len(codes) else {}
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        exact = {int(code): name for code, name in json.loads(attrs["class_names"]).items()}
        # Unless someone has edited the flags since.
        if words == [_word(code, exact.get(code, "")) for code in codes]:
            names = exact
    limits = {name: value for name, value in attrs.items() if name.startswith(("valid", "_Uns"))}
    valid = values[~cf.missing(values, limits)].astype(int).tolist()
    colours = re.findall(r"#[0-9a-fA-F]{6}\b", str(attrs.get("flag_colors", "")))
    # ESA's land cover gives no colour for its flag of no data.
    coloured = next((each for each in (codes, valid, codes[1:]) if len(each) == len(colours)), ())
    return (
        {code: name for code, name in names.items() if code in valid},
        dict(zip(coloured, colours, strict=False)),
    )


def attributes_flags(layout: MapSpec, dtype: np.dtype) -> dict[str, Any]:
    if not layout.names and not layout.colours:
        return {"units": "1"}
    limits = np.iinfo(dtype)
    names = {c: name for c, name in layout.names.items() if limits.min <= c <= limits.max}
    codes = sorted({*layout.classes, *names} - {layout.nodata})
    words = [_word(code, names.get(code, "")) for code in codes]
    attrs = {"flag_values": np.array(codes, dtype), "flag_meanings": " ".join(words)}
    if words != [names.get(code) for code in codes]:
        attrs["class_names"] = json.dumps(names, ensure_ascii=False)
    if layout.colours:
        palette = legend.palette(codes, layout.colours)
        attrs["flag_colors"] = " ".join(palette[code] for code in codes)
    return attrs


def _words(meanings: Any, count: int) -> list[str]:
    if not isinstance(meanings, str):
        return [str(each) for each in np.ravel(meanings)]
    # Against the conventions, some products put commas between their names.
    listed = [each.strip() for each in meanings.split(",")]
    return listed if len(listed) == count > 1 else meanings.split()


def _word(code: int, name: str) -> str:
    """A name in the few characters that CF allows. ``class_names`` keeps it as it was."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^\w.+@-]+", "_", plain).strip("_") or f"class_{code}"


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
) -> Georeference:
    """``mapping`` holds the attributes of the grid mapping, if there is one."""
    kept = {name: _unpacked(each) for name, each in coordinates.items() if not _only_counts(each)}
    place = Georeference(tuple(dims), tuple(roles), coordinates=kept)
    x, y = coordinate_for(_by_position(place), "x"), coordinate_for(_by_position(place), "y")
    native = {k: v for k, v in mapping.items() if k != "GeoTransform" and not k.startswith("_")}
    if native.get("spatial_ref") == NO_CRS:
        native = {}
    crs = crs_of(native)
    if not native and x and y and is_angle(*x) and is_angle(*y) and not _is_rotated(*x):
        crs = crs_of(WGS84)
    if len(stated := cf.numbers(mapping, "GeoTransform")) == 6:
        left, a, b, top, d, e = stated
        place.affine[:2] = [[a, b, 0, left], [d, e, 0, top]]
        if (b or d) and x and len(x[1].dims) == 1:
            conflict = "the map's GeoTransform is turned, but its coordinates are not"
            warnings.warn(f"{conflict}; the coordinates place it", stacklevel=2)
    return replace(place, crs=crs, native={"cf": native} if native else {})


def describe(layout: MapSpec, dtype: np.dtype) -> Description:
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
        attrs = {"long_name": "class label", **attributes_flags(layout, dtype)}
    if layout.quantity and place.batch:
        variables |= _of_classes(layout, dims[0])
    bounds = {each.attrs.get("bounds") for each in variables.values()}
    for name in variables.keys() - bounds:
        variables[name] = _completed(name, variables[name], place)
    if beside := [name for name in variables if name not in dims and name not in bounds]:
        attrs["coordinates"] = " ".join(beside)
    if mapping := attributes(layout):
        attrs["grid_mapping"] = "crs"
        variables["crs"] = Coordinate((), np.array(0, np.int32), mapping)
    return Description(dims, attrs, variables)


def _of_classes(layout: MapSpec, dim: str) -> dict[str, Coordinate]:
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


def _by_position(place: Georeference) -> Georeference:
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


def _from_affine(layout: MapSpec, role: str, dims: Sequence[str]) -> dict[str, Coordinate]:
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


def _completed(name: str, coordinate: Coordinate, place: Georeference) -> Coordinate:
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


def _horizontal(
    name: str, coordinate: Coordinate, role: str, place: Georeference
) -> dict[str, str]:
    if is_angle(name, coordinate) and not _is_rotated(name, coordinate):
        standard, units = ANGLES[role]
    elif place.crs and _COUNTING[role] != coordinate.attrs.get("long_name"):
        standard, units = axis_names(place.crs, role)
    elif _is_rotated(name, coordinate) or _may_be_degrees(place):
        return {}
    else:
        nominal = {} if "units" in coordinate.attrs else NOMINAL_UNIT
        return {"standard_name": f"projection_{role}_coordinate", **nominal}
    return {"standard_name": standard, "units": units}


def _may_be_degrees(place: Georeference) -> bool:
    """As those of a world file without a CRS."""
    row = abs(place.row("x"))
    return "picture" in place.native and bool(row[0] < 1 and row[3] <= 360)


# xarray's arrays, which hold what a NetCDF file does.


def to_xarray(layout: MapSpec, codes: np.ndarray) -> Any:
    import xarray

    dims, attrs, variables = describe(layout, codes.dtype)
    if layout.nodata is not None and (codes == layout.nodata).any():
        attrs["_FillValue"] = codes.dtype.type(layout.nodata)
    beside = {name: tuple(each) for name, each in variables.items()}
    stored = xarray.Dataset({"labels": (dims, codes, attrs), **beside})
    try:
        data = xarray.decode_cf(stored, decode_coords="all")
    except ValueError:  # Times that no calendar defines stay numbers.
        data = xarray.decode_cf(stored, decode_coords="all", decode_times=False)
    for coordinate in data.coords.values():
        coordinate.encoding.pop("bounds", None)  # An array has no room for their axis.
    return data["labels"].load()


def from_xarray(array: Any) -> LazyRaster:
    attrs = arrays.xarray_attrs(array)
    # rioxarray's name serves where arithmetic has dropped the attribute.
    named = [str(attrs.get("grid_mapping")), "spatial_ref", "crs"]
    mapping = next((name for name in named if name in array.coords), None)
    coordinates = {
        str(name): _encoded(each.variable) for name, each in array.coords.items() if name != mapping
    }
    dims, described = tuple(map(str, array.dims)), array[mapping].attrs if mapping else {}
    place = read_place(dims, arrays.xarray_roles(array), coordinates, described)
    values, markers = arrays.xarray_values(array), cf.markers(attrs)
    legend = read_legend(attrs)
    return LazyRaster(
        array.shape, place, values.__getitem__, [] if cf.is_packed(attrs) else markers, *legend
    )


def _encoded(variable: Any) -> Coordinate:
    import xarray

    for coder in (xarray.coders.CFDatetimeCoder(), xarray.coders.CFTimedeltaCoder()):
        variable = coder.encode(variable)
    values = variable.to_numpy()
    stored = values.astype(np.int8) if values.dtype == bool else values  # NetCDF has no booleans.
    return Coordinate(tuple(map(str, variable.dims)), stored, variable.attrs)
