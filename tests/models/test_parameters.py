"""Models as pytrees: jit, vmap and grad over their parameters, and a torus fixed by ``padding``."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gumfield as gf
from gumfield import matern
from gumfield.samplers.gaussian import embedding, wrapped

SHAPE, PADDING = (12, 18), 24
MODEL = gf.DGUM(3, gf.Matern(0.6, 1.5, 2.0), mean=[0.3, -0.2])


@pytest.mark.parametrize("nu", [0.01, 0.3, 1, 4, 24])
def test_the_mixture_is_the_bessel_formula(nu):
    x = np.geomspace(1e-5, 30, 50)
    exact = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(matern.traced_correlation(x, np.float64(nu)), exact, atol=2e-8)


@pytest.mark.parametrize(
    ("covariance", "torus"),
    [
        (gf.Matern(0.3, 0.5), (20, 27)),
        (gf.Matern((0.5, 3), 4), (20, 27)),
        (gf.Matern(30, 0.1), (20, 27)),
        (gf.Matern((1.2, 0.4), 0.5, angle=0.4), (40, 47)),
        (gf.Matern((0.5, 2), 3, angle=-1), (40, 47)),
        (gf.Matern(0.01, 2), (64,)),
        (gf.Matern((1, 2, 0.8), 1), (6, 7, 8)),
    ],
)
def test_the_wrapped_spectrum_is_that_of_the_summed_bessel_formula(covariance, torus):
    scales, copies = (
        matern.metric(*covariance.materns, len(torus)),
        {1: 100, 2: 5, 3: 4}[len(torus)],
    )
    axes = [np.arange(-copies * size, copies * size) for size in torus]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    table = gf.Matern(1, covariance.nu)(np.linalg.norm(offsets @ scales.T, axis=-1))
    table = table.reshape([n for size in torus for n in (2 * copies, size)])
    table = table.sum(axis=tuple(range(0, table.ndim, 2)))
    exact = np.fft.rfftn(table / table.flat[0]).real
    turned = matern.is_turned(*covariance.materns)
    found = jax.jit(wrapped.eigenvalues, static_argnums=(2, 3))(
        scales, covariance.nu, torus, turned
    )
    # A turned field's narrow Gaussians pass through a float32 FFT.
    floor = np.finfo(np.float32).eps * exact.max() if turned else 1e-13
    np.testing.assert_allclose(found, exact, rtol=2e-4, atol=floor)


def test_the_default_padding_given_by_hand_draws_the_default_field():
    padding = np.subtract(embedding.padded_torus([MODEL.covariance], SHAPE), SHAPE)
    given = MODEL.sample_latent(0, SHAPE, padding=padding)
    np.testing.assert_allclose(given, MODEL.sample_latent(0, SHAPE), atol=2e-4)


def test_a_seed_keeps_its_pattern_as_kappa_moves():
    def likeness(**options):
        fields = [
            gf.GaussianField(gf.Matern(k)).sample(0, (150, 150), **options) for k in (0.095, 0.09)
        ]
        return np.corrcoef(np.reshape(fields, (2, -1)))[0, 1]

    assert likeness() < 0.9 < 0.998 < likeness(padding=96)


def test_a_tile_has_no_seam_and_is_as_smooth_as_its_covariance():
    covariance, shape = gf.Matern(0.04, 4), (512, 256)
    field = gf.GaussianField(covariance)
    tiles = np.asarray(field.sample(0, shape, padding=0, n_samples=40), np.float64)
    for axis in (1, 2):
        halves = (np.roll(tiles, 1, axis) - tiles) ** 2 / 2
        # The sum over the tile's copies moves the variogram by a few percent.
        assert halves.mean() == pytest.approx(1 - covariance(1), rel=0.15)
        assert halves.take(0, axis).mean() == pytest.approx(halves.mean(), rel=0.4)
    with pytest.warns(gf.CovarianceWarning, match="padding=0"):
        field.sample(0, shape, periodic=True, n_samples=40)


@pytest.mark.parametrize(("padding", "message"), [(3, "padding of 12"), ((30, 0), "side of 23")])
def test_too_little_room_warns_with_what_is_needed(padding, message):
    # At ν = ½ the correlation is exp(−κd), which falls to 1% at 4.6 / κ.
    field = gf.GaussianField(gf.Matern((0.4, 0.4 if padding == 3 else 0.205), 0.5))
    with pytest.warns(gf.CovarianceWarning, match=message):
        jax.eval_shape(lambda: field.sample(0, SHAPE, padding=padding))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"padding": PADDING}, {"method": "spectral", "n_bands": 200}])
def test_models_are_arguments_of_jit_and_vmap(options):
    models = [MODEL, gf.DGUM(3, gf.Matern(0.9, 0.7), proportions=[0.5, 0.3, 0.2])]
    stacked = jax.tree.map(lambda *leaves: jnp.array(leaves), *models)
    found = jax.jit(jax.vmap(lambda model: model.sample_latent(0, SHAPE, **options)))(stacked)
    expected = [model.sample_latent(0, SHAPE, **options) for model in models]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    with pytest.raises(TypeError, match="single number"):
        stacked.sample(0, SHAPE, **options)


def test_a_traced_beta_mean_and_sigma_need_no_padding():
    betas = [0.4, 1.5]
    found = jax.vmap(lambda beta: gf.Potts(3, beta).sample(0, SHAPE, n_sweeps=4))(jnp.array(betas))
    expected = [gf.Potts(3, beta).sample(0, SHAPE, n_sweeps=4) for beta in betas]
    np.testing.assert_array_equal(found, expected)

    def latent(mean, sigma):
        return gf.DGUM(3, gf.Matern(0.6, 1.5, sigma), mean).sample_latent(0, SHAPE)

    found = jax.jit(latent)(jnp.array(MODEL.mean), 2.0)
    np.testing.assert_allclose(found, MODEL.sample_latent(0, SHAPE), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "options"),
    [
        (gf.Matern(0.6, 1.5, 2.0), {"padding": PADDING}),
        (gf.Matern((0.6, 1.1), 3.0, angle=0.5), {"padding": PADDING, "n_samples": 2}),
        (gf.Matern((0.3, 0.5), 3.0, angle=0.5), {"method": "spectral", "n_bands": 200}),
    ],
    ids=["plain", "turned", "spectral"],
)
def test_gradients_match_differences(covariance, options):
    model = gf.DGUM(3, covariance, mean=[0.3, -0.2])
    weights = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)

    @jax.jit
    @jax.value_and_grad
    def loss(model):
        z = model.sample_latent(0, SHAPE, **options).reshape(-1, 2, *SHAPE)[-1]
        return (weights * model.soft_labels(z, 1.5)).sum()

    (leaves, structure), step = jax.tree.flatten(model), 5e-3
    for index, slope in enumerate(jax.tree.leaves(loss(model)[1])):
        shift = step * np.eye(len(leaves))[index]
        ends = [loss(structure.unflatten((leaves + way * shift).tolist()))[0] for way in (1, -1)]
        difference = float(ends[0] - ends[1]) / (2 * step)
        assert float(slope) == pytest.approx(difference, rel=0.02, abs=0.01), index


def test_the_covariance_has_its_exact_derivative():
    slope = jax.jit(jax.grad(lambda kappa: gf.Matern(kappa, 1.0)(np.array([0.0, 5.0])).sum()))(0.2)
    assert slope == pytest.approx(-5 * special.k0(1), rel=1e-4)


def test_a_model_that_an_optimiser_has_updated_is_an_ordinary_value():
    model = gf.DGUM(3, gf.Matern(0.5, 1.5), mean=[0.25, 0])
    updated = jax.tree.map(jnp.float32, model)
    assert {model: 1}[updated] == 1 and pickle.loads(pickle.dumps(updated)) == model
    np.testing.assert_array_equal(updated.similarity([1, 2]), model.similarity([1, 2]))
    assert jax.eval_shape(lambda: updated.sample(0, SHAPE)).shape == SHAPE
    for broken in (model, gf.Potts(2), gf.GaussianField(gf.Matern())):
        with pytest.raises(ValueError, match=r"kappa must be|beta must be"):
            jax.tree.map(lambda leaf: jnp.float32(-leaf), broken).sample(0, SHAPE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gf.DGUM(2, gf.Matern(x)).sample(0, SHAPE), "traced kappa.*padding="),
        (lambda x: gf.DGUM(2, gf.Matern(1, x)).sample(0, SHAPE, periodic=True), "padding=0"),
        (lambda x: gf.DGUM(2, gf.Matern(x)).realize(0), "realize needs plain numbers"),
        (lambda x: gf.DGUM(2, gf.Matern(x)).similarity(1), "similarity needs plain numbers"),
        (lambda x: gf.DGUM(2, gf.Matern(), proportions=[x, 1 - x]), "unlike mean"),
        (lambda x: gf.DGUM(3, gf.Matern(), [x]), "mean must hold 2"),
        (lambda x: gf.Matern(1, x[None]), "jax.vmap"),
        (lambda x: MODEL.sample(0, SHAPE, padding=-1), "padding must be a whole number"),
        (lambda x: MODEL.sample(0, SHAPE, padding=(1, 2, 3)), "one per axis"),
        (lambda x: MODEL.sample(0, SHAPE, padding=0, periodic=True), "not both"),
        (lambda x: MODEL.sample(0, SHAPE, padding=0, method="spectral"), "no torus"),
    ],
)
def test_what_cannot_be_traced_or_padded_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(call, 0.5)
