"""TIFF and GeoTIFF through GDAL. Bands are separate maps, and pages the slices of a volume."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from gumfield._support import cf
from gumfield.errors import MapError
from gumfield.io import legend, orientation
from gumfield.io.formats import gdal, sidecars, tiff_pages
from gumfield.io.layout import Layout, Plan
from gumfield.io.place import Place
from gumfield.io.stored import COLOURS, Choices, Stored

_MOST_BANDS = 65535
# What palettes made of pure colours have in their channels.
_ROUND_LEVELS = {*range(0, 256, 32), *range(0, 256, 51), 127}


@contextmanager
def opened(path: Path, choices: Choices) -> Iterator[Stored]:
    with ExitStack() as files:
        link = files.enter_context(gdal.isolated(path))
        pages = tiff_pages.pages_of(link)
        raster = files.enter_context(gdal.dataset(link, "GTiff"))
        if not choices.image:
            _refuse_lossy(raster.tags(ns="IMAGE_STRUCTURE"))
        first = gdal.stored(raster, choices)
        alpha = gdal.alpha_band(raster, choices.layers)
        bands = [band for band in raster.indexes if band != alpha]
        settled = choices.layers is not None or choices.image or first.own
        doubted = COLOURS in first.place.roles and not settled

        def read_page(page: tiff_pages.Page, window: tuple[slice, ...]) -> np.ma.MaskedArray:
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


def _place(pages: tiff_pages.Pages, first: Stored) -> Place:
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


def plan(path: Path, layout: Layout) -> Plan:
    n_bands = layout.n_samples or 1
    if n_bands > _MOST_BANDS:
        raise MapError(f"each sample is a band, and the limit is {_MOST_BANDS:,}; use .nc")
    crs = orientation.raster_crs(layout.place, control_points=True)
    placed = orientation.transform(layout.place) is not None or "control" in layout.place.native
    beside = sidecars.describing(
        path,
        replace(layout, names={}) if layout.quantity else layout,  # The bands bear the names.
        has_colours=_is_rgb(layout) or _has_palette(layout),
        crs=None if crs is None or _fits_geokeys(crs) else crs,
        n_bands=n_bands,
    )
    return Plan(orientation.lost_in_raster(layout, crs, placed), beside)


def write(path: Path, layout: Layout, codes: np.ndarray, about: Mapping[str, Any]) -> None:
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


def _is_rgb(layout: Layout) -> bool:
    return layout.rgb and not layout.quantity and (layout.n_samples or 1) == 1


def _has_palette(layout: Layout) -> bool:
    codes = [*layout.classes, layout.nodata or 0]
    indexed = min(codes) >= 0 and max(codes) <= sidecars.LAST_INDEX
    return bool(layout.colours) and indexed and not layout.rgb and (layout.n_samples or 1) == 1


def _colour_map(layout: Layout, last: int) -> dict[int, tuple[int, ...]]:
    colours = layout.palette().items()
    return {code: (*legend.channels_of(each), 255) for code, each in colours if 0 <= code <= last}


def _georeference(place: Place) -> dict[str, Any]:
    found: dict[str, Any] = {"crs": orientation.raster_crs(place, control_points=True)}
    if (transform := orientation.transform(place)) is not None:
        found["transform"] = transform
    control, (top, left) = place.native.get("control", {}), (place.offsets.get(r, 0) for r in "yx")
    if points := control.get("gcps"):
        moved = [GroundControlPoint(p.row - top, p.col - left, p.x, p.y, p.z) for p in points]
        found |= {"gcps": moved, "crs": found["crs"] or CRS()}
    if model := control.get("rpcs"):
        shifted = {"line_off": model.line_off - top, "samp_off": model.samp_off - left}
        found["rpcs"] = type(model)(**model.to_dict() | shifted)
    return found


def _band_titles(layout: Layout) -> Sequence[str]:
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
