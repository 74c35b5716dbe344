"""``segment_image`` at its defaults on real images, against scikit-image at its best settings.

``python -m benchmarks.real_images FOLDER`` reads these files there, each with its truth:

- ``sandstone.tif``: a micro-CT slice with four phases, from bnsreenu/python_for_microscopists
- ``nuclei.tif``: fluorescence microscopy, from the 2018 Data Science Bowl (Caicedo and others)
- ``brain.nii.gz``: a simulated T1 volume from BrainWeb, as in the R package mritc
- ``head.nii.gz``: a real T1 volume, whose ``head-fast.nii.gz`` is FSL FAST's answer and no truth
- ``sentinel-forest.tif``: a random forest's probabilities for eo-learn's Sentinel-2 example

A rival's form and parameter are chosen with the truth, which no user has.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
import rasterio
from scipy import ndimage

import gumfield as gf
from gumfield.paper.beyond import thresholds
from gumfield.paper.beyond.tasks import Setting

OUTSIDE, LABELS_PER_CLASS, GAIN = 255, 100, 0.2
SENTINEL_CODES = (2, 3, 4, 8)
# The random walker's direct solver does not finish on a volume.
MOST_WALKED_AXES = 2
# A rival's parameter is tried at these multiples of its usual value, and then beside the best.
FACTORS, BESIDE = (1 / 8, 1 / 4, 1 / 2, 1, 2), (2**-0.5, 1, 2**0.5)


class Case(NamedTuple):
    name: str
    image: np.ndarray
    truth: np.ndarray
    #: The error to stay under. Unless a target says more, it is the best of the rivals measured
    #: elsewhere: Gaussian filter and Otsu for the nuclei, and Atropos, with N4 under a gain.
    target: float
    is_labelled: bool = False


def read(path: Path) -> np.ndarray:
    if path.suffix == ".gz":
        return np.asarray(nibabel.Nifti1Image.from_filename(path).dataobj)
    with rasterio.open(path) as file:
        return file.read().squeeze()


def cases(folder: Path) -> Iterator[Case]:
    sandstone = read(folder / "sandstone.tif"), read(folder / "sandstone-truth.tif")
    yield Case("sandstone", *sandstone, 0.1)
    yield Case(f"sandstone, {LABELS_PER_CLASS} labels a class", *sandstone, 0.05, is_labelled=True)
    yield Case("nuclei", read(folder / "nuclei.tif"), read(folder / "nuclei-truth.tif"), 0.061)
    brain, tissues = read(folder / "brain.nii.gz"), read(folder / "brain-truth.nii.gz")
    yield Case("brain", brain, tissues, 0.09)
    gain = 1 + GAIN * np.linspace(-1, 1, brain.shape[1])[:, None]
    yield Case(f"brain, ±{GAIN:.0%} gain", brain * gain, tissues, 0.092)
    yield Case("head", read(folder / "head.nii.gz"), read(folder / "head-fast.nii.gz"), 0.11)


def error(labels: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean((labels != truth)[truth != OUTSIDE]))


def some_labels(truth: np.ndarray, seed: int) -> np.ndarray:
    rng, labels = np.random.default_rng(seed), np.full(truth.shape, -1)
    for label in np.unique(truth[truth != OUTSIDE]):
        labels.flat[rng.permutation(np.flatnonzero(truth == label))[:LABELS_PER_CLASS]] = label
    return labels


def best_setting(error_at: Callable[[Setting], float], starts: Mapping[str, float]) -> Setting:
    """A coarser search than the experiment's, which takes too long on a volume."""
    tried = (Setting(form, start * factor) for form, start in starts.items() for factor in FACTORS)
    best = min(tried, key=error_at)
    return min((Setting(best.variant, best.value * factor) for factor in BESIDE), key=error_at)


