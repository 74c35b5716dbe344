"""The inverse FFT in JAX, and what a GPU's needs of its input."""

import jax.numpy as jnp
import numpy as np
import pytest

from gumfield.samplers.gaussian import transform
from helpers import seeded


@pytest.mark.parametrize("torus", [(10,), (9,), (5, 2), (6, 7), (3, 4, 6)])
def test_any_half_spectrum_is_made_hermitian_and_gives_numpys_field(torus, monkeypatch):
    """For other input cuFFT's result is undefined."""
    parts = np.random.default_rng(seeded(0)).normal(size=(*torus[:-1], torus[-1] // 2 + 1, 2))
    half, axes = parts.astype(np.float32).view(np.complex64)[..., 0], range(len(torus))
    inputs, irfftn = [], jnp.fft.irfftn
    monkeypatch.setattr(jnp.fft, "irfftn", lambda x, sides: inputs.append(x) or irfftn(x, sides))
    expected = np.fft.irfftn(half, torus, axes)
    np.testing.assert_allclose(transform.inverse(jnp.asarray(half), torus), expected, atol=1e-6)
    # Only a Hermitian spectrum comes back from the real field that it gives.
    np.testing.assert_allclose(inputs[0], np.fft.rfftn(expected, torus, axes), atol=1e-5)
