"""Threads, chunks and devices all give the same fields."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import gumfield as gf
from gumfield.samplers import batches, fusion, threads


@pytest.mark.slow
def test_batches_split_over_devices():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    script = Path(__file__).with_name("on_devices.py")
    subprocess.run([sys.executable, script], env=os.environ | flags, check=True)


def test_chunks_that_do_not_divide_a_batch(backend):
    draw = functools.partial(gf.DGUM(3, gf.Matern(0.5)).sample, shape=(32, 32), periodic=True)
    assert 301 % batches.chunk_size(301, 32 * 32)
    batch = draw(1, n_samples=301)
    np.testing.assert_array_equal(draw(1, n_samples=3), batch[:3])
    assert len(np.unique(batch, axis=0)) == 301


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


def test_a_program_that_cannot_be_one_kernel_still_runs():
    signal = np.arange(8, dtype=np.float32)
    transform = fusion.as_one_kernel(lambda x: jax.numpy.fft.rfft(x))
    np.testing.assert_allclose(transform(signal), np.fft.rfft(signal), atol=1e-5)
