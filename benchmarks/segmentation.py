"""The time of ``segment``, and what its fast setting costs in accuracy."""

from collections.abc import Iterator

import numpy as np

import gumfield as gf
from benchmarks.race import Row, floors, race

_CLASSES, _NOISE = 3, 0.8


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
    # A turn is one call, since each takes over 50 ms. The first calls compiled.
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
