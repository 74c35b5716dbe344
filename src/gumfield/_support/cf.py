"""What the CF conventions say of axes, missing values and attributes, in files and in xarray."""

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

#: Of a variable or a file. Their types are whatever the file holds.
Attributes = Mapping[str, Any]

_NAMES = {
    "x": r"x|xc|r?lon|long|(grid_)?longitude|easting|west_east|projection_x_.*",
    "y": r"y|yc|r?lat|(grid_)?latitude|northing|south_north|projection_y_.*",
    "z": r"z|zc|depth|height|altitude|elevation|p?lev|level|slice|bottom_top",
    MAPS: r"t|.*time|(date|year|month|day|step|epoch|frame|band|channel|sample|example|field"
    r"|reali[sz]ation|simulation|member|run|scenario|draw|chain)s?|ens|ensemble|number|batch",
}
_UNITS = {"x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?", MAPS: r"\w+ since .*"}
_PRESSURE = ("pa", "hpa", "bar", "dbar", "mbar", "millibar")


def role_of(name: object, attrs: Attributes, dtype: np.dtype | None = None) -> str:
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


def points_down(name: str, attrs: Attributes) -> bool:
    """Whether a vertical coordinate grows downwards."""
    if "positive" in attrs:
        return _text(attrs, "positive") == "down"
    named = "depth" in (name.lower(), _text(attrs, "standard_name"))
    return named or _text(attrs, "units") in _PRESSURE


def numbers(attrs: Attributes, name: str) -> list[float]:
    """The numbers in an attribute, also where a program wrote them as text."""
    value = attrs.get(name, [])
    if isinstance(value, str):
        return [float(word) for word in re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", value)]
    array = np.ravel(value)
    if array.dtype.kind == "i" and _text(attrs, "_Unsigned") == "true":
        array = array.view(f"u{array.itemsize}")
    return array.tolist() if array.dtype.kind in "iuf" else []


def is_packed(attrs: Attributes) -> bool:
    return bool(attrs.get("scale_factor", 1) != 1 or attrs.get("add_offset", 0) != 0)


def unpacked_markers(attrs: Attributes) -> list[float]:
    """The values that still mean no data after unpacking, which a packed variable has none of."""
    return [] if is_packed(attrs) else _markers(attrs)


def missing(values: np.ndarray, attrs: Attributes) -> np.ndarray:
    """Where unpacked values are a marker or outside the valid range. xarray ignores the range."""
    if is_packed(attrs):  # Rounding undoes the error of unpacking in float32.
        values = np.round((values - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1), 2)
    hidden, limits = equals_any(values, _markers(attrs)), numbers(attrs, "valid_range")
    for lowest in limits[:1] or numbers(attrs, "valid_min"):
        hidden |= values < lowest
    for highest in limits[1:] or numbers(attrs, "valid_max"):
        hidden |= values > highest
    return hidden


def equals_any(values: np.ndarray, markers: Iterable[float]) -> np.ndarray:
    marked = np.zeros(values.shape, bool)
    for marker in markers:
        # A float marker is often written with more digits than its type holds.
        with np.errstate(over="ignore"):
            marked |= values == (values.dtype.type(marker) if values.dtype.kind == "f" else marker)
    return marked


def storable(attrs: Attributes) -> dict[str, Any]:
    """NetCDF has no booleans and no ``None``: the first become 0 or 1, the second is left out."""
    return {
        name: int(value) if isinstance(value, bool) else value
        for name, value in attrs.items()
        if value is not None
    }


def _markers(attrs: Attributes) -> list[float]:
    return numbers(attrs, "_FillValue") + numbers(attrs, "missing_value")


def _text(attrs: Attributes, name: str) -> str:
    return str(attrs.get(name, "")).strip().lower()
