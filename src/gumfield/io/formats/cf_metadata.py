"""A map's georeference and legend as the CF conventions describe them, for NetCDF and xarray."""

import json
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gumfield._support import arrays, cf
from gumfield._support.cf import Attributes
from gumfield._support.silence import silenced
from gumfield.errors import DataWarning
from gumfield.io import legend
from gumfield.io.georeference import (
    SPACE,
    Coordinate,
    Georeference,
    centres,
    coordinate_for,
    degrees_per_unit,
    is_angle,
)
from gumfield.io.raster import LazyRaster, MapSpec

if TYPE_CHECKING:
    import pyproj
    import xarray

NOMINAL_UNIT = {"units": "m", "comment": "The map has no unit of length, and CF needs one."}
#: The long names of the coordinates that a map gets if it lies nowhere.
_COUNTING = {"x": "sites from the left edge", "y": "sites from the bottom edge"}
_ANGLES = {"x": ("longitude", "degrees_east"), "y": ("latitude", "degrees_north")}
#: What bare longitudes and latitudes are taken for.
_WGS84 = {"grid_mapping_name": "latitude_longitude"}
#: Those of appendix F of the conventions.
_GRID_MAPPING_NAMES = (
    *("albers_conical_equal_area", "azimuthal_equidistant", "geostationary", "latitude_longitude"),
    *("lambert_azimuthal_equal_area", "lambert_conformal_conic", "lambert_cylindrical_equal_area"),
    *("mercator", "oblique_mercator", "orthographic", "polar_stereographic", "sinusoidal"),
    *("rotated_latitude_longitude", "stereographic", "transverse_mercator", "vertical_perspective"),
)
#: GDAL takes a transform from a file only beside a CRS.
_NO_CRS = 'LOCAL_CS["unknown",UNIT["metre",1]]'
#: The starts of attributes that tell how the source stored a coordinate, or name other variables.
_NOT_COPIED = (
    *("scale_factor", "add_offset", "missing_value", "actual_range", "valid_", "_"),
    *("coordinates", "formula_terms", "climatology", "ancillary_variables", "grid_mapping"),
)


# Reading.


def from_xarray(array: "xarray.DataArray") -> LazyRaster:
    from xarray.coders import CFDatetimeCoder, CFTimedeltaCoder

    def as_stored(variable: "xarray.Variable") -> Coordinate:
        variable = CFTimedeltaCoder().encode(CFDatetimeCoder().encode(variable))
        values = variable.to_numpy()
        values = values.astype(np.int8) if values.dtype == bool else values  # NetCDF has none.
        return Coordinate(tuple(map(str, variable.dims)), values, variable.attrs)

    attrs = arrays.xarray_attrs(array)
    # rioxarray's name serves where arithmetic has dropped the attribute.
    candidates = [str(attrs.get("grid_mapping")), "spatial_ref", "crs"]
    mapping = next((name for name in candidates if name in array.coords), None)
    place = read_place(
        tuple(map(str, array.dims)),
        arrays.xarray_roles(array),
        {str(name): as_stored(c.variable) for name, c in array.coords.items() if name != mapping},
        array[mapping].attrs if mapping else {},
    )
    read = arrays.xarray_values(array).__getitem__
    return LazyRaster(array.shape, place, read, cf.unpacked_markers(attrs), *read_legend(attrs))


