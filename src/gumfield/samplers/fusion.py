"""Control over what XLA fuses."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Result = TypeVar("Result")


def isolated(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call ``function`` so that XLA fuses nothing into it and hoists nothing out of it.

    The CPU compiler of JAX 0.10 drops optimization barriers before it fuses, and then merges
    vector loops into scalar ones that are over ten times slower. It does respect a conditional.
    Other platforms keep the barrier, because there a conditional waits for the host.
    """
    function = jax.jit(function)  # Traced once for the three uses below.
    layout = jax.eval_shape(function, *arguments)

    def never(*_: Any) -> Result:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), layout)

    def in_conditional(*values: Any) -> Result:
        return lax.cond(lax.optimization_barrier(jnp.array(True)), function, never, *values)

    def behind_barrier(*values: Any) -> Result:
        return lax.optimization_barrier(function(*values))

    return lax.platform_dependent(*arguments, cpu=in_conditional, default=behind_barrier)
