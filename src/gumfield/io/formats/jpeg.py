"""JPEG, which is read as an image to segment and never as a class map."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gumfield.errors import DataWarning
from gumfield.io.formats import gdal
from gumfield.io.raster import LazyRaster, ReadOptions


@contextmanager
def opened(path: Path, options: ReadOptions) -> Iterator[LazyRaster]:
    # By default GDAL fills the rest of a file that is cut off with grey.
    strict = gdal.quiet(GDAL_ERROR_ON_LIBJPEG_WARNING="TRUE")
    with gdal.isolated(path) as name, strict, gdal.dataset(name, "JPEG") as raster:
        if raster.tags().get("EXIF_Orientation", "1") not in ("0", "1"):
            doubt = f"{path.name} asks viewers to turn it; the labels follow its pixels as stored"
            warnings.warn(doubt, DataWarning, stacklevel=2)
        yield gdal.lazy_raster(raster, options)
