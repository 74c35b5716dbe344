import pytest

import gumfield as gf
from map_files import COLOURS, MAP, NAMES, UTM, raster


@pytest.fixture
def cover(gumfield):
    """A GeoTIFF with holes, names and colours, in the test's own folder."""
    raster("plain.tif", MAP.filled(255), nodata=255, **UTM)
    gf.write_map("cover.tif", MAP, like="plain.tif", names=NAMES, colours=COLOURS)
    return gf.read_map("cover.tif")
