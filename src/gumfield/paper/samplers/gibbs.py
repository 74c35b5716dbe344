"""The Potts field by Algorithm 2, through its public call."""

from functools import partial

from gumfield.paper import Settings
from gumfield.paper.samplers import Sampler, grid
from gumfield.potts import Potts


def sampler(job: Settings) -> Sampler:
    model = Potts(job["n_classes"], job["beta"], job["neighbors"])
    return partial(model.run, max_sweeps=job["max_sweeps"], **grid(job))
