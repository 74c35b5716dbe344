"""The loop over latent components, shared by the Gaussian samplers."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from gumfield import simplex
from gumfield.samplers import philox

#: Takes a stream and one component's parameters to a centred field.
FieldSampler = Callable[[philox.Stream, Any], Array]
Output = Literal["field", "latent", "labels"]


@lru_cache(maxsize=128)
def compiled(
    sampler: FieldSampler, output: Output, n_samples: int | None
) -> Callable[[Any, Any, Array], Array]:
    """The jitted function of (key, parameters, mean).

    The first axis of each parameter runs over the components, or has length 1 if they share it.
    """

    def sample(key: Array, parameters: Any, mean: Array) -> Array:
        def draw(stream: philox.Stream) -> Array:
            def component(index: Array) -> Array:
                own = jax.tree.map(lambda all_: all_[index if len(all_) > 1 else 0], parameters)
                return sampler(stream._replace(step=index), own) + mean[index]

            if output == "labels":
                return simplex.nearest_vertex(component, len(mean))
            if output == "field":
                return component(jnp.uint32(0))
            return lax.map(component, jnp.arange(len(mean), dtype=jnp.uint32))

        return philox.for_each_sample(draw, key, n_samples)

    return jax.jit(sample)
