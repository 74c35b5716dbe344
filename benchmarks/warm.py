"""Warm calls of the public ``sample``: against the release, the floor and each other."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gumfield as gf
from benchmarks import released, tasks
from benchmarks.race import Row, Work, floors, race, speed_up


def gaussian(rounds: int) -> Iterator[Row]:
    return _against_release(tasks.GAUSSIAN, rounds)


def gibbs(rounds: int) -> Iterator[Row]:
    return _against_release(tasks.GIBBS, rounds)


def batches(rounds: int) -> Iterator[Row]:
    return _against_release(tasks.BATCHES, rounds)


def rare(rounds: int) -> Iterator[Row]:
    return _against_release(tasks.RARE, rounds)


def _against_release(targets: tasks.Targets, rounds: int) -> Iterator[Row]:
    for name, (task, target) in targets.items():
        seconds = race(rounds, old=task(released.package()), new=task(gf))
        yield speed_up(name, seconds["old"], seconds["new"], target)


def floor(rounds: int) -> Iterator[Row]:
    for side in (1024, 2048):
        rows = {f"Fourier, K = {k}, per component": (tasks.fourier(k, side), k - 1) for k in (2, 7)}
        for k in (2, 7) if side == 1024 else ():
            rows[f"spectral, K = {k}, per component"] = tasks.spectral(k, side), k - 1
            rows[f"Gibbs, K = {k}, per sweep"] = tasks.gibbs(k, side, n_sweeps=30), 30
        transforms = floors(side)
        t = race(rounds, **transforms, **{name: task(gf) for name, (task, _) in rows.items()})
        best = min(transforms, key=lambda name: np.median(t[name]))
        yield Row(f"the floor at {side}², in ms: {best}", 1e3 * t[best])
        yield Row(f"floors at {side}²: XLA's own real FFT", t["XLA"] / t[best])
        for name, (_, parts) in rows.items():
            yield Row(f"floors at {side}²: {name}", t[name] / parts / t[best])


def options(rounds: int) -> Iterator[Row]:
    sweeps = int(tasks.gibbs(7, 1024)(gf)(0).n_sweeps)
    for name, task, base, limit in [
        (
            "free borders / torus",
            tasks.fourier(7, 1024, periodic=False),
            tasks.fourier(7, 1024),
            1.5,
        ),
        (
            "5,000 / 1,500 waves",
            tasks.spectral(7, 1024, n_bands=5000),
            tasks.spectral(7, 1024),
            1.3,
        ),
        ("stopping rule / none", tasks.gibbs(7, 1024), tasks.gibbs(7, 1024, n_sweeps=sweeps), 1.3),
    ]:
        t = race(rounds, task=task(gf), base=base(gf))
        yield Row(f"1024², K = 7: {name}", t["task"] / t["base"], limit)


def models(rounds: int) -> Iterator[Row]:
    """Each against a plain DGUM with as many fields, six."""
    matern, shape = gf.Matern(0.1, 1), (1024, 1024)
    dgum, rule = gf.DGUM(7, matern), gf.Plurigaussian((((0, 1), 2), ((3, 4), (5, 6))), matern)
    summed = gf.DGUM(7, matern + gf.SquaredExponential(4) + gf.SquaredExponential((3, 20), angle=1))
    spectral, exact = {"method": "spectral"}, {"exact_proportions": True}
    rows, columns = np.ogrid[0:1:1024j, 0:1:1024j]
    weights = np.exp([np.sin(3 * rows * np.cos(k) + 3 * columns * np.sin(k)) for k in range(7)])
    trend = weights / weights.sum(axis=0)

    def task(model: Any, **options: Any) -> Work:
        return partial(model.sample, shape=shape, **options)

    def new_trend(seed: int) -> Any:
        return dgum.sample(seed, shape, proportions=np.roll(trend, seed, axis=1))

    for name, work, base, limit in [
        ("plurigaussian / DGUM, Fourier", task(rule), task(dgum), 1.1),
        ("plurigaussian / DGUM, spectral", task(rule, **spectral), task(dgum, **spectral), 1.1),
        ("three terms / one, Fourier", task(summed), task(dgum), 1.1),
        ("three terms / one, spectral", task(summed, **spectral), task(dgum, **spectral), None),
        ("a new trend over all sites / none", new_trend, task(dgum), None),
        ("the same trend again / none", task(dgum, proportions=trend), task(dgum), None),
        ("exact shares / plain, DGUM", task(dgum, **exact), task(dgum), None),
        ("exact shares / plain, plurigaussian", task(rule, **exact), task(rule), None),
    ]:
        t = race(rounds, task=work, base=base)
        name = f"1024², K = 7: {name} ({1e3 * np.median(t['task']):.3g} ms)"
        yield Row(name, t["task"] / t["base"], limit)


def scaling(rounds: int) -> Iterator[Row]:
    for name, task, more in [
        ("Fourier", tasks.fourier, {}),
        ("spectral", tasks.spectral, {}),
        ("20 Gibbs sweeps", tasks.gibbs, {"n_sweeps": 20}),
    ]:
        for k in (2, 7):
            small, large = task(k, 512, **more), task(k, 0, shape=(1280, 2048), **more)
            t = race(rounds, small=small(gf), large=large(gf))
            yield Row(f"10× the sites of 512²: {name}, K = {k}", t["large"] / t["small"], 12)
