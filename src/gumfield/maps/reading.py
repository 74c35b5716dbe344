"""Reading class maps as people save them."""

import itertools
import logging
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support import checks, pairs
from gumfield.maps.class_map import (
    MAP_FORMAT_VERSION,
    ClassMap,
    MapError,
    check_size,
    from_colours,
    masked,
    nodata_code,
)

_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737)
GDAL_NODATA_TAG = 42113
_MOST_CLASSES_UNQUESTIONED = 64


def read_map(path: Path, nodata: float | None = None, variable: str | None = None) -> ClassMap:
    """Read a PNG, TIFF, NetCDF or ``.npy`` map. ``nodata`` adds to what the file marks."""
    try:
        return _checked(_read(path, variable), nodata)
    except MapError as error:
        raise MapError(f"{path}: {error}") from error


def _read(path: Path, variable: str | None) -> ClassMap:
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise MapError(f"{error.strerror}") from error
    readers = {
        (b"\x89PNG",): _read_png,
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _read_tiff,
        (b"CDF", b"\x89HDF"): lambda path: _read_netcdf(path, variable),
        (b"\x93NUMPY",): _read_npy,
    }
    for signatures, reader in readers.items():
        if start.startswith(signatures):
            try:
                return reader(path)
            except MapError:
                raise
            except Exception as error:  # Each decoder has errors of its own for broken bytes.
                cause = " ".join(str(getattr(error, "strerror", None) or error).split())
                raise MapError(f"the file is cut off or damaged ({cause})") from error
    if start.startswith(b"\xff\xd8"):
        raise MapError("it is a JPEG, a lossy format for photographs; save the map as PNG or TIFF")
    raise MapError("it is not a PNG, TIFF, NetCDF or .npy file" if start else "the file is empty")


def _read_png(path: Path) -> ClassMap:
    from PIL import PngImagePlugin

    # Not Image.open, whose own size limit would come before ours.
    with PngImagePlugin.PngImageFile(path) as image:
        check_size(image.size)
        image.verify()
    with PngImagePlugin.PngImageFile(path) as image:
        if image.mode in ("RGB", "RGBA", "LA"):
            return from_colours(np.asarray(image.convert("RGBA")))
        clear = image.info.get("transparency", b"")
        if isinstance(clear, bytes):  # One alpha per palette entry.
            markers = [index for index, alpha in enumerate(clear) if alpha == 0]
        else:
            markers = [min(clear, 1) if image.mode == "1" else clear]
        palette = image.getpalette() if image.mode == "P" else None
        colours = np.array(palette, np.uint8).reshape(-1, 3) if palette else None
        return ClassMap(*masked(np.asarray(image), markers), palette=colours)


