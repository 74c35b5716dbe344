"""The squared exponential, sums, and turns in 3D."""

import pickle
import re

import gstools
import jax
import numpy as np
import pytest
from sklearn.gaussian_process import kernels

import gumfield as gf
from gumfield import matern
from gumfield.samplers.gaussian import embedding, wrapped
from helpers import assert_mean, variogram

LENGTHS, ANGLES = np.array([2.4, 1.3, 0.7]), (0.5, -0.9, 0.3)
TURNED = gf.SquaredExponential(LENGTHS, 1.5, ANGLES)
MIXED = TURNED + gf.Matern((1.5, 3, 2), 0.8, 0.5)
PLANE = gf.SquaredExponential((4, 1.5), angle=0.4) + gf.Matern(1.2, 0.5, 0.3)
OFFSETS = np.random.default_rng(0).normal(size=(30, 3))


def test_the_squared_exponential_is_scikit_learns_rbf():
    distances = np.array([0, 1e-3, 1, 8, 30, 1e9])
    expected = 4 * kernels.RBF(8)(distances[:, None], [[0]])[:, 0]
    np.testing.assert_allclose(gf.SquaredExponential(8, 2)(distances), expected, 1e-12)


def test_turns_in_3d_are_those_of_gstools():
    scales = LENGTHS * np.sqrt(np.pi / 2)
    peer = gstools.Gaussian(dim=3, var=1.5**2, len_scale=scales, angles=ANGLES)
    np.testing.assert_allclose(TURNED.at(OFFSETS), peer.cov_spatial(OFFSETS.T))
    peer = gstools.Matern(dim=3, nu=2, len_scale=np.sqrt(2) * LENGTHS, angles=ANGLES)
    ours = gf.Matern(1 / LENGTHS, 2, angle=ANGLES)
    np.testing.assert_allclose(ours.at(OFFSETS), peer.cov_spatial(OFFSETS.T))


@pytest.mark.parametrize(("place", "start", "end"), [(0, 0, 1), (1, 2, 0), (2, 1, 2)])
def test_each_angle_turns_as_the_manual_says(place, start, end):
    axes = np.eye(3)
    covariance = gf.SquaredExponential(1 + 9 * axes[start], angle=0.3 * axes[place])
    longest = np.cos(0.3) * axes[start] + np.sin(0.3) * axes[end]
    assert covariance(10, longest) == pytest.approx(np.exp(-0.5))


def test_a_sum_adds_its_terms_and_is_a_value():
    first, second, third = gf.SquaredExponential(3, 2), gf.Matern(0.2), gf.Matern(1, 2, 0.5)
    total = first + (second + third)
    assert total(4) == pytest.approx(first(4) + second(4) + third(4))
    assert (total.terms, total.sigma) == ((first, second, third), pytest.approx(5.25**0.5))
    copies = [sum(total.terms), pickle.loads(pickle.dumps(total)), jax.tree.map(np.float32, total)]
    assert hash(copies[0]) == hash(copies[1]) == hash(total) and copies[:2] == [total] * 2
    assert copies[2](4) == pytest.approx(total(4))
    assert (
        eval(repr(MIXED), {name: getattr(gf, name) for name in ("Matern", "SquaredExponential")})
        == MIXED
    )


def offsets_within(shape):
    return np.stack(np.meshgrid(*(np.arange(1 - n, n) for n in shape), indexing="ij"), axis=-1)


def realised(eigenvalues, torus, offsets):
    return np.fft.irfftn(eigenvalues, torus, range(len(torus)))[*np.moveaxis(offsets, -1, 0)]


@pytest.mark.parametrize(
    ("covariance", "shape"),
    [
        (gf.SquaredExponential(30) + gf.SquaredExponential(0.2, 0.1), (50,)),
        (gf.SquaredExponential((60, 2)), (20, 30)),
        (PLANE, (20, 30)),
        (MIXED, (6, 7, 8)),
        (MIXED, (1, 7, 8)),
    ],
)
def test_the_free_embedding_is_right_at_every_offset(covariance, shape):
    torus, offsets = embedding.padded_torus([covariance], shape), offsets_within(shape)
    eigenvalues = embedding.embed(covariance, shape, torus, False).eigenvalues
    found = realised(eigenvalues, torus, offsets)
    np.testing.assert_allclose(found, covariance.at(offsets), atol=1e-3 * covariance.sigma**2)


