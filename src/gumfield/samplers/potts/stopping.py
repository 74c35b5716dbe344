"""The paper's stopping rule for Gibbs sampling.

Stop when fewer than 5% of the sites differ from their most frequent class in the previous 10
images. A tie goes to the lowest class.
"""

import math
from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from gumfield.samplers.fusion import isolated, varying_like
from gumfield.samplers.potts.sublattices import OUTSIDE, Lattice

WINDOW = 10
THRESHOLD_PERCENT = 5

#: The planes, the sweeps made, whether the rule has fired, and the last images.
_State = tuple[Array, Array, Array, Array]


def run_until_settled(
    sweep: Callable[[Array, Array], Array], planes: Array, lattice: Lattice, max_sweeps: Array
) -> tuple[Array, Array, Array]:
    """Sweep until the rule fires or the cap is reached: (planes, sweeps made, rule fired).

    ``sweep`` takes the planes and its own number, which starts at 1.
    """
    limit = -(-THRESHOLD_PERCENT * math.prod(lattice.shape) // 100)

    def differs(planes: Array, history: Array) -> Array:
        return (planes != most_frequent(history)) & lattice.is_site()

    def step(state: _State) -> _State:
        planes, n_sweeps, _, history = state
        n_sweeps += 1
        planes = sweep(planes, n_sweeps)
        n_unsettled = isolated(differs, planes, history).sum(dtype=jnp.int32)
        settled = (n_sweeps >= WINDOW) & (n_unsettled < limit)
        history = lax.dynamic_update_index_in_dim(history, planes, n_sweeps % WINDOW, 0)
        return planes, n_sweeps, settled, history

    def goes_on(state: _State) -> Array:
        _, n_sweeps, settled, _ = state
        return (n_sweeps < max_sweeps) & ~settled

    n_sweeps, settled = varying_like((jnp.int32(0), jnp.bool(False)), planes)
    history = jnp.broadcast_to(planes, (WINDOW, *planes.shape))
    return lax.while_loop(goes_on, step, (planes, n_sweeps, settled, history))[:3]


def most_frequent(history: Array) -> Array:
    """Each site's most frequent label along the first axis, and the lowest of several."""
    images = list(history)
    votes = [sum((image == other).astype(jnp.uint8) for other in images) for image in images]
    most = reduce(jnp.maximum, votes)
    leaders = [jnp.where(n == most, image, OUTSIDE) for n, image in zip(votes, images, strict=True)]
    return reduce(jnp.minimum, leaders)
