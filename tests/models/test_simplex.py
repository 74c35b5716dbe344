import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import gumfield as gf
from gumfield import simplex


def latent(n_classes, sites=400):
    return np.random.default_rng(n_classes).normal(size=(n_classes - 1, sites)).astype(np.float32)


def squared_distances(z):
    return ((z[None] - simplex.vertices(len(z) + 1)[:, :, None]) ** 2).sum(axis=1)


@pytest.mark.parametrize("n_classes", [2, 3, 7, 255])
def test_vertices_are_a_regular_unit_simplex(n_classes):
    corners = gf.DGUM(n_classes, gf.Matern()).vertices
    expected = np.where(np.eye(n_classes), 1, -1 / (n_classes - 1))
    np.testing.assert_allclose(corners @ corners.T, expected, atol=1e-12)
    np.testing.assert_allclose(corners[-1], -1 / np.sqrt(n_classes - 1))


@pytest.mark.parametrize("n_classes", [2, 3, 7, 255])
def test_maps_follow_their_definitions(n_classes):
    model, z = gf.DGUM(n_classes, gf.Matern()), latent(n_classes)
    distances = squared_distances(z)
    np.testing.assert_array_equal(model.labels(z), distances.argmin(axis=0))
    weights = np.exp(-distances / 0.8**2)
    pi = weights / weights.sum(axis=0)
    np.testing.assert_allclose(model.probabilities(z, 0.8), pi, atol=1e-5)
    np.testing.assert_allclose(model.soft_labels(z, 0.8), np.arange(n_classes) @ pi, rtol=1e-4)


@pytest.mark.parametrize("c", [1e-4, 1e-12, 1e-30, 1e-60])
def test_tiny_c_gives_the_labels_and_finite_gradients(c):
    model, z = gf.DGUM(4, gf.Matern()), latent(4)
    np.testing.assert_allclose(model.soft_labels(z, c), model.labels(z), atol=1e-6)
    gradients = jax.grad(lambda z, c: model.soft_labels(z, c).sum(), (0, 1))(z, c)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_gradients_match_finite_differences():
    model = gf.DGUM(3, gf.Matern())
    with jax.enable_x64():
        arguments = (jnp.asarray(latent(3, 5), jnp.float64), jnp.float64(0.7))
        check_grads(model.probabilities, arguments, order=1)
        check_grads(model.soft_labels, arguments, order=1)
