"""TIFF and GeoTIFF. Bands are separate maps, and pages the slices of a volume.

GDAL reads the pixels and encodes the georeference. tifffile tells what the pages are, and writes.
"""

import io
import itertools
import json
import logging
import math
import struct
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, cast

import imagecodecs
import numpy as np
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from tifffile import TiffFile, TiffPage

from gumfield._support import cf
from gumfield._support.atomic import scratch_folder
from gumfield._support.cf import MAPS, UNKNOWN
from gumfield.errors import DataWarning, MapError
from gumfield.io import legend
from gumfield.io.formats import gdal, microscopy, sidecars
from gumfield.io.georeference import Georeference
from gumfield.io.raster import (
    COLOURS,
    FilePlan,
    LazyRaster,
    MapSpec,
    Metadata,
    ReadOptions,
    check_size,
)
from gumfield.messages import keyword

_MOST_BANDS = _LAST_IN_PALETTE = 65535
#: A strip is the least that a reader must unpack.
_STRIP_BYTES = 2**16
# Telling a stack of codes from a picture. These were set by judgement.
#: About this many pixels are looked at.
_PIXELS_SAMPLED = 10**6
#: Levels below this are all but black, so no one chose them as colours.
_DARK = 32
#: With more shades of grey than this it is a photograph.
_MOST_SHARED_CODES = 64
#: What palettes made of pure colours have in their channels.
_ROUND_LEVELS = {*range(0, 256, 32), *range(0, 256, 51), 127}


@dataclass
class Page:
    """The changes that would make a page the only one of its file, and likewise for its mask."""

    alone: gdal.Patches
    mask_alone: gdal.Patches = ()


class Pages(NamedTuple):
    #: Of ``Page``, with one axis for each of ``dims``.
    directories: np.ndarray
    dims: tuple[str, ...]
    roles: tuple[str, ...]
    #: Whether its one row stands for a 1D array.
    is_line: bool
    #: The file that has these pages: the TIFF itself, or a copy that GDAL can decode.
    file: Path
    #: What it says of the size of its voxels.
    calibration: Mapping[str, Any]


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    with ExitStack() as files:
        pages = _find_pages(path, files)
        name = files.enter_context(gdal.isolated(path, pages.file))
        raster = files.enter_context(gdal.dataset(name, "GTiff"))
        if not options.image:
            _refuse_lossy(raster.tags(ns="IMAGE_STRUCTURE"))
        first = gdal.lazy_raster(raster, options)
        alpha = gdal.alpha_band(raster, options.layers)
        bands = [band for band in raster.indexes if band != alpha]
        settled = options.layers is not None or options.image or first.by_gumfield
        doubted = COLOURS in first.place.roles and not settled

        def read_page(page: Page, window: tuple[slice, ...]) -> np.ma.MaskedArray:
            if page == pages.directories.flat[0]:
                return np.ma.asarray(first.read(window))
            with gdal.patched(pages.file, page.alone) as other:
                values = gdal.read(other, bands[window[0]], window[1:], alpha)
            if page.mask_alone:
                with gdal.patched(pages.file, page.mask_alone) as mask:
                    values.mask |= gdal.read(mask, [1], window[1:], None).data == 0
            return values

        def read(window: tuple[slice, ...]) -> np.ndarray:
            chosen = np.asarray(pages.directories[window[:-3]])
            parts = [read_page(page, window[-3:]) for page in chosen.flat]
            if doubted:
                # An alpha that is nowhere half opaque is rather a fourth map.
                faint = alpha and 0 < gdal.read(raster, [alpha], window[-2:], None).max() < 128
                _refuse_stack_of_codes(parts[0], bool(faint))
            whole = parts[0] if len(parts) == 1 else np.ma.stack(parts)
            return whole.reshape(chosen.shape + parts[0].shape)

        place = _place(pages, first)
        yield replace(first, shape=pages.directories.shape + first.shape, place=place, read=read)


