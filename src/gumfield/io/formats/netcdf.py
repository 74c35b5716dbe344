"""NetCDF, decoded by netCDF4 and written after the CF conventions."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import EllipsisType
from typing import Any

import netCDF4
import numpy as np
from netCDF4 import Dataset, Variable

from gumfield._support import cf
from gumfield.errors import DataWarning, MapError
from gumfield.io.formats import cf_metadata
from gumfield.io.georeference import Coordinate, Georeference
from gumfield.io.raster import (
    MAP_FORMAT_VERSION,
    MAX_SITES,
    FilePlan,
    LazyRaster,
    MapSpec,
    Metadata,
    ReadOptions,
    Tile,
)
from gumfield.messages import choose_variable

#: By the number of axes. A chunk has 2¹⁸ sites, so that a window unpacks little beside itself.
_CHUNK_SIDES = {1: 2**18, 2: 512, 3: 64}


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    content = np.memmap(path, np.uint8, "r")
    classic = bytes(content[:3]) == b"CDF"
    if not classic:
        _refuse_links(path)
    # From disk, a classic file that is cut off reads as zeros. From memory, it raises.
    with Dataset(path, memory=content.data if classic else None) as file:
        ours = getattr(file, "kind", None) == "map" and "gumfield_version" in file.ncattrs()
        if ours and file.format_version > MAP_FORMAT_VERSION:
            raise MapError(f"its format_version is {file.format_version}; upgrade gumfield")
        variable = _chosen_variable(file, options.variable)
        attrs = _attrs(variable)
        names, colours = cf_metadata.read_legend(attrs)
        if isinstance(variable.datatype, netCDF4.EnumType):
            names = {int(code): name for name, code in variable.datatype.enum_dict.items()} | names
        read, markers = partial(_decoded, variable), cf.unpacked_markers(attrs)
        yield LazyRaster(variable.shape, _place(variable), read, markers, names, colours, ours)


def plan(path: Path, spec: MapSpec) -> FilePlan:
    return FilePlan(["control points"] if "control" in spec.place.native else [])


def write(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    write_tiles(path, spec, [((slice(None),), codes)], metadata)


def write_tiles(path: Path, spec: MapSpec, tiles: Iterable[Tile], metadata: Metadata) -> None:
    dtype, name, title = spec.dtype, "labels", "Class map"
    fill: float = False if spec.nodata is None else spec.nodata
    if spec.quantity:
        name, title, fill = spec.quantity.name, spec.quantity.long_name.capitalize(), np.nan
    elif dtype.itemsize > 1 and netCDF4.default_fillvals[dtype.str[1:]] in spec.classes:
        dtype = np.dtype(f"i{2 * dtype.itemsize}")  # Readers would take that class for no data.
    dims, attrs, variables = cf_metadata.encode(spec, dtype)
    chunks = [min(side, _CHUNK_SIDES[len(spec.grid)]) for side in spec.grid]
    history = f"Written by gumfield {metadata['gumfield_version']}"
    with Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.11", "title": title, "history": history})
        file.setncatts(cf.storable(metadata))
        for dim, size in zip(dims, spec.shape, strict=True):
            file.createDimension(dim, size)
        labels = file.createVariable(
            name,
            dtype,
            dims,
            zlib=True,
            complevel=1,
            fletcher32=True,
            chunksizes=[1] * spec.place.batch + chunks,
            fill_value=fill,
        )
        labels.setncatts(attrs)
        for name, coordinate in variables.items():
            _write_coordinate(file, name, coordinate)
        for window, codes in tiles:
            labels[window] = codes


def _write_coordinate(file: Dataset, name: str, coordinate: Coordinate) -> None:
    dims, values, attrs = coordinate
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    text = values.dtype.kind in "OSU"
    variable = file.createVariable(name, str if text else values.dtype, dims, zlib=len(dims) > 1)
    variable.setncatts(cf.storable(attrs))
    variable[...] = values.astype(str).astype(object) if text else values


def _refuse_links(path: Path) -> None:
    """HDF5 follows links to other files as it opens one, and can keep a variable in another."""
    import h5py

    def leaves(name: str, link: object) -> bool | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        elsewhere = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return bool(elsewhere or isinstance(link, h5py.ExternalLink)) or None

    with path.open("rb") as stream, h5py.File(stream) as file:
        if file.visititems_links(leaves):
            raise MapError(
                "it keeps data in another file, and files that a map names are never opened; "
                "make one file of it with nccopy"
            )


def _chosen_variable(file: Dataset, name: str | None) -> Variable:
    """The one of that name, or else ours, or else the only one that could be a map."""
    variables = dict(_variables(file))
    wanted = "labels" if name is None else name.strip("/")
    if wanted in variables:
        return variables[wanted]
    auxiliary: set[str] = set()
    for variable in variables.values():
        auxiliary.update(variable.dimensions)
        for attribute in ("coordinates", "bounds", "grid_mapping", "ancillary_variables"):
            auxiliary.update(str(getattr(variable, attribute, "")).split())
    arrays = [path for path, v in variables.items() if v.name not in auxiliary and v.ndim]
    maps = [path for path in arrays if variables[path].ndim > 1] or arrays
    if name is None and len(maps) == 1:
        return variables[maps[0]]
    maps.sort(key=lambda path: "flag_values" not in _attrs(variables[path]))  # The likeliest first.
    raise MapError(choose_variable(maps, name))


def _variables(group: Dataset) -> Iterator[tuple[str, Variable]]:
    for name, variable in group.variables.items():
        yield f"{group.path}/{name}".lstrip("/"), variable
    for child in group.groups.values():
        yield from _variables(child)


def _attrs(variable: Variable) -> dict[str, Any]:
    return {name: variable.getncattr(name) for name in variable.ncattrs()}


def _decoded(variable: Variable, window: tuple[slice, ...] | EllipsisType) -> np.ma.MaskedArray:
    attrs = _attrs(variable)
    # Bytes have no default fill value, but netCDF4 would take 255 for one.
    variable.set_auto_mask("_FillValue" in attrs or np.dtype(variable.dtype).itemsize > 1)
    # It warns of attributes in another type than the values, which are applied below.
    with warnings.catch_warnings(action="ignore"):
        values = np.ma.asarray(variable[window])
    numeric = values.dtype.kind in "iuf"
    return np.ma.masked_array(values, numeric and cf.missing(values.data, attrs))


def _place(variable: Variable) -> Georeference:
    dims, attrs = variable.dimensions, _attrs(variable)
    coordinates: dict[str, Coordinate] = {}

    def find(name: str) -> Variable | None:
        group = variable.group()
        while name not in group.variables and group.parent is not None:
            group = group.parent
        return group.variables.get(name)

    def add(source: Variable | None, extra_dims: int) -> None:
        if source is None or source is mapping or source.dtype == "S1":
            return
        if source.size > MAX_SITES:
            loss = f"the coordinate {source.name} is too large to read"
            warnings.warn(loss, DataWarning, stacklevel=2)
        elif len(set(source.dimensions) - set(dims)) == extra_dims:
            read = _decoded(source, ...)
            values = np.ma.filled(read.astype(float), np.nan) if read.mask.any() else read.data
            coordinates[source.name] = Coordinate(source.dimensions, values, _attrs(source))

    # In its long form, grid_mapping is "crs: x y".
    mapping = find(str(attrs.get("grid_mapping", "")).split(":")[0].strip())
    for name in (*dims, *str(attrs.get("coordinates", "")).split()):
        add(find(name), extra_dims=0)
    for coordinate in list(coordinates.values()):
        bounds = find(str(coordinate.attrs.get("bounds")))
        if bounds is not None and bounds.dimensions[:-1] == coordinate.dims:
            add(bounds, extra_dims=1)
    roles = [
        cf.role_of(dim, c.attrs, c.values.dtype) if c else cf.role_of(dim, {})
        for dim, c in zip(dims, map(coordinates.get, dims), strict=True)
    ]
    mapping_attrs = {} if mapping is None else _attrs(mapping)
    if not mapping_attrs and "esri_pe_string" in attrs:
        mapping_attrs = {"crs_wkt": attrs["esri_pe_string"]}
    return cf_metadata.read_place(dims, roles, coordinates, mapping_attrs)
