"""The true maps, one for each replicate: drawn from a model, or cut from a real image."""

from collections.abc import Callable
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import gumfield as gf
from gumfield.paper import Settings
from gumfield.paper.experiments import common


def run(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    with common.recorded_warnings() as warned:
        maps = [_draw(job, job["seed"] + index) for index in range(job["replicates"])]
    labels = common.label_variable(maps, "replicate")
    common.save(outputs[0], "truth", job, {"labels": labels}, **warned)


def _draw(job: Settings, seed: int) -> np.ndarray:
    n_classes, shape = job["n_classes"], (job["side"], job["side"])
    if job["family"] == "dgum":
        model = gf.DGUM(n_classes, gf.Matern(job["kappa"], job["nu"]))
        return np.asarray(model.sample(seed, shape))
    if job["family"] == "potts":
        return np.asarray(gf.Potts(n_classes, job["beta"]).sample(seed, shape))
    return real_shape(job["truth"], job["side"])


def real_shape(name: str, side: int) -> np.ndarray:
    """A class map cut from an image that scikit-image or Matplotlib ships in its wheel."""
    return _SHAPES[name](side).astype(np.uint8)


def _coins(side: int) -> np.ndarray:
    """Smooth outlines. The top-hat filter takes out the uneven light."""
    bright = ndimage.white_tophat(_photograph("coins.png"), 81) > 45
    discs = ndimage.binary_opening(ndimage.binary_fill_holes(bright), iterations=2)
    return _square(discs[20:, :360], side) > 0.5


def _handwriting(side: int) -> np.ndarray:
    """Thin strokes, of a rare class."""
    return _square(ndimage.black_tophat(_photograph("text.png"), 15), side) > 30


def _motorcycle(side: int) -> np.ndarray:
    """Four layers of measured depth, with sharp corners and straight borders."""
    with _shipped("motorcycle_disp.npz").open("rb") as file:
        disparity = np.load(file)["arr_0"]
    nearest = ndimage.distance_transform_edt(
        ~np.isfinite(disparity), return_distances=False, return_indices=True
    )
    # A blend of near and far would line each object with the layers between.
    return _equal_classes(_square(disparity[tuple(nearest)], side, Image.Resampling.NEAREST), 4)


def _terrain(side: int) -> np.ndarray:
    """Three zones of height, with branching valleys."""
    from matplotlib import cbook

    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as model:
        return _equal_classes(_square(model["elevation"], side), 3)


_SHAPES: dict[str, Callable[[int], np.ndarray]] = {
    "coins": _coins,
    "handwriting": _handwriting,
    "motorcycle": _motorcycle,
    "terrain": _terrain,
}


def _shipped(name: str) -> Traversable:
    """Not through ``skimage.data``, whose functions download what they do not find."""
    return resources.files("skimage") / "data" / name


def _photograph(name: str) -> np.ndarray:
    with _shipped(name).open("rb") as file:
        return np.asarray(Image.open(file).convert("L"), np.float32)


def _square(
    image: np.ndarray, side: int, resampling: Image.Resampling = Image.Resampling.BILINEAR
) -> np.ndarray:
    """The largest central square, at this size."""
    size = min(image.shape)
    top, left = ((length - size) // 2 for length in image.shape)
    part = image[top : top + size, left : left + size].astype(np.float32)
    return np.asarray(Image.fromarray(part).resize((side, side), resampling))


def _equal_classes(values: np.ndarray, n_classes: int) -> np.ndarray:
    return np.digitize(values, np.quantile(values, np.arange(1, n_classes) / n_classes))
