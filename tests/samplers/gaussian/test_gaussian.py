"""The laws of both Gaussian samplers."""

import jax
import numpy as np
import pytest

import gumfield as gf
from gumfield import simplex
from gumfield._support import memory
from gumfield.samplers.gaussian import components, embedding, nufft, spectral
from helpers import assert_mean, seeded, variogram

# Too few waves spoil a single field, but neither the mean covariance nor the sum.
few_waves = pytest.mark.filterwarnings("ignore:.*waves are too few")
METHODS = ["fourier", "spectral"]


def assert_covariance(fields, matern, offsets):
    """The variogram is far more sensitive at short lags than the covariance itself."""
    fields = np.asarray(fields, np.float64)
    assert_mean(fields.reshape(len(fields), -1).mean(axis=1), 0)
    assert_mean((fields**2).reshape(len(fields), -1).mean(axis=1), matern.sigma**2)
    for offset in offsets:
        expected = matern.sigma**2 - matern(np.linalg.norm(offset), direction=offset)
        assert_mean(variogram(fields, offset), expected)


def check_plane(method, matern):
    fields = gf.GaussianField(matern).sample(seeded(0), (45, 64), method=method, n_samples=400)
    assert_plane(fields, matern)


def assert_plane(fields, matern):
    offsets = [(1, 0), (0, 1), (1, 1), (4, -3), (4, 3), (12, 0), (0, 12), (44, 0), (0, 63)]
    assert_covariance(fields, matern, offsets)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "matern",
    [
        gf.Matern(0.1, 1),
        gf.Matern(0.1, 0.5, 2.5),
        gf.Matern(0.1, 0.03),
        gf.Matern(1.5, 40),
        gf.Matern(8, 1, 1e-12),
        gf.Matern(1e12, 1, 1e12),
        gf.Matern((0.08, 0.5), 1.5),
        gf.Matern((0.08, 0.5), 1.5, angle=0.6),
    ],
    ids=repr,
)
def test_covariance_along_both_axes_and_across_the_free_border(method, matern):
    check_plane(method, matern)


@pytest.mark.parametrize("method", METHODS)
def test_covariance_on_either_back_end(backend, method):
    check_plane(method, gf.Matern((0.2, 0.5), 0.8, angle=0.6))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("shape", "kappa", "offsets"),
    [
        ((211,), 0.2, [(1,), (7,), (210,)]),
        ((1, 97), 0.2, [(0, 1), (0, 7), (0, 96)]),
        ((12, 17, 10), (0.4, 0.8, 1.6), [(1, 0, 0), (0, 1, 0), (0, 0, 1), (2, -1, 1), (11, 0, 0)]),
    ],
)
def test_other_geometries(method, shape, kappa, offsets):
    matern = gf.Matern(kappa, 0.8)
    fields = gf.GaussianField(matern).sample(
        seeded(1), shape, method=method, n_bands=500, n_samples=400
    )
    assert_covariance(fields, matern, offsets)


@pytest.mark.parametrize("shape", [(4, 6), (5, 3), (6, 5), (1, 7), (8, 1), (3, 4, 2)])
def test_whole_covariance_matrix_on_small_tori(backend, shape):
    """Here the self-conjugate rows and columns are most of the spectrum."""
    matern = gf.Matern(1.5, 0.5)
    fields = gf.GaussianField(matern).sample(seeded(2), shape, periodic=True, n_samples=40_000)
    flat = np.asarray(fields).reshape(len(fields), -1)
    sites = np.indices(shape).reshape(len(shape), -1).T
    steps = np.abs(sites[:, None] - sites)
    expected = matern(np.linalg.norm(np.minimum(steps, shape - steps), axis=-1))
    for site in (0, len(sites) - 2):
        assert_mean(flat * flat[:, [site]], expected[site])


def test_a_torus_joins_its_borders():
    matern = gf.Matern(0.3, 1)
    fields = gf.GaussianField(matern).sample(seeded(3), (64, 81), periodic=True, n_samples=200)
    for offset in [(1, 0), (63, 0), (0, 80)]:
        assert_mean(variogram(fields, offset), 1 - matern(1))