def read_place(
    dims: Sequence[str],
    roles: Sequence[str],
    coordinates: Mapping[str, Coordinate],
    mapping: Attributes,
) -> Georeference:
    """``mapping`` holds the attributes of the grid mapping, if there is one."""
    kept = {name: _to_copy(c) for name, c in coordinates.items() if not _only_counts(c)}
    place = Georeference(tuple(dims), tuple(roles), coordinates=kept)
    # An axis whose role is not settled yet may lie in space, and so have such a coordinate.
    spatial = replace(place, roles=tuple("x" if role == cf.UNKNOWN else role for role in roles))
    x, y = coordinate_for(spatial, "x"), coordinate_for(spatial, "y")
    native = {k: v for k, v in mapping.items() if k != "GeoTransform" and not k.startswith("_")}
    if native.get("spatial_ref") == _NO_CRS:
        native = {}
    in_degrees = x and y and is_angle(*x) and is_angle(*y) and not _is_rotated(*x)
    crs = _read_crs(native or _WGS84) if native or in_degrees else None
    if len(geotransform := cf.numbers(mapping, "GeoTransform")) == 6:
        left, a, b, top, d, e = geotransform
        place.affine[:2] = [[a, b, 0, left], [d, e, 0, top]]
        if crs and x and y and in_degrees and (unit := _odd_angular_unit(crs)):
            # Programs that write a GeoTransform keep the unit of the CRS, but call it degrees.
            for role, (name, coordinate) in (("X", x), ("Y", y)):
                kept[name] = coordinate._replace(attrs={"axis": role, "units": unit})
            native.pop("grid_mapping_name", None)
        if (b or d) and x and len(x[1].dims) == 1:
            conflict = "the map's GeoTransform is turned, but its coordinates are not"
            warnings.warn(f"{conflict}; the coordinates place it", DataWarning, stacklevel=2)
    return replace(place, crs=crs, native={"cf": native} if native else {})


def read_legend(attrs: Attributes) -> tuple[dict[int, str], dict[int, str]]:
    """The names and the colours in a variable's flags."""
    values = np.array(cf.numbers(attrs, "flag_values"))
    # With flag_masks the flags are bits of a code, not codes.
    if not len(values) or "flag_masks" in attrs or not np.isfinite(values).all():
        return {}, {}
    codes = values.astype(int).tolist()
    words = _split_meanings(attrs.get("flag_meanings", ""), len(codes))
    if words and len(words) != len(codes):
        mismatch = f"the map has {len(codes)} flag_values, but {len(words)} flag_meanings"
        warnings.warn(f"{mismatch}, so its classes get no names", DataWarning, stacklevel=2)
    names = dict(zip(codes, words, strict=True)) if len(words) == len(codes) else {}
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        exact = {int(code): name for code, name in json.loads(attrs["class_names"]).items()}
        # Unless someone has edited the flags since.
        if words == [_flag_meaning(code, exact.get(code, "")) for code in codes]:
            names = exact
    limits = {name: value for name, value in attrs.items() if name.startswith(("valid", "_Uns"))}
    valid = values[~cf.missing(values, limits)].astype(int).tolist()
    colours = re.findall(r"#[0-9a-fA-F]{6}\b", str(attrs.get("flag_colors", "")))
    # ESA's land cover gives no colour for its flag of no data.
    coloured = next((some for some in (codes, valid, codes[1:]) if len(some) == len(colours)), ())
    return (
        {code: name for code, name in names.items() if code in valid},
        dict(zip(coloured, colours, strict=False)),
    )


def _split_meanings(meanings: str | Sequence[str], count: int) -> list[str]:
    if not isinstance(meanings, str):
        return [str(word) for word in np.ravel(meanings)]
    # Against the conventions, some products put commas between their names.
    between_commas = [word.strip() for word in meanings.split(",")]
    return between_commas if len(between_commas) == count > 1 else meanings.split()


def _read_crs(mapping: Attributes) -> str | None:
    """As WKT, if PROJ can make sense of this grid mapping."""
    import pyproj

    # Only WKT, since PROJ's other notations can name a file to read.
    texts = [str(mapping.get(key, "")) for key in ("crs_wkt", "spatial_ref", "wkt")]
    try:
        if wkt := next(filter(pyproj.crs.is_wkt, texts), None):
            return pyproj.CRS.from_wkt(wkt).to_wkt()
        if mapping == _WGS84:
            return pyproj.CRS.from_epsg(4326).to_wkt()
        parameters = {k: v for k, v in mapping.items() if k not in ("crs_wkt", "spatial_ref")}
        return pyproj.CRS.from_cf(parameters).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        return None  # NetCDF gets it back as it was. Other formats say that they drop it.


def _to_copy(coordinate: Coordinate) -> Coordinate:
    attrs = {k: v for k, v in coordinate.attrs.items() if not k.startswith(_NOT_COPIED)}
    return coordinate._replace(attrs=attrs)


