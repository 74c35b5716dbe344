"""Patches of an image that none of its classes explains."""

import numpy as np
from scipy import ndimage, special

from gumfield.posterior.segmentation.classes import Gaussians

# A rough labelling: rounds of mean field, and the pull of the sites around.
_ROUNDS, _PULL, _NEAR = 4, 8.0, 1.2
_SCALE = 2.0
# In standard deviations: the most that one pixel counts, a patch's peak, and its rim.
_MOST, _PEAK, _RIM = 4.0, 6.0, 4.0
_PATCHES, _RARE, _CORE = 5, 0.005, 0.65


def patches(model: Gaussians, values: np.ndarray, valid: np.ndarray) -> list[np.ndarray]:
    """The clearest few, each as a mask on the valid sites."""

    def smoothed(pixels: np.ndarray, scale: float) -> np.ndarray:
        image = np.zeros(valid.shape, np.float32)
        image[valid] = pixels
        return ndimage.gaussian_filter(image, scale, mode="constant", truncate=2.5)

    logs = model.log_density(values)
    found = special.softmax(logs, axis=0)
    for _ in range(_ROUNDS):
        around = np.array([smoothed(each, _NEAR)[valid] for each in found])
        found = special.softmax(logs + _PULL * around, axis=0)
    labels = found.argmax(axis=0)
    # A misfit is half a squared distance from the class. Its mean and variance are bands / 2.
    tops = -np.linalg.slogdet(model.covariances)[1] / 2
    misfits = tops[labels] - np.take_along_axis(logs, labels[None], axis=0)[0]
    excess = np.minimum((misfits - len(values) / 2) / np.sqrt(len(values) / 2), _MOST)
    # A rare class is put to the same test, or it might be lost among the new ones.
    excess[(np.bincount(labels) < _RARE * len(labels))[labels]] = _MOST / 2
    scores = smoothed(excess, _SCALE) * (2 * np.sqrt(np.pi) * _SCALE) ** (valid.ndim / 2)
    numbers = ndimage.label(scores > _RIM)[0]
    numbers, scores = numbers[valid], scores[valid]
    peaks = np.unique(numbers[scores > _PEAK])
    strongest = np.argsort(-np.bincount(numbers, scores)[peaks])[:_PATCHES]
    whole = [numbers == each for each in peaks[strongest]]
    # The smoothing has spread each patch over its neighbours.
    return [each & (scores > _CORE * scores[each].max()) for each in whole]
