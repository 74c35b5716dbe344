"""The timed calls. Each takes a version of the package, and gives its work."""

from collections.abc import Callable
from functools import partial
from typing import Any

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
    """One seed throughout, so that all contenders make the same sweeps."""
    options = {"shape": (side, side), "periodic": True} | options
    return lambda gf: lambda seed: gf.Potts(n_classes).run(0, **options)


def new_model(gf: Any) -> Work:
    """A new κ and ν at each call, so close to the last that nothing is compiled."""
    rng = np.random.default_rng(0)

    def work(seed: int) -> Any:
        kappa, nu = rng.uniform((0.1, 1), (0.101, 1.01))
        return gf.DGUM(3, gf.Matern(kappa, nu)).sample(seed, (128, 128))

    return work


#: For each name: the task, and how many times faster than the release it should be.
TARGETS: dict[str, tuple[Task, float]] = {
    "Fourier, 1024², K = 7": (fourier(7, 1024), 1.5),
    "Fourier, 2048², K = 7": (fourier(7, 2048), 1.5),
    "Fourier, 1024², K = 3": (fourier(3, 1024), 1),
    "Fourier, 1024², K = 2": (fourier(2, 1024), 1.15),
    "Fourier, 2048², K = 2": (fourier(2, 2048), 1.15),
    "spectral, 1024², K = 7": (spectral(7, 1024), 1.5),
    "30 Gibbs sweeps, 1024², K = 2": (gibbs(2, 1024, n_sweeps=30), 1.4),
    "30 Gibbs sweeps, 1024², K = 7": (gibbs(7, 1024, n_sweeps=30), 1.4),
    "Fourier, 512 maps of 32², K = 4": (fourier(4, 32, n_samples=512), 1.6),
    "Fourier, 256 maps of 128², K = 4": (fourier(4, 128, n_samples=256), 1.6),
    "20 Gibbs sweeps, 512 maps of 32², K = 4": (gibbs(4, 32, n_samples=512, n_sweeps=20), 2),
    "20 Gibbs sweeps, 256 maps of 50², K = 4": (gibbs(4, 50, n_samples=256, n_sweeps=20), 2),
    "20 Gibbs sweeps, 256 maps of 128², K = 4": (gibbs(4, 128, n_samples=256, n_sweeps=20), 2),
    "spectral, 200 maps of 32², K = 4": (spectral(4, 32, n_samples=200), 3),
    "a new κ and ν at each call, 128², K = 3": (new_model, 8),
    "Fourier, 16², K = 2": (fourier(2, 16), 1),
    "Fourier, 64², K = 7": (fourier(7, 64), 1),
    "Fourier, 256², K = 3": (fourier(3, 256), 1),
    "Gibbs to its stop, 64², K = 7": (gibbs(7, 64), 1),
    "Gibbs to its stop, 150², K = 2": (gibbs(2, 150), 1),
    "Gibbs to its stop, 1024², K = 2": (gibbs(2, 1024), 1),
}
