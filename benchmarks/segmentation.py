"""The time and the memory of segmentation.

``python -m benchmarks --only segmentation`` times the library's call. Run by itself, this module
times the whole command, each run in a new process: on a brain against the release, and on made-up
images up to the size of a CT volume and of a Sentinel-2 tile.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

import gumfield as gf
from benchmarks import cold, released
from benchmarks.race import Row, floors, race

_CLASSES, _NOISE = 3, 0.8
#: For the made-up images: the number of axes and of classes, and the sides from small to large.
_SIZES = {"volume": (3, 3, [128, 256]), "scene": (2, 4, [2745, 10_980])}
# What the command prints is dropped. The numbers are its seconds of CPU and of clock, and its peak.
_COMMAND = """
import contextlib, io, runpy, sys, time
start = time.perf_counter()
sys.path.append({folder!r})
sys.argv = ["gumfield", "segment", *{arguments!r}]
from {package}.paper.measure.resident import peak_bytes
with contextlib.redirect_stdout(io.StringIO()):
    try:
        runpy.run_module("{package}", run_name="__main__")
    except SystemExit as ended:
        if ended.code:
            raise
print(time.process_time(), time.perf_counter() - start, peak_bytes())
"""


def task(side: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A DGUM, and the log-likelihood of its grey levels under noise that spoils 35% of them."""
    truth = np.asarray(gf.DGUM(_CLASSES, gf.Matern(0.1, 1.5)).sample(seed, (side, side)))
    image = truth + _NOISE * np.random.default_rng(seed).standard_normal(truth.shape, np.float32)
    levels = np.arange(_CLASSES, dtype=np.float32)[:, None, None]
    return truth, -((image - levels) ** 2) / (2 * _NOISE**2)


