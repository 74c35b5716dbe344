"""Scores of class probabilities against the true classes."""

import numpy as np


def brier(probabilities: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each site's Brier score: the squared distance from certainty in its true class, 0 to 2.

    ``probabilities`` has the classes on its first axis, and its other axes broadcast with those of
    ``labels``.
    """
    classes = np.arange(len(probabilities)).reshape(-1, *[1] * np.ndim(labels))
    return np.square(probabilities - (classes == labels)).sum(axis=0)
