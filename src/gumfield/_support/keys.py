"""What users may pass as a key."""

import jax
import numpy as np

from gumfield._support import checks

#: A JAX key, typed or raw, or an integer seed.
Key = jax.Array | np.ndarray | np.integer | int


def as_array(key: Key) -> jax.Array | np.ndarray:
    """A key that a kernel takes. A seed gives the same field as ``jax.random.key(seed)``."""
    if isinstance(key, jax.Array | np.ndarray):
        if isinstance(key.dtype, np.dtype):
            raw = key.dtype == np.uint32 and key.shape in ((2,), (4,))
            if raw:
                return key
            if key.shape == () and key.dtype.kind in "iu":
                return as_array(int(key)) if _would_be_cut(key) else key
        elif key.shape == ():
            return key
        raise TypeError(
            f"key must be one JAX key or an integer seed, not a {key.dtype} array of shape "
            f"{key.shape}; for several keys use jax.vmap, or pass n_samples"
        )
    seed = checks.whole_number("key, if it is no JAX key,", key, 0, 2**64 - 1)
    return np.array(divmod(seed, 2**32), np.uint32)


def _would_be_cut(seed: jax.Array | np.ndarray) -> bool:
    """Whether JAX would drop the upper half of this seed."""
    wide = jax.dtypes.canonicalize_dtype(seed.dtype) != seed.dtype
    return wide and not isinstance(seed, jax.core.Tracer) and not -(2**31) <= int(seed) < 2**31