def _only_counts(coordinate: Coordinate) -> bool:
    """Whether it is one that we wrote for a map that lies nowhere, and is still in that order."""
    _, values, attrs = coordinate
    role = next((r for r, name in _COUNTING.items() if attrs.get("long_name") == name), None)
    return bool(role and values.ndim == 1 and (np.diff(values) == (1 if role == "x" else -1)).all())


def _is_rotated(name: str, coordinate: Coordinate) -> bool:
    """Whether it is a longitude or a latitude about another pole."""
    standard_name = str(coordinate.attrs.get("standard_name"))
    return name.lower() in ("rlon", "rlat") or standard_name.startswith("grid_")


# Writing.


class Encoded(NamedTuple):
    """The dimensions and attributes of a map's variable, and the variables beside it."""

    dims: tuple[str, ...]
    attrs: dict[str, Any]
    variables: dict[str, Coordinate]

    def follows_cf(self) -> bool:
        """CF allows no grid mapping that it has no name for, such as one with only a WKT."""
        if "grid_mapping" not in self.attrs:
            return True
        return str(self.variables["crs"].attrs.get("grid_mapping_name")) in _GRID_MAPPING_NAMES


def to_xarray(spec: MapSpec, codes: np.ndarray) -> "xarray.DataArray":
    """What xarray would give for the NetCDF file of this map."""
    import xarray

    dims, attrs, variables = encode(spec, codes.dtype)
    if spec.nodata is not None and (codes == spec.nodata).any():
        attrs["_FillValue"] = codes.dtype.type(spec.nodata)
    beside = {name: tuple(variable) for name, variable in variables.items()}
    stored = xarray.Dataset({"labels": (dims, codes, attrs), **beside})
    try:
        decoded = xarray.decode_cf(stored, decode_coords="all")
    except ValueError:  # Times that no calendar defines stay numbers.
        decoded = xarray.decode_cf(stored, decode_coords="all", decode_times=False)
    for coordinate in decoded.coords.values():
        coordinate.encoding.pop("bounds", None)  # An array has no room for their axis.
    return decoded["labels"].load()


def encode(spec: MapSpec, dtype: np.dtype) -> Encoded:
    place, variables = spec.place, dict(spec.place.coordinates)
    covered = {dim for coordinate in variables.values() for dim in coordinate.dims}
    dims = tuple(
        dim if dim in covered else _name_of_bare_axis(dim, role)
        for dim, role in zip(place.dims, place.roles, strict=True)
    )
    for role in SPACE:
        dim = dims[place.roles.index(role)] if role in place.roles else None
        if dim not in covered and coordinate_for(place, role) is None:
            variables |= _coordinate_from_affine(spec, role, dims)
    attrs: dict[str, Any]
    if spec.quantity:
        attrs = {"long_name": spec.quantity.long_name, "units": spec.quantity.units}
        variables |= _class_coordinates(spec, dims[0]) if place.batch else {}
    else:
        attrs = {"long_name": "class label", **_flags(spec, dtype)}
    bounds = {variable.attrs.get("bounds") for variable in variables.values()}
    for name in variables.keys() - bounds:
        variables[name] = _with_cf_attributes(name, variables[name], place)
    if auxiliary := [name for name in variables if name not in dims and name not in bounds]:
        attrs["coordinates"] = " ".join(auxiliary)
    if mapping := _grid_mapping(spec):
        attrs["grid_mapping"] = "crs"
        variables["crs"] = Coordinate((), np.array(0, np.int32), mapping)
    return Encoded(dims, attrs, variables)


def _name_of_bare_axis(dim: str, role: str) -> str:
    """For an axis that has no coordinates. A name such as lat would promise some."""
    if role != cf.MAPS:
        return role
    return "sample" if dim.startswith(("axis_", "page_")) else dim


