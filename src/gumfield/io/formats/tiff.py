"""TIFF and GeoTIFF through GDAL. Bands are separate maps, and pages the slices of a volume."""

import json
import logging
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from gumfield._support import cf
from gumfield._support.cf import MAPS, UNKNOWN
from gumfield.errors import MapError
from gumfield.io import georeference, legend
from gumfield.io.formats import gdal, sidecars
from gumfield.io.georeference import Georeference
from gumfield.io.raster import (
    COLOURS,
    FilePlan,
    LazyRaster,
    MapSpec,
    ReadOptions,
    check_size,
    lost_in_raster,
)

# A plain copy of a TIFF that GDAL cannot decode, but tifffile can.

# tifffile's names for those that GDAL can decode. The lossy ones are refused later.
_COMPRESSIONS = (
    *("NONE", "LZW", "DEFLATE", "ADOBE_DEFLATE", "PACKBITS", "LZMA", "ZSTD", "LERC", "PIXARLOG"),
    *("CCITTRLE", "CCITTFAX3", "CCITTFAX4", "CCITT_T4", "CCITT_T6", "JPEG", "OJPEG", "WEBP"),
)
# Those of GeoTIFF, GDAL's metadata and no-data value, and rational polynomial coefficients.
_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844)


def is_needed(tiff: Any) -> bool:
    """For a codec that GDAL lacks, or for slices that have no page, as in ImageJ's large stacks."""
    first = tiff.pages.first
    return _method(first) not in _COMPRESSIONS or first.imagedepth > 1 or _is_one_page(tiff)


def write_tiff_copy(tiff: Any, pages: list[Any], copy: Path) -> None:
    """Without compression, and with a page for each slice."""
    first = pages[0]
    if first.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise MapError(f"its {_method(first)} compression cannot be read; save it with deflate")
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
            for each in slices.reshape(-1, rows, columns, *bands):
                writer.write(each, metadata=None, **_description(page))


def _method(page: Any) -> str:
    return getattr(page.compression, "name", "unknown")


def _is_one_page(tiff: Any) -> bool:
    return len(tiff.pages) == 1 and tiff.series[0].is_truncated


def _description(page: Any) -> dict[str, Any]:
    tags = [page.tags[code] for code in _TAGS if code in page.tags]
    # The decoders give red, green and blue.
    coloured = page.photometric == tifffile.PHOTOMETRIC.YCBCR
    return {
        "photometric": "rgb" if coloured else page.photometric,
        "planarconfig": "contig" if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap,
        "subfiletype": page.subfiletype,
        "extratags": [(t.code, t.dtype, t.count, _as_stored(t.value), False) for t in tags],
    }


def _as_stored(value: Any) -> Any:
    return value.encode() if isinstance(value, str) else value


# What the pages of a TIFF are. GDAL leaves that open; tifffile knows ImageJ's and OME's rules.

# tifffile's letters. Q and I stand for an axis that the file does not name.
_AXES = {"Z": ("z", "z"), "T": ("time", MAPS), "C": ("channel", MAPS), "S": ("sample", MAPS)}
# tifffile calls the slices of a volume channels, for ImageJ and OME, unless it is told otherwise.
_MOST_CHANNELS_UNQUESTIONED = 4


@dataclass
class Page:
    offset: int
    mask_offset: int | None = None


class Pages(NamedTuple):
    #: Of ``Page``, with one axis for each of ``dims``.
    directories: np.ndarray
    dims: tuple[str, ...]
    roles: tuple[str, ...]
    #: Whether its one row stands for a 1D array.
    is_line: bool


