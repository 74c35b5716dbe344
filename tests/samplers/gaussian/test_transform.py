"""The inverse FFT, and what a GPU's needs of its input."""

import jax
import numpy as np
import pytest
from jax import lax

import gumfield as gf
from gumfield.samplers.gaussian import plans, programs, transform

TORI = [(10,), (9,), (6, 8), (5, 2), (6, 7), (3, 4, 6), (4, 3, 5)]


@pytest.mark.parametrize("torus", TORI)
def test_it_is_numpys_for_any_half_spectrum(torus):
    parts = np.random.default_rng(0).normal(size=(*torus[:-1], torus[-1] // 2 + 1, 2))
    half, corner = parts.astype(np.float32).view(np.complex64)[..., 0], (1,) * len(torus)
    shape = tuple(side - 1 for side in torus)

    @jax.jit
    def field(half):
        whole = transform.inverse(transform.prepared(half, torus), torus)
        block = transform.window(whole, corner, shape)
        return transform.cut(block, transform.margin(torus, corner), shape[-1])

    expected = np.fft.irfftn(half, torus, range(len(torus)))[(slice(1, None),) * len(torus)]
    np.testing.assert_allclose(field(half), expected, atol=1e-6)


@pytest.mark.parametrize("options", [{"periodic": True}, {"method": "spectral", "n_bands": 99}])
@pytest.mark.parametrize("shape", [(10,), (6, 7), (3, 4, 6)])
def test_a_real_fft_gets_hermitian_input_only(shape, options, monkeypatch):
    """For other input cuFFT's result is undefined. Here even rows take the real FFT too."""
    seen, fft = [], lax.fft

    def watched(spectrum, kind, lengths):
        assert kind == lax.FftType.IRFFT
        jax.debug.callback(lambda half: seen.append((np.asarray(half), lengths)), spectrum)
        return fft(spectrum, kind, lengths)

    monkeypatch.setattr(lax, "fft", watched)
    monkeypatch.setattr(transform, "_LONGEST_PAIRED_ROW", 0)
    monkeypatch.setattr(programs, "compiled", programs.compiled.__wrapped__)
    monkeypatch.setattr(plans, "_stored_plan", plans._plan)
    field = gf.GaussianField(gf.Matern(3.0)).sample(0, shape, **options)
    jax.effects_barrier()
    ((half, torus),) = seen
    axes = range(len(torus))
    assert np.std(field) > 0.3
    # Only a Hermitian spectrum comes back from the real field that it gives.
    back = np.fft.rfftn(np.fft.irfftn(half, torus, axes), torus, axes)
    np.testing.assert_allclose(back, half, atol=1e-5 * np.abs(half).max())
