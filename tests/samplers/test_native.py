"""How the core is chosen and called: threads, interrupts, forks and JAX's transformations."""

import functools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gumfield as gf
from gumfield.samplers import native

MODEL = gf.DGUM(4, gf.Matern(0.5))
needs_core = pytest.mark.skipif(gf.backend() == "jax", reason="the core is not in use")


def python(code):
    command = [sys.executable, "-W", "ignore", "-c", f"import gumfield as gf\n{code}"]
    subprocess.run(command, check=True, timeout=300)


def test_the_environment_chooses_the_back_end(monkeypatch):
    monkeypatch.setenv("GUMFIELD_BACKEND", "jax")
    assert gf.backend() == "jax"
    monkeypatch.delenv("GUMFIELD_BACKEND")
    widest = native.backends()[-1]
    assert gf.backend() == ("jax" if widest == "jax" else f"native ({widest})")
    monkeypatch.setenv("GUMFIELD_BACKEND", "gpu")
    with pytest.raises(ValueError, match="GUMFIELD_BACKEND must be 'native' or 'jax'"):
        MODEL.sample(0, (8, 8))


def test_without_the_core_jax_samples_unless_the_core_is_demanded():
    python("""
import os, sys, pytest
sys.modules["gumfield._core"] = None
os.environ.pop("GUMFIELD_BACKEND", None)
assert gf.backend() == "jax" and gf.DGUM(2, gf.Matern(1)).sample(0, (9, 9)).shape == (9, 9)
os.environ["GUMFIELD_BACKEND"] = "native"
with pytest.raises(ImportError, match="GCC or Clang"):
    gf.backend()
""")


@needs_core
def test_plain_calls_compile_nothing_and_give_ordinary_arrays(caplog):
    rule = gf.Plurigaussian(((0, 1), 2), gf.Matern(0.5) + gf.SquaredExponential((2, 3), angle=1))
    key = jax.random.key(0)
    with jax.log_compiles():
        results = [
            MODEL.sample(0, (23, 29)),
            MODEL.sample(key, (23, 29), periodic=True, n_samples=3),
            MODEL.sample(np.int64(1), (23,), padding=40),
            MODEL.sample_latent(0, (5, 6, 7), method="spectral"),
            MODEL.sample(0, (23, 29), exact_proportions=True),
            MODEL.realize(0).window((3, 4), (23, 29)),
            rule.sample(0, (23, 29)),
        ]
    assert not [record for record in caplog.records if "Compiling" in record.message]
    for result in results:
        assert isinstance(result, jax.Array) and not result.committed
        assert (result + result).sum() == pytest.approx(2 * np.sum(np.asarray(result)), 1e-4)


@needs_core
@pytest.mark.parametrize(
    "options",
    [
        {"shape": (300, 250)},
        {"shape": (200, 150), "method": "spectral"},
        {"shape": (30, 31, 32), "n_samples": 2},
        {"shape": (100_000,), "method": "spectral"},
        {"shape": (40, 50), "n_samples": 41},
    ],
)
def test_the_number_of_cores_and_of_callers_changes_nothing(options, monkeypatch):
    def draw(seed):
        return np.append(MODEL.sample(seed, **options), MODEL.sample_latent(seed, **options))

    monkeypatch.setattr(native, "cores", lambda: 1)
    expected = list(map(draw, range(4)))
    for cores in (2, 3, 32):
        monkeypatch.setattr(native, "cores", lambda cores=cores: cores)
        np.testing.assert_array_equal(draw(0), expected[0])
        with ThreadPoolExecutor(4) as callers:
            np.testing.assert_array_equal(list(callers.map(draw, range(4))), expected)


@needs_core
def test_ctrl_c_ends_a_call_that_would_take_hours():
    """The signal comes from another thread of Python's, which so shows that the GIL is free."""
    python("""
import os, signal, threading, pytest
signal.signal(signal.SIGINT, signal.default_int_handler)
model, options = gf.DGUM(255, gf.Matern(1)), {"method": "spectral", "n_bands": 10**5}
before = model.sample(0, (200, 200))
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
with pytest.raises(KeyboardInterrupt) as caught:
    model.sample(0, (4, 4), n_samples=10**5, **options)
assert caught.traceback[-1].name == "on_host"
assert (model.sample(0, (200, 200)) == before).all()
""")


@needs_core
def test_a_program_may_end_while_daemon_threads_sample():
    """One thread asks for the GIL during its call, and the other at the end of each."""
    python("""
import threading, time
def sample(n_sweeps):
    while True:
        gf.Potts(3).sample(0, (256, 256), n_sweeps=n_sweeps)
gf.Potts(3).sample(0, (9, 9), n_sweeps=1)
for n_sweeps in (10**9, 20):
    threading.Thread(target=sample, args=[n_sweeps], daemon=True).start()
time.sleep(0.1)
""")


@needs_core
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_samples_on_threads_of_its_own():
    python("""
import os, signal, numpy as np
draw = lambda: np.asarray(gf.DGUM(3, gf.Matern()).sample(0, (300, 300)))
expected = draw()
if (child := os.fork()) == 0:
    signal.alarm(200)
    os._exit(int((draw() != expected).any()))
assert os.waitpid(child, 0)[1] == 0
""")


@needs_core
@pytest.mark.parametrize("options", [{"padding": 20}, {"method": "spectral", "n_bands": 99}])
def test_jit_and_vmap_call_the_core(options):
    def draw(seed, mean):
        return gf.DGUM(2, gf.Matern(0.7), [mean]).sample_latent(seed, (9, 20), **options)

    seeds, means = np.arange(3), np.array([0.5, -1], np.float32)
    table = jax.jit(jax.vmap(jax.vmap(draw, (None, 0)), (0, None)))
    compiled = table.lower(seeds, means).compile()
    assert 'custom_call_target="gumfield"' in compiled.as_text() and "fft" not in compiled.as_text()
    expected = [[draw(seed, mean) for mean in means] for seed in seeds]
    np.testing.assert_array_equal(compiled(seeds, means), expected)


@needs_core
def test_gradients_come_from_jax():
    def power(sigma, seed):
        return jnp.mean(gf.GaussianField(gf.Matern(0.7, 1, sigma)).sample(seed, (9, 20)) ** 2)

    slopes = jax.jit(jax.vmap(jax.grad(power), (None, 0)))(3.0, np.arange(2))
    np.testing.assert_allclose(slopes, [2 * power(3.0, seed) / 3 for seed in range(2)], 1e-5)


@needs_core
def test_eager_vmap_compiles_once(caplog):
    draw = jax.vmap(functools.partial(MODEL.sample, shape=(11, 13)))
    draw(np.arange(3))
    with jax.log_compiles():
        draw(np.arange(3, 6))
    assert not [record for record in caplog.records if "Compiling" in record.message]
