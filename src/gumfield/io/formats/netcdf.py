"""NetCDF, read and written after the CF conventions.

Two threads in the netCDF C library at once crash the process, and xarray's lock does not prevent
that: xarray reads and writes attributes and dimensions without it. So NetCDF-4 goes through h5py,
which has its own lock and, from PyPI, its own HDF5. netCDF4 reads only the classic formats, which
do not touch HDF5.
"""

import itertools
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO, NamedTuple

import h5netcdf
import h5netcdf.legacyapi
import h5py
import numpy as np

from gumfield._support import cf
from gumfield.errors import DataWarning, MapError
from gumfield.io import legend
from gumfield.io.formats import cf_metadata, hdf5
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
    slabs,
)
from gumfield.messages import choose_variable

#: By the number of axes. A chunk has 2¹⁸ sites, so that a window unpacks little beside itself.
_CHUNK_SIDES = {1: 2**18, 2: 512, 3: 64}
_DEFAULT_FILLS = h5netcdf.legacyapi.default_fillvals
_lock = threading.Lock()


class StoredVariable(NamedTuple):
    """All that is known of a variable before its values are read, whichever library opened it."""

    path: PurePosixPath
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    #: The values in a window, as they are stored. Call it only within ``_locked``.
    read: Callable[[tuple[slice, ...]], np.ndarray]
    #: If it is an enum, the code of each name.
    members: Mapping[str, int]


@contextmanager
def _locked() -> Iterator[None]:
    """Ours, and xarray's if that is in use. Nothing that may call xarray can run within."""
    backend = sys.modules.get("xarray.backends.netCDF4_")
    with _lock, getattr(backend, "NETCDF4_PYTHON_LOCK", nullcontext()):
        yield


@contextmanager
def _closed_under_lock() -> Iterator[ExitStack]:
    """For files, which the garbage collector would otherwise close at any time."""
    files = ExitStack()
    try:
        yield files
    finally:
        with _locked():
            files.close()


# Reading.


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    with _closed_under_lock() as files:
        with _locked():
            stream = files.enter_context(path.open("rb"))
            open_kind = _open_classic if stream.read(3) == b"CDF" else _open_netcdf4
            about, stored = open_kind(stream, files)
        variables = {str(variable.path): variable for variable in stored}
        ours = str(about.get("kind")) == "map" and "gumfield_version" in about
        if ours and about["format_version"] > MAP_FORMAT_VERSION:
            raise MapError(f"its format_version is {about['format_version']}; upgrade gumfield")
        variable = _chosen_variable(variables, options.variable)
        names, colours = cf_metadata.read_legend(variable.attrs)
        names = {int(code): name for name, code in variable.members.items()} | names
        read, markers = partial(_decoded, variable), cf.unpacked_markers(variable.attrs)
        place = _place(variable, variables)
        yield LazyRaster(variable.shape, place, read, markers, names, colours, ours)


def _open_classic(stream: BinaryIO, files: ExitStack) -> tuple[cf.Attributes, list[StoredVariable]]:
    """The global attributes and the variables."""
    import netCDF4

    # From disk, a file that is cut off reads as zeros. From memory it raises, and the library need
    # not spell the path, which on Windows it cannot always do.
    with _end_of_memory_as_cut():
        file = netCDF4.Dataset("map", memory=np.memmap(stream, np.uint8, "r").data)
    files.enter_context(file).set_auto_maskandscale(False)
    file.set_auto_chartostring(False)

    def read(variable: netCDF4.Variable, window: tuple[slice, ...]) -> np.ndarray:
        with _end_of_memory_as_cut():
            return np.asarray(variable[window])

    return file.__dict__, [
        StoredVariable(PurePosixPath(name), v.dimensions, v.shape, v.__dict__, partial(read, v), {})
        for name, v in file.variables.items()
    ]


@contextmanager
def _end_of_memory_as_cut() -> Iterator[None]:
    try:
        yield
    except (PermissionError, RuntimeError) as error:
        if "not permitted" in str(error):  # The C library's words for reading past that end.
            raise MapError("the file is cut off") from None
        raise


def _open_netcdf4(stream: BinaryIO, files: ExitStack) -> tuple[cf.Attributes, list[StoredVariable]]:
    """As ``_open_classic``, and also for plain HDF5. h5netcdf describes what h5py then reads."""
    arrays = files.enter_context(h5py.File(stream))
    hdf5.refuse_links(arrays)
    with h5netcdf.File(stream) as file:
        spare_names = map("phony_dim_{}".format, itertools.count(len(file.dimensions)))
        return _attrs(file), list(_variables(file, arrays, {}, spare_names))


