"""The single fields of Figs. 1 to 5."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gumfield import simplex
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.gaussian import GaussianField
from gumfield.paper import Settings
from gumfield.paper.experiments import common
from gumfield.paper.results import Variable
from gumfield.potts import Potts

C_VALUES = [1.0, 0.5, 0.25]
# The paper does not give Fig. 5's values. These are ours, in units of σ.
UNBALANCED_MEAN = (0.6, -0.3)
ANISOTROPIC_SIGMAS = (1.5, 0.5)


def run(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    seed, shape = job["seed"], (job["side"], job["side"])
    matern = Matern(job["kappa"], job["nu"], job["sigma"])
    means = matern.sigma * np.array([(0, 0), UNBALANCED_MEAN, (0, 0)])
    sigmas = matern.sigma * np.array([(1, 1), (1, 1), ANISOTROPIC_SIGMAS])
    models = [
        DGUM(3, [replace(matern, sigma=sigma) for sigma in own_sigmas], mean)
        for mean, own_sigmas in zip(means, sigmas, strict=True)
    ]
    with common.recorded_warnings() as warned:
        latent = [model.sample_latent(seed, shape, periodic=True) for model in models]
        gaussian = GaussianField(matern).sample(seed + 1, shape, periodic=True)
        potts = Potts(2, job["beta"], job["neighbors"]).sample(
            seed + 2, shape, periodic=True, max_sweeps=job["max_sweeps"]
        )
    maps = models[0]  # The maps from z to π, φ and the labels depend on K alone.
    probability = [[maps.probabilities(z, c) for c in C_VALUES] for z in latent]
    soft_labels = [[maps.soft_labels(z, c) for c in C_VALUES] for z in latent]
    variables = {
        "model": Variable(("model",), ["balanced", "unbalanced", "anisotropic"], "model"),
        "c": Variable(("c",), C_VALUES, "softness of the mapping"),
        "component_mean": Variable(("model", "component"), means, "mean of the component"),
        "component_sigma": Variable(("model", "component"), sigmas, "sigma of the component"),
        "vertex": Variable(("class", "component"), simplex.vertices(3), "simplex vertex"),
        "latent": Variable(("model", "component", "y", "x"), latent, "latent field z"),
        "probability": Variable(("model", "c", "class", "y", "x"), probability, "pi"),
        "soft_labels": Variable(("model", "c", "y", "x"), soft_labels, "GUM phi"),
        "labels": common.label_variable([maps.labels(z) for z in latent], "model"),
        "gaussian": Variable(("y", "x"), gaussian, "Gaussian field"),
        "potts": Variable(("y", "x"), potts, "two-class Potts field"),
    }
    common.save(outputs[0], "illustration", job, variables, periodic=True, **warned)
