"""Writing sampled maps as NetCDF, PNG, TIFF or ``.npy``."""

import colorsys
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gumfield._support.atomic import atomic_path
from gumfield._support.colours import CLASS_COLOURS
from gumfield._support.netcdf import storable
from gumfield.maps.class_map import ClassMap, MapError
from gumfield.maps.reading import GDAL_NODATA_TAG

FORMATS = {
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".png": "png",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".npy": "npy",
}
_MOST_FILES = 100_000
_CHUNK_SIDES = {1: 2**18, 2: 512, 3: 64}

#: A part of the array: where it goes, and its codes.
Tile = tuple[tuple[int | slice, ...], np.ndarray]


@dataclass(frozen=True)
class Layout:
    """What a file needs to know before the first site is drawn."""

    grid: tuple[int, ...]
    n_samples: int | None
    #: Every code that can occur, with the no-data one, in the type to store.
    codes: np.ndarray
    nodata: int | None = None
    like: ClassMap | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid if self.n_samples is None else (self.n_samples, *self.grid)

    @property
    def rgb(self) -> bool:
        return self.like is not None and self.like.rgb


def format_of(path: Path) -> str:
    if path.suffix.lower() not in FORMATS:
        raise MapError(f"{path}: the name must end in {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def targets(path: Path, layout: Layout) -> list[Path]:
    """The files that ``write`` would make. Raises if the format cannot hold the map."""
    kind, ndim = format_of(path), len(layout.grid)
    if kind == "png":
        if ndim == 3:
            raise MapError(f"{path}: a PNG cannot hold a 3D map; use .nc, .tif or .npy")
        if not layout.rgb and (layout.codes.min() < 0 or layout.codes.max() > 65535):
            raise MapError(f"{path}: a PNG holds codes from 0 to 65535 only; use .nc, .tif or .npy")
    one_file_each = kind == "png" or (kind == "tiff" and ndim == 3)
    if layout.n_samples is None or not one_file_each:
        return [path]
    if layout.n_samples > _MOST_FILES:
        raise MapError(f"{path}: each sample is a file, and the limit is {_MOST_FILES:,}; use .nc")
    digits = len(str(layout.n_samples - 1))
    return [path.with_stem(f"{path.stem}_{index:0{digits}}") for index in range(layout.n_samples)]


def write(path: Path, layout: Layout, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    """Write a whole array. ``about`` holds the parameters and the seed."""
    kind, files = format_of(path), targets(path, layout)
    if kind == "netcdf":
        write_tiles(path, layout, [((slice(None),), codes)], about)
        return
    writer = {"png": _write_png, "tiff": _write_tiff, "npy": _write_npy}[kind]
    for index, file in enumerate(files):
        with atomic_path(file) as partial:
            if file == path:
                writer(partial, layout, codes, about)
            else:
                writer(partial, layout, codes[index], {**about, "sample": index})


def write_tiles(
    path: Path, layout: Layout, tiles: Iterable[Tile], about: Mapping[str, Any]
) -> None:
    """Write a chunked NetCDF file, holding one tile at a time."""
    import netCDF4

    ndim, batch = len(layout.grid), layout.n_samples is not None
    dimensions = ("sample",) * batch + ("z", "y", "x")[-ndim:]
    chunks = (1,) * batch + tuple(min(side, _CHUNK_SIDES[ndim]) for side in layout.grid)
    with atomic_path(path) as partial, netCDF4.Dataset(partial, "w") as file:
        file.setncatts(storable(about))
        for dimension, size in zip(dimensions, layout.shape, strict=True):
            file.createDimension(dimension, size)
        labels = file.createVariable(
            "labels",
            layout.codes.dtype,
            dimensions,
            zlib=True,
            complevel=1,
            fletcher32=True,
            chunksizes=chunks,
            fill_value=False if layout.nodata is None else layout.nodata,
        )
        labels.setncatts({"long_name": "class label", "units": "1"})
        for place, codes in tiles:
            labels[place] = codes


def _palette(layout: Layout) -> np.ndarray:
    """256 colours: the source map's own where it has some."""
    # Steps of the golden ratio keep the hues of successive classes far apart.
    hues = [
        colorsys.hsv_to_rgb(i * 0.618034 % 1, 0.45 + i % 3 / 6, 0.95 - i % 4 / 9)
        for i in range(256)
    ]
    spare = np.array([list(bytes.fromhex(colour[1:])) for colour in CLASS_COLOURS], np.uint8)
    spare = np.vstack([spare, (255 * np.array(hues)).astype(np.uint8)])
    colours = np.zeros((256, 3), np.uint8)
    classes = np.sort(layout.codes[layout.codes != layout.nodata])
    colours[classes] = spare[: len(classes)]
    if layout.like is not None and layout.like.palette is not None:
        own = layout.like.palette[:256]
        colours[: len(own)] = own
    return colours


def _pixels(layout: Layout, codes: np.ndarray) -> np.ndarray:
    channels = [codes >> shift & 255 for shift in (16, 8, 0)]
    alpha = [] if layout.nodata is None else [255 * (codes != layout.nodata)]
    return np.stack(channels + alpha, axis=-1).astype(np.uint8)


def _write_png(path: Path, layout: Layout, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    from PIL import Image, PngImagePlugin

    codes, text = np.atleast_2d(codes), PngImagePlugin.PngInfo()
    text.add_itxt("gumfield", json.dumps(about))
    if layout.rgb:
        image = Image.fromarray(_pixels(layout, codes.astype(np.int64)))
    elif codes.dtype == np.uint8:
        image = Image.fromarray(codes)
        image.putpalette(_palette(layout).tobytes())
    else:
        image = Image.fromarray(codes.astype(np.uint16))
    if layout.nodata is not None and not layout.rgb:
        image.info["transparency"] = layout.nodata
    image.save(path, "PNG", pnginfo=text)


def _write_tiff(path: Path, layout: Layout, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    import tifffile

    codes, tags = np.atleast_2d(codes), list(layout.like.georeference if layout.like else ())
    options: dict[str, Any] = {"photometric": "minisblack"}
    if len(layout.grid) == 2 and codes.ndim == 3 and len(codes) > 1:
        options["planarconfig"] = "separate"  # One band per sample, as GIS programs expect.
    elif layout.rgb:
        codes, options = _pixels(layout, codes.astype(np.int64)), {"photometric": "rgb"}
    elif codes.dtype == np.uint8 and layout.like is not None and layout.like.palette is not None:
        options = {"photometric": "palette", "colormap": _palette(layout).T.astype(np.uint16) * 257}
    if layout.nodata is not None and options["photometric"] != "rgb":
        tags.append((GDAL_NODATA_TAG, 2, 0, str(layout.nodata)))
    # tifffile writes only ASCII from a str, and a projection's name may not be.
    extra = [(c, t, n, v.encode() if isinstance(v, str) else v, True) for c, t, n, v in tags]
    tifffile.imwrite(
        path,
        codes,
        compression="zlib",
        description=json.dumps(about),
        metadata=None,
        extratags=extra,
        **options,
    )


def _write_npy(path: Path, layout: Layout, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    if layout.nodata is not None and (holes := codes == layout.nodata).any():
        # The format has no other way to mark them.
        codes = np.where(holes, np.nan, codes).astype(np.promote_types(codes.dtype, np.float32))
    with path.open("wb") as file:
        np.save(file, codes, allow_pickle=False)
