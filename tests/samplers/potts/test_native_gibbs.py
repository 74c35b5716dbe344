"""The core makes the JAX sampler's very draws, on any instruction set and number of threads."""

import _thread
import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gumfield as gf
from gumfield.samplers import native
from helpers import seeded

INSTRUCTION_SETS = native.backends()[1:]
pytestmark = pytest.mark.skipif(not INSTRUCTION_SETS, reason="the core was not built")
# Each K up to 8 has a kernel of its own. The rule's history changes its form after 10 and 16.
CLASSES = [*range(2, 12), 17, 255]
# The core has a way for each. They give a bound on the sides, and the sizes of a batch.
KINDS = {
    "large": (300, [None, None, 1, 3]),
    "many small": (13, [7, 33, 150]),
    "sequential": (30, [None, 5, 70]),
}


@pytest.fixture(autouse=True)
def core():
    with native.using(INSTRUCTION_SETS[-1]):
        yield


def random_run(rng, kind, n_classes, neighbors):
    """A call of ``Potts.run``, with sides from one site to several vectors and bands of rows."""
    longest, n_samples = KINDS[kind]
    shape = tuple(int(rng.integers(1, rng.choice([6, longest, longest]))) for _ in range(2))
    beta = rng.choice([0, 30, *rng.uniform(0.3, 1.5, 8)]) * 8 / neighbors
    sweeps = {"max_sweeps": 60} if rng.random() < 0.7 else {"n_sweeps": int(rng.integers(6))}
    return functools.partial(
        gf.Potts(n_classes, beta, neighbors).run,
        int(rng.integers(2**63)),
        shape,
        method="sequential" if kind == "sequential" else "chromatic",
        periodic=bool(rng.integers(2)),
        n_samples=n_samples[rng.integers(len(n_samples))],
        **sweeps,
    )


def assert_same_run(actual, expected, note=""):
    for actual_part, expected_part in zip(actual, expected, strict=True):
        np.testing.assert_array_equal(actual_part, expected_part, str(note), strict=True)


def cases():
    """JAX compiles for each, so the default run takes the first few."""
    pairs = [
        *[("large", 2), ("large", 7), ("many small", 11), ("sequential", 9)],
        *(("large", n_classes) for n_classes in CLASSES if n_classes not in (2, 7)),
        *[("many small", 2), ("many small", 8), ("sequential", 3), ("sequential", 255)],
    ]
    return [
        pytest.param(*pair, marks=[pytest.mark.slow] * (i >= 4)) for i, pair in enumerate(pairs)
    ]


@pytest.mark.parametrize(("kind", "n_classes"), cases())
def test_each_instruction_set_makes_the_draws_of_jax(kind, n_classes):
    rng = np.random.default_rng([seeded(0), n_classes])
    run = random_run(rng, kind, n_classes, int(rng.choice([4, 8])))
    with native.using("jax"):
        expected = run()
    for name in INSTRUCTION_SETS:
        with native.using(name):
            assert_same_run(run(), expected, (name, run))


def test_instruction_sets_and_threads_agree_on_many_more_runs(monkeypatch):
    rng = np.random.default_rng(seeded(1))
    for kind in 50 * list(KINDS):
        run = random_run(rng, kind, int(rng.choice(CLASSES)), int(rng.choice([4, 8])))
        monkeypatch.setattr(native, "cores", lambda: 1)
        expected = run()
        for name, n_threads in zip(INSTRUCTION_SETS, rng.permutation([2, 3, 5]), strict=False):
            monkeypatch.setattr(native, "cores", lambda n=int(n_threads): n)
            with native.using(name):
                assert_same_run(run(), expected, (name, n_threads, run))


def test_a_sample_is_the_same_alone_and_in_lockstep_with_others():
    """The core runs a few maps one by one, and many narrow ones side by side."""
    rng = np.random.default_rng(seeded(3))
    for _ in range(50):
        run = random_run(rng, "many small", int(rng.choice(CLASSES)), int(rng.choice([4, 8])))
        assert_same_run([np.asarray(part)[:2] for part in run()], run(n_samples=2), run)


def test_several_callers_at_once():
    run = functools.partial(gf.Potts(3).run, shape=(301, 300), periodic=True)
    with ThreadPoolExecutor(4) as callers:
        for seed, actual in enumerate(callers.map(run, range(8))):
            assert_same_run(actual, run(seed))


def test_a_plain_call_compiles_nothing_and_gives_jax_arrays(caplog):
    with jax.log_compiles():
        run = gf.Potts(5, 1.1).run(0, (37, 41), n_samples=2)
    assert all(isinstance(part, jax.Array) for part in run)
    assert not caplog.records


def test_jit_and_vmap_reach_the_core():
    def run(key, beta):
        return gf.Potts(4, beta).run(key, (21, 30), periodic=True, n_samples=2)

    keys, betas = jax.random.split(jax.random.key(seeded(2)), 3), jnp.array([0.8, 1.5])
    mapped = jax.jit(jax.vmap(jax.vmap(run, (0, None)), (None, 0)))
    assert "custom_call @gumfield" in mapped.lower(keys, betas).as_text()
    runs = mapped(keys, betas)
    for i, j in np.ndindex(2, 3):
        assert_same_run([part[i, j] for part in runs], jax.jit(run)(keys[j], betas[i]))
    assert_same_run(jax.jit(lambda key: run(key, 1.5))(keys[0]), run(keys[0], 1.5))


def test_a_gradient_passes_by_a_run():
    def scaled_share(beta):
        return beta * gf.Potts(2, beta).sample(0, (8, 8), n_sweeps=2).mean()

    value, gradient = jax.value_and_grad(scaled_share)(0.5)
    assert gradient == 2 * value > 0


@pytest.mark.parametrize(("shape", "n_samples"), [((8, 8), None), ((600, 600), None), ((8, 8), 9)])
def test_ctrl_c_ends_a_run(shape, n_samples):
    model = gf.Potts(3)
    expected = model.run(0, shape, n_samples=n_samples, n_sweeps=2)
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.1, _thread.interrupt_main).start()
        model.run(0, shape, n_samples=n_samples, n_sweeps=2**31 - 1)
    assert_same_run(model.run(0, shape, n_samples=n_samples, n_sweeps=2), expected)