def _place(pages: Pages, first: LazyRaster) -> Georeference:
    # The pages of a scan are slices, but georeferenced ones may as well be years.
    scan = first.by_gumfield or not first.place.crs
    roles = [
        "z" if scan and dim.startswith("page_") else role
        for dim, role in zip(pages.dims, pages.roles, strict=True)
    ]
    if first.by_gumfield and pages.dims == ("channel",):
        roles = [MAPS]
    (bands, rows, _), page_roles = first.shape, first.place.roles
    # Several bands of one row are a batch of 1D maps.
    lines = bands > 1 and rows == 1 and page_roles[0] == MAPS and not first.place.is_located("y")
    roles += (MAPS, MAPS, "x") if pages.is_line or lines else page_roles
    dims, native = pages.dims + first.place.dims, {**first.place.native, **pages.calibration}
    return replace(first.place, dims=dims, roles=tuple(roles), native=native)


def _refuse_lossy(structure: Mapping[str, str]) -> None:
    method = structure.get("COMPRESSION", "")
    if "JPEG" in method or structure.get("COMPRESSION_REVERSIBILITY") == "LOSSY":
        raise MapError(
            f"its {method} compression is lossy, as for a photograph, and blurs classes; "
            "save the map with a lossless one, such as deflate"
        )


