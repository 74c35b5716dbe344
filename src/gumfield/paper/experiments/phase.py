"""Agreement with the diagonal neighbour as c or κ varies, for Fig. 11."""

from pathlib import Path

import numpy as np
from jax import Array

from gumfield import stats
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.paper import Settings
from gumfield.paper.experiments import common
from gumfield.paper.results import Variable
from gumfield.samplers.gaussian import embedding

OFFSET = (1, 1)
C_RANGE, C_EXAMPLES = (0.1, 4.0), (0.1, 2.0, 4.0)
KAPPA_RANGE, KAPPA_EXAMPLES = (0.01, 10.0), (0.1, 1.0, 10.0)


def softness(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    """Panel (a): a binary field that is 1 with probability π₀. Every c uses the same fields z."""
    model = DGUM(job["n_classes"], Matern(job["kappa"], job["nu"], job["sigma"]))
    values, rng = np.linspace(*C_RANGE, job["n_points"]), np.random.default_rng(job["seed"])
    with common.recorded_warnings() as warned:
        batch = model.sample_latent(
            job["seed"], (job["side"], job["side"]), periodic=True, n_samples=job["n_fields"]
        )
    latent = batch.swapaxes(0, 1)

    def binary(z: Array, c: float) -> np.ndarray:
        chance = np.asarray(model.probabilities(z, c)[0])
        return (rng.random(chance.shape, np.float32) < chance).astype(np.uint8)

    agreement = [_agreements(binary(latent, c)) for c in values]
    variables = {
        "c": Variable(("c",), values, "softness of the mapping"),
        "agreement": Variable(("c", "field"), agreement, "share of sites equal to their neighbour"),
        "example": Variable(("example",), C_EXAMPLES, "c of the example field"),
        "labels": common.label_variable([binary(latent[:, 0], c) for c in C_EXAMPLES], "example"),
    }
    common.save(outputs[0], "softness", job, variables, periodic=True, **warned)


def dgum(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    """Panel (b). A small κ does not fit the torus, so the covariance really drawn is kept too."""
    values, shape = np.geomspace(*KAPPA_RANGE, job["n_points"]), (job["side"], job["side"])
    covariances = [Matern(kappa, job["nu"], job["sigma"]) for kappa in [*values, *KAPPA_EXAMPLES]]

    def draw(index: int) -> np.ndarray:
        model = DGUM(job["n_classes"], covariances[index])
        return np.asarray(
            model.sample(job["seed"] + index, shape, periodic=True, n_samples=job["n_fields"])
        )

    with common.recorded_warnings() as warned:
        agreement = [_agreements(draw(index)) for index in range(len(values))]
        examples = [draw(index)[0] for index in range(len(values), len(covariances))]
    embedded = [embedding.embed(entry, shape, shape, True) for entry in covariances[: len(values)]]
    errors = [entry.covariance_error for entry in embedded]
    drawn = [
        np.fft.irfft2(entry.eigenvalues, shape)[OFFSET] / job["sigma"] ** 2 for entry in embedded
    ]
    variables = {
        "kappa": Variable(("kappa",), values, "inverse correlation length", "1/site"),
        "agreement": Variable(
            ("kappa", "field"), agreement, "share of sites equal to their neighbour"
        ),
        "covariance_error": Variable(
            ("kappa",), errors, "largest error, as a share of the variance"
        ),
        "torus_correlation": Variable(("kappa",), drawn, "neighbours' correlation as drawn"),
        "example": Variable(("example",), KAPPA_EXAMPLES, "kappa of the example field", "1/site"),
        "labels": common.label_variable(examples, "example"),
    }
    common.save(outputs[0], "phase", job, variables, periodic=True, **warned)


def _agreements(fields: np.ndarray) -> list[float]:
    return [stats.neighbor_agreement(field, OFFSET) for field in fields]
