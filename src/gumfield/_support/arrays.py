"""What users may pass as a class map: an array, a masked array, a ``ClassMap`` or an xarray one."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import cf
from gumfield.messages import keyword


class CodedGrid(Protocol):
    """What is read here of a ``ClassMap``, which lies in a layer above."""

    @property
    def codes(self) -> np.ndarray: ...
    @property
    def grid_shape(self) -> tuple[int, ...]: ...


MapLike = ArrayLike | CodedGrid
#: The code that marks the sites without data, or several.
Nodata = float | Sequence[float] | None


class MapValues(NamedTuple):
    values: np.ndarray
    #: Where the values are neither masked nor NaN. ``None`` is everywhere.
    valid: np.ndarray | None
    #: How many of the last axes lie in space, if the map says so.
    ndim: int | None = None


def sites_of(class_map: Any, nodata: Nodata = None) -> MapValues:
    """A map's checked values, with the axes that run over separate maps first."""
    if isinstance(class_map, str | os.PathLike):
        raise TypeError(f"a class map is an array; for a file use read_map({str(class_map)!r})")
    ndim = None
    if hasattr(class_map, "grid_shape"):
        class_map, ndim = class_map.codes, len(class_map.grid_shape)
    elif is_xarray(class_map):
        class_map, ndim = _maps_first(class_map)
    values, valid = np.asarray(np.ma.getdata(class_map)), ~np.ma.getmaskarray(class_map)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"a class map must hold whole numbers, not {values.dtype}")
    if markers := nodata_markers(nodata):
        valid &= ~cf.equals_any(values, markers)
    if values.dtype.kind == "f":
        valid &= ~np.isnan(values)
        broken = valid & ((values != np.rint(values)) | np.isinf(values))
        if broken.any():
            raise ValueError(_not_whole(values[broken][:100_000].astype(np.float64)))
    if values.ndim == 0 or not valid.any():
        raise ValueError("the class map has no site with data")
    return MapValues(values, None if valid.all() else valid, ndim)


def sites_to_pair(class_map: Any, nodata: Nodata = None) -> MapValues:
    """As ``sites_of``, but an xarray array that ``is_one_plane`` has pairs along both its axes."""
    plane = is_xarray(class_map) and is_one_plane(class_map.dims)
    return sites_of(xarray_values(class_map) if plane else class_map, nodata)


def is_one_plane(dims: Sequence[object]) -> bool:
    """Two axes, such as time × depth or line × sample, are one map unless draws come first."""
    draws = r"(sample|band|channel|reali[sz]ation|simulation|member|run|draw)s?|ensemble|batch"
    return len(dims) == 2 and not re.fullmatch(draws, str(dims[0]).lower())


def count_classes(values: np.ndarray, valid: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The codes that occur, in order, and the number of sites of each."""
    flat = values.ravel() if valid is None else values[valid]
    if flat.dtype != np.uint8:
        return np.unique(flat, return_counts=True)
    # In parts, since bincount widens every byte to eight.
    parts = np.array_split(flat, flat.size // 2**20 + 1)
    counts = np.sum([np.bincount(part, minlength=256) for part in parts], axis=0)
    return np.flatnonzero(counts).astype(np.uint8), counts[counts > 0]


def nodata_markers(nodata: Nodata) -> list[float]:
    """The codes that mean no data, as a list."""
    markers = np.ravel([] if nodata is None else nodata)
    if markers.dtype.kind not in "biuf":
        raise TypeError(f"nodata must be a number or a list of numbers, not {nodata!r}")
    return markers.tolist()


def is_xarray(value: Any) -> bool:
    if hasattr(value, "data_vars"):
        raise TypeError("a class map is one variable, not a Dataset; pass dataset[NAME]")
    return hasattr(value, "dims") and hasattr(value, "coords")


def xarray_roles(array: Any) -> list[str]:
    return [cf.role_of(dim, array[dim].attrs, array[dim].dtype) for dim in array.dims]


def xarray_attrs(array: Any) -> dict[str, Any]:
    """The attributes as a file has them. Those that xarray has applied lie in its encoding."""
    applied = ("_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset")
    kept = {name: array.encoding.get(name) for name in (*applied, "grid_mapping")}
    return {name: value for name, value in kept.items() if value is not None} | array.attrs


def xarray_values(array: Any) -> np.ma.MaskedArray:
    if cf.is_packed(array.attrs):
        raise ValueError("the array is still packed; open it with mask_and_scale=True")
    values = array.to_numpy()
    if values.dtype.kind == "i" and array.attrs.get("_Unsigned") == "true":
        values = values.view(f"u{values.itemsize}")
    numeric = values.dtype.kind in "iuf"
    return np.ma.masked_array(values, numeric and cf.missing(values, xarray_attrs(array)))


def _maps_first(array: Any) -> tuple[np.ma.MaskedArray, int | None]:
    """The values with the axes in space last, and the number of those if the names tell it."""
    roles = xarray_roles(array)
    placed = {"x", "y"} <= set(roles)
    for axis, size in enumerate(array.shape):
        if placed and size == 1 and roles[axis] == cf.UNKNOWN:
            roles[axis] = cf.MAPS
    rank = {cf.MAPS: 0, cf.UNKNOWN: 1 if placed else 2}
    order = sorted(range(len(roles)), key=lambda axis: rank.get(roles[axis], 2))
    grid = [role for role in roles if role != cf.MAPS]
    known = grid and (cf.UNKNOWN not in grid or len(grid) <= 2)
    return xarray_values(array).transpose(order), len(grid) if known else None


def _not_whole(values: np.ndarray) -> str:
    """The error for these values that are no codes, with their likeliest cause."""
    if np.isinf(values[0]):
        remedy = f"if that means no data, give it as {keyword('nodata')}"
    elif ((values > 0) & (values < 1) & (abs(255 * values - np.rint(255 * values)) < 1e-3)).all():
        remedy = "these look like codes divided by 255, so multiply the map by 255 and round it"
    else:
        remedy = (
            "if the map was scaled, scale it back and round it; if it was resampled, do that "
            f"again with the nearest neighbour; if the value means no data, use {keyword('nodata')}"
        )
    return f"a class map must hold whole numbers, not {values[0]:g}: {remedy}"