def test_negative_eigenvalues_warn_and_keep_the_variance():
    matern = gf.Matern(0.1, 1)
    with pytest.warns(gf.CovarianceWarning, match=r"\d\.\d% of sigma.*periodic=False") as caught:
        fields = gf.GaussianField(matern).sample(
            seeded(4), (32, 32), periodic=True, n_samples=20_000
        )
    # Plain clipping would give 1.046.
    assert_mean(np.mean(np.square(fields), axis=(1, 2)), 1)

    steps = np.minimum(np.arange(32), 32 - np.arange(32))
    base = matern(np.hypot(steps[:, None], steps))
    eigenvalues = np.fft.fft2(base).real
    assert eigenvalues.min() == pytest.approx(-5.05, abs=0.005)
    clipped = np.fft.ifft2(np.maximum(eigenvalues, 0)).real
    assert clipped[0, 0] == pytest.approx(1.046, abs=5e-4)
    assert f"{np.abs(clipped / clipped[0, 0] - base).max():.1%}" in str(caught[0].message)


@pytest.mark.parametrize("method", METHODS)
@few_waves
def test_correlation_far_longer_than_the_grid(method):
    matern = gf.Matern(0.005, 1)
    fields = gf.GaussianField(matern).sample(seeded(5), (50, 50), method=method, n_samples=100)
    assert_covariance(fields, matern, [(1, 0), (0, 1), (10, 10), (49, 0)])


@pytest.mark.parametrize("kappa", [0.005, 0.001])
def test_a_torus_far_too_small_warns_though_its_covariance_error_is_small(kappa):
    with pytest.warns(gf.CovarianceWarning, match=r"0\.\d% of sigma.*variogram by up to \d{3,}%"):
        gf.GaussianField(gf.Matern(kappa, 1)).sample(seeded(0), (50, 50), periodic=True)


def test_padding_past_the_budget_warns(monkeypatch):
    monkeypatch.setattr(embedding, "PADDING_BUDGET", 2**16)
    with pytest.warns(gf.CovarianceWarning, match="method='spectral'"):
        gf.GaussianField(gf.Matern(0.0049, 1)).sample(seeded(0), (50, 50))