def rivals(case: Case, n_classes: int) -> str:
    """Denoising with multi-Otsu, on a flattened image too, and the random walker from its seeds."""
    box = ndimage.find_objects(np.uint8(case.truth != OUTSIDE))[0]
    image, truth = case.image[box], case.truth[box]

    @cache
    def of_otsu(setting: Setting) -> float:
        return error(thresholds.otsu(image, n_classes, setting, truth != OUTSIDE), truth)

    form, strength = best_setting(of_otsu, thresholds.otsu_search(shaded=False).starts)
    forms = [name for name in thresholds.otsu_search(shaded=True).starts if name.startswith(form)]
    denoising = min((Setting(name, strength) for name in forms), key=of_otsu)
    if image.ndim > MOST_WALKED_AXES:
        return f"{of_otsu(denoising):.1%} | "

    @cache
    def of_walker(setting: Setting) -> float:
        labels = thresholds.random_walker(image, n_classes, denoising, setting, truth != OUTSIDE)
        return error(labels, truth)

    walking = best_setting(of_walker, thresholds.WALKER_SEARCH.starts)
    return f"{of_otsu(denoising):.1%} | {of_walker(walking):.1%}"


def row(
    name: str, run: Callable[[], gf.Segmentation], truth: np.ndarray, target: float | None
) -> str:
    """The claim is honest if the true error is under twice as large, or there is a warning."""
    start, result = time.process_time(), run()
    seconds, found = time.process_time() - start, error(result.labels, truth)
    claim = f"{result.expected_error:.1%}" + ", warned" * (not result.diagnostics.trusted)
    is_honest = found < 2 * result.expected_error or not result.diagnostics.trusted
    verdict = f"{target:.1%}: {'met' if found <= target else 'MISSED'}" if target else "none"
    verdict += ", claim TOO LOW" * (not is_honest)
    return f"| {name} | {found:.1%} | {claim} | {seconds:.0f} | {verdict} |"


def sentinel_rows(folder: Path, seed: int, fast: bool) -> Iterator[str]:
    """The target is the forest's own error. Its mean probabilities stand for its class shares."""
    forest, codes = read(folder / "sentinel-forest.tif"), read(folder / "sentinel-truth.tif")
    truth = np.where(codes > 0, np.searchsorted(SENTINEL_CODES, codes), OUTSIDE)
    alone, logs = forest.argmax(axis=0), np.log(forest + 0.01)
    votes = ndimage.uniform_filter(np.float32(alone == np.arange(4)[:, None, None]), (1, 3, 3))
    log_shares = np.log(forest.mean(axis=(1, 2), keepdims=True))
    for way, power in {"as advised": 0.5, "undivided": 0, "divided by the shares": 1}.items():
        run = partial(gf.segment, seed, logs - power * log_shares, fast=fast)
        target = error(alone, truth) if way == "as advised" else None
        line = row(f"Sentinel-2, {way}", run, truth, target)
        yield f"{line} a majority filter: {error(votes.argmax(axis=0), truth):.1%} | |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_images", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="the images whose name holds this")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fast", action="store_true", help="run short chains")
    parser.add_argument("--no-rivals", action="store_true", help="skip their search")
    arguments = parser.parse_args()
    # The table says where gumfield warns, and most of the files have no georeference.
    warnings.simplefilter("ignore")
    print("| image | error | claimed | CPU s | target | multi-Otsu | random walker |")
    print("| --- " * 7 + "|")
    for case in cases(arguments.folder):
        if arguments.only not in case.name:
            continue
        outside = case.truth == OUTSIDE
        n_classes = int(case.truth[~outside].max()) + 1
        run = partial(gf.segment_image, arguments.seed, case.image, n_classes, fast=arguments.fast)
        labels = some_labels(case.truth, arguments.seed) if case.is_labelled else None
        run = partial(run, band_axis=None, missing=outside, true_labels=labels)
        line = row(case.name, run, case.truth, case.target)
        is_raced = not (arguments.no_rivals or case.is_labelled)
        print(line, rivals(case, n_classes) if is_raced else " | ", "|", flush=True)
    if arguments.only in "Sentinel-2":
        print(*sentinel_rows(arguments.folder, arguments.seed, arguments.fast), sep="\n")


if __name__ == "__main__":
    main()