def segmentation(rounds: int) -> Iterator[Row]:
    """Whole calls are timed, with their checks, learning and diagnostics."""
    side, rounds = 256, max(3, rounds // 2)
    truth, logs = task(side)
    results: dict[bool, list[gf.Segmentation]] = {False: [], True: []}
    transforms = floors(side)
    t = race(
        rounds,
        **transforms,
        usual=lambda seed: results[False].append(gf.segment(seed, logs)),
        fast=lambda seed: results[True].append(gf.segment(seed, logs, fast=True)),
        potts=lambda seed: gf.segment(seed, logs, gf.Potts(_CLASSES, 0.7)).labels,
    )
    # A turn is one call, since each takes over 50 ms. The first calls were not timed.
    usual, fast = (results[each][-rounds:] for each in (False, True))
    per_step = t["usual"] / [(_CLASSES - 1) * each.diagnostics.n_steps for each in usual]
    best = min(transforms, key=lambda name: np.median(t[name]))
    what = f"segment, {side}², K = {_CLASSES}"
    yield Row(f"{what}: seconds", t["usual"])
    yield Row(f"{what}: over Potts with a given β", t["usual"] / t["potts"])
    yield Row(f"{what}: floors per component and step ({best})", per_step / t[best], 5)
    yield Row(f"{what}: XLA's real FFTs per component and step", per_step / t["XLA"])
    yield Row(f"{what}: time, fast / usual", t["fast"] / t["usual"], 0.2)
    errors = np.array([[np.mean(r.labels != truth) for r in each] for each in (fast, usual)])
    yield Row(f"{what}: errors, fast / usual", errors[0] / errors[1])


class Cost(NamedTuple):
    cpu_seconds: float
    seconds: float
    peak_bytes: float

    def __str__(self) -> str:
        return f"{self.cpu_seconds:,.1f} CPU s, {self.seconds:,.1f} s"


def command(package: str, *arguments: object) -> Cost:
    words = [*map(str, arguments), "--seed", "0", "--force"]
    code = _COMMAND.format(folder=cold.compiled_release(), package=package, arguments=words)
    return Cost(*cold.run(code, 1)[0])


def brain(folder: Path, scratch: Path, options: list[str]) -> Iterator[Row]:
    arguments = [folder / "brain.nii.gz", "--classes", 3, "--nodata", 0, "-o", scratch / "a.nii"]
    old, new = (command(package, *arguments, *options) for package in (released.NAME, "gumfield"))
    what = f"times faster in CPU time: {' '.join(['brain', *options])} ({old} → {new})"
    yield Row(what, np.array([old.cpu_seconds / new.cpu_seconds]), at_least=5)


def growing(
    ndim: int, n_classes: int, n_bands: int, sides: list[int], scratch: Path, options: list[str]
) -> Iterator[Row]:
    """The command reads the image, and writes the labels and all probabilities."""
    image, labels, per_site = scratch / "image.tif", scratch / "labels.npy", []
    outputs = ["-o", labels, "--probabilities", scratch / "p.nc"]
    for side in sides:
        truth = write_image(image, n_classes, n_bands, (side,) * ndim)
        cost = command("gumfield", image, "--classes", n_classes, *outputs, *options)
        bands = f", {n_bands} bands" * (n_bands > 1)
        what = " ".join([f"{side:,}{'²³'[ndim - 2]}{bands}, K = {n_classes}", *options])
        per_site.append(1e6 * cost.cpu_seconds / truth.size)
        yield Row(f"{what}: CPU µs per site ({cost})", np.array(per_site[-1:]))
        yield Row(f"{what}: peak memory in GB", np.array([cost.peak_bytes / 1e9]), at_most=3)
        yield Row(f"{what}: wrong labels in %", np.array([100 * np.mean(np.load(labels) != truth)]))
    if len(sides) > 1:
        growth = np.array([per_site[-1] / per_site[0]])
        yield Row("time per site, the largest over the smallest", growth, at_most=1.25)


def write_image(path: Path, n_classes: int, n_bands: int, shape: tuple[int, ...]) -> np.ndarray:
    """16-bit levels under white noise. Returns their classes, which repeat a periodic DGUM."""
    period = (1000,) * 2 if len(shape) == 2 else (100,) * 3
    model = gf.DGUM(n_classes, gf.Matern(0.3, 2.0))
    pattern = np.asarray(model.sample(0, period, periodic=True))
    truth = pattern[np.ix_(*(np.arange(side) % period[0] for side in shape))]
    image, rng = np.empty((n_bands, *shape), np.uint16), np.random.default_rng(0)
    spread = 0.5 * n_bands**0.5  # So that any number of bands is as hard as one.
    for band in image:
        for row, classes in zip(band, truth, strict=True):
            row[:] = 1000 * (10 + classes + spread * rng.standard_normal(row.shape, np.float32))
    layout = "separate" if n_bands > 1 else None
    tifffile.imwrite(path, image.squeeze(), photometric="minisblack", planarconfig=layout)
    return truth


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.segmentation", description=__doc__)
    parser.add_argument("what", choices=["brain", *_SIZES])
    parser.add_argument("folder", nargs="?", type=Path, help="with brain.nii.gz, from BrainWeb")
    parser.add_argument("--sides", type=int, nargs="+", help="of the made-up images")
    parser.add_argument("--bands", type=int, default=1, help="of a scene")
    parser.add_argument("--fast", action="store_true", help="pass --fast to the command")
    arguments = parser.parse_args()
    if arguments.what == "brain" and arguments.folder is None:
        parser.error("brain needs its folder")
    if arguments.bands != 1 and arguments.what != "scene":
        parser.error("only a scene has bands")
    if sys.platform != "linux":
        parser.error("the peak of memory is read from Linux's /proc")

    options = ["--fast"] * arguments.fast
    print("| what | value | | target | met |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.what == "brain":
            rows = brain(arguments.folder, Path(scratch), options)
        else:
            ndim, n_classes, sides = _SIZES[arguments.what]
            sides = arguments.sides or sides
            rows = growing(ndim, n_classes, arguments.bands, sides, Path(scratch), options)
        for row in rows:
            print(row.markdown(), flush=True)


if __name__ == "__main__":
    main()