def _coordinate_from_affine(spec: MapSpec, role: str, dims: Sequence[str]) -> dict[str, Coordinate]:
    place, attrs = spec.place, {"positive": "up"} if role == "z" else {}
    if place.is_regular(role) or ("voxels" in place.native and role in place.roles):
        row = place.filled_affine(spec.shape)[SPACE.index(role)]
        if place.header_unit != "unknown":
            attrs["units"] = place.header_unit
    elif role in _COUNTING and {"x", "y"} <= set(place.roles):
        # Without a y coordinate, GDAL would put the first row at the bottom.
        row = place.filled_affine(spec.shape)[SPACE.index(role)]
        attrs["long_name"] = _COUNTING[role]
    else:
        return {}
    axes = [a for a, along in enumerate(place.roles) if along in SPACE and row[SPACE.index(along)]]
    roles, sides = [place.roles[axis] for axis in axes], [spec.shape[axis] for axis in axes]
    # GDAL takes a turned transform only if neither x nor y has a coordinate of its own.
    is_dimension = roles == [role] and (role == "z" or not place.is_turned())
    name = role if is_dimension or role not in dims else f"{role}c"
    return {name: Coordinate(tuple(dims[a] for a in axes), centres(row, roles, sides), attrs)}


def _class_coordinates(spec: MapSpec, dim: str) -> dict[str, Coordinate]:
    codes = np.array(spec.classes, np.int32 if max(map(abs, spec.classes)) < 2**31 else np.int64)
    coordinates = {dim: Coordinate((dim,), codes, {"long_name": "class code", "units": "1"})}
    if spec.names:
        names = np.array(spec.titles(), object)
        coordinates["class_name"] = Coordinate((dim,), names, {"long_name": "class name"})
    return coordinates


def _with_cf_attributes(name: str, coordinate: Coordinate, place: Georeference) -> Coordinate:
    """With the attributes that CF asks for, and by which GDAL knows an axis."""
    attrs, defaults = dict(coordinate.attrs), {"long_name": name}
    role, units = cf.role_of(name, attrs), str(attrs.get("units", ""))
    if attrs.get("bounds") not in place.coordinates:
        attrs.pop("bounds", None)
    if " since " in units:
        defaults["standard_name"] = "time"
    elif role in ("x", "y"):
        defaults |= _horizontal_attributes(name, coordinate, role, place)
    elif attrs.get("positive") == "up" and name not in place.coordinates and not units:
        defaults |= NOMINAL_UNIT
    if coordinate.dims == (name,) and (role in ("x", "y") or "positive" in attrs):
        defaults["axis"] = role.upper()
    return coordinate._replace(attrs=defaults | attrs)


def _horizontal_attributes(
    name: str, coordinate: Coordinate, role: str, place: Georeference
) -> dict[str, str]:
    step, *_, corner = abs(place.row("x"))
    # As a world file without a CRS may be.
    may_be_degrees = "picture" in place.native and step < 1 and corner <= 360
    if place.crs and (unit := _odd_angular_unit(place.crs)):
        return {"units": unit}  # What CF calls a longitude or a latitude is in degrees.
    if is_angle(name, coordinate) and not _is_rotated(name, coordinate):
        standard_name, units = _ANGLES[role]
    elif place.crs and _COUNTING[role] != coordinate.attrs.get("long_name"):
        standard_name, units = _name_and_units_in(place.crs, role)
    elif _is_rotated(name, coordinate) or may_be_degrees:
        return {}
    else:
        nominal = {} if "units" in coordinate.attrs else NOMINAL_UNIT
        return {"standard_name": f"projection_{role}_coordinate", **nominal}
    return {"standard_name": standard_name, "units": units}


def _name_and_units_in(wkt: str, role: str) -> tuple[str, str]:
    import pyproj

    crs = pyproj.CRS(wkt)
    if crs.is_geographic:
        name, units = _ANGLES[role]
        return (f"grid_{name}", "degrees") if crs.is_derived else (name, units)
    metres = crs.axis_info[0].unit_conversion_factor
    names = {1.0: "m", 1000.0: "km", 0.3048: "ft", 0.30480061: "US_survey_foot"}
    return f"projection_{role}_coordinate", names.get(round(metres, 9), f"{metres} m")


def _odd_angular_unit(wkt: str) -> str | None:
    """The unit of a geographic CRS that is not in degrees, as UDUNITS spells it."""
    import pyproj

    crs = pyproj.CRS(wkt)
    if not crs.is_geographic or (degrees := degrees_per_unit(crs)) == 1:
        return None
    return {0.9: "grade", math.degrees(1): "radian"}.get(degrees, f"{degrees} arc_degree")