def pages_of(link: Path) -> Pages:
    """If GDAL cannot decode the file, a copy that it can takes the place of the link."""
    # These options keep tifffile from opening the other files of a microscope's data set.
    options = ("_multifile", "is_mmstack", "is_ndtiff", "is_lsm", "is_scanimage")
    alone: dict[str, Any] = dict.fromkeys(options, False)
    with _damage_raised(), link.open("rb") as file, tifffile.TiffFile(file, **alone) as tiff:
        # Before the series is read, which turns pages into frames without tags.
        pages: list[Any] = list(tiff.pages)
        first, size = pages[0], link.stat().st_size
        for page in pages:
            if np.add(page.dataoffsets, page.databytecounts).max() > size:
                raise MapError("the file is cut off")
        series = tiff.series[0]
        n_slices = series.size * first.imagedepth // first.size
        stacked = int(np.searchsorted(np.cumprod((1, *series.shape)), n_slices))
        sides, letters = series.shape[:stacked], series.axes[:stacked]
        if is_needed(tiff):
            write_tiff_copy(tiff, pages, copy := link.with_name("plain"))
            with tifffile.TiffFile(copy) as plain:
                found = _full_pages(list(plain.pages))
        else:
            copy, found = link, _full_pages(pages)
    copy.replace(link)
    if math.prod(sides) > len(found):
        raise MapError("not all of its slices are pages of this file; save it as a plain stack")
    if math.prod(sides) < len(found):  # As when a program appends one page at a time.
        sides, letters = (len(found),), "I"
    axes = [_AXES.get(each, (f"page_{i}", UNKNOWN)) for i, each in enumerate(letters)]
    if letters == "C" and sides[0] > _MOST_CHANNELS_UNQUESTIONED:
        axes = [("channel", UNKNOWN)]
    dims, roles = tuple(dim for dim, _ in axes), tuple(role for _, role in axes)
    return Pages(np.array(found, object).reshape(sides), dims, roles, series.ndim == 1)


def _full_pages(pages: list[Any]) -> list[Page]:
    """The pages that are no overview or thumbnail, each with the mask that follows it."""
    found: list[Page] = []
    first, others = pages[0], 0
    for page in pages:
        if page.is_reduced and found:
            continue
        if page.is_mask and found:
            found[-1].mask_offset = page.offset
        elif (page.shape, page.dtype) == (first.shape, first.dtype):
            found.append(Page(page.offset))
        else:
            others += 1
    if others:
        left_out = f"{others} of the TIFF's pages differ from the first in size or type"
        warnings.warn(f"{left_out}, and are left out", stacklevel=2)
    return found


@contextmanager
def _damage_raised() -> Iterator[None]:
    """GDAL and tifffile both pass over a page or a tag that is cut off. tifffile logs it."""
    faults = []

    def note(record: logging.LogRecord) -> bool:
        faults.extend([record.getMessage()] * (record.levelno >= logging.ERROR))
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if any("offset" in fault or "corrupted" in fault for fault in faults):
        raise MapError("the file is cut off or damaged (a page or a tag lies past its end)")


_MOST_BANDS = 65535
# What palettes made of pure colours have in their channels.
_ROUND_LEVELS = {*range(0, 256, 32), *range(0, 256, 51), 127}


