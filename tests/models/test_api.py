"""Keys, transformations, compilation and errors."""

import dataclasses
import functools
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gumfield as gf
from gumfield.samplers import native

MATERN = gf.Matern(0.9)
DGUM, POTTS = gf.DGUM(3, MATERN), gf.Potts(3, 1.5)
SAMPLERS = {
    "gaussian": lambda key, **more: gf.GaussianField(MATERN).sample(key, (12, 18), **more),
    "fourier": lambda key, **more: DGUM.sample(key, (12, 18), **more),
    "spectral": lambda key, **more: DGUM.sample(key, (12, 18), method="spectral", **more),
    "chromatic": lambda key, **more: POTTS.sample(key, (12, 18), **more),
    "sequential": lambda key, **more: POTTS.sample(key, (12, 18), method="sequential", **more),
}
each_sampler = pytest.mark.parametrize("draw", SAMPLERS.values(), ids=SAMPLERS)
quick_properties = settings(max_examples=8, deadline=None, derandomize=True, database=None)


@pytest.mark.slow
@each_sampler
def test_jit_and_vmap_give_the_same_fields(backend, draw):
    keys = jax.random.split(jax.random.key(0), 2)
    batched = jax.jit(jax.vmap(draw))(keys)  # First, so that the set-up happens inside a trace.
    np.testing.assert_allclose(batched, [draw(key) for key in keys], atol=1e-5)
    assert not np.array_equal(batched[0], batched[1])


@each_sampler
def test_exports_for_cuda_as_plain_xla(draw):
    exported = jax.export.export(jax.jit(draw), platforms=["cuda"])(jax.random.key(0))
    assert exported.out_avals[0].shape == (12, 18)
    assert "custom_call" not in exported.mlir_module().replace("custom_call @Sharding", "")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "spectral", "chromatic"])
def test_double_precision_mode_changes_nothing(backend, name):
    with jax.enable_x64():
        wide = SAMPLERS[name](0)
    assert wide.dtype == SAMPLERS[name](0).dtype
    np.testing.assert_allclose(wide, SAMPLERS[name](0), atol=1e-5)


@pytest.mark.slow
def test_no_rank_is_promoted_silently(backend):
    turned = gf.DGUM(3, gf.Matern((0.9, 2), angle=0.3))
    calls = [
        *SAMPLERS.values(),
        lambda key, **more: gf.Potts(9).sample(key, (12, 17), periodic=True, **more),
        lambda key, **more: POTTS.sample(key, (4, 256), **more),
        lambda key, **more: DGUM.sample(key, (5, 6, 7), padding=20, **more),
        lambda key, **more: DGUM.sample(key, (5, 6, 7), method="spectral", **more),
    ]
    with jax.numpy_rank_promotion("raise"):
        for call in calls:
            assert jax.eval_shape(functools.partial(call, n_samples=70), 0).shape[0] == 70
        for options in ({"padding": 9}, {"method": "spectral"}):
            z = jax.eval_shape(lambda m, o=options: m.sample_latent(0, (8, 9), **o), turned)
            assert jax.eval_shape(turned.soft_labels, z, 1.0).shape == (8, 9)
        assert jax.eval_shape(lambda m: m([1, 2], (0, 1)), turned.covariance).shape == (2,)
        assert DGUM.realize(0).window((0, 0), (12, 18))[3, 4] == DGUM.realize(0).at([[3, 4]])[0]


@pytest.mark.slow
def test_every_kind_of_key():
    draw = SAMPLERS["fourier"]
    for same in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7), jax.numpy.int32(7)):
        np.testing.assert_array_equal(draw(same), draw(7))
    assert not np.array_equal(draw(2**32 + 7), draw(7))
    with jax.enable_x64():
        on_device = jax.numpy.array(2**32 + 7)
    for wide in (np.array(2**32 + 7), np.array(2**32 + 7, np.uint64), on_device):
        np.testing.assert_array_equal(draw(wide), draw(2**32 + 7))
    for kind in ("rbg", "unsafe_rbg", "philox2x32", "philox4x32", "threefry4x32"):
        first, second = jax.random.split(jax.random.key(7, impl=kind))
        assert not np.array_equal(draw(first), draw(second))


def test_a_batch_extends_a_single_sample():
    batch = SAMPLERS["fourier"](0, n_samples=3)
    np.testing.assert_array_equal(batch[0], SAMPLERS["fourier"](0))
    assert len(np.unique(batch, axis=0)) == 3


def test_new_keys_and_parameters_do_not_compile(caplog):
    def draw_all(seed, kappa, nu, beta):
        model = gf.DGUM(3, gf.Matern(kappa, nu, sigma=1 + seed), mean=[seed, 0])
        model.sample(seed, (34, 30), periodic=True)
        model.sample(seed, (34, 30))
        model.sample(seed, (34, 30), method="spectral")
        gf.Potts(3, beta).run(seed, (34, 30), max_sweeps=20 + seed)
        return sum("Compiling" in record.message for record in caplog.records)

    with native.using("jax"), jax.log_compiles():
        first = draw_all(0, 1.0, 1.0, 1.0)
        assert first >= 4
        assert draw_all(1, 1.02, 1.01, 2) == first