def _grid_mapping(spec: MapSpec) -> dict[str, Any]:
    """The source's own, if it had one. Empty if there is nothing to say."""
    place = spec.place
    mapping = dict(place.native.get("cf", {}))
    transform = place.transform if place.space[-2:] == ("y", "x") else None
    if place.crs and "grid_mapping_name" not in mapping and (mapping or transform is not None):
        derived = _cf_parameters(place.crs)
        mapping = {**derived, "spatial_ref": derived["crs_wkt"], **mapping}
    elif not mapping and transform is not None and place.is_turned():
        mapping = {"spatial_ref": _NO_CRS}
    if "spatial_ref" in mapping and transform is not None:
        # Coordinates round the transform, and cannot show the size of a single site.
        left, a, b, top, d, e = transform.to_gdal()
        if e > 0 and not place.is_turned():  # GDAL puts north up first, and then applies this.
            top, e = top + e * spec.shape[-2], -e
        mapping["GeoTransform"] = " ".join(map(repr, (left, a, b, top, d, e)))
    return mapping


@lru_cache
def _cf_parameters(wkt: str) -> Attributes:
    """The WKT, with CF's name and parameters for the system if they say the same as it does.

    pyproj also gives them where they do not: it drops a scale factor or a skew that CF lacks, and
    passes grads on as degrees. So two points are located by both.
    """
    import pyproj

    crs = pyproj.CRS(wkt)
    with suppress(pyproj.exceptions.ProjError, KeyError), silenced(UserWarning):
        mapping = crs.to_cf()
        # Without the names, by which pyproj would look up what the numbers fail to say.
        numbers = {k: v for k, v in mapping.items() if not k.endswith(("_name", "wkt", "wgs84"))}
        metres = crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1
        origin = [numbers.get(key, 0) * metres for key in ("false_easting", "false_northing")]
        if crs.is_projected:
            numbers |= {"false_easting": origin[0], "false_northing": origin[1]}
        by_cf = crs.from_cf(numbers | {"grid_mapping_name": mapping["grid_mapping_name"]})
        points = np.add.outer(origin, [1e4, 1e5] if crs.is_projected else [1, 10])
        apart = _in_degrees(crs, points / metres) - _in_degrees(by_cf, points)
        if (abs(apart) < 1e-7).all():  # A centimetre.
            return mapping
    return {"crs_wkt": crs.to_wkt()}


def _in_degrees(crs: "pyproj.CRS", points: np.ndarray) -> np.ndarray:
    """The longitudes from Greenwich and the latitudes, on the system's own datum."""
    import pyproj

    while crs.is_bound or crs.is_compound:
        crs = crs.source_crs or crs.sub_crs_list[0]
    globe, meridian = crs.geodetic_crs, crs.prime_meridian
    assert globe and meridian
    angles = pyproj.Transformer.from_crs(crs, globe, always_xy=True).transform(*points)
    shift = math.degrees(meridian.longitude * float(meridian.unit_conversion_factor))
    return np.nan_to_num(angles, posinf=np.nan) * degrees_per_unit(globe) + [[shift], [0]]


def _flags(spec: MapSpec, dtype: np.dtype) -> dict[str, Any]:
    if not spec.names and not spec.colours:
        return {"units": "1"}
    limits = np.iinfo(dtype)
    names = {code: name for code, name in spec.names.items() if limits.min <= code <= limits.max}
    codes = sorted({*spec.classes, *names} - {spec.nodata})
    words = [_flag_meaning(code, names.get(code, "")) for code in codes]
    attrs = {"flag_values": np.array(codes, dtype), "flag_meanings": " ".join(words)}
    if words != [names.get(code) for code in codes]:
        # UTF-8 has no surrogates, but JSON reads their escapes.
        exact = json.dumps(names, ensure_ascii=False).encode(errors="backslashreplace")
        attrs["class_names"] = exact.decode()
    if spec.colours:
        palette = legend.palette(codes, spec.colours)
        attrs["flag_colors"] = " ".join(palette[code] for code in codes)
    return attrs


def _flag_meaning(code: int, name: str) -> str:
    """A name in the few characters that CF allows. ``class_names`` keeps it as it was."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return re.sub(r"[^\w.+@-]+", "_", plain).strip("_") or f"class_{code}"