@contextmanager
def opened(path: Path, choices: ReadOptions) -> Iterator[LazyRaster]:
    with ExitStack() as files:
        link = files.enter_context(gdal.isolated(path))
        pages = pages_of(link)
        raster = files.enter_context(gdal.dataset(link, "GTiff"))
        if not choices.image:
            _refuse_lossy(raster.tags(ns="IMAGE_STRUCTURE"))
        first = gdal.stored(raster, choices)
        alpha = gdal.alpha_band(raster, choices.layers)
        bands = [band for band in raster.indexes if band != alpha]
        settled = choices.layers is not None or choices.image or first.own
        doubted = COLOURS in first.place.roles and not settled

        def read_page(page: Page, window: tuple[slice, ...]) -> np.ma.MaskedArray:
            if page == pages.directories.flat[0]:
                return np.ma.asarray(first.read(window))
            with gdal.dataset(f"GTIFF_DIR:off:{page.offset}:{link}", "GTiff") as other:
                values = gdal.read(other, bands[window[0]], window[1:], alpha)
            if page.mask_offset:
                with gdal.dataset(f"GTIFF_DIR:off:{page.mask_offset}:{link}", "GTiff") as mask:
                    values.mask |= gdal.read(mask, [1], window[1:], None).data == 0
            return values

        def read(window: tuple[slice, ...]) -> np.ndarray:
            chosen = np.asarray(pages.directories[window[:-3]])
            parts = [read_page(page, window[-3:]) for page in chosen.flat]
            if doubted:
                faint = alpha and 0 < gdal.read(raster, [alpha], window[-2:], None).max() < 128
                _refuse_stack_of_codes(parts[0], bool(faint))
            whole = parts[0] if len(parts) == 1 else np.ma.stack(parts)
            return whole.reshape(chosen.shape + parts[0].shape)

        place = _place(pages, first)
        yield replace(first, shape=pages.directories.shape + first.shape, place=place, read=read)


def _place(pages: Pages, first: LazyRaster) -> Georeference:
    # The pages of a scan are slices, but georeferenced ones may as well be years.
    scan = first.own or not first.place.crs
    roles = [
        "z" if scan and dim.startswith("page_") else role
        for dim, role in zip(pages.dims, pages.roles, strict=True)
    ]
    (bands, rows, _), own = first.shape, first.place.roles
    lines = bands > 1 and rows == 1 and own[0] == cf.MAPS and not first.place.is_located("y")
    roles += (cf.MAPS, cf.MAPS, "x") if pages.is_line or lines else own
    return replace(first.place, dims=pages.dims + first.place.dims, roles=tuple(roles))


def plan(path: Path, layout: MapSpec) -> FilePlan:
    n_bands = layout.n_samples or 1
    if n_bands > _MOST_BANDS:
        raise MapError(f"each sample is a band, and the limit is {_MOST_BANDS:,}; use .nc")
    crs = georeference.raster_crs(layout.place, control_points=True)
    placed = georeference.transform(layout.place) is not None or "control" in layout.place.native
    beside = sidecars.describing(
        path,
        replace(layout, names={}) if layout.quantity else layout,  # The bands bear the names.
        has_colours=_is_rgb(layout) or _has_palette(layout),
        crs=None if crs is None or _fits_geokeys(crs) else crs,
        n_bands=n_bands,
    )
    return FilePlan(lost_in_raster(layout, crs, placed), beside)