@pytest.mark.parametrize(
    ("matern", "shape"),
    [
        (gf.Matern(0.1, 1), (150, 201)),
        (gf.Matern(0.05, 3), (3, 40)),
        (gf.Matern(0.01, 0.7), (50, 50)),
        (gf.Matern((0.01, 1), 1.5, angle=0.05), (200, 150)),
    ],
)
def test_free_embedding_is_right_at_every_offset(matern, shape):
    torus = embedding.padded_torus([matern], shape)
    realised = np.fft.irfft2(embedding.embed(matern, shape, torus, False).eigenvalues, torus)
    rows, columns = np.meshgrid(*(np.arange(1 - n, n) for n in shape), indexing="ij")
    cosine, sine = np.cos(matern.angle), np.sin(matern.angle)
    along, across = np.broadcast_to(matern.kappa, 2)
    scaled = np.hypot(
        along * (cosine * rows + sine * columns), across * (cosine * columns - sine * rows)
    )
    np.testing.assert_allclose(realised[rows, columns], gf.Matern(1, matern.nu)(scaled), atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_strong_stretch_at_a_slight_angle(method):
    matern = gf.Matern((0.01, 1), 1.5, angle=0.05)
    fields = gf.GaussianField(matern).sample(seeded(6), (120, 90), method=method, n_samples=100)
    assert_covariance(fields, matern, [(1, 0), (0, 1), (20, 1), (20, -1), (100, 5), (100, 0)])


@pytest.mark.parametrize(
    "options", [{}, {"periodic": True}, {"method": "spectral"}], ids=["free", "torus", "spectral"]
)
def test_no_stripes_at_513(options):
    matern = gf.Matern(0.3, 0.5)
    fields = np.asarray(
        gf.GaussianField(matern).sample(seeded(7), (513, 513), n_samples=40, **options)
    )
    for axis in (1, 2):
        # Stripes would show in the means of whole lines, and in their differences.
        steps = np.diff(fields.mean(axis=axis), axis=1)
        lags = np.arange(-512, 513)
        weights = np.full(1025, 1 / 513) if options.get("periodic") else (513 - abs(lags)) / 513**2
        expected = 2 * weights @ (matern(abs(lags)) - matern(np.hypot(lags, 1)))
        assert_mean((steps**2).mean(axis=1), expected)


@pytest.mark.parametrize(
    ("shape", "kappa", "nu"),
    [
        ((301, 512), 0.1, 1),
        ((64, 37), 3, 0.3),
        ((1, 5), 0.01, 2),
        ((20, 9, 33), 0.3, 1),
        ((9999,), 1, 1),
    ],
)
@few_waves
def test_spectral_sum_matches_the_direct_cosine_sum(backend, shape, kappa, nu):
    matern, n_bands = gf.Matern(kappa, nu, 2), 300
    field = gf.GaussianField(matern).sample(seeded(8), shape, method="spectral", n_bands=n_bands)
    waves = gf.DGUM(2, matern).realize(seeded(8), len(shape), n_bands)
    sites, direct = np.indices(shape), np.zeros(shape)
    for frequency, phase in zip(waves._frequencies[0], waves._phases[0], strict=True):
        direct += np.cos(2 * np.pi * (np.tensordot(frequency, sites, 1) + phase))
    assert np.abs(field - 2 * np.sqrt(2 / n_bands) * direct).max() < 1e-3 * matern.sigma


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_frequencies_follow_algorithm_4(ndim):
    from scipy import stats

    kappa, nu, n = 0.3, 0.7, 50_000
    ours = 2 * np.pi * gf.DGUM(2, gf.Matern(kappa, nu)).realize(seeded(9), ndim, n)._frequencies[0]
    rng = np.random.default_rng(seeded(0))
    printed = rng.normal(size=(n, ndim)) / np.sqrt(rng.gamma(nu, 2 / kappa**2, (n, 1)))
    for summary in (lambda eta: eta[:, -1], lambda eta: np.linalg.norm(eta, axis=1)):
        assert stats.ks_2samp(summary(ours), summary(printed)).pvalue > 1e-4


def test_dropping_the_highest_frequencies_is_caught():
    matern = gf.Matern(0.1, 1)

    def field(sample, n_kept):
        waves = gf.DGUM(2, matern).realize(seeded(0), sample=sample)
        kept = (waves._frequencies[0] ** 2).sum(axis=1).argsort()[:n_kept]
        amplitudes, mean = np.float32([[np.sqrt(2 / n_kept)]]), np.zeros(1, np.float32)
        parts = waves._frequencies[:, kept], waves._phases[:, kept], amplitudes, mean
        return spectral.sum_waves(*parts, (45, 64), components.Stack(1, drop_axis=True))

    assert_plane([field(sample, 1500) for sample in range(400)], matern)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_plane([field(sample, 1425) for sample in range(400)], matern)


@pytest.mark.parametrize(("shape", "n_waves"), [((9,), 500), ((4, 5), 500), ((1, 1, 999), 1)])
def test_a_wave_sum_declares_its_largest_array_and_their_total(shape, n_waves, monkeypatch):
    wave_sum, declared = nufft.WaveSum(shape, 1.5, n_waves), []
    monkeypatch.setattr(memory, "require", lambda *sizes: declared.extend(sizes))
    wave_sum.require_memory(components.FieldRequest(shape, simplex.NearestVertex(1), "spectral"))
    words = np.zeros((n_waves, len(shape)), np.uint32)
    program = jax.make_jaxpr(wave_sum.field)(None, np.ones(1, np.float32), words, words[:, 0])
    results = [result.aval for step in program.eqns for result in step.outvars]
    n_floats = sorted(array.size * array.dtype.itemsize // 4 for array in results)
    assert declared[1] >= n_floats[-1] and declared[0] >= 4 * sum(n_floats[-2:])
