"""Threads, chunks, words of sites and devices all give the same fields."""

import functools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import gumfield as gf
from gumfield.samplers import batches, fusion, threads
from gumfield.samplers.gaussian import staging
from gumfield.samplers.potts import packed, programs
from gumfield.samplers.potts.sublattices import Lattice


@pytest.mark.slow
def test_batches_split_over_devices():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    script = Path(__file__).with_name("on_devices.py")
    subprocess.run([sys.executable, script], env=os.environ | flags, check=True)


def test_the_number_of_cores_and_of_callers_changes_nothing(monkeypatch):
    draw = functools.partial(gf.DGUM(6, gf.Matern(0.3)).sample, shape=(512, 512), periodic=True)
    expected = [jax.jit(draw)(seed) for seed in range(4)]
    monkeypatch.setattr(staging, "_MOST_WAITING", 2)
    for cores in (1, 3, 32):
        monkeypatch.setattr(threads, "cores", lambda cores=cores: cores)
        with ThreadPoolExecutor(4) as callers:
            np.testing.assert_array_equal(list(callers.map(draw, range(4))), expected)


def test_chunks_that_do_not_divide_a_batch():
    draw = functools.partial(gf.DGUM(3, gf.Matern(0.5)).sample, shape=(32, 32), periodic=True)
    assert batches.chunk_size(301, 32 * 32) == 32
    shared_out = draw(1, n_samples=301)
    np.testing.assert_array_equal(jax.jit(functools.partial(draw, n_samples=301))(1), shared_out)
    np.testing.assert_array_equal(draw(1, n_samples=3), shared_out[:3])
    assert len(np.unique(shared_out, axis=0)) == 301


def test_a_gpus_chunks_are_large_and_bounded(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert batches.chunk_size(1000, 32**2) == 1000
    assert 2**22 < batches.chunk_size(10**6, 128**2) * 128**2 <= 2**23


def test_an_error_on_any_thread_is_raised_and_ends_the_work():
    started = []

    def work(index):
        started.append(index)
        if index >= 2:
            raise KeyError(index)

    with pytest.raises(KeyError):
        threads.each(work, 1000, 3)
    assert len(started) <= 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape", "periodic", "n_samples"),
    [
        (gf.Potts(8, 1.6), (6, 256), True, None),
        (gf.Potts(3, 2.0, 4), (4, 264), False, None),
        (gf.Potts(2, 0.8), (10, 16), False, 130),
    ],
)
def test_the_packed_sweep_makes_the_plain_sweeps_draws(
    model, shape, periodic, n_samples, monkeypatch
):
    size = packed.SHORTEST_LOOP if n_samples else 1
    assert packed.fits(Lattice(shape, periodic, model.neighbors), model.n_classes, size)
    options = {"periodic": periodic, "n_samples": n_samples, "max_sweeps": 30}
    fast = model.run(4, shape, **options)
    monkeypatch.setattr(packed, "fits", lambda *_: False)
    for name in ("compiled", "_chunks"):
        monkeypatch.setattr(programs, name, getattr(programs, name).__wrapped__)
    for found, expected in zip(fast, model.run(4, shape, **options), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
def test_one_kernel_makes_the_draws_of_a_traced_run():
    run = functools.partial(gf.Potts(5).run, shape=(75, 74), periodic=True, n_samples=3)
    for found, expected in zip(run(2), jax.jit(run)(2), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_program_that_cannot_be_one_kernel_still_runs():
    signal = np.arange(8, dtype=np.float32)
    transform = fusion.as_one_kernel(lambda x: jax.numpy.fft.rfft(x))
    np.testing.assert_allclose(transform(signal), np.fft.rfft(signal), atol=1e-5)


def test_the_arrays_kept_between_calls_are_bounded(monkeypatch):
    def live_bytes():
        return sum(array.nbytes for array in jax.live_arrays())

    draw = functools.partial(gf.DGUM(6, gf.Matern(0.3)).sample, 0, (512, 512), periodic=True)
    first = np.asarray(draw())
    holding = live_bytes()
    monkeypatch.setattr(staging, "_KEPT_BYTES", 0)
    np.testing.assert_array_equal(draw(), first)
    assert holding - live_bytes() >= 4 * 4 * 512**2
