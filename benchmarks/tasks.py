"""The timed calls. Each takes a version of the package, and gives its work."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.race import Work

Task = Callable[[Any], Work]


def fourier(n_classes: int, side: int, **options: Any) -> Task:
    return _dgum(n_classes, side, {"periodic": True} | options)


def spectral(n_classes: int, side: int, **options: Any) -> Task:
    return _dgum(n_classes, side, {"method": "spectral"} | options)


def _dgum(n_classes: int, side: int, options: dict[str, Any]) -> Task:
    options = {"shape": (side, side)} | options
    return lambda gf: partial(gf.DGUM(n_classes, gf.Matern(0.1, 1)).sample, **options)


def gibbs(n_classes: int, side: int, **options: Any) -> Task:
    """Under the rule the seed sets the number of sweeps, so one seed then serves throughout."""
    options = {"shape": (side, side), "periodic": True} | options
    is_fixed = "n_sweeps" in options
    return lambda gf: lambda seed: gf.Potts(n_classes).run(seed if is_fixed else 0, **options)


def new_model(gf: Any) -> Work:
    """A new κ and ν at each call, so close to the last that nothing is compiled."""
    rng = np.random.default_rng(0)

    def work(seed: int) -> Any:
        kappa, nu = rng.uniform((0.1, 1), (0.101, 1.01))
        return gf.DGUM(3, gf.Matern(kappa, nu)).sample(seed, (128, 128))

    return work


def jitted(task: Task) -> Task:
    return lambda gf: jax.jit(task(gf))


def other_gaussian(make_model: Callable[[Any], Any], side: int) -> Task:
    return lambda gf: partial(make_model(gf).sample, shape=(side, side))


#: For each name: the task, and how many times faster than the release it should be.
Targets = dict[str, tuple[Task, float]]

GAUSSIAN: Targets = {
    **{
        f"Fourier, {side}², K = {k}": (fourier(k, side), 3 if side <= 256 else 2)
        for side in (64, 256, 1024, 2048)
        for k in (2, 7)
    },
    **{
        f"spectral, {side}², K = {k}": (spectral(k, side), 2)
        for side in (1024, 2048)
        for k in (2, 7)
    },
    **{f"Fourier, 128³, K = {k}": (fourier(k, 0, shape=(128, 128, 128)), 2) for k in (2, 7)},
}
GIBBS: Targets = {
    f"Gibbs to its stop, {side}², K = {k}": (gibbs(k, side), 2)
    for side in (64, 65, 256, 1023, 1024, 2048)
    for k in (2, 7)
}
BATCHES: Targets = {
    "Fourier, 512 maps of 32², K = 4": (fourier(4, 32, n_samples=512), 1.5),
    "Fourier, 256 maps of 128², K = 4": (fourier(4, 128, n_samples=256), 1.5),
    "spectral, 200 maps of 32², K = 4": (spectral(4, 32, n_samples=200), 1.5),
    "20 Gibbs sweeps, 512 maps of 32², K = 4": (gibbs(4, 32, n_samples=512, n_sweeps=20), 1.5),
    "20 Gibbs sweeps, 256 maps of 50², K = 4": (gibbs(4, 50, n_samples=256, n_sweeps=20), 1.5),
    "20 Gibbs sweeps, 256 maps of 128², K = 4": (gibbs(4, 128, n_samples=256, n_sweeps=20), 1.5),
}
#: Calls off the beaten track, which must at least be no slower.
RARE: Targets = {
    name: (task, 1)
    for name, task in {
        "Fourier, 16², K = 2": fourier(2, 16),
        "Fourier, 150², K = 7": fourier(7, 150),
        "Fourier, 509², a prime side, K = 3": fourier(3, 509),
        "Fourier, 1000², free borders, K = 3": fourier(3, 1000, periodic=False),
        "Fourier, a line of 2²⁰, K = 3": fourier(3, 0, shape=(2**20,)),
        "Fourier, 256², K = 3, under jit": jitted(fourier(3, 256)),
        "spectral, 64², K = 3": spectral(3, 64),
        "spectral, 64³, K = 3": spectral(3, 0, shape=(64, 64, 64)),
        "a new κ and ν at each call, 128², K = 3": new_model,
        "a plain field, 512²": other_gaussian(lambda gf: gf.GaussianField(gf.Matern()), 512),
        "a plurigaussian, 512², K = 3": other_gaussian(
            lambda gf: gf.Plurigaussian(((0, 1), 2), gf.Matern()), 512
        ),
        "Gibbs to its stop, 16², K = 2": gibbs(2, 16),
        "Gibbs to its stop, 150², free borders, K = 7": gibbs(7, 150, periodic=False),
        "30 Gibbs sweeps, 256², K = 255": gibbs(255, 256, n_sweeps=30),
        "30 Gibbs sweeps, 4096 × 6, K = 3": gibbs(3, 0, shape=(4096, 6), n_sweeps=30),
        "30 Gibbs sweeps, 256², K = 3, under jit": jitted(gibbs(3, 256, n_sweeps=30)),
        "20 Gibbs sweeps, 4,096 maps of 8², K = 4": gibbs(4, 8, n_samples=4096, n_sweeps=20),
        "20 sequential sweeps, 64², K = 4": gibbs(4, 64, method="sequential", n_sweeps=20),
        "20 sequential sweeps, 256 maps of 16², K = 4": gibbs(
            4, 16, method="sequential", n_sweeps=20, n_samples=256
        ),
    }.items()
}
