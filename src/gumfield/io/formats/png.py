"""PNG: GDAL reads it. Pillow writes it, since GDAL cannot store our parameters in it."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gumfield.errors import DataWarning, MapError
from gumfield.io import legend
from gumfield.io.formats import sidecars
from gumfield.io.raster import FilePlan, LazyRaster, MapSpec, Metadata, ReadOptions

_LARGEST_CODE = 2**16 - 1


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    from gumfield.io.formats import gdal  # Writing does without rasterio.

    with path.open("rb") as file:
        # An animation has this chunk before its first pixels.
        if b"\0\0\0\x08acTL" in file.read(2**16).split(b"IDAT")[0]:
            loss = f"{path.name} is animated, and only its first frame is read"
            warnings.warn(loss, DataWarning, stacklevel=2)
    with gdal.isolated(path) as name, gdal.dataset(name, "PNG") as raster:
        yield gdal.lazy_raster(raster, options)


def plan(path: Path, spec: MapSpec) -> FilePlan:
    if not spec.rgb and not 0 <= min(spec.classes) <= max(spec.classes) <= _LARGEST_CODE:
        raise MapError(f"a PNG holds codes from 0 to {_LARGEST_CODE} only; use .nc, .tif or .npy")
    has_colours = spec.rgb or spec.dtype == np.uint8
    crs = spec.place.raster_crs(control_points=False)
    beside = sidecars.describing(path, spec, has_colours=has_colours, crs=crs)
    if (transform := spec.place.transform) is not None:
        a, b, c, d, e, f = transform[:6]
        centred = a, d, b, e, c + (a + b) / 2, f + (d + e) / 2  # Of the first pixel.
        beside[sidecars.world_file(path)] = "".join(f"{value!r}\n" for value in centred)
    lost = spec.lost(coordinates=transform is not None, crs=bool(crs), raster=True)
    return FilePlan(lost, beside)


def write(path: Path, spec: MapSpec, codes: np.ndarray, metadata: Metadata) -> None:
    from PIL import Image, PngImagePlugin

    codes, text = np.atleast_2d(codes), PngImagePlugin.PngInfo()
    text.add_itxt("gumfield", json.dumps(metadata))
    if spec.rgb:
        image = Image.fromarray(spec.pixels(codes))
    elif codes.dtype == np.uint8:
        image, palette = Image.fromarray(codes), spec.palette()
        entries = (legend.channels_of(palette.get(code, legend.BLACK)) for code in range(256))
        image.putpalette(b"".join(entries))
    else:
        image = Image.fromarray(codes.astype(np.uint16))
    if spec.nodata is not None and not spec.rgb:
        image.info["transparency"] = spec.nodata
    image.save(path, "PNG", pnginfo=text)
