"""xarray's arrays, which hold what a NetCDF file does."""

from typing import Any

import numpy as np
import xarray

from gumfield._support import arrays, cf
from gumfield.io.formats import conventions, flags
from gumfield.io.georeference import Coordinate
from gumfield.io.layout import Layout
from gumfield.io.stored import Stored


def to_xarray(layout: Layout, codes: np.ndarray) -> xarray.DataArray:
    dims, attrs, variables = conventions.describe(layout, codes.dtype)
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


def from_xarray(array: Any) -> Stored:
    attrs = arrays.xarray_attrs(array)
    # rioxarray's name serves where arithmetic has dropped the attribute.
    named = [str(attrs.get("grid_mapping")), "spatial_ref", "crs"]
    mapping = next((name for name in named if name in array.coords), None)
    coordinates = {
        str(name): _encoded(each.variable) for name, each in array.coords.items() if name != mapping
    }
    dims, described = tuple(map(str, array.dims)), array[mapping].attrs if mapping else {}
    place = conventions.read_place(dims, arrays.xarray_roles(array), coordinates, described)
    values, markers = arrays.xarray_values(array), cf.markers(attrs)
    legend = flags.read_legend(attrs)
    return Stored(
        array.shape, place, values.__getitem__, [] if cf.is_packed(attrs) else markers, *legend
    )


def _encoded(variable: Any) -> Coordinate:
    for coder in (xarray.coders.CFDatetimeCoder(), xarray.coders.CFTimedeltaCoder()):
        variable = coder.encode(variable)
    values = variable.to_numpy()
    stored = values.astype(np.int8) if values.dtype == bool else values  # NetCDF has no booleans.
    return Coordinate(tuple(map(str, variable.dims)), stored, variable.attrs)
