"""Other libraries at the same work. Each row is their time over ours."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gumfield as gf
from benchmarks.race import WORKERS, Row, race
from gumfield import simplex

KAPPA, N_BANDS = 0.1, 1500


def gaussianfft(rounds: int) -> Iterator[Row]:
    import gaussianfft as peer

    # Its range is where the correlation is 0.05. Its default padding is less than ours.
    variogram = peer.variogram("matern32", 4.744 / KAPPA, 4.744 / KAPPA)
    matern = gf.Matern(KAPPA, 1.5)
    np.testing.assert_allclose(variogram.corr(10, 0), matern(10), atol=1e-4)
    t = race(
        rounds,
        peer=lambda _: peer.simulate(variogram, 1024, 1, 1024, 1),
        ours=partial(gf.GaussianField(matern).sample, shape=(1024, 1024)),
    )
    yield Row("gaussianfft, free borders, 1024², ν = 1.5", t["peer"] / t["ours"], at_least=8)


def gstools(rounds: int) -> Iterator[Row]:
    import gstools as peer
    import gstools_core  # noqa: F401  Without its Rust core, GSTools is not at its best.

    peer.config.NUM_THREADS = WORKERS
    axes, matern = [np.arange(256.0)] * 2, gf.Matern(KAPPA, 1)
    model = peer.Matern(dim=2, nu=1, len_scale=1 / KAPPA)
    # In the peer's favour, its modes are drawn once and only their sum is timed.
    fields = [peer.SRF(model, mode_no=N_BANDS, seed=seed) for seed in range(2)]
    plane = np.stack(np.meshgrid(*[np.linspace(-4, 4, 200)] * 2, indexing="ij"), axis=-1)
    lithotypes = (plane @ simplex.vertices(3).T).argmax(axis=-1)
    options: dict[str, Any] = {"shape": (256, 256), "method": "spectral", "n_bands": N_BANDS}
    t = race(
        max(3, rounds // 3),
        field=lambda _: fields[0].structured(axes),
        our_field=partial(gf.GaussianField(matern).sample, **options),
        classes=lambda _: peer.PGS(2, [field.structured(axes) for field in fields])(lithotypes),
        our_classes=partial(gf.DGUM(3, matern).sample, **options),
    )
    yield Row("GSTools field, 1,500 modes, 256²", t["field"] / t["our_field"], at_least=300)
    yield Row("GSTools plurigaussian, K = 3, 256²", t["classes"] / t["our_classes"], at_least=300)


def finufft(rounds: int) -> Iterator[Row]:
    import finufft as peer

    def contender(upsampling: float, threads: int) -> partial[np.ndarray]:
        options: dict[str, Any] = {
            "eps": 1e-4,
            "dtype": "complex64",
            "upsampfac": upsampling,
            "nthreads": threads,
        }
        return partial(draw, peer.Plan(1, (1024, 1024), fftw=0, **options))  # 0 is FFTW_MEASURE.

    def draw(plan: "peer.Plan", seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        frequencies = rng.normal(size=(2, N_BANDS)) / np.sqrt(rng.gamma(1, 2 / KAPPA**2, N_BANDS))
        plan.setpts(*((frequencies + np.pi) % (2 * np.pi) - np.pi).astype(np.float32))
        weights = np.sqrt(2 / N_BANDS) * np.exp(2j * np.pi * rng.random(N_BANDS))
        return plan.execute(weights.astype(np.complex64)).real

    settings = itertools.product((1.25, 2.0), (1, WORKERS))
    t = race(
        rounds,
        ours=partial(
            gf.GaussianField(gf.Matern(KAPPA)).sample, shape=(1024, 1024), method="spectral"
        ),
        **{str(setting): contender(*setting) for setting in settings},
    )
    ours = t.pop("ours")
    yield Row("FINUFFT, best of 4 plans, 1,500 waves, 1024²", min(t.values(), key=np.median) / ours)


def thrml(rounds: int) -> Iterator[Row]:
    import thrml as peer
    from thrml.models import IsingEBM, IsingSamplingProgram

    side, sweeps, beta = 1024, 10, 1.0
    nodes = np.array([peer.SpinNode() for _ in range(side**2)]).reshape(side, side)
    edges = [
        pair
        for step in [(0, 1), (1, 0), (1, 1), (1, -1)]
        for pair in zip(nodes.flat, np.roll(nodes, step, (0, 1)).flat, strict=True)
    ]
    # Spins of ±1 coupled by β / 2 follow the two-class Potts law at β.
    weights = jnp.full(len(edges), 0.5)
    model = IsingEBM(list(nodes.flat), edges, jnp.zeros(side**2), weights, jnp.array(beta))
    blocks = [peer.Block(list(nodes[y::2, x::2].flat)) for y in range(2) for x in range(2)]
    program = IsingSamplingProgram(model, [*blocks], [])
    schedule = peer.SamplingSchedule(n_warmup=sweeps, n_samples=1, steps_per_sample=1)

    @jax.jit
    def run(seed: int) -> list[jax.Array]:
        first, key = jax.random.split(jax.random.key(seed, impl="philox4x32"))
        start = list(jax.random.bernoulli(first, shape=(4, side**2 // 4)))
        return peer.sample_states(key, program, schedule, start, [], blocks)

    ours = partial(gf.Potts(2, beta).sample, shape=(side, side), periodic=True, n_sweeps=sweeps)
    t = race(max(3, rounds // 2), peer=run, ours=ours)
    yield Row("THRML, 10 sweeps, K = 2, 8 neighbours, 1024²", t["peer"] / t["ours"], at_least=4)


def peapods(rounds: int) -> Iterator[Row]:
    import peapods as peer

    side, sweeps = 1024, 10
    # A coupling of 1 at T = 2 is the two-class Potts law at β = 1. The peer runs one chain per
    # thread, so both sides run two. It measures nothing until its last sweep.
    model = peer.Ising(
        (side, side),
        temperatures=np.array([2.0]),
        n_disorder=WORKERS,
        neighbor_offsets=[[1, 0], [0, 1], [1, 1], [1, -1]],
    )
    options: dict[str, Any] = {"shape": (side, side), "periodic": True, "n_samples": WORKERS}
    t = race(
        max(3, rounds // 2),
        peer=lambda _: model.sample(sweeps, "gibbs", warmup_ratio=1 - 1 / sweeps) and None,
        ours=partial(gf.Potts(2, 1.0).sample, n_sweeps=sweeps, **options),
    )
    yield Row("peapods, two chains of 10 sweeps, K = 2, 8 neighbours, 1024²", t["peer"] / t["ours"])
