"""What the CF conventions say of an axis and of missing values, in files and in xarray alike."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

#: The role of an axis that runs over separate maps, such as time. Those in space are x, y and z.
MAPS = "maps"
UNKNOWN = "?"
#: An unnamed first or last axis of an image that is no longer than this holds bands: colour with
#: alpha, or with near infrared, has four, and a volume of so few slices is rare.
SURELY_BANDS = 4

_NAMES = {
    "x": r"x|xc|r?lon|long|(grid_)?longitude|easting|west_east|projection_x_.*",
    "y": r"y|yc|r?lat|(grid_)?latitude|northing|south_north|projection_y_.*",
    "z": r"z|zc|depth|height|altitude|elevation|p?lev|level|slice|bottom_top",
    MAPS: r"t|.*time|(date|year|month|day|step|epoch|frame|band|channel|sample|example|field"
    r"|reali[sz]ation|simulation|member|run|scenario|draw|chain)s?|ens|ensemble|number|batch",
}
_UNITS = {"x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?", MAPS: r"\w+ since .*"}
_PRESSURE = ("pa", "hpa", "bar", "dbar", "mbar", "millibar")


def role_of(name: object, attrs: Mapping[str, Any], dtype: np.dtype | None = None) -> str:
    """The role of a dimension or a coordinate: by its attributes, or else by its name."""
    axis, units = _text(attrs, "axis"), _text(attrs, "units")
    if axis == "t" or (dtype is not None and dtype.kind in "MmOSU"):
        return MAPS
    if axis in ("x", "y", "z"):
        return axis
    if "positive" in attrs or units in _PRESSURE:
        return "z"
    clues = [(units, _UNITS), (_text(attrs, "standard_name"), _NAMES), (str(name).lower(), _NAMES)]
    for clue, patterns in clues:
        for role, pattern in patterns.items():
            if re.fullmatch(pattern, clue):
                return role
    return UNKNOWN


def points_down(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a vertical coordinate grows downwards."""
    if "positive" in attrs:
        return _text(attrs, "positive") == "down"
    named = "depth" in (name.lower(), _text(attrs, "standard_name"))
    return named or _text(attrs, "units") in _PRESSURE


def numbers(attrs: Mapping[str, Any], name: str) -> list[float]:
    """The numbers in an attribute, also where a program wrote them as text."""
    value = attrs.get(name, [])
    if isinstance(value, str):
        return [float(each) for each in re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", value)]
    array = np.ravel(value)
    if array.dtype.kind == "i" and _text(attrs, "_Unsigned") == "true":
        array = array.view(f"u{array.itemsize}")
    return array.tolist() if array.dtype.kind in "iuf" else []


def is_packed(attrs: Mapping[str, Any]) -> bool:
    return bool(attrs.get("scale_factor", 1) != 1 or attrs.get("add_offset", 0) != 0)


def markers(attrs: Mapping[str, Any]) -> list[float]:
    """The values that mean no data, before any unpacking."""
    return numbers(attrs, "_FillValue") + numbers(attrs, "missing_value")


def missing(values: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Where unpacked values are a marker or outside the valid range. xarray ignores the range."""
    if is_packed(attrs):
        values = np.round((values - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1), 2)
    hidden, limits = equals_any(values, markers(attrs)), numbers(attrs, "valid_range")
    for lowest in limits[:1] or numbers(attrs, "valid_min"):
        hidden |= values < lowest
    for highest in limits[1:] or numbers(attrs, "valid_max"):
        hidden |= values > highest
    return hidden


def equals_any(values: np.ndarray, candidates: Iterable[float]) -> np.ndarray:
    found = np.zeros(values.shape, bool)
    for each in candidates:
        # A float marker is often written with more digits than its type holds.
        with np.errstate(over="ignore"):
            found |= values == (values.dtype.type(each) if values.dtype.kind == "f" else each)
    return found


def _text(attrs: Mapping[str, Any], name: str) -> str:
    return str(attrs.get(name, "")).strip().lower()


# What result files and map files share.


def storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """NetCDF has no booleans and no ``None``: the first become 0 or 1, the second is left out."""
    return {
        name: int(value) if isinstance(value, bool) else value
        for name, value in attributes.items()
        if value is not None
    }