def _read_tiff(path: Path) -> ClassMap:
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        coloured = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
        with_alpha = page.samplesperpixel == 2 and any(page.extrasamples)
        check_size([series.size // (page.samplesperpixel if coloured or with_alpha else 1)])
        if page.compression == tifffile.COMPRESSION.JPEG:
            raise MapError("its JPEG compression is lossy, as for a photograph, and blurs classes")
        for stored in filter(None, itertools.chain(*file.series)):
            ends = np.add(stored.dataoffsets, stored.databytecounts)
            if ends.max() > path.stat().st_size:
                raise MapError("the file is cut off")
        values, axes = series.asarray(), series.axes
        if coloured or with_alpha:
            found = from_colours(np.moveaxis(values, axes.index("S"), -1))
        else:
            # Bands are samples; pages are slices of a volume.
            values = np.moveaxis(values, axes.index("S"), 0) if "S" in axes else values
            marker = page.tags.valueof(GDAL_NODATA_TAG, "").strip().replace(",", ".")
            palette = None if page.colormap is None else (page.colormap.T >> 8).astype(np.uint8)
            found = ClassMap(
                *masked(values, [float(marker)] if marker else []), "S" in axes, palette
            )
        for other in file.series[1:]:
            if other.keyframe.is_mask and other.shape == found.codes.shape[-2:]:
                found.codes[..., other.asarray() == 0] = np.ma.masked
        tags = [page.tags[code] for code in _GEOTIFF_TAGS if code in page.tags]
        return replace(found, georeference=[(t.code, int(t.dtype), t.count, t.value) for t in tags])


def _read_netcdf(path: Path, name: str | None) -> ClassMap:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        if getattr(file, "kind", None) == "map" and file.format_version > MAP_FORMAT_VERSION:
            raise MapError(f"its format_version is {file.format_version}; upgrade gumfield")
        name = name or _only_map(file)
        if name not in file.variables:
            raise MapError(f"it has no variable {name!r}, only {', '.join(file.variables)}")
        check_size(file[name].shape)
        classic = file.data_model.startswith("NETCDF3")
    # From disk, a classic file that is cut off reads as zeros. From memory, it raises.
    with netCDF4.Dataset(path, memory=path.read_bytes() if classic else None) as file:
        variable = file[name]
        declared = [a for a in ("_FillValue", "missing_value") if a in variable.ncattrs()]
        # Unless told so by the file, netCDF4 must not take the byte 255 for no data.
        variable.set_auto_mask(bool(declared) or variable.dtype.itemsize > 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = np.ma.asarray(variable[...])
        markers = [float(m) for a in declared for m in np.ravel(variable.getncattr(a))]
        batch = variable.dimensions[:1] in (("sample",), ("band",))
        return ClassMap(values, nodata_code(markers), batch)


def _only_map(file: Any) -> str:
    if "labels" in file.variables:
        return "labels"
    helpers = set(file.dimensions)
    for variable in file.variables.values():
        for attribute in ("coordinates", "bounds"):
            helpers |= set(str(getattr(variable, attribute, "")).split())
    ranks = {name: v.ndim for name, v in file.variables.items() if name not in helpers and v.ndim}
    names = [name for name, rank in ranks.items() if rank > 1] or list(ranks)
    if len(names) != 1:
        raise MapError(f"choose the map with --variable; it has {', '.join(names) or 'none'}")
    return names[0]


def _read_npy(path: Path) -> ClassMap:
    header = np.lib.format
    with path.open("rb") as file:
        old = header.read_magic(file) == (1, 0)
        shape, _, dtype = (header.read_array_header_1_0 if old else header.read_array_header_2_0)(
            file
        )
    if dtype.hasobject:
        raise MapError("it holds pickled objects, which are never loaded; save an integer array")
    check_size(shape)
    return ClassMap(np.ma.asarray(np.load(path, allow_pickle=False)))


def _checked(found: ClassMap, nodata: float | None) -> ClassMap:
    codes, batch = found.codes, found.batch
    if nodata is not None and codes.dtype.kind in "biuf":
        extra, code = masked(codes.data, [nodata])
        codes = np.ma.masked_array(codes, extra.mask)
        found = replace(found, nodata=code if found.nodata is None else found.nodata)
    # Such as a single band or time step. Two axes stay, so that 1 × n keeps its shape.
    while codes.ndim > 2 and 1 in codes.shape:
        batch = batch and codes.shape[0] != 1
        codes = codes.squeeze(codes.shape.index(1))
    if not 1 <= codes.ndim - batch <= 3:
        raise MapError(f"its shape is {codes.shape}, and a map has 1 to 3 axes")
    try:
        values, valid = pairs.split_map(codes)
    except (TypeError, ValueError) as error:
        raise MapError(str(error)) from error
    present = np.unique(values if valid is None else values[valid])
    if max(-float(present[0]), float(present[-1])) >= 2**53:
        raise MapError(
            "it has values too large for class codes; if they mean no data, use --nodata"
        )
    if len(present) > checks.MAX_CLASSES:
        raise MapError(
            f"it has {len(present):,} distinct values, like a photograph; a class map has at most "
            f"{checks.MAX_CLASSES}"
        )
    if len(present) == 1:
        raise MapError(f"it has only one class, {int(present[0])}; two or more are needed")
    dtype = smallest_type(int(present[0]), int(present[-1]))
    whole = (values if valid is None else np.where(valid, values, 0)).astype(dtype)
    codes = np.ma.masked_array(whole, np.ma.nomask if valid is None else ~valid)
    if len(present) > _MOST_CLASSES_UNQUESTIONED and _has_shading(codes, found):
        raise MapError(f"its {len(present)} values shade into each other, like a photograph's")
    return replace(found, codes=codes, batch=batch)


def smallest_type(lowest: int, highest: int) -> np.dtype:
    """The smallest common integer type that holds this range."""
    kinds = (np.uint8, np.int16, np.uint16, np.int32, np.int64)
    return np.dtype(
        next(k for k in kinds if np.iinfo(k).min <= lowest and highest <= np.iinfo(k).max)
    )


def _has_shading(codes: np.ma.MaskedArray, found: ClassMap) -> bool:
    """In a photograph most neighbours differ, but by little. Classes have patches and no order."""
    rows = codes.reshape(-1, codes.shape[-1])
    rows = rows[:: math.ceil(rows.size / 10**6)]
    levels = rows.astype(np.float64)
    if found.palette is not None:
        levels = np.ma.masked_array(
            found.palette.mean(axis=1).take(rows.data, mode="clip"), rows.mask
        )
    steps = np.abs(np.ma.diff(levels).compressed())
    changes = steps[steps > 0]
    return len(changes) > len(steps) / 4 and bool(np.median(changes) < 0.25 * levels.std())
