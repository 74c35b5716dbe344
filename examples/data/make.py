"""Make the manual's inputs: ``python examples/data/make.py [FOLDER]``.

Everything is made up, from smoothed noise and simple shapes, and none of it is drawn from
gumfield's models. Each part has its own seed, so that changing one leaves the others as they are.
"""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import rasterio
import tifffile
from rasterio.transform import Affine
from scipy import ndimage, spatial

import gumfield as gf

CRS = "EPSG:32632"
#: The farm's grid: 96 rows and 128 columns of 10 m, from its north-west corner.
WEST, NORTH, CELL, FARM_SHAPE = 612_000, 5_401_000, 10, (96, 128)
FARM_GRID = Affine(CELL, 0, WEST, 0, -CELL, NORTH)


def main(folder):
    make_land_cover(folder, np.random.default_rng(1))
    heights = make_ground(folder, np.random.default_rng(2))
    make_survey(folder, heights, np.random.default_rng(3))
    make_boreholes(folder, heights, np.random.default_rng(4))
    make_scan(folder, np.random.default_rng(5))


def make_land_cover(folder, rng):
    """Lakes in the hollows, marsh round them, meadow beyond that, then crops, and woods on top."""
    shape, grid = (160, 240), Affine(30, 0, 608_400, 0, -30, 5_403_000)
    dryness = noise(rng, shape, (7, 11)) + 0.25 * noise(rng, shape, 2.5)
    cover = 1 + np.digitize(dryness, np.quantile(dryness, [0.09, 0.21, 0.52]))
    woods = noise(rng, shape, 3.5) + 0.3 * noise(rng, shape, 1.2)
    cover[(woods > 0.55) & (cover > 2)] = 5
    legend = {
        "names": {1: "water", 2: "marsh", 3: "meadow", 4: "crops", 5: "woods"},
        "colours": {1: "#3b75af", 2: "#8fc7c0", 3: "#b9d08b", 4: "#ecd9a0", 5: "#2f6b3f"},
    }
    clouds = noise(rng, shape, 7) + 0.12 * noise(rng, shape, 2) > 1.4
    # A classifier that looks at one pixel at a time, and guesses at one in five.
    speckled = np.where(rng.random(shape) < 0.2, rng.integers(1, 6, shape), cover)

    write_raster(folder / "land-cover.tif", cover.astype(np.uint8), grid)
    like = gf.read_map(folder / "land-cover.tif")
    maps = {"land-cover": cover, "cloudy": np.ma.masked_array(cover, clouds), "speckled": speckled}
    for name, codes in maps.items():
        gf.write_map(folder / f"{name}.tif", codes, like, overwrite=True, **legend)


def make_ground(folder, rng):
    """A valley that winds from west to east, and the boundary of a farm in it."""
    rows, columns = np.indices(FARM_SHAPE)
    across = rows - 50 - 14 * np.sin(columns / 22)
    valley = 11 * np.exp(-((across / 24) ** 2))
    heights = 124 - 0.025 * columns - valley + 1.1 * noise(rng, FARM_SHAPE, 8)
    write_raster(folder / "heights.tif", (np.round(heights * 32) / 32).astype(np.float32))

    corners = [(90, 130), (560, 50), (1190, 110), (1230, 520), (1020, 890), (620, 800), (330, 910)]
    ring = [[WEST + east, NORTH - south] for east, south in [*corners, (40, 560), corners[0]]]
    boundary = {"type": "Polygon", "coordinates": [ring[::-1]]}
    farm = {
        "type": "FeatureCollection",
        "crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}},
        "features": [{"type": "Feature", "properties": {"name": "farm"}, "geometry": boundary}],
    }
    (folder / "farm.geojson").write_text(json.dumps(farm) + "\n", encoding="utf-8")
    return heights


def make_survey(folder, heights, rng):
    """Peat where it is wet, and clay, loam or sand by texture. Two of three bands see that."""
    lowness = (heights.mean() - heights) / heights.std()
    wetness = 0.8 * lowness + 0.6 * noise(rng, FARM_SHAPE, 6)
    texture = 0.85 * noise(rng, FARM_SHAPE, 9) + 0.35 * noise(rng, FARM_SHAPE, 2.5) - 0.3 * lowness
    soils = np.array(["clay", "loam", "sand"])[
        np.digitize(texture, np.quantile(texture, [0.35, 0.7]))
    ]
    soils[wetness > np.quantile(wetness, 0.84)] = "peat"

    signals = {"brightness": texture, "moisture": wetness, "greenness": noise(rng, FARM_SHAPE, 5)}
    seen = [signal + 0.5 * noise(rng, FARM_SHAPE, 2) for signal in signals.values()]
    bands = np.clip(120 + 28 * np.array(seen), 1, 254).round().astype(np.uint8)
    write_raster(folder / "bands.tif", bands, names=list(signals))

    pits = scattered(rng, 10, 14, jitter=0.45)
    records = [
        (f"P{number:03}", *on_ground(pit), soils[*pit.astype(int)])
        for number, pit in enumerate(pits, 1)
    ]
    write_table(folder / "survey.csv", ["pit", "easting", "northing", "soil"], records)


