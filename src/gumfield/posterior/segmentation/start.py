"""The classes that ``segment_image`` starts from.

In a noisy image's histogram a rare class is a mere shoulder, and k-means would sooner split a
common one. So pixels are first grouped by their *context*, the look of the neighbourhood without
themselves. All contexts mix the same Gaussians, each in its own shares. A rare class then has
contexts of its own, while borders are mixtures that call for no class. The fit begins with too many
classes, and merges those whose loss costs the least likelihood.

A small patch whose grey lies between two classes has the context of their border. So each patch
that the first fit leaves unexplained gets a context and a class of its own, and the merging is
repeated.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize
from scipy.cluster import vq

from gumfield.posterior.segmentation import classes, misfits
from gumfield.posterior.segmentation.classes import Bands, Gaussians
from gumfield.posterior.segmentation.inputs import UNKNOWN

_SCALES = (0.8, 2.5)
_CONTEXT_BANDS = 4
_CONTEXTS, _PER_CONTEXT, _SAMPLED, _CLUSTERED = 48, 200, 12_000, 20_000
_SPARE_CLASSES = 5
# Shares are raised to this power: most contexts hold one class, which plain EM learns too slowly.
_PURITY = 1.1
_FIRST_ROUNDS, _ROUNDS, _LAST_ROUNDS = 15, 6, 25
# A class with this many labelled pixels starts from them.
_ENOUGH_LABELS = 10


class _Sample(NamedTuple):
    """Pixels in the order of their contexts. A rare context keeps all of its own."""

    values: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray

    def by_context(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=-1) / self.sizes


def classes_of(
    rng: np.random.Generator, values: np.ndarray, valid: np.ndarray, count: int, bands: Bands
) -> Gaussians:
    """``values`` holds the whitened pixels at the valid sites."""
    contexts = _contexts(rng, values, valid, max(_CONTEXTS, 3 * count))
    sample = _sample(rng, values, contexts)
    centres = sample.by_context(sample.values).T
    residuals = sample.values - np.repeat(centres, sample.sizes, axis=0).T
    noise = classes.fit(residuals, sample.weights[None], 0 * centres[:1], bands).covariances
    means = _far_apart(rng, centres, noise[0], count + _SPARE_CLASSES)
    model = _reduced(sample, Gaussians(means, np.repeat(noise, len(means), axis=0)), count, bands)
    if not (patches := misfits.patches(model, values, valid)):
        return model
    for patch in patches:
        contexts[patch] = contexts.max() + 1
    means = np.array([values[:, patch].mean(axis=1) for patch in patches])
    more = classes.fit(values, np.array(patches, np.float32), means, bands)
    model = Gaussians(*map(np.concatenate, zip(model, more, strict=True)))
    return _reduced(_sample(rng, values, contexts), model, count, bands)


def _reduced(sample: _Sample, model: Gaussians, count: int, bands: Bands) -> Gaussians:
    shares = np.full((len(model.means), len(sample.sizes)), 1 / len(model.means))
    model, shares = _improved(sample, model, shares, bands, _FIRST_ROUNDS)
    while len(shares) > count:
        model, shares = _improved(sample, *_merged(sample, model, shares), bands, _ROUNDS)
    return _improved(sample, model, shares, bands, _LAST_ROUNDS)[0]


def named(model: Gaussians, values: np.ndarray, labels: np.ndarray, bands: Bands) -> Gaussians:
    """The classes renumbered to fit some labelled pixels, or taken from them if they are many."""
    given = labels != UNKNOWN
    members = (np.arange(len(model.means))[:, None] == labels[given]).astype(np.float32)
    agreement = members @ model.log_density(values[:, given]).T
    counts = members.sum(axis=1)
    _, columns = optimize.linear_sum_assignment(agreement[counts > 0], maximize=True)
    order = np.empty(len(counts), int)
    order[counts > 0], order[counts == 0] = columns, np.setdiff1d(np.arange(len(counts)), columns)
    model = model.take(order)
    own, enough = (
        classes.fit(values[:, given], members, model.means, bands),
        counts >= _ENOUGH_LABELS,
    )
    model.means[enough], model.covariances[enough] = own.means[enough], own.covariances[enough]
    return model


def _contexts(
    rng: np.random.Generator, values: np.ndarray, valid: np.ndarray, count: int
) -> np.ndarray:
    def around(pixels: np.ndarray, scale: float) -> np.ndarray:
        image = np.zeros(valid.shape, np.float32)
        image[valid] = pixels
        centre = ndimage.gaussian_filter(np.ones((1,) * valid.ndim), scale, mode="constant").item()
        return ndimage.gaussian_filter(image, scale, mode="constant")[valid] - centre * pixels

    ones = np.ones(values.shape[1], np.float32)
    (narrow, wide), weights = (
        _SCALES,
        {scale: around(ones, scale) + 1e-4 for scale in _SCALES},
    )
    # Whitening has made every direction as large, so keep those that neighbours share most.
    near = np.array([around(band, narrow) / weights[narrow] for band in values])
    shared = near @ values.T / len(ones)
    strengths, directions = np.linalg.eigh(shared + shared.T)
    kept = (directions * np.sqrt(np.abs(strengths) / 2 + 1e-3)).T[-_CONTEXT_BANDS:]
    far = [1.4 * around(band, wide) / weights[wide] for band in kept @ values]
    # Classes may differ in their spread alone.
    spread = around(np.sqrt(((values - near) ** 2).mean(axis=0)), wide) / weights[wide]
    # The wide mean counts most, since it is the least noisy.
    features = np.array([*(0.5 * kept @ near), *far, spread], np.float32).T
    chosen = features[rng.permutation(len(features))[:_CLUSTERED]]
    centres = _scattered(rng, chosen, count)
    for _ in range(3):
        nearest = vq.vq(chosen, centres, check_finite=False)[0]
        centres = np.array([chosen[nearest == each].mean(axis=0) for each in np.unique(nearest)])
    return vq.vq(features, centres, check_finite=False)[0]


def _scattered(rng: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """Points drawn as k-means++ draws them, but with the fourth power, which favours rare ones."""
    chosen, gaps = [], np.ones(len(points))
    for index in range(count):
        if not gaps.any():
            break
        chosen.append(points[rng.choice(len(points), p=gaps**2 / np.sum(gaps**2))])
        squares = np.square(points - chosen[-1], dtype=np.float64).sum(axis=1)
        gaps = np.minimum(gaps, squares) if index else squares
    return np.array(chosen)


def _sample(rng: np.random.Generator, values: np.ndarray, contexts: np.ndarray) -> _Sample:
    members = [np.flatnonzero(contexts == each) for each in np.unique(contexts)]
    share = _SAMPLED / len(contexts)
    kept = [rng.permutation(each)[: max(_PER_CONTEXT, int(share * len(each)))] for each in members]
    sizes = np.array(list(map(len, kept)))
    weights = np.repeat(list(map(len, members)) / sizes, sizes)
    return _Sample(values[:, np.concatenate(kept)].astype(np.float64), weights, sizes)


def _far_apart(
    rng: np.random.Generator, centres: np.ndarray, noise: np.ndarray, count: int
) -> np.ndarray:
    """Each next centre is the farthest from those before it, in units of the noise."""
    scaled = centres @ np.linalg.inv(np.linalg.cholesky(noise)).T
    chosen, gaps = [], np.linalg.norm(scaled, axis=1)
    for index in range(count):
        chosen.append(gaps.argmax())
        lengths = np.linalg.norm(scaled - scaled[chosen[-1]], axis=1)
        gaps = np.minimum(gaps, lengths) if index else lengths
    # Equal means would stay equal for ever.
    return centres[chosen] + 0.01 * np.sqrt(noise.diagonal()) * rng.normal(size=(count, len(noise)))


def _joint(sample: _Sample, model: Gaussians, shares: np.ndarray) -> np.ndarray:
    logs = np.clip(model.log_density(sample.values), -300, 300)
    return np.exp(logs) * np.repeat(shares + 1e-6, sample.sizes, axis=1)


def _improved(
    sample: _Sample, model: Gaussians, shares: np.ndarray, bands: Bands, rounds: int
) -> tuple[Gaussians, np.ndarray]:
    """Rounds of expectation and maximisation."""
    for _ in range(rounds):
        joint = _joint(sample, model, shares)
        joint /= joint.sum(axis=0)
        shares = sample.by_context(joint) ** _PURITY
        shares /= shares.sum(axis=0)
        model = classes.fit(sample.values, joint * sample.weights, model.means, bands)
    return model, shares


def _merged(sample: _Sample, model: Gaussians, shares: np.ndarray) -> tuple[Gaussians, np.ndarray]:
    """One class fewer: the best of pooling each with its nearest, and of dropping each."""
    joint = _joint(sample, model, shares)
    density, masses = joint.sum(axis=0), (joint / joint.sum(axis=0)) @ sample.weights + 1e-9
    overlaps = np.sqrt(joint) * (sample.weights / density) @ np.sqrt(joint).T
    overlaps = overlaps / np.sqrt(np.outer(masses, masses)) - 2 * np.eye(len(masses))
    options = []
    for pair in {tuple(sorted(each)) for each in enumerate(overlaps.argmax(axis=1).tolist())}:
        both, parts = model.take(np.array(pair)), masses[list(pair)] / masses[list(pair)].sum()
        gaps = both.means - parts @ both.means
        covariance = np.tensordot(parts, both.covariances + gaps[:, :, None] * gaps[:, None], 1)
        pooled = Gaussians((parts @ both.means)[None], covariance[None])
        share = shares[list(pair)].sum(axis=0, keepdims=True)
        rest = np.setdiff1d(np.arange(len(shares)), pair)
        new = joint[rest].sum(axis=0) + _joint(sample, pooled, share)[0]
        merged = Gaussians(*map(np.concatenate, zip(model.take(rest), pooled, strict=True)))
        options.append((np.log(new) @ sample.weights, merged, np.vstack([shares[rest], share])))
    for dropped in range(len(shares)):
        rest = np.delete(np.arange(len(shares)), dropped)
        left = (shares[rest] + 1e-6).sum(axis=0)
        new = joint[rest].sum(axis=0) / np.repeat(left, sample.sizes)
        options.append((np.log(new) @ sample.weights, model.take(rest), shares[rest] / left))
    return max(options, key=lambda option: option[0])[1:]
