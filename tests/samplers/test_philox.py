import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gumfield.samplers import philox


# The known-answer vectors of Random123, the generator's reference implementation.
@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ([0, 0], [0] * 4, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 2, [2**32 - 1] * 4, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    ],
)
def test_known_answers(key, counter, expected):
    words = philox.philox(philox.round_keys(np.array(key, np.uint32)), np.array(counter, np.uint32))
    assert [int(word) for word in words] == expected


def test_unit_circle_has_float32_accuracy():
    words = jax.random.bits(jax.random.key(0), (10_000,), jnp.uint32)
    angle = (np.asarray(words >> 8) / 2**24 - 0.5) * np.pi
    cosine, sine = philox.unit_circle(words)
    np.testing.assert_allclose(cosine, np.where(words & 1, 1, -1) * np.cos(angle), atol=4e-7)
    np.testing.assert_allclose(sine, np.sin(angle), atol=4e-7)


def test_extreme_words_stay_in_range():
    words = jnp.array([0, 2**32 - 1], jnp.uint32)
    assert philox.uniform(words).tolist() == [0, 1 - 2**-24]
    lowest, highest = philox.log_uniform(words)
    assert lowest == pytest.approx(-32 * np.log(2))
    assert highest <= 0
