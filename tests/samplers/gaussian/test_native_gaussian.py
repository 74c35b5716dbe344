"""The core's Gaussian kernels, on each instruction set here, against JAX and against NumPy."""

import functools

import jax
import numpy as np
import pytest

import gumfield as gf
from gumfield.samplers import native, philox
from gumfield.samplers.gaussian import embedding, spectral, transform
from helpers import seeded

TARGETS = native.backends()[1:]
pytestmark = [
    pytest.mark.skipif(not TARGETS, reason="the core was not built"),
    pytest.mark.filterwarnings("ignore::gumfield.CovarianceWarning"),
]
MOST_CELLS = 2**19


def on_each_target(call):
    for target in TARGETS:
        with native.using(target):
            assert gf.backend() == f"native ({target})"
            result = call()
        yield result


def in_jax(call):
    with native.using("jax"):
        return call()


@functools.cache
def first_words():
    keys = philox.round_keys(np.array([0, seeded(5)], np.uint32))
    return np.asarray(
        jax.jit(philox.draw_array, static_argnums=1)(philox.Stream(keys), (MOST_CELLS,))
    )


def algorithm_3(covariance, torus):
    """In float64, with NumPy's FFT."""
    eigenvalues = embedding.embed(covariance, torus, torus, True).eigenvalues
    radii, angles = first_words()[: 2 * eigenvalues.size].reshape(2, *eigenvalues.shape)
    radius = np.sqrt(-2 * np.log((np.float32(radii >> 1) + np.float32(0.5)).astype(float) / 2**31))
    angle = ((angles >> 8) / 2**24 - 0.5) * np.pi
    noise = radius * (np.where(angles & 1, 1, -1) * np.cos(angle) + 1j * np.sin(angle))
    return np.fft.irfftn(noise * embedding.amplitude(eigenvalues, torus), torus, range(len(torus)))


def random_tori(count):
    rng = np.random.default_rng(seeded(0))
    return [tuple(rng.integers(1, 40, 3).tolist()) for _ in range(count)]


@pytest.mark.parametrize(
    "tori",
    [
        pytest.param(lambda: [(n,) for n in range(1, 131)], id="short lines"),
        pytest.param(
            lambda: [(2**16,), (3**9,), (2, 5**6), (7 * 11 * 683,), (151 * 157, 8)], id="long lines"
        ),
        pytest.param(lambda: [(n, 131 - n) for n in range(1, 131)], id="every small side"),
        pytest.param(
            lambda: [(1350, 96), (35, 2048), (513, 343), (1021, 302), (9, 2**15 + 8)], id="planes"
        ),
        pytest.param(lambda: [(1, 1, 1), (40, 1, 9), (1, 1, 50), *random_tori(30)], id="volumes"),
    ],
)
def test_any_torus_gets_numpys_transform(tori):
    field = gf.GaussianField(gf.Matern(0.8, 0.6))
    for torus in tori():
        assert transform.suits_core(torus)
        expected = algorithm_3(field.covariance, torus)
        for z in on_each_target(functools.partial(field.sample, seeded(5), torus, periodic=True)):
            np.testing.assert_allclose(z, expected, 0, 1e-5, err_msg=str(torus))


@pytest.mark.parametrize("torus", [(2 * 4099,), (2**14 + 1, 3)])
def test_what_does_not_suit_the_core_takes_the_jax_path(torus):
    assert not transform.suits_core(torus)
    field = gf.GaussianField(gf.Matern(0.8, 0.6))
    z = field.sample(seeded(5), torus, periodic=True)
    np.testing.assert_allclose(z, algorithm_3(field.covariance, torus), 0, 1e-5)


def random_covariance(rng, ndim):
    def term():
        kappa = tuple(rng.uniform(0.4, 2, ndim))
        angle = {1: 0.0, 2: rng.uniform(-2, 2), 3: tuple(rng.uniform(-2, 2, 3))}[ndim]
        angle = angle if rng.random() < 0.3 else (0.0,) * 3 if ndim == 3 else 0.0
        if rng.random() < 0.25:
            return gf.SquaredExponential(kappa, rng.uniform(0.5, 1), angle)
        return gf.Matern(kappa, np.exp(rng.uniform(-2, 1)), rng.uniform(0.5, 1), angle)

    return term() + term() if rng.random() < 0.3 else term()


