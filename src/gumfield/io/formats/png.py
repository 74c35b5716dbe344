"""PNG: GDAL reads it. Pillow writes it, since GDAL cannot store our parameters in it."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gumfield.errors import MapError
from gumfield.io import georeference, legend
from gumfield.io.formats import sidecars
from gumfield.io.raster import FilePlan, LazyRaster, MapSpec, ReadOptions, lost_in_raster


@contextmanager
def opened(path: Path, choices: ReadOptions) -> Iterator[LazyRaster]:
    from gumfield.io.formats import gdal

    with path.open("rb") as file:
        if b"\0\0\0\x08acTL" in file.read(2**16).split(b"IDAT")[0]:
            warnings.warn(
                f"{path.name} is animated, and only its first frame is read", stacklevel=2
            )
    with gdal.isolated(path) as link, gdal.dataset(link, "PNG") as raster:
        yield gdal.stored(raster, choices)


def plan(path: Path, layout: MapSpec) -> FilePlan:
    if not layout.rgb and not 0 <= min(layout.classes) <= max(layout.classes) <= 65535:
        raise MapError("a PNG holds codes from 0 to 65535 only; use .nc, .tif or .npy")
    has_colours = layout.rgb or layout.dtype == np.uint8
    crs = georeference.raster_crs(layout.place, control_points=False)
    beside = sidecars.describing(path, layout, has_colours=has_colours, crs=crs)
    if (transform := georeference.transform(layout.place)) is not None:
        a, b, c, d, e, f = transform[:6]
        centred = a, d, b, e, c + (a + b) / 2, f + (d + e) / 2
        beside[sidecars.world_file(path)] = "".join(f"{value!r}\n" for value in centred)
    return FilePlan(lost_in_raster(layout, crs, transform is not None), beside)


def write(path: Path, layout: MapSpec, codes: np.ndarray, about: Mapping[str, Any]) -> None:
    from PIL import Image, PngImagePlugin

    codes, text = np.atleast_2d(codes), PngImagePlugin.PngInfo()
    text.add_itxt("gumfield", json.dumps(about))
    if layout.rgb:
        image = Image.fromarray(layout.pixels(codes))
    elif codes.dtype == np.uint8:
        image, palette = Image.fromarray(codes), layout.palette()
        entries = (legend.channels_of(palette.get(code, "#000000")) for code in range(256))
        image.putpalette(b"".join(entries))
    else:
        image = Image.fromarray(codes.astype(np.uint16))
    if layout.nodata is not None and not layout.rgb:
        image.info["transparency"] = layout.nodata
    image.save(path, "PNG", pnginfo=text)