def make_boreholes(folder, heights, rng):
    """Soil on clay with lenses of sand, then gravel that thickens under the valley, then rock."""
    rock_top = 101 + 0.3 * (heights - heights.mean()) + 1.2 * noise(rng, FARM_SHAPE, 14)
    gravel_top = rock_top + 4 - 0.2 * (heights - heights.mean()) + noise(rng, FARM_SHAPE, 12)
    soil_base = heights - 1.6 - 0.4 * noise(rng, FARM_SHAPE, 10)
    lenses = rng.uniform((0, 0, 106, 14, 0.9), (*FARM_SHAPE, 122, 30, 1.9), (26, 5))
    lens_places, lens_levels, radii, half_heights = lenses[:, :2], *lenses[:, 2:].T

    collars, logs, step = [], [], 0.25
    for number, place in enumerate(scattered(rng, 4, 6, jitter=0.35), 1):
        well, cell = f"BH{number:02}", tuple(place.astype(int))
        collar = round(float(heights[cell]), 2)
        depths = np.arange(0, collar - rock_top[cell] + rng.uniform(2, 5), step)
        levels = collar - depths - step / 2
        sideways = np.linalg.norm(lens_places - place, axis=1) / radii
        in_lens = (np.hypot(sideways, (levels[:, None] - lens_levels) / half_heights) < 1).any(1)
        rocks = np.select(
            [levels > soil_base[cell], levels < rock_top[cell], levels < gravel_top[cell], in_lens],
            ["soil", "bedrock", "gravel", "sand"],
            "clay",
        )
        tops = np.flatnonzero(np.r_[True, rocks[1:] != rocks[:-1]])
        bases = [*depths[tops[1:]], depths[-1] + step]
        collars.append((well, *on_ground(place), collar))
        logs += [(well, depths[i], base, rocks[i]) for i, base in zip(tops, bases, strict=True)]
    write_table(folder / "collars.csv", ["hole_id", "easting", "northing", "elevation"], collars)
    write_table(folder / "logs.csv", ["hole_id", "from", "to", "lithology"], logs)


def make_scan(folder, rng):
    """A CT slice of a round rock core: pores (0), grains (1) and a dense mineral (2)."""
    shape, n_grains = (192, 192), 75
    rows, columns = np.indices(shape)
    centres = rng.uniform(-5, 197, (n_grains, 2))
    wobbled = np.stack([rows + 1.5 * noise(rng, shape, 7), columns + 1.5 * noise(rng, shape, 7)])
    distances, nearest = spatial.KDTree(centres).query(np.moveaxis(wobbled, 0, -1), k=2)
    gap = distances[..., 1] - distances[..., 0]
    solid = ndimage.gaussian_filter(1.0 * (gap > 3.5 + 3 * noise(rng, shape, 9)), 2.2) > 0.55
    truth = solid * (1 + (rng.random(n_grains) < 0.22)[nearest[..., 0]])

    radius = np.hypot(rows - 95.5, columns - 95.5) / 92
    inside = radius < 1
    shading = 1 + 0.1 * (columns - 95.5) / 92 + 0.08 * (radius**2 - 0.5)
    sharp = np.where(inside, np.array([60, 120, 180])[truth] * shading, 25)
    scan = ndimage.gaussian_filter(sharp, 0.8) + 20 * noise(rng, shape, 0.5)
    images = {"scan": scan.clip(0, 255), "scan-mask": inside, "scan-truth": truth + 255 * ~inside}
    for name, image in images.items():
        pixels = np.minimum(image, 255).round().astype(np.uint8)
        tifffile.imwrite(folder / f"{name}.tif", pixels, compression="zlib")


def noise(rng, shape, width):
    """White noise under a Gaussian filter of this width in cells, scaled to a variance of 1."""
    smoothed = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return (smoothed - smoothed.mean()) / smoothed.std()


def scattered(rng, n_rows, n_columns, jitter):
    """One place near the middle of each block of the farm's grid, as (row, column)."""
    blocks = np.indices((n_rows, n_columns)).reshape(2, -1).T + 0.5
    return (blocks + rng.uniform(-jitter, jitter, blocks.shape)) * FARM_SHAPE / (n_rows, n_columns)


def on_ground(place):
    """The easting and northing of a (row, column)."""
    return round(WEST + CELL * place[1], 1), round(NORTH - CELL * place[0], 1)


def write_raster(path, values, grid=FARM_GRID, names=()):
    bands = values.reshape(-1, *values.shape[-2:])
    count, height, width = bands.shape
    options = {"compress": "deflate", "photometric": "minisblack"}
    with rasterio.open(
        path, "w", "GTiff", width, height, count, CRS, grid, bands.dtype, **options
    ) as file:
        file.write(bands)
        for band, name in enumerate(names, 1):
            file.set_band_description(band, name)


def write_table(path, headings, records):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([headings, *records])


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
