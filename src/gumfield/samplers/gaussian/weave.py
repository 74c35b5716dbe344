"""Whether a sum of waves has enough of them to look like its covariance.

One field's variogram at a step h is the mean of ``1 − cos(η · h)`` over its waves. Under a long or
rough covariance, a few short waves make up most of that mean. They show as a weave, and each field
has a roughness of its own.
"""

import math
from collections.abc import Sequence

import numpy as np

from gumfield.samplers.gaussian import mixture
from gumfield.samplers.gaussian.matern import Covariance, metric

# The paper's own setting (κ = 0.1, ν = 1, 1,500 waves) has a spread of 14%.
_MOST_SPREAD = 0.25
_CURED_SPREAD = 0.1


def spread(step: float, nu: float) -> float:
    """The relative standard deviation of one wave's variogram, at a scaled distance."""
    spreads, weights = mixture.nodes(np.float64(nu), np.float64(step))
    # Given G, these are the first two moments of 1 − cos, in forms that do not cancel.
    first = -np.expm1(-(step**2) / (4 * spreads))
    second = first**2 * (2 + (2 - first) ** 2) / 2
    return math.sqrt(weights @ second / (weights @ first) ** 2 - 1)


def warning(covariances: Sequence[Covariance], steps: Sequence[float], n_bands: int) -> str | None:
    """What to say about a grid with these steps per axis. A step of 0 stands for no neighbour."""
    lengths = {
        (float(length), each.nu)
        for each in covariances
        for length in np.linalg.norm(metric(each, len(steps)), axis=0) * steps
        if length
    }
    worst = max((spread(*each) for each in lengths), default=0.0)
    if worst <= _MOST_SPREAD * math.sqrt(n_bands):
        return None
    needed = (worst / _CURED_SPREAD) ** 2
    unit = 10 ** max(0, int(math.log10(needed)) - 1)
    return (
        f"{n_bands:,} waves are too few for this covariance, and may show as a weave: the "
        f"variogram between neighbouring sites varies by {worst / math.sqrt(n_bands):.0%} from "
        f"field to field. n_bands={math.ceil(needed / unit) * unit} brings that to "
        f"{_CURED_SPREAD:.0%}; Fourier sampling has no such limit."
    )