def _variables(
    group: h5netcdf.Group,
    arrays: h5py.Group,
    outer_sizes: dict[str, int],
    spare_names: Iterator[str],
) -> Iterator[StoredVariable]:
    """Those of a group and of the groups in it. ``outer_sizes`` has the dimensions above it."""
    # Asked once, since h5netcdf visits every variable to learn the size of an unlimited dimension.
    own_sizes = {name: dimension.size for name, dimension in group.dimensions.items()}
    sizes = outer_sizes | own_sizes
    for name, variable in group.variables.items():
        # netCDF renames a variable that bears the name of a dimension, but is not its coordinate.
        array = arrays.get(f"_nc4_non_coord_{name}", arrays[name])
        try:
            dims = variable.dimensions
        except ValueError:
            dims = _dims_of_plain_array(array, own_sizes, spare_names)
        axes = zip(dims, array.shape or (), array.maxshape or (), strict=True)
        shape = tuple(side if limit else max(side, sizes.get(dim, 0)) for dim, side, limit in axes)
        path, attrs = PurePosixPath(arrays.name.strip("/"), name), _attrs(variable)
        is_flag = array.dtype == bool  # h5py makes booleans of that enum.
        members = {"FALSE": 0, "TRUE": 1} if is_flag else h5py.check_enum_dtype(array.dtype) or {}
        yield StoredVariable(path, dims, shape, attrs, partial(_records, array, attrs), members)
    for name, child in group.groups.items():
        yield from _variables(child, arrays[name], sizes, spare_names)


def _dims_of_plain_array(
    array: h5py.Dataset, sizes: dict[str, int], spare_names: Iterator[str]
) -> tuple[str, ...]:
    """As in netCDF, an axis without a name takes a dimension of its size, or adds to ``sizes``."""
    dims: list[str] = []
    for axis, size in zip(array.dims, array.shape, strict=True):
        fitting = [PurePosixPath(scale.name).name for scale in axis.values()]
        fitting += [name for name in sizes if sizes[name] == size and name not in dims]
        dims.append(fitting[0] if fitting else next(spare_names))
        sizes.setdefault(dims[-1], size)
    return tuple(dims)