@pytest.mark.slow
@quick_properties
@given(
    shape=st.lists(st.integers(1, 23), min_size=1, max_size=3).map(tuple),
    n_classes=st.sampled_from([2, 3, 8, 40]),
    matern=st.builds(gf.Matern, st.floats(0.5, 50), st.floats(0.01, 6), st.floats(1e-3, 1e3)),
    options=st.sampled_from([{}, {"periodic": True}, {"method": "spectral", "n_bands": 50}]),
)
def test_any_dgum_is_the_labels_of_its_latent_field(shape, n_classes, matern, options):
    model = gf.DGUM(n_classes, matern, mean=np.linspace(0, 0.3, n_classes - 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gf.CovarianceWarning)
        x, z = model.sample(1, shape, **options), model.sample_latent(1, shape, **options)
    assert (x.shape, x.dtype) == (shape, np.uint8)
    assert (z.shape, z.dtype) == ((n_classes - 1, *shape), np.float32)
    assert np.isfinite(z).all()
    np.testing.assert_array_equal(model.labels(z), x)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fourier", "spectral"])
def test_labels_of_the_latent_field_agree_at_every_site_of_a_large_grid(method):
    model = gf.DGUM(5, gf.Matern(0.1), mean=[0.1, 0.2, 0.3, 0.4])
    z = model.sample_latent(0, (1500, 1400), method=method)
    np.testing.assert_array_equal(model.labels(z), model.sample(0, (1500, 1400), method=method))


@pytest.mark.slow
@quick_properties
@given(
    shape=st.tuples(st.integers(1, 13), st.integers(1, 13)),
    model=st.builds(
        gf.Potts, st.sampled_from([2, 6, 255]), st.floats(0, 500), st.sampled_from([4, 8])
    ),
    periodic=st.booleans(),
)
def test_any_potts_field_has_its_shape_and_classes(shape, model, periodic):
    x = model.sample(1, shape, periodic=periodic, n_sweeps=3)
    assert (x.shape, x.dtype) == (shape, np.uint8)
    assert x.max() < model.n_classes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.Matern(0), "kappa must be a finite number above 0"),
        (lambda: gf.Matern((0.1, -1)), "kappa"),
        (lambda: gf.Matern(nu=float("nan")), "nu must be a finite number above 0"),
        (lambda: gf.Matern(sigma="1"), "sigma"),
        (lambda: gf.Matern(sigma=1e25), "sigma must lie in"),
        (lambda: gf.Matern((1, 2, 3), angle=1), "angle works in 2D"),
        (lambda: gf.Matern((1, 2))(3), "direction"),
        (lambda: MATERN(-1), "distance"),
        (lambda: gf.DGUM(1, MATERN), "n_classes.*2 to 255"),
        (lambda: gf.Potts(256), "n_classes.*2 to 255"),
        (lambda: gf.DGUM(2.5, MATERN), "n_classes"),
        (lambda: gf.DGUM(3, [MATERN]), "covariance.*one per component"),
        (lambda: gf.DGUM(3, MATERN, mean=[1]), "mean must hold 2"),
        (lambda: gf.DGUM(2, MATERN, proportions=[0.5, 0.4]), r"sum is 0\.9"),
        (lambda: gf.DGUM(2, MATERN, proportions=[1, 0]), "above 0"),
        (lambda: gf.DGUM(2, MATERN, mean=[0], proportions=[0.5, 0.5]), "not both"),
        (lambda: gf.DGUM(3, [MATERN, gf.Matern()]).similarity(1), "share a covariance"),
        (lambda: DGUM.sample(0, (8, 8), method="fft"), "method must be 'fourier' or 'spectral'"),
        (lambda: DGUM.sample(0, (8, 8), method="spectral", periodic=True), "no torus"),
        (lambda: DGUM.sample(0, (8, 0)), "shape"),
        (lambda: DGUM.sample(0, (8.0, 8)), "shape"),
        (lambda: DGUM.sample(0, (2, 2, 2, 2)), "shape"),
        (lambda: DGUM.sample(0, (8, 8), n_samples=0), "n_samples"),
        (lambda: DGUM.sample(0, (8, 8), periodic="false"), "periodic"),
        (lambda: DGUM.sample(0.5, (8, 8)), "key"),
        (lambda: DGUM.sample(np.array(-(2**32) - 1), (8, 8)), "key"),
        (lambda: DGUM.sample(jax.random.split(jax.random.key(0)), (8, 8)), "jax.vmap"),
        (lambda: gf.DGUM(2, gf.Matern((1, 2))).sample(0, (8,)), "kappa has 2 values"),
        (lambda: DGUM.labels(np.zeros((3, 4))), "2 components"),
        (lambda: DGUM.probabilities(np.zeros((2, 4)), 0), "c must"),
        (lambda: gf.Potts(2, -1), "beta"),
        (lambda: gf.Potts(2, 1, 6), "neighbors must be 4 or 8"),
        (lambda: POTTS.sample(0, (8, 8), method="synchronous"), "'chromatic' or 'sequential'"),
        (lambda: POTTS.sample(0, (8, 8, 8)), "shape must have 2"),
        (lambda: POTTS.sample(0, (8, 8), n_sweeps=-1), "n_sweeps"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: DGUM.sample(0, (10**6, 10**6)),
        lambda: DGUM.sample(0, (10**12, 10**12)),
        lambda: DGUM.sample(0, (10**6, 10**6), method="spectral"),
        lambda: DGUM.sample_latent(0, (1000, 1000), n_samples=10**8),
        lambda: DGUM.realize(0).window((0, 0), (10**6, 10**6)),
        lambda: POTTS.sample(0, (10**6, 10**6)),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(call):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+(e\+\d+)? GB"):
        call()


@pytest.mark.parametrize("model", [MATERN, DGUM, POTTS, gf.GaussianField(MATERN)])
def test_models_are_immutable_values(model):
    assert {model: 1}[dataclasses.replace(model)] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(model, dataclasses.fields(model)[0].name, 5)


def test_import_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import gumfield as gf
gf.DGUM(2, gf.Matern()).sample(0, (4, 4))
assert not {"xarray", "matplotlib", "zeus", "snakemake", "pandas"} & set(sys.modules)
assert not {"scipy.special", "scipy.linalg", "gumfield.posterior"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True)
