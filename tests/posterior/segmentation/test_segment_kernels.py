"""The inner loops of a segmentation: the core against JAX, on each instruction set."""

import numpy as np
import pytest

from gumfield.posterior.segmentation.gum_trajectory import FieldPosterior, Leapfrog, trajectory
from gumfield.samplers import native
from gumfield.samplers.potts import external
from helpers import seeded

pytestmark = pytest.mark.skipif(native.backends() == ["jax"], reason="the core was not built")
SLOW = pytest.mark.slow


def on_each_backend(work):
    """JAX's results, and the core's."""
    results = []
    for name in native.backends():
        with native.using(name):
            results.append(work())
    return results[0], results[1:]


def random_problem(rng, n_classes, grid, torus, n_spectra=1):
    axes = range(1, len(torus) + 1)
    likelihood = np.exp(2 * rng.normal(size=(n_classes, *grid)))
    # The power of real noise is even, as a spectrum must be.
    power = abs(np.fft.rfftn(rng.normal(size=(n_spectra, *torus)), axes=axes, norm="ortho")) ** 2
    position = np.fft.rfftn(rng.normal(size=(n_classes - 1, *torus)), axes=axes)
    arrays = likelihood / likelihood.max(axis=0), 0.5 + power, rng.normal(size=n_classes)
    return np.complex64(position), FieldPosterior(torus, *map(np.float32, arrays), 0.05)


@pytest.mark.parametrize(
    ("n_classes", "grid", "torus", "n_spectra", "exact"),
    [
        (3, (37, 21), (40, 30), 1, False),
        (5, (19, 5, 3), (20, 6, 4), 4, True),
        pytest.param(2, (9, 1), (12, 1), 1, True, marks=SLOW),
        pytest.param(4, (5, 1, 18), (5, 1, 19), 1, False, marks=SLOW),
    ],
)
def test_the_core_follows_the_trajectory_of_jax(n_classes, grid, torus, n_spectra, exact):
    rng = np.random.default_rng(seeded(0))
    position, posterior = random_problem(rng, n_classes, grid, torus, n_spectra)
    key, leapfrog = rng.integers(2**32, size=2, dtype=np.uint32), Leapfrog(0.6, 0.1, 4, exact)
    expected, ends = on_each_backend(lambda: trajectory(key, position, posterior, leapfrog))
    for end in ends:
        assert end.sums == pytest.approx(expected.sums, rel=1e-4, abs=2e-3)
        for name in ("position", "probabilities", "moments"):
            reference = getattr(expected, name)
            assert abs(getattr(end, name) - reference).max() < 1e-4 * abs(reference).max()


def test_a_flat_volume_has_its_axes_swapped_and_put_back():
    """The core then draws other velocities, so only the start can be compared."""
    position, posterior = random_problem(np.random.default_rng(seeded(0)), 2, (3, 9, 5), (4, 10, 6))
    start = np.zeros(2, np.uint32), position, posterior, Leapfrog(0.5, 0.1, 1, True)
    end = trajectory(*start)
    field = np.fft.irfftn(position[0])[:3, :9, :5]
    logits = posterior.offsets[:, None, None, None] + np.multiply.outer([1, -1], field) / 2**0.5
    joint = (0.95 * np.exp(logits) / np.exp(logits).sum(axis=0) + 0.025) * posterior.likelihood
    assert end.probabilities == pytest.approx(joint / joint.sum(axis=0), abs=1e-5)
    assert end.position == pytest.approx(position)
    assert end.moments[0] == pytest.approx(abs(position[0]) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    ("n_classes", "grid", "neighbors"), [(3, (9, 37), 8), pytest.param(9, (6, 1), 4, marks=SLOW)]
)
def test_the_core_makes_the_sweeps_of_jax(n_classes, grid, neighbors):
    rng = np.random.default_rng(seeded(0))
    labels = external.by_colour(rng.integers(n_classes, size=grid, dtype=np.uint8), 255)
    likelihood = external.by_colour(rng.random((n_classes, *grid), np.float32), 1)
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    expected, results = on_each_backend(
        lambda: external.sweeps(key, labels, likelihood, 0.7, neighbors, 3)
    )
    for result in results:
        for array, reference in zip(result, expected, strict=True):
            assert array == pytest.approx(reference, rel=1e-4)
