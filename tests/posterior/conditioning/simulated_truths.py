"""Truths from the models' definitions, with none of their samplers, and a test of small samples."""

import numpy as np
from scipy import stats

import gumfield as gf
from helpers import N_ERRORS, seeded


def prior_fields(model, points, count):
    """A DGUM's two centred fields at the points, of shape (count, points, 2)."""
    rng, offsets = np.random.default_rng(seeded(0)), points[:, None] - points[None]
    fields = []
    for covariance in np.broadcast_to(model.covariance, 2):
        cosine, sine = np.cos(covariance.angle), np.sin(covariance.angle)
        turned = offsets @ [[cosine, -sine], [sine, cosine]] if covariance.angle else offsets
        scaled = np.linalg.norm(turned * np.array(covariance.kappa), axis=-1)
        matrix = gf.Matern(1.0, covariance.nu, covariance.sigma)(scaled)
        fields.append(rng.standard_normal((count, len(points))) @ np.linalg.cholesky(matrix).T)
    return np.stack(fields, axis=-1)


def prior_labels(model, points, count, means=None):
    latent = prior_fields(model, points, count) + (model.mean if means is None else means)
    return (latent @ model.vertices.T).argmax(axis=-1)


def survey(name):
    """A model, and the mask of the sites that are known."""
    if name == "points":
        known = np.zeros((14, 14), bool)
        known.flat[np.random.default_rng(seeded(10)).choice(known.size, 30, replace=False)] = True
        return gf.DGUM(3, gf.Matern(0.2), proportions=[0.5, 0.3, 0.2]), known
    known = np.zeros((15, 4, 4), bool)
    known[:, [0, 0, 3, 2], [0, 3, 1, 3]] = True
    return gf.DGUM(3, gf.Matern((0.3, 0.25, 0.25))), known


def margin_of_mean(samples):
    """How far a mean may be off. With few samples, Student's law widens ``N_ERRORS``."""
    factor = stats.t.isf(stats.norm.sf(N_ERRORS), len(samples) - 1)
    return factor * stats.sem(np.asarray(samples, float))


def assert_unbiased(samples, expected=0):
    excess = np.max(abs(np.mean(samples, axis=0) - expected) / margin_of_mean(samples))
    assert excess <= 1, f"the mean is off by {excess:.1f} times its margin"
