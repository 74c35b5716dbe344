"""NetCDF, decoded by netCDF4 and written after the CF conventions."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from gumfield._support import cf
from gumfield._support.cf import storable
from gumfield.errors import MapError
from gumfield.io.formats import cf_metadata
from gumfield.io.georeference import Coordinate, Georeference
from gumfield.io.raster import (
    MAP_FORMAT_VERSION,
    MAX_SITES,
    FilePlan,
    LazyRaster,
    MapSpec,
    ReadOptions,
    Tile,
)
from gumfield.messages import choose_variable

_CHUNK_SIDES = {1: 2**18, 2: 512, 3: 64}


@contextmanager
def opened(path: Path, choices: ReadOptions) -> Iterator[LazyRaster]:
    start = np.memmap(path, np.uint8, "r")
    classic = bytes(start[:3]) == b"CDF"
    if not classic:
        _refuse_links(path)
    # From disk, a classic file that is cut off reads as zeros. From memory, it raises.
    with netCDF4.Dataset(path, memory=start.data if classic else None) as file:
        own = getattr(file, "kind", None) == "map" and "gumfield_version" in file.ncattrs()
        if own and file.format_version > MAP_FORMAT_VERSION:
            raise MapError(f"its format_version is {file.format_version}; upgrade gumfield")
        variable = _chosen(file, choices.variable)
        attrs = _attrs(variable)
        names, colours = cf_metadata.read_legend(attrs)
        if isinstance(variable.datatype, netCDF4.EnumType):
            names = {int(code): name for name, code in variable.datatype.enum_dict.items()} | names
        yield LazyRaster(
            variable.shape,
            _place(variable),
            lambda window: _decoded(variable, window),
            [] if cf.is_packed(attrs) else cf.markers(attrs),
            names,
            colours,
            own,
        )


def plan(path: Path, layout: MapSpec) -> FilePlan:
    return FilePlan(["control points"] * ("control" in layout.place.native))


def write(path: Path, layout: MapSpec, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    write_tiles(path, layout, [((slice(None),), codes)], about)


def write_tiles(
    path: Path, layout: MapSpec, tiles: Iterable[Tile], about: Mapping[str, Any]
) -> None:
    dtype, name, title = layout.dtype, "labels", "Class map"
    fill: float = False if layout.nodata is None else layout.nodata
    if layout.quantity:
        name, title, fill = layout.quantity.name, layout.quantity.long_name.capitalize(), np.nan
    elif dtype.itemsize > 1 and netCDF4.default_fillvals[dtype.str[1:]] in layout.classes:
        dtype = np.dtype(f"i{2 * dtype.itemsize}")  # Readers would take that class for no data.
    dims, attrs, variables = cf_metadata.describe(layout, dtype)
    chunks = [min(side, _CHUNK_SIDES[len(layout.grid)]) for side in layout.grid]
    made = f"Written by gumfield {about['gumfield_version']}"
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.11", "title": title, "history": made})
        file.setncatts(storable(about))
        for dim, size in zip(dims, layout.shape, strict=True):
            file.createDimension(dim, size)
        labels = file.createVariable(
            name,
            dtype,
            dims,
            zlib=True,
            complevel=1,
            fletcher32=True,
            chunksizes=[1] * layout.place.batch + chunks,
            fill_value=fill,
        )
        labels.setncatts(attrs)
        for name, coordinate in variables.items():
            _write_coordinate(file, name, coordinate)
        for place, codes in tiles:
            labels[place] = codes


def _write_coordinate(file: Any, name: str, coordinate: Coordinate) -> None:
    dims, values, attrs = coordinate
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    text = values.dtype.kind in "OSU"
    variable = file.createVariable(name, str if text else values.dtype, dims, zlib=len(dims) > 1)
    variable.setncatts(storable(attrs))
    variable[...] = values.astype(str).astype(object) if text else values


def _refuse_links(path: Path) -> None:
    """HDF5 follows links to other files as it opens one, and can keep a variable in another."""
    import h5py

    def leaves(name: str, link: Any) -> bool | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        elsewhere = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return bool(elsewhere or isinstance(link, h5py.ExternalLink)) or None

    with path.open("rb") as stream, h5py.File(stream) as file:
        if file.visititems_links(leaves):
            raise MapError(
                "it keeps data in another file, and files that a map names are never opened; "
                "make one file of it with nccopy"
            )


def _chosen(file: Any, name: str | None) -> Any:
    variables = dict(_variables(file))
    wanted = "labels" if name is None else name.strip("/")
    if wanted in variables:
        return variables[wanted]
    helpers = {dim for each in variables.values() for dim in each.dimensions}
    for each in variables.values():
        for attribute in ("coordinates", "bounds", "grid_mapping", "ancillary_variables"):
            helpers |= set(str(getattr(each, attribute, "")).split())
    arrays = {path: v for path, v in variables.items() if v.name not in helpers and v.ndim}
    maps = [path for path, each in arrays.items() if each.ndim > 1] or list(arrays)
    if name is None and len(maps) == 1:
        return variables[maps[0]]
    # Those with flags are the likeliest.
    raise MapError(
        choose_variable(sorted(maps, key=lambda p: "flag_values" not in _attrs(arrays[p])), name)
    )


def _variables(group: Any) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield f"{group.path}/{name}".lstrip("/"), variable
    for child in group.groups.values():
        yield from _variables(child)


def _attrs(variable: Any) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs()}


def _decoded(variable: Any, window: Any) -> np.ma.MaskedArray:
    attrs = _attrs(variable)
    # Bytes have no default fill value, but netCDF4 would take 255 for one.
    variable.set_auto_mask("_FillValue" in attrs or np.dtype(variable.dtype).itemsize > 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of attributes in another type, which are applied below.
        values = np.ma.asarray(variable[window])
    numeric = values.dtype.kind in "iuf"
    return np.ma.masked_array(values, numeric and cf.missing(values.data, attrs))


def _place(variable: Any) -> Georeference:
    def find(name: str) -> Any:
        group = variable.group()
        while name not in group.variables and group.parent is not None:
            group = group.parent
        return group.variables.get(name)

    dims, attrs, coordinates = variable.dimensions, _attrs(variable), {}
    # In its long form, grid_mapping is "crs: x y".
    mapping = find(str(attrs.get("grid_mapping", "")).split(":")[0].strip())

    def add(name: str, extra_dims: int) -> None:
        found = find(name)
        if found is None or found is mapping or found.dtype == "S1":
            return
        if found.size > MAX_SITES:
            warnings.warn(f"the coordinate {name} is too large to read", stacklevel=2)
        elif len(set(found.dimensions) - set(dims)) == extra_dims:
            read = _decoded(found, ...)
            values = np.ma.filled(read.astype(float), np.nan) if read.mask.any() else read.data
            coordinates[name] = Coordinate(found.dimensions, values, _attrs(found))

    for name in (*dims, *str(attrs.get("coordinates", "")).split()):
        add(name, 0)
    for each in list(coordinates.values()):
        bounds = find(str(each.attrs.get("bounds")))
        if bounds is not None and bounds.dimensions[:-1] == each.dims:
            add(bounds.name, 1)
    roles = [
        cf.role_of(dim, own.attrs, own.values.dtype) if own else cf.role_of(dim, {})
        for dim, own in zip(dims, map(coordinates.get, dims), strict=True)
    ]
    described = {} if mapping is None else _attrs(mapping)
    if not described and "esri_pe_string" in attrs:
        described = {"crs_wkt": attrs["esri_pe_string"]}
    return cf_metadata.read_place(dims, roles, coordinates, described)
