"""The DGUM by Algorithm 4, through its public call."""

from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.paper import Settings
from gumfield.paper.samplers import Sampler, grid


def sampler(job: Settings) -> Sampler:
    model = DGUM(job["n_classes"], Matern(job["kappa"], job["nu"], job["sigma"]))
    options = grid(job)
    return lambda seed: (model.sample(seed, method="spectral", n_bands=job["n_bands"], **options),)
