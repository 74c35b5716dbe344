"""The update behind the paper's published Gibbs curve: all colours at once, from the old image.

It is not Algorithm 2, and its stationary law is not the Potts law. It is here only so that
Fig. 9 can show the difference.
"""

from functools import partial

from jax import Array, lax

from gumfield._support import keys
from gumfield.paper import Settings
from gumfield.paper.samplers import Sampler, grid
from gumfield.potts import Potts, PottsRun
from gumfield.samplers import philox
from gumfield.samplers.potts import gibbs
from gumfield.samplers.potts.sublattices import Colour, Lattice


def sweep(
    lattice: Lattice, old: Array, stream: philox.Stream, draw_labels: gibbs.DrawLabels
) -> Array:
    def update(shape: tuple[int, ...], new: Array, colour: Colour) -> tuple[Array, None]:
        labels = gibbs.draw_colour(lattice, old, colour, shape, stream, draw_labels)
        return lattice.write(new, colour, labels), None

    new = old
    for shape, colours in lattice.colour_groups():
        new, _ = lax.scan(partial(update, shape), new, colours)
    return new


def run(
    model: Potts, seed: int, shape: tuple[int, int], periodic: bool, max_sweeps: int
) -> PottsRun:
    """Like ``Potts.run`` under the stopping rule."""
    lattice = Lattice(shape, periodic, model.neighbors)
    chains = gibbs.GibbsSampler(lattice, model.n_classes, sweep, use_rule=True)
    return PottsRun(*chains.run(keys.as_array(seed), model.beta, max_sweeps))


def sampler(job: Settings) -> Sampler:
    model = Potts(job["n_classes"], job["beta"], job["neighbors"])
    return partial(run, model, max_sweeps=job["max_sweeps"], **grid(job))