def random_rule(rng, classes):
    if len(classes) == 1:
        return int(classes[0])
    ends = rng.choice(range(1, len(classes)), rng.integers(1, len(classes)), replace=False)
    return tuple(random_rule(rng, part) for part in np.split(classes, np.sort(ends)))


def random_call(case):
    """A model, and the arguments of its ``sample``. Twelve cases go through the kinds in turn."""
    rng = np.random.default_rng(seeded(case))
    ndim, n_classes = case % 3 + 1, int(rng.choice([2, 3, 4, 7, 12]))
    shape = tuple(rng.integers(1, (400, 70, 20)[ndim - 1], ndim).tolist())
    borders = [{}, {"periodic": True}, {"padding": int(rng.integers(9))}]
    waves = {"method": "spectral", "n_bands": int(rng.integers(1, 600))}
    options = {"shape": shape, **(waves if case % 2 else borders[rng.integers(3)])}
    options["n_samples"] = int(rng.integers(1, 12)) if rng.random() < 0.4 else None
    if case % 4 < 2:
        per_component = [random_covariance(rng, ndim) for _ in range(n_classes - 1)]
        mean = rng.normal(0, 0.3, n_classes - 1)
        if case % 5 < 2:
            return gf.DGUM(n_classes, per_component, mean), options
        model = gf.DGUM(n_classes, per_component[0], mean)
    else:
        rule = random_rule(rng, rng.permutation(n_classes))
        model = gf.Plurigaussian(rule, random_covariance(rng, ndim), rng.dirichlet([4] * n_classes))
    if rng.random() < 0.5:
        sides = [side if rng.random() < 0.6 else 1 for side in shape]
        options["proportions"] = np.moveaxis(rng.dirichlet([4] * n_classes, sides), -1, 0)
    return model, options


@pytest.mark.parametrize(
    "case", [*range(6), *(pytest.param(case, marks=pytest.mark.slow) for case in range(6, 36))]
)
def test_the_core_gives_the_fields_of_jax_and_labels_them_alike(case):
    model, options = random_call(case)
    latent_options = dict(options)
    shares = (
        [latent_options.pop("proportions", None)] if isinstance(model, gf.Plurigaussian) else []
    )
    latent = functools.partial(model.sample_latent, case, **latent_options)
    expected = in_jax(latent)
    for z, labels in on_each_target(lambda: (latent(), model.sample(case, **options))):
        # The spectral sum's correction magnifies rounding at the grid's corners.
        np.testing.assert_allclose(
            z, expected, 0, 2e-4 if "n_bands" in options else 1e-5, strict=True
        )
        pairs = zip(z, labels, strict=True) if options["n_samples"] else [(z, labels)]
        for fields, map_ in pairs:
            np.testing.assert_array_equal(map_, model.labels(fields, *shares), strict=True)


def test_the_most_classes():
    model = gf.DGUM(255, gf.Matern(2.0))
    for z, labels in on_each_target(
        lambda: (model.sample_latent(0, (70, 90)), model.sample(0, (70, 90)))
    ):
        np.testing.assert_array_equal(labels, model.labels(z))
        assert len(np.unique(labels)) == 255


@pytest.mark.parametrize(
    ("ndim", "covariance"),
    [
        (1, gf.Matern(0.9, 0.02)),
        (2, gf.Matern((0.9, 0.3), 0.4, angle=0.4) + gf.SquaredExponential(3)),
        (3, gf.Matern((0.9, 0.3, 40), 1.5, angle=(0.3, 0.4, 0.5))),
    ],
)
def test_waves_are_the_same_to_the_last_bit(ndim, covariance):
    laws = spectral.wave_laws([covariance] * 2, ndim, 5003)
    draw = functools.partial(spectral.draw_waves, np.array(seeded(1)), 3, laws, 5003)
    expected = in_jax(draw)
    for waves in on_each_target(draw):
        for part, reference in zip(waves, expected, strict=True):
            np.testing.assert_array_equal(part, reference, strict=True)


def test_windows_and_exact_proportions_agree_with_jax():
    model = gf.DGUM(3, gf.Matern(0.3), proportions=[0.5, 0.3, 0.2])
    for call in (
        lambda: model.realize(seeded(2)).window((1e8, -0.3), (90, 75), (0.5, 2)),
        lambda: model.sample(seeded(2), (90, 75), n_samples=3, exact_proportions=True),
    ):
        expected = in_jax(call)
        for labels in on_each_target(call):
            # Fields that agree to 1e-5 differ at about that share of the sites: allow three.
            assert np.sum(np.asarray(labels) != expected) <= 3