def _refuse_stack_of_codes(bands: np.ma.MaskedArray, faint_alpha: bool) -> None:
    """GDAL tags any three or four bands of bytes as colours, unless it is told otherwise."""
    sample = bands.reshape(len(bands), -1)[:, :: bands[0].size // _PIXELS_SAMPLED + 1]
    pixels, shown = sample.data, ~np.ma.getmaskarray(sample)
    grey = (pixels == pixels[0]).all(axis=0) & shown[0]
    levels, greys = set(np.unique(pixels[shown]).tolist()), np.unique(pixels[0, grey])
    dark = len(greys) > 0 and max(levels) < _DARK
    # Maps of one place share their codes, and each code stays unchanged somewhere.
    shared = max(2, len(levels) / 2) <= len(greys) <= _MOST_SHARED_CODES
    differing = (shown.any(axis=0) & ~grey).any()
    coded = differing and (shared or dark) and not levels <= _ROUND_LEVELS
    if faint_alpha or len(bands) > 3 or coded:
        maps, volume, colours = (keyword("layers", name) for name in ("maps", "volume", "colours"))
        raise MapError(
            "its bands are tagged as colours, but look like class codes; "
            f"pass {maps}, {volume} or {colours}"
        )


# What the pages of a TIFF are. GDAL leaves that open; tifffile knows ImageJ's and OME's rules.

# tifffile's letters. Q and I stand for an axis that the file does not name.
_AXES = {"Z": ("z", "z"), "T": ("time", MAPS), "C": ("channel", MAPS), "S": ("sample", MAPS)}


def _find_pages(path: Path, files: ExitStack) -> Pages:
    """If GDAL cannot decode the file, they are those of a copy, which ``files`` removes."""
    # These options keep tifffile from opening the other files of a microscope's data set.
    options = ("_multifile", "is_mmstack", "is_ndtiff", "is_lsm", "is_scanimage")
    alone: dict[str, Any] = dict.fromkeys(options, False)
    with _damage_raised(), path.open("rb") as file, TiffFile(file, **alone) as tiff:
        # Before the series is read, which turns pages into frames without tags.
        pages = cast(list[TiffPage], list(tiff.pages))
        first, size = pages[0], path.stat().st_size
        for page in pages:
            if np.add(page.dataoffsets, page.databytecounts).max() > size:
                raise MapError("the file is cut off")
        series = tiff.series[0]
        n_slices = series.size * first.imagedepth // first.size
        n_stacked = int(np.searchsorted(np.cumprod((1, *series.shape)), n_slices))
        sides, letters = series.shape[:n_stacked], series.axes[:n_stacked]
        calibration = microscopy.read_calibration(tiff)
        if _needs_copy(tiff):
            path = files.enter_context(scratch_folder()) / "plain"
            _write_plain_copy(tiff, pages, path)
            with TiffFile(path, **alone) as plain:
                full_pages = _full_pages(cast(list[TiffPage], list(plain.pages)))
        else:
            full_pages = _full_pages(pages)
    if math.prod(sides) > len(full_pages):
        raise MapError("not all of its slices are pages of this file; save it as a plain stack")
    if math.prod(sides) < len(full_pages):  # As when a program appends one page at a time.
        sides, letters = (len(full_pages),), "I"
    axes = [_AXES.get(letter, (f"page_{i}", UNKNOWN)) for i, letter in enumerate(letters)]
    # For ImageJ and OME, tifffile calls the slices of a volume channels by default.
    if letters == "C" and sides[0] > cf.SURELY_BANDS:
        axes = [("channel", UNKNOWN)]
    dims, roles = tuple(dim for dim, _ in axes), tuple(role for _, role in axes)
    directories = np.array(full_pages, object).reshape(sides)
    return Pages(directories, dims, roles, series.ndim == 1, path, calibration)


def _full_pages(pages: list[TiffPage]) -> list[Page]:
    """The pages that are no overview or thumbnail, each with the mask that follows it."""
    full_pages: list[Page] = []
    first, n_odd = pages[0], 0
    for page in pages:
        if page.is_reduced and full_pages:
            continue
        if page.is_mask and full_pages:
            full_pages[-1].mask_alone = _as_only_page(page)
        elif (page.shape, page.dtype) == (first.shape, first.dtype):
            full_pages.append(Page(_as_only_page(page)))
        else:
            n_odd += 1
    if n_odd:
        left_out = f"{n_odd} of the TIFF's pages differ from the first in size or type"
        warnings.warn(f"{left_out}, and are left out", DataWarning, stacklevel=2)
    return full_pages


def _as_only_page(page: TiffPage) -> gdal.Patches:
    """The header points to its directory, and that points to no other."""
    file, layout = page.parent.filehandle, page.parent.tiff
    file.seek(page.offset)
    (n_tags,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    end_of_tags = page.offset + layout.tagnosize + n_tags * layout.tagsize
    # The header's pointer starts at byte 4 and has 4 bytes, or in a BigTIFF 8 and 8.
    pointers = {layout.offsetsize: page.offset, end_of_tags: 0}
    return [(start, struct.pack(layout.offsetformat, to)) for start, to in pointers.items()]


#: The errors that tifffile has logged for the file that this thread is opening, if it is.
_logged_faults: ContextVar[list[str] | None] = ContextVar("tiff_faults", default=None)


def _passes_log(record: logging.LogRecord) -> bool:
    faults = _logged_faults.get()
    if faults is not None and record.levelno >= logging.ERROR:
        faults.append(record.getMessage())
    return faults is None


logging.getLogger("tifffile").addFilter(_passes_log)


@contextmanager
def _damage_raised() -> Iterator[None]:
    """GDAL and tifffile both pass over a page or a tag that is cut off. tifffile logs it."""
    faults: list[str] = []
    token = _logged_faults.set(faults)
    try:
        yield
    finally:
        _logged_faults.reset(token)
    if any("offset" in fault or "corrupted" in fault for fault in faults):
        raise MapError("the file is cut off or damaged (a page or a tag lies past its end)")


# A plain copy of a TIFF that GDAL cannot decode, but tifffile can.

# tifffile's names for those that GDAL can decode. The lossy ones are refused later.
_COMPRESSIONS = (
    *("NONE", "LZW", "DEFLATE", "ADOBE_DEFLATE", "PACKBITS", "LZMA", "ZSTD", "LERC", "PIXARLOG"),
    *("CCITTRLE", "CCITTFAX3", "CCITTFAX4", "CCITT_T4", "CCITT_T6", "JPEG", "OJPEG", "WEBP"),
)
# Those of GeoTIFF, GDAL's metadata and no-data value, and rational polynomial coefficients.
_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844)


def _needs_copy(tiff: TiffFile) -> bool:
    """For a codec that GDAL lacks, or for slices that have no page, as in ImageJ's large stacks."""
    first = tiff.pages.first
    return _compression(first) not in _COMPRESSIONS or first.imagedepth > 1 or _is_one_page(tiff)


def _write_plain_copy(tiff: TiffFile, pages: list[TiffPage], copy: Path) -> None:
    """Without compression, and with a page for each slice."""
    first = pages[0]
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise MapError(
            f"its {_compression(first)} compression cannot be read; save it with deflate"
        )
    pages = [page for page in pages if page is first or not page.is_reduced]
    parts = [tiff.series[0]] if _is_one_page(tiff) else [p for p in pages if not p.is_mask]
    check_size(
        [sum(part.size for part in parts) // first.samplesperpixel],
        "a TIFF of this kind is read whole, so save it as a plain one with deflate",
    )
    with tifffile.TiffWriter(copy, bigtiff=True) as writer:
        for page in pages:
            values = (tiff.series[0] if _is_one_page(tiff) else page).asarray()
            planes, _, rows, columns, samples = page.shaped
            slices = values.reshape(-1, *page.shaped).transpose(0, 2, 3, 4, 1, 5)
            bands = [planes * samples] if planes * samples > 1 else []
            for plane in slices.reshape(-1, rows, columns, *bands):
                writer.write(plane, metadata=None, **_page_options(page))


def _compression(page: TiffPage) -> str:
    return getattr(page.compression, "name", "unknown")


def _is_one_page(tiff: TiffFile) -> bool:
    return len(tiff.pages) == 1 and tiff.series[0].is_truncated


def _page_options(page: TiffPage) -> dict[str, Any]:
    # The decoders give red, green and blue.
    coloured = page.photometric == tifffile.PHOTOMETRIC.YCBCR
    return {
        "photometric": "rgb" if coloured else page.photometric,
        "planarconfig": "contig" if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap,
        "subfiletype": page.subfiletype,
        "extratags": _geographic_tags(page),
    }


def _geographic_tags(page: TiffPage) -> list[tuple]:
    """In the form in which tifffile writes them."""
    tags = [page.tags[code] for code in _TAGS if code in page.tags]
    values = [tag.value.encode() if isinstance(tag.value, str) else tag.value for tag in tags]
    return [(t.code, t.dtype, t.count, value, False) for t, value in zip(tags, values, strict=True)]


# Writing.


def plan(path: Path, spec: MapSpec) -> FilePlan:
    n_bands = spec.n_samples or 1
    if n_bands > _MOST_BANDS:
        raise MapError(f"each sample is a band, and the limit is {_MOST_BANDS:,}; use .nc")
    crs = spec.place.raster_crs(control_points=True)
    placed = spec.place.transform is not None or "control" in spec.place.native
    calibrated = microscopy.is_calibrated(spec)
    beside = sidecars.describing(
        path,
        replace(spec, names={}) if spec.quantity else spec,  # The bands bear the names.
        has_colours=_is_rgb(spec) or _has_palette(spec),
        crs=None if crs is None or _fits_geokeys(crs) else crs,
        n_bands=1 if calibrated else n_bands,
    )
    lost = spec.lost(coordinates=placed, crs=bool(crs), raster=True, voxels=calibrated)
    return FilePlan(lost, beside)


def write(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    rows, columns = (1, *spec.grid)[-2:]
    calibrated, titles = microscopy.is_calibrated(spec), _band_titles(spec)
    n_bands = 1 if calibrated else spec.n_samples or 1
    pages, dtype = codes.reshape(-1, n_bands, rows, columns), spec.dtype
    options: dict[str, Any] = {"photometric": "minisblack", **microscopy.resolution_options(spec)}
    n_channels = 1
    if _is_rgb(spec):
        n_channels, dtype = 3 + (spec.nodata is not None), np.dtype(np.uint8)
        options |= {"photometric": "rgb", "extrasamples": ["unassalpha"] * (n_channels - 3) or None}
    elif _has_palette(spec):
        dtype = dtype if dtype == np.uint8 else np.dtype(np.uint16)
        options |= {"photometric": "palette", "colormap": _colour_map(spec, dtype)}
    elif n_bands > 1:
        options["planarconfig"] = "separate"
    shape = (n_bands,) * (n_bands > 1) + (rows, columns) + (n_channels,) * (n_channels > 1)
    step = min(max(_STRIP_BYTES // (columns * n_channels * dtype.itemsize), 1), rows)

    def strips(page: np.ndarray) -> Iterator[bytes]:
        for band, top in itertools.product(page, range(0, rows, step)):
            strip = band[top : top + step]
            stored = spec.pixels(strip) if n_channels > 1 else strip.astype(dtype.newbyteorder("<"))
            yield bytes(imagecodecs.deflate_encode(stored.tobytes()))

    tags = _tags_by_gdal(spec, dtype, n_bands, titles, metadata if calibrated else None)
    first_page: dict[str, Any] = {"description": json.dumps(metadata)}
    if calibrated:
        stack = len(pages), rows, columns, n_channels
        text, labels = microscopy.description(spec, stack, dtype, titles)
        first_page = {"description": text, "extratags": [*tags, *labels]}
    options.update(compression="adobe_deflate", rowsperstrip=step, metadata=None, extratags=tags)
    big = pages.size * n_channels * dtype.itemsize > 2**31
    with path.open("wb") as file, tifffile.TiffWriter(file, bigtiff=big, byteorder="<") as tiff:
        for index, page in enumerate(pages):
            page_options = {**options, **({} if index else first_page)}
            tiff.write(strips(page), shape=shape, dtype=dtype, **page_options)


def _is_rgb(spec: MapSpec) -> bool:
    return spec.rgb and not spec.quantity and (spec.n_samples or 1) == 1


def _has_palette(spec: MapSpec) -> bool:
    codes = [*spec.classes, spec.nodata or 0]
    # Each page repeats the palette, which for 16 bits has 400 kB.
    last = 255 if len(spec.grid) == 3 else _LAST_IN_PALETTE
    indexed = min(codes) >= 0 and max(codes) <= last
    return bool(spec.colours) and indexed and not spec.rgb and (spec.n_samples or 1) == 1


def _colour_map(spec: MapSpec, dtype: np.dtype) -> np.ndarray:
    table = np.zeros((3, np.iinfo(dtype).max + 1), np.uint16)
    for code, colour in spec.palette().items():
        if 0 <= code < table.shape[1]:
            table[:, code] = list(legend.channels_of(colour))
    return 257 * table


def _tags_by_gdal(
    spec: MapSpec, dtype: np.dtype, n_bands: int, titles: Sequence[str], metadata: Metadata | None
) -> list[tuple]:
    """The georeference, the no-data value and the bands' names, from a TIFF of one pixel."""
    nodata = np.nan if spec.quantity else None if _is_rgb(spec) else spec.nodata
    profile = {"dtype": dtype, "nodata": nodata, "photometric": "minisblack"}
    with gdal.quiet(), rasterio.MemoryFile() as memory:
        with memory.open("GTiff", 1, 1, n_bands, **profile, **_georeference(spec.place)) as pixel:
            if metadata:
                pixel.update_tags(gumfield=json.dumps(metadata))
            for band, title in enumerate(titles if len(titles) == n_bands else (), 1):
                pixel.set_band_description(band, legend.as_xml_text(title))
        with TiffFile(io.BytesIO(memory.read())) as tiff:
            return _geographic_tags(tiff.pages.first)


def _georeference(place: Georeference) -> dict[str, Any]:
    """As keywords of rasterio's. Control points move with the window that was read."""
    profile: dict[str, Any] = {"crs": place.raster_crs(control_points=True)}
    if (transform := place.transform) is not None:
        profile["transform"] = transform
    control, (top, left) = place.native.get("control", {}), (place.offsets.get(r, 0) for r in "yx")
    if points := control.get("gcps"):
        moved = [GroundControlPoint(p.row - top, p.col - left, p.x, p.y, p.z) for p in points]
        profile |= {"gcps": moved, "crs": profile["crs"] or CRS()}
    if rpcs := control.get("rpcs"):
        shifted = {"line_off": rpcs.line_off - top, "samp_off": rpcs.samp_off - left}
        profile["rpcs"] = type(rpcs)(**rpcs.to_dict() | shifted)
    return profile


def _band_titles(spec: MapSpec) -> Sequence[str]:
    """The dates or the names of the maps of a batch, or the classes that the bands are about."""
    if spec.quantity:
        return spec.titles() or [spec.quantity.long_name]
    place = spec.place
    labels = (c for c in place.coordinates.values() if place.batch and c.dims == place.dims[:1])
    if (coordinate := next(labels, None)) is None:
        return []
    _, values, attrs = coordinate
    if " since " in str(attrs.get("units")):
        import cftime

        try:
            values = cftime.num2date(values, attrs["units"], attrs.get("calendar", "standard"))
        except ValueError:  # Such as years since 2000, which no calendar defines.
            return [f"{value} {attrs['units']}" for value in values]
    return [str(value).removesuffix(" 00:00:00") for value in values]


@lru_cache
def _fits_geokeys(crs: str) -> bool:
    """GeoTIFF's own keys cannot express every CRS, such as one with a rotated pole."""
    with gdal.quiet(), rasterio.MemoryFile() as memory:
        memory.open("GTiff", 1, 1, 1, crs=crs, dtype="uint8").close()
        with rasterio.MemoryFile(memory.read()) as without_sidecar, without_sidecar.open() as tiff:
            return tiff.crs == CRS.from_wkt(crs)
