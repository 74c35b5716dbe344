"""Warm calls of the public ``sample``, against the floor and against each other."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp

import gumfield as gf
from benchmarks.race import Row, floor, race

MATERN = gf.Matern(0.1, 1)
GRID = (1024, 1024)


def fourier(n_classes: int, rounds: int) -> Iterator[Row]:
    sample, parts = gf.DGUM(n_classes, MATERN).sample, n_classes - 1
    torus = partial(sample, shape=GRID, periodic=True)
    t = race(rounds, floor=floor(1024), torus=torus, free=partial(sample, shape=GRID))
    yield Row("Fourier, torus, 1024², floors per component", t["torus"] / t["floor"] / parts, 2)
    yield Row("free borders / torus, 1024²", t["free"] / t["torus"], 1.5)
    t = race(rounds, floor=floor(2048), torus=partial(torus, shape=(2048, 2048)))
    yield Row("Fourier, torus, 2048², floors per component", t["torus"] / t["floor"] / parts, 2.5)


def spectral(n_classes: int, rounds: int) -> Iterator[Row]:
    sample = partial(gf.DGUM(n_classes, MATERN).sample, shape=GRID, method="spectral")
    t = race(rounds, floor=floor(1024), few=sample, many=partial(sample, n_bands=5000))
    yield Row("spectral, 1024², floors per component", t["few"] / t["floor"] / (n_classes - 1), 5)
    yield Row("spectral, 5,000 / 1,500 bands", t["many"] / t["few"], 1.3)


def gibbs(n_classes: int, rounds: int) -> Iterator[Row]:
    # One key throughout, so that both runs make the same sweeps. Start and end are included.
    sample = partial(gf.Potts(n_classes).sample, 0, GRID, periodic=True)
    sweeps = int(gf.Potts(n_classes).run(0, GRID, periodic=True).n_sweeps)
    t = race(
        rounds, floor=floor(1024), fixed=lambda _: sample(n_sweeps=sweeps), rule=lambda _: sample()
    )
    limit = 0.75 if n_classes == 2 else 2
    yield Row("Gibbs sweep, 1024², floors", t["fixed"] / sweeps / t["floor"], limit)
    yield Row("with / without the stopping rule", t["rule"] / t["fixed"], 1.3)


def overhead(n_classes: int, rounds: int) -> Iterator[Row]:
    spectrum, transform = jnp.ones((32, 17), jnp.complex64), jax.jit(jnp.fft.irfft2)
    sample = partial(gf.DGUM(n_classes, MATERN).sample, shape=(32, 32), periodic=True)
    t = race(
        rounds,
        bare=lambda seed: (jax.random.key(seed), transform(spectrum)),
        ours=lambda seed: sample(jax.random.key(seed)),
    )
    yield Row("Fourier, torus, 32² / bare FFT, each making a key", t["ours"] / t["bare"], 2)


def scaling(n_classes: int, rounds: int) -> Iterator[Row]:
    dgum = gf.DGUM(n_classes, MATERN).sample
    for name, sample in [
        ("Fourier", partial(dgum, periodic=True)),
        ("spectral", partial(dgum, method="spectral")),
        ("Gibbs, 20 sweeps", partial(gf.Potts(n_classes).sample, n_sweeps=20)),
    ]:
        t = race(
            max(3, rounds // 2),
            small=partial(sample, shape=(512, 512)),
            large=partial(sample, shape=(1280, 2048)),
            few=partial(sample, shape=(256, 256), n_samples=4),
            many=partial(sample, shape=(256, 256), n_samples=40),
        )
        yield Row(f"{name}, 10× the sites of 512²", t["large"] / t["small"], 15)
        yield Row(f"{name}, 40 / 4 samples of 256²", t["many"] / t["few"], 15)
