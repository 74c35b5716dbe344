"""The laws of sampled DGUM maps."""

import numpy as np
import pytest

import gumfield as gf
from helpers import agreement, assert_mean, seeded, variogram

MATERN = gf.Matern(0.1, 1)
PAPER_SAMPLERS = {"fourier": {"periodic": True}, "spectral": {"method": "spectral"}}


def frequencies(fields, n_classes):
    return np.array([gf.stats.class_proportions(field, n_classes) for field in np.asarray(fields)])


@pytest.mark.parametrize("sampler", PAPER_SAMPLERS)
@pytest.mark.parametrize("n_classes", [2, 3, 7])
def test_balance_and_similarity(sampler, n_classes):
    model = gf.DGUM(n_classes, MATERN)
    fields = np.asarray(
        model.sample(seeded(0), (150, 150), n_samples=150, **PAPER_SAMPLERS[sampler])
    )
    assert_mean(frequencies(fields, n_classes), 1 / n_classes)
    for offset in [(1, 0), (0, 1), (3, 4), (0, 20)]:
        assert_mean(agreement(fields, offset), model.similarity(np.hypot(*offset)))


@pytest.mark.parametrize(("sampler", "deviation"), [("fourier", 0.0960), ("spectral", 0.0870)])
def test_spread_of_a_class_frequency(sampler, deviation):
    fields = gf.DGUM(2, MATERN).sample(
        seeded(1), (150, 150), n_samples=2500, **PAPER_SAMPLERS[sampler]
    )
    assert_mean((np.mean(np.asarray(fields), axis=(1, 2)) - 0.5) ** 2, deviation**2)


@pytest.mark.parametrize("method", ["fourier", "spectral"])
def test_requested_shares_are_unbiased(method):
    model = gf.DGUM(3, gf.Matern(0.5, 1, 4), proportions=[0.6, 0.3, 0.1])
    fields = np.asarray(model.sample(seeded(2), (96, 96), method=method, n_samples=400))
    assert_mean(frequencies(fields, 3), [0.6, 0.3, 0.1])
    assert_mean(agreement(fields, (0, 2)), model.similarity(2))


@pytest.mark.parametrize("method", ["fourier", "spectral"])
def test_each_component_has_its_own_law(method):
    parts = [gf.Matern(0.2, 1, 2), gf.Matern(0.8, 0.5, 0.5)]
    model = gf.DGUM(3, parts, mean=[0.5, -0.25])
    z = np.asarray(model.sample_latent(seeded(3), (40, 50), method=method, n_samples=400))
    assert_mean(z.mean(axis=(2, 3)), model.mean)
    assert_mean(((z[:, 0] - 0.5) * (z[:, 1] + 0.25)).mean(axis=(1, 2)), 0)
    for index, part in enumerate(parts):
        assert_mean(variogram(z[:, index], (0, 2)), part.sigma**2 - part(2))
    fields = model.sample(seeded(3), (40, 50), method=method, n_samples=400)
    assert_mean(frequencies(fields, 3), model.proportions)


def test_stretched_similarity_and_volumes():
    model = gf.DGUM(4, gf.Matern((0.3, 0.6, 1.2)))
    fields = np.asarray(model.sample(seeded(4), (16, 20, 24), n_samples=60))
    for offset in [(2, 0, 0), (0, 2, 0), (0, 0, 2)]:
        assert_mean(agreement(fields, offset), model.similarity(2, direction=offset))


def test_all_of_255_classes_are_equally_likely():
    fields = gf.DGUM(255, gf.Matern(20)).sample(seeded(5), (64, 64), n_samples=60)
    assert_mean(frequencies(fields, 255), 1 / 255)


def test_the_sign_of_a_markov_chain_is_not_markov():
    chains = np.asarray(
        gf.DGUM(2, gf.Matern(-np.log(0.9), 0.5)).sample(seeded(6), (20_000,), n_samples=100)
    )
    first, second, third = chains[:, :-2] == 0, chains[:, 1:-1] == 0, chains[:, 2:] == 0
    for given, expected in [(first & second, 0.88355), (~first & second, 0.69469)]:
        assert_mean((given & third).sum(axis=1) / given.sum(axis=1), expected)


def test_a_mean_that_would_overflow_is_refused():
    assert (np.asarray(gf.DGUM(3, MATERN, mean=[1e36, 0]).sample(0, (8, 8))) == 0).all()
    with pytest.raises(ValueError, match="mean must lie within"):
        gf.DGUM(3, MATERN, mean=[1e308, 1e308])
