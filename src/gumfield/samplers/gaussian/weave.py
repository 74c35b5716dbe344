"""Whether a sum of waves has enough of them to look like its covariance.

One field's variogram at a step h is the mean of ``1 − cos(η · h)`` over its waves. Under a long or
rough covariance, a few short waves make up most of that mean. They show as a weave, and each field
has a roughness of its own.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gumfield import matern
from gumfield.matern import MaternSum, metric, weighted

# The paper's own setting (κ = 0.1, ν = 1, 1,500 waves) has a spread of 14%.
_MOST_SPREAD = 0.25
_CURED_SPREAD = 0.1


def spread(step: float, nu: float) -> float:
    """The relative standard deviation of one wave's variogram, at a scaled distance."""
    mean, variance = _moments(step, nu)
    return math.sqrt(variance) / mean


def _moments(step: float, nu: float) -> tuple[float, float]:
    widths, weights = matern.nodes(np.float64(nu), np.float64(step))
    # Given G, these are the first two moments of 1 − cos, in forms that do not cancel.
    first = -np.expm1(-(step**2) / (4 * widths))
    second = first**2 * (2 + (2 - first) ** 2) / 2
    return weights @ first, weights @ second - (weights @ first) ** 2


def spreads(covariance: MaternSum, steps: Sequence[float]) -> Iterator[float]:
    """Along each axis, for one wave of each term."""
    weights, terms = zip(*weighted(covariance), strict=True)
    lengths = [np.linalg.norm(metric(term, len(steps)), axis=0) * steps for term in terms]
    for along in {each for each in zip(*lengths, strict=True) if any(each)}:
        means, variances = np.transpose(list(map(_moments, along, [term.nu for term in terms])))
        yield math.sqrt(np.square(weights) @ variances) / (means @ weights)


def warning(covariances: Sequence[MaternSum], steps: Sequence[float], n_bands: int) -> str | None:
    """What to say about a grid with these steps per axis. A step of 0 stands for no neighbour."""
    worst = max((each for own in covariances for each in spreads(own, steps)), default=0.0)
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
