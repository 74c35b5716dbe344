"""One small map, and the ways in which users' own libraries save it."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage

#: Each test runs in an empty folder, and fails at a warning that it does not ask for.
STRICT = [
    pytest.mark.usefixtures("gumfield"),
    pytest.mark.filterwarnings(
        "error::UserWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
    ),
]


def patches(shape, seed=0, n_classes=3):
    """Codes from 1 up, with no symmetry that could hide a flip."""
    noise = np.random.default_rng(seed).normal(size=(n_classes, *shape))
    return 1 + ndimage.gaussian_filter(noise, (0, *[2] * len(shape))).argmax(0).astype("u1")


HOLES = np.hypot(*np.indices((24, 30))) < 9
MAP = np.ma.masked_array(patches(HOLES.shape), HOLES)
YEARS = np.ma.masked_array([patches(HOLES.shape, seed) for seed in range(4)], 4 * [HOLES])
NAMES = {1: "Forêt <mixte> & $co$", 2: "=open water", 3: "水田"}
COLOURS = {1: "#228833", 2: "#4477aa", 3: "#ccbb44"}
UTM = {"crs": "EPSG:32632", "transform": Affine(30, 0, 500000, 0, -30, 5200000)}


def raster(path, values, driver="GTiff", edit=lambda _: None, **profile):
    bands = values.reshape(-1, *values.shape[-2:])
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", driver, width, height, count, dtype=bands.dtype, **profile
    ) as file:
        file.write(bands)
        edit(file)
    return path


def assert_same(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
    np.testing.assert_array_equal(np.ma.compressed(found), np.ma.compressed(expected))