def write(path: Path, layout: MapSpec, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    rows, columns = (1, *layout.grid)[-2:]
    pages = codes.reshape(-1, layout.n_samples or 1, rows, columns)
    profile: dict[str, Any] = {"nodata": layout.nodata, "photometric": "minisblack"}
    if layout.quantity:
        profile["nodata"] = np.nan
    elif _is_rgb(layout):
        pages = np.moveaxis(layout.pixels(pages[:, 0]), -1, 1)
        profile = {"photometric": "rgb"} | ({} if layout.nodata is None else {"alpha": "yes"})
    elif _has_palette(layout):
        profile["photometric"] = "palette"
        pages = pages if pages.dtype == np.uint8 else pages.astype(np.uint16)
    profile |= _georeference(layout.place) | {"count": pages.shape[1], "dtype": pages.dtype}
    profile |= {"compress": "deflate", "interleave": "pixel" if _is_rgb(layout) else "band"}
    profile["bigtiff"] = "yes" if pages.nbytes > 2**31 else "no"
    # In memory, since GDAL only logs a write that fails as it closes a file.
    with gdal.quiet(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        for index, page in enumerate(pages):
            more = {"APPEND_SUBDATASET": "YES"} if index else {}
            with rasterio.open(memory.name, "w", "GTiff", columns, rows, **profile, **more) as tiff:
                if not index:
                    tiff.update_tags(TIFFTAG_IMAGEDESCRIPTION=json.dumps(about))
                if _has_palette(layout):
                    tiff.write_colormap(1, _colour_map(layout, np.iinfo(pages.dtype).max))
                for band, title in enumerate(_band_titles(layout), 1):
                    tiff.set_band_description(band, title)
                tiff.write(page)
        path.write_bytes(memory.getbuffer())


def _refuse_lossy(structure: Mapping[str, str]) -> None:
    method = structure.get("COMPRESSION", "")
    if "JPEG" in method or structure.get("COMPRESSION_REVERSIBILITY") == "LOSSY":
        raise MapError(
            f"its {method} compression is lossy, as for a photograph, and blurs classes; "
            "save the map with a lossless one, such as deflate"
        )


def _refuse_stack_of_codes(bands: np.ma.MaskedArray, faint: bool) -> None:
    """GDAL tags any three or four bands of bytes as colours, unless it is told otherwise."""
    pixels = bands.data.reshape(len(bands), -1)[:, :: bands[0].size // 10**6 + 1]
    shown = ~np.ma.getmaskarray(bands).reshape(len(bands), -1)[:, :: bands[0].size // 10**6 + 1]
    grey = (pixels == pixels[0]).all(axis=0) & shown[0]
    levels, greys = set(np.unique(pixels[shown]).tolist()), np.unique(pixels[0, grey])
    # Maps of one place share their codes, and each code stays unchanged somewhere.
    dark = len(greys) > 0 and max(levels) < 32
    shared = max(2, len(levels) / 2) <= len(greys) <= 64 or dark
    differing = (shown.any(axis=0) & ~grey).any()
    if faint or len(bands) > 3 or (differing and shared and not levels <= _ROUND_LEVELS):
        raise MapError(
            "its bands are tagged as colours, but look like class codes; "
            "pass --layers maps, --layers volume or --layers colours"
        )


def _is_rgb(layout: MapSpec) -> bool:
    return layout.rgb and not layout.quantity and (layout.n_samples or 1) == 1


def _has_palette(layout: MapSpec) -> bool:
    codes = [*layout.classes, layout.nodata or 0]
    indexed = min(codes) >= 0 and max(codes) <= sidecars.LAST_INDEX
    return bool(layout.colours) and indexed and not layout.rgb and (layout.n_samples or 1) == 1


def _colour_map(layout: MapSpec, last: int) -> dict[int, tuple[int, ...]]:
    colours = layout.palette().items()
    return {code: (*legend.channels_of(each), 255) for code, each in colours if 0 <= code <= last}


def _georeference(place: Georeference) -> dict[str, Any]:
    found: dict[str, Any] = {"crs": georeference.raster_crs(place, control_points=True)}
    if (transform := georeference.transform(place)) is not None:
        found["transform"] = transform
    control, (top, left) = place.native.get("control", {}), (place.offsets.get(r, 0) for r in "yx")
    if points := control.get("gcps"):
        moved = [GroundControlPoint(p.row - top, p.col - left, p.x, p.y, p.z) for p in points]
        found |= {"gcps": moved, "crs": found["crs"] or CRS()}
    if model := control.get("rpcs"):
        shifted = {"line_off": model.line_off - top, "samp_off": model.samp_off - left}
        found["rpcs"] = type(model)(**model.to_dict() | shifted)
    return found


def _band_titles(layout: MapSpec) -> Sequence[str]:
    """The dates or the names of the maps of a batch, or the classes that the bands are about."""
    if layout.quantity:
        return layout.titles() or [layout.quantity.long_name]
    place = layout.place
    own = (c for c in place.coordinates.values() if place.batch and c.dims == place.dims[:1])
    if (coordinate := next(own, None)) is None:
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
    with gdal.quiet(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        memory.open("GTiff", 1, 1, 1, crs=crs, dtype="uint8").close()
        with memory.open() as tiff:
            return tiff.crs == CRS.from_wkt(crs)
