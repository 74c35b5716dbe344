"""The update behind the paper's published Gibbs curve: all colours at once, from the old image.

It is not Algorithm 2, and its stationary law is not the Potts law. It is here only so that
Fig. 9 can show the difference.
"""

from functools import partial

import numpy as np
from jax import Array, lax

from gumfield._support import keys
from gumfield.paper import Settings
from gumfield.paper.samplers import Sampler, grid
from gumfield.potts import Potts, PottsRun
from gumfield.samplers import philox
from gumfield.samplers.potts import conditional, gibbs, programs
from gumfield.samplers.potts.conditional import Table
from gumfield.samplers.potts.sublattices import Colour, Lattice


def sweep(chain: gibbs.Chain, old: Array, stream: philox.Stream, table: Table) -> Array:
    def update(shape: tuple[int, ...], new: Array, colour: Colour) -> tuple[Array, None]:
        labels = chain.draw_colour(old, colour, stream, table, shape)
        return chain.lattice.write(new, colour, labels), None

    new = old
    for shape, colours in chain.lattice.colour_groups():
        new, _ = lax.scan(partial(update, shape), new, colours)
    return new


def run(
    model: Potts, seed: int, shape: tuple[int, int], periodic: bool, max_sweeps: int
) -> PottsRun:
    """Like ``Potts.run`` under the stopping rule."""
    chain = gibbs.Chain(Lattice(shape, periodic, model.neighbors), model.n_classes)
    draw = programs.compiled(chain, sweep, True, None)
    table = conditional.weight_table(model.beta)
    return PottsRun(*draw(keys.as_array(seed), table, np.int32(max_sweeps)))


def sampler(job: Settings) -> Sampler:
    model = Potts(job["n_classes"], job["beta"], job["neighbors"])
    return partial(run, model, max_sweeps=job["max_sweeps"], **grid(job))
