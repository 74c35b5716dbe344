"""A classifier's output on a real scene, whose errors are correlated.

The scene is Indian Pines (Baumgardner, Biehl and Landgrebe 2015, doi:10.4231/R7RX991C, CC BY 3.0),
as TensorLy ships it.
"""

from pathlib import Path

import numpy as np
from scipy import special, stats

from gumfield.paper import Settings
from gumfield.paper.beyond import accuracy, sampled
from gumfield.paper.beyond.tasks import Answer

#: The survey's 16 classes as corn, soybean, grass and grain, and woods and buildings.
_GROUPS = ((2, 3, 4), (10, 11, 12), (1, 5, 6, 7, 8, 9, 13), (14, 15, 16))
_COMPONENTS = 4


def run(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    sampled.share_compiled_code(outputs[0])
    features, truth = scene(job["step"])
    answers, tests = [], []
    for seed in range(job["seed"], job["seed"] + job["replicates"]):
        training = split(truth, job["training_share"], seed)
        answers.append(_solve(job["method"], classify(features, training), training, seed))
        tests.append(np.where(training < 0, truth, -1))
    accuracy.save(outputs[0], job, answers, tests, {})


def scene(step: int) -> tuple[np.ndarray, np.ndarray]:
    """The first principal components as (y, x, component), and the groups, or −1 if unknown."""
    from tensorly.datasets import load_indian_pines

    data = load_indian_pines()
    cube, survey = np.asarray(data.tensor, np.float64), np.asarray(data.ticks[0])
    cube -= cube.mean((0, 1))
    pixels = cube.reshape(-1, cube.shape[-1])
    axes = np.linalg.eigh(pixels.T @ pixels).eigenvectors[:, -_COMPONENTS:]
    truth = np.select([np.isin(survey, group) for group in _GROUPS], range(len(_GROUPS)), -1)
    return (cube @ axes)[::step, ::step], truth[::step, ::step]


def split(truth: np.ndarray, share: float, seed: int) -> np.ndarray:
    """The labels of this share of each group's pixels, and −1 elsewhere."""
    random, training = np.random.default_rng(seed), np.full(truth.shape, -1)
    for group in range(len(_GROUPS)):
        sites = np.flatnonzero(truth == group)
        size = max(round(share * len(sites)), 2 * _COMPONENTS)
        training.flat[random.choice(sites, size, replace=False)] = group
    return training


def classify(features: np.ndarray, training: np.ndarray) -> np.ndarray:
    """The log-probabilities of a Gaussian per group. So few parameters hardly overfit."""
    groups = [features[training == group] for group in range(len(_GROUPS))]
    logs = [
        np.log(len(pixels))
        + stats.multivariate_normal(pixels.mean(0), np.cov(pixels.T)).logpdf(features)
        for pixels in groups
    ]
    return special.log_softmax(logs, axis=0).astype(np.float32)


def _solve(method: str, logs: np.ndarray, training: np.ndarray, seed: int) -> Answer:
    if method == "classifier":
        return Answer(logs.argmax(0).astype(np.uint8), np.exp(logs))
    # As the manual advises, divide by the square root of the training shares.
    logs = logs - np.log(np.bincount(training[training >= 0]), dtype=np.float32)[:, None, None] / 2
    if method == "gum_self":
        return sampled.segment(seed, logs, None)
    prior = "potts" if method == "potts" else None
    return sampled.segment(seed, logs, prior, true_labels=training)