def _records(array: h5py.Dataset, attrs: cf.Attributes, window: tuple[slice, ...]) -> np.ndarray:
    """An array may end before its unlimited dimension does. The rest then has the fill value."""
    ends = zip(window, array.shape, strict=True)
    stored = tuple(slice(min(part.start, end), min(part.stop, end)) for part, end in ends)
    values = hdf5.read(array, stored)
    if (text := h5py.check_string_dtype(array.dtype)) and text.length != 1:
        values = np.array(np.frompyfunc(_as_text, 1, 1)(values), object if window else str)
    if stored == window:
        return values
    fill = attrs.get("_FillValue", _DEFAULT_FILLS.get(values.dtype.str[1:], ""))
    padded = np.full([part.stop - part.start for part in window], fill, values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded


def _attrs(owner: h5netcdf.Group | h5netcdf.Variable) -> dict[str, Any]:
    return {name: _as_text(value) for name, value in owner.attrs.items()}


def _as_text(value: Any) -> Any:
    """h5py leaves text as bytes. So does h5netcdf with one letter, and it takes more for ASCII."""
    value = value.encode(errors="surrogateescape") if isinstance(value, str) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _chosen_variable(variables: Mapping[str, StoredVariable], name: str | None) -> StoredVariable:
    """The one of that name, or else ours, or else the only one that could be a map."""
    wanted = "labels" if name is None else name.strip("/")
    if wanted in variables:
        return variables[wanted]
    auxiliary: set[str] = set()
    for variable in variables.values():
        auxiliary.update(variable.dims)
        for attribute in ("coordinates", "bounds", "grid_mapping", "ancillary_variables"):
            auxiliary.update(str(variable.attrs.get(attribute, "")).split())
    arrays = [path for path, v in variables.items() if v.path.name not in auxiliary and v.dims]
    maps = [path for path in arrays if len(variables[path].dims) > 1] or arrays
    if name is None and len(maps) == 1:
        return variables[maps[0]]
    maps.sort(key=lambda path: "flag_values" not in variables[path].attrs)  # The likeliest first.
    raise MapError(choose_variable(maps, name))


def _decoded(variable: StoredVariable, window: tuple[slice, ...]) -> np.ma.MaskedArray:
    """Unpacked, and masked where a value is missing."""
    with _locked():
        values, attrs = variable.read(window), dict(variable.attrs)
    if values.dtype.kind not in "iuf":
        return np.ma.masked_array(values, False)
    kind = values.dtype.str[1:]
    values = values.astype(kind, copy=False).view(kind)  # In native order, and as no enum.
    # Bytes have no default fill value.
    has_default = "_FillValue" not in attrs and values.itemsize > 1 and kind in _DEFAULT_FILLS
    hidden = cf.equals_any(values, [_DEFAULT_FILLS[kind]] if has_default else [])
    if values.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        values = values.view(f"u{values.itemsize}")
    scale, offset = attrs.pop("scale_factor", 1), attrs.pop("add_offset", 0)
    hidden |= cf.missing(values, attrs)
    unpacked = values * scale + offset if cf.is_packed(variable.attrs) else values
    return np.ma.masked_array(unpacked, hidden)


def _place(variable: StoredVariable, variables: Mapping[str, StoredVariable]) -> Georeference:
    dims, attrs = variable.dims, variable.attrs
    coordinates: dict[str, Coordinate] = {}

    def find(name: str) -> StoredVariable | None:
        """In the variable's own group, or else in the nearest one above it."""
        paths = (str(group / name) for group in variable.path.parents)
        return next((variables[path] for path in paths if path in variables), None)

    def add(source: StoredVariable | None, extra_dims: int) -> None:
        if source is None or source is mapping or len(set(source.dims) - set(dims)) != extra_dims:
            return
        if np.prod(source.shape, dtype=float) > MAX_SITES:
            loss = f"the coordinate {source.path.name} is too large to read"
            warnings.warn(loss, DataWarning, stacklevel=2)
            return
        read = _decoded(source, tuple(slice(0, side) for side in source.shape))
        if read.dtype != "S1":
            values = np.ma.filled(read.astype(float), np.nan) if read.mask.any() else read.data
            coordinates[source.path.name] = Coordinate(source.dims, values, source.attrs)

    # In its long form, grid_mapping is "crs: x y".
    mapping = find(str(attrs.get("grid_mapping", "")).split(":")[0].strip())
    for name in (*dims, *str(attrs.get("coordinates", "")).split()):
        add(find(name), extra_dims=0)
    for coordinate in list(coordinates.values()):
        bounds = find(str(coordinate.attrs.get("bounds")))
        if bounds is not None and bounds.dims[:-1] == coordinate.dims:
            add(bounds, extra_dims=1)
    roles = [
        cf.role_of(dim, c.attrs, c.values.dtype) if c else cf.role_of(dim, {})
        for dim, c in zip(dims, map(coordinates.get, dims), strict=True)
    ]
    mapping_attrs = {} if mapping is None else mapping.attrs
    if not mapping_attrs and "esri_pe_string" in attrs:
        mapping_attrs = {"crs_wkt": attrs["esri_pe_string"]}
    return cf_metadata.read_place(dims, roles, coordinates, mapping_attrs)


# Writing.


def plan(path: Path, spec: MapSpec) -> FilePlan:
    return FilePlan(["control points"] if "control" in spec.place.native else [])


def write(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    windows = slabs(spec.shape, _chunk_shape(spec))
    write_tiles(path, spec, ((window, codes[window]) for window in windows), metadata)


def write_tiles(path: Path, spec: MapSpec, tiles: Iterable[Tile], metadata: Metadata) -> None:
    dtype, name, title = spec.dtype, "labels", "Class map"
    fill: float | None = spec.nodata
    if spec.quantity:
        name, title, fill = spec.quantity.name, spec.quantity.long_name.capitalize(), np.nan
    elif dtype.itemsize > 1 and _DEFAULT_FILLS[dtype.str[1:]] in spec.classes:
        dtype = np.dtype(f"i{2 * dtype.itemsize}")  # Readers would take that class for no data.
    encoded = cf_metadata.encode(spec, dtype)
    about = {
        "Conventions": "CF-1.11" if encoded.follows_cf() else None,
        "title": title,
        "history": f"Written by gumfield {metadata['gumfield_version']}",
    }
    storage = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}
    with hdf5.unfailing(path) as stream, _closed_under_lock() as files:
        with _locked():
            file = files.enter_context(h5netcdf.File(stream, "w"))
            _set_attrs(file, {**about, **metadata})
            file.dimensions = dict(zip(encoded.dims, spec.shape, strict=True))
            labels = file.create_variable(
                name, encoded.dims, dtype, fillvalue=fill, chunks=_chunk_shape(spec), **storage
            )
            _set_attrs(labels, encoded.attrs)
            for coordinate_name, coordinate in encoded.variables.items():
                _write_coordinate(file, coordinate_name, coordinate)
        for window, codes in tiles:  # They may be drawn only now, which needs no lock.
            with _locked():
                labels[window] = codes.astype(dtype, copy=False)
            if stream.failures:
                break


def _chunk_shape(spec: MapSpec) -> tuple[int, ...]:
    longest = _CHUNK_SIDES[len(spec.grid)]
    return (1,) * spec.place.batch + tuple(min(side, longest) for side in spec.grid)


def _write_coordinate(file: h5netcdf.File, name: str, coordinate: Coordinate) -> None:
    dims, values, attrs = coordinate
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    if values.dtype.kind in "OSU":
        texts = [legend.as_xml_text(text) for text in values.astype(str).flat]
        values = np.array(texts, h5py.string_dtype()).reshape(values.shape)
    storage = {"compression": "gzip", "shuffle": True} if len(dims) > 1 else {}
    _set_attrs(file.create_variable(name, dims, values.dtype, values, **storage), attrs)


def _set_attrs(owner: Any, attrs: cf.Attributes) -> None:
    """Text is stored as characters where it can be, since older programs read no strings."""
    for name, value in cf.storable(attrs).items():
        if isinstance(value, str):
            encoded = value.replace("\0", " ").encode(errors="backslashreplace")
            value = np.bytes_(encoded) if encoded.isascii() else encoded.decode()
        elif (value := np.ravel(value)).dtype.kind in "OU":  # NetCDF's attributes have one axis.
            value = np.array([legend.as_xml_text(str(text)) for text in value], h5py.string_dtype())
        owner.attrs[name] = value.astype(np.int8) if getattr(value, "dtype", "") == "?" else value