@pytest.mark.parametrize(
    ("covariance", "torus"),
    [
        (MIXED, (22, 20, 21)),
        pytest.param(TURNED, (22, 1, 21), marks=pytest.mark.slow),
        pytest.param(gf.SquaredExponential((6, 2.5), angle=1), (40, 1), marks=pytest.mark.slow),
    ],
)
def test_a_given_torus_is_right_too_also_as_a_section(covariance, torus):
    amplitude = np.asarray(wrapped.amplitudes([covariance], torus)[0], np.float64)
    eigenvalues = (amplitude / embedding.amplitude(np.ones(amplitude.shape), torus)) ** 2
    offsets = offsets_within(np.minimum(torus, 6))
    found = realised(eigenvalues, torus, offsets)
    np.testing.assert_allclose(found, covariance.at(offsets), atol=1e-4)


@pytest.mark.parametrize("method", ["spectral", pytest.param("fourier", marks=pytest.mark.slow)])
def test_each_component_is_sampled_with_its_own_terms(method):
    parts = [MIXED, gf.SquaredExponential(1.5, 0.7)]
    z = gf.DGUM(3, parts).sample_latent(0, (6, 7, 8), method=method, n_bands=100, n_samples=200)
    for fields, part in zip(np.moveaxis(z, 1, 0), parts, strict=True):
        assert_mean((fields**2).mean(axis=(1, 2, 3)), part.sigma**2)
        for offset in [(1, 0, 0), (0, 1, 1), (0, 1, -1), (1, -1, 0), (2, 0, 1), (5, 0, 0)]:
            assert_mean(variogram(fields, offset), part.sigma**2 - part.at(offset))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"padding": 18}, {"method": "spectral", "n_bands": 200}])
def test_gradients_in_every_term_match_differences(options):
    covariance = gf.SquaredExponential((3.0, 1.5), angle=0.4) + gf.Matern(1.2, 3.0, 0.5)
    weights = np.random.default_rng(0).normal(size=(6, 8)).astype(np.float32)

    @jax.jit
    @jax.value_and_grad
    def loss(covariance):
        return (weights * gf.GaussianField(covariance).sample(0, (6, 8), **options)).sum()

    (leaves, structure), step = jax.tree.flatten(covariance), 5e-3
    for index, slope in enumerate(jax.tree.leaves(loss(covariance)[1])):
        shift = step * np.eye(len(leaves))[index]
        ends = [loss(structure.unflatten((leaves + way * shift).tolist()))[0] for way in (1, -1)]
        assert float(slope) == pytest.approx(float(ends[0] - ends[1]) / (2 * step), 0.02, 0.02)


@pytest.mark.slow
def test_traced_sigmas_of_a_sum_need_no_padding():
    def field(sigma):
        return gf.GaussianField(gf.Matern(1, 1, sigma) + gf.SquaredExponential(2)).sample(0, (6, 8))

    np.testing.assert_allclose(jax.jit(field)(0.5), field(0.5), atol=2e-3)


def planned(covariance, **options):
    return jax.eval_shape(lambda: gf.GaussianField(covariance).sample(0, (9, 9), **options))


def test_the_warnings_weigh_each_term():
    short, long = gf.SquaredExponential(1), gf.SquaredExponential(10)
    # exp(−d² / 200) is 2% at d = 28, and this term holds half of the variance.
    assert re.search("padding of 2[89] ", wrapped.warning((short + long,), (9, 9), (4, 4)))
    assert not wrapped.warning((short + gf.SquaredExponential(10, 0.05),), (9, 9), (4, 4))
    with pytest.warns(gf.CovarianceWarning, match="too long for a torus"):
        planned(long + gf.SquaredExponential(4), periodic=True)
    # Alone, the rough term needs 50,000 waves. Beside a short one it hardly shows.
    planned(short + gf.Matern(0.002, 0.5), method="spectral")
    with pytest.warns(gf.CovarianceWarning, match="weave") as caught:
        planned(gf.SquaredExponential(1e3) + gf.Matern(0.002, 0.5), method="spectral")
    assert re.search("n_bands=50000", str(caught[0].message))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.SquaredExponential(0), "length must be a finite number above 0"),
        (lambda: gf.SquaredExponential((1, 2, 3), angle=1), "in 3D give three"),
        (lambda: gf.Matern((1, 2), angle=ANGLES), "three angles work in 3D only"),
        (lambda: gf.Matern(angle=(1, 2)), "one number in 2D, or three in 3D"),
        (lambda: TURNED + PLANE, "differ in their number of axes"),
        (lambda: TURNED + 1, "unsupported operand"),
        (lambda: PLANE(1), "direction"),
        (lambda: planned(TURNED), "length has 3 values"),
        (lambda: planned(jax.tree.map(np.negative, PLANE)), "length must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_rotation_has_the_turned_axes_as_columns():
    np.testing.assert_allclose(matern.rotation(ANGLES).T, gstools.rotated_main_axes(3, ANGLES))
