"""Exact statistics of the models: class shares, and the law of the classes at two sites.

In a DGUM with one covariance, the products ``v_k · z`` are, up to a common term and a factor, K
independent standard Gaussian fields shifted by the *scores* ``m_k``. A site takes the class of the
largest. So

    P(x = k) = ∫ φ(t − m_k) ∏_{j≠k} Φ(t − m_j) dt.

For two sites with correlation ρ, let a and b be their leading values, and φ₂ and Φ₂ the bivariate
normal density and distribution function. Then

    P(same class) = Σ_k ∬ φ₂(a − m_k, b − m_k) ∏_{j≠k} Φ₂(a − m_j, b − m_j) da db,
    P(j, k) = ∬ ∂₁Φ₂(a − m_j, b − m_j) ∂₂Φ₂(a − m_k, b − m_k) ∏_{i≠j,k} Φ₂(a − m_i, b − m_i) da db.

The integrands are smooth and fall fast, so the trapezoid rule converges geometrically. It ends 7 to
9 standard deviations out. Any other DGUM needs Gaussian orthant probabilities. A plurigaussian's
fields are independent, so its probabilities are products of bivariate normal ones.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import scipy  # Its submodules load on first use, and most samples need none.
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from gumfield import simplex
from gumfield.covariance import Covariance
from gumfield.rule import Rule
from gumfield.shares import scores as solver

# The degree of the series that holds a similarity curve. The tests hold it to 1e-8 for two classes.
_CURVE_DEGREE = 20
# A class this many standard scores behind the leader has a share that underflows.
_WIDEST_GAP = 60


def class_scores(mean: Sequence[float], sigma: float) -> np.ndarray:
    """The K scores of a latent mean."""
    n_classes = len(mean) + 1
    return simplex.vertices(n_classes) @ mean * math.sqrt(1 - 1 / n_classes) / sigma


def solve_scores(shares: np.ndarray) -> np.ndarray:
    """The scores that give these class shares, each to a relative 1e-8."""
    return solver.solve(np.asarray(shares, np.float64))


def mean_for_shares(shares: np.ndarray) -> np.ndarray:
    """The latent mean for shares of shape (K, …), at σ = 1."""
    corners = simplex.vertices(len(shares)) * math.sqrt(1 - 1 / len(shares))
    # This inverts ``class_scores``. A BLAS product's idle threads would spin against XLA's.
    return np.einsum("kj,k...->j...", corners, solve_scores(shares))


def proportions(scores: np.ndarray) -> np.ndarray:
    """The probability of each class."""
    if np.ptp(scores) == 0:
        return np.full(len(scores), 1 / len(scores))
    step = 0.1
    # A rare class wins about halfway between its own score and the leading one.
    low = (max(scores.min(), scores.max() - _WIDEST_GAP) + scores.max()) / 2
    shifted = np.arange(low - 9, scores.max() + 9, step) - scores[:, None]
    log_cdf = scipy.special.log_ndtr(shifted)
    log_sums = scipy.special.logsumexp(log_cdf.sum(axis=0) - log_cdf - shifted**2 / 2, axis=1)
    return np.exp(log_sums + math.log(step / math.sqrt(2 * math.pi)))


def proportions_of_unequal_components(mean: Sequence[float], sigmas: Sequence[float]) -> np.ndarray:
    """The same for a DGUM with a σ per component."""
    variances = np.square(sigmas)
    walls = _class_walls(len(mean) + 1)
    return np.array(
        [_orthant(normals @ mean, normals * variances @ normals.T) for normals in walls]
    )


def similarity(correlation: ArrayLike, scores: np.ndarray) -> np.ndarray:
    """The probability that two sites with this latent correlation, in [0, 1], share a class."""
    angle = np.arccos(np.clip(correlation, 0, 1))
    return 1 - angle * _disagreement_per_angle(tuple(scores))(angle)


def frequency_std(
    n_classes: int, covariance: Covariance, shape: tuple[int, ...], periodic: bool
) -> float:
    """The standard deviation of one class's frequency in a balanced, unstretched DGUM.

    Its variance is the indicator's covariance, ``similarity / K − 1 / K²``, averaged over pairs.
    """
    squares, weights = np.zeros(()), np.ones(())
    for side in shape:
        offsets = np.arange(side) if periodic else np.arange(1 - side, side)
        lengths = np.minimum(offsets, side - offsets) if periodic else np.abs(offsets)
        shares = np.full(side, 1 / side) if periodic else (side - lengths) / side**2
        squares, weights = np.add.outer(squares, lengths**2), np.multiply.outer(weights, shares)
    same = similarity(covariance(np.sqrt(squares)) / covariance.sigma**2, np.zeros(n_classes))
    return math.sqrt(np.sum(weights * same) / n_classes - 1 / n_classes**2)


def pairs_of_rule(
    correlations: np.ndarray, rule: Rule, thresholds: Sequence[np.ndarray]
) -> np.ndarray:
    """A plurigaussian's P(j, k), on two new last axes, from correlations per field or for all."""
    angles = np.arccos(correlations.clip(0, 1))[..., None, None]
    pairs = np.ones((*correlations.shape[1:], rule.n_classes, rule.n_classes))
    for members, cuts, angle in zip(rule.groups, thresholds, itertools.cycle(angles)):
        edges = np.array([-np.inf, *cuts, np.inf])
        cdf = bivariate_cdf(edges[:, None], edges, angle)
        # A class outside this tuple takes any value of its field.
        low, high = np.zeros(rule.n_classes, int), np.full(rule.n_classes, len(members))
        for place, classes in enumerate(members):
            low[list(classes)], high[list(classes)] = place, place + 1
        strips = cdf[..., high, :] - cdf[..., low, :]
        pairs *= np.maximum(strips[..., high] - strips[..., low], 0)
    return pairs


def pairs_of_scores(correlation: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The same for a DGUM with one covariance. The diagonal is left at 0."""
    return _per_distinct(correlation[None], len(scores), lambda rho: _pair_integral(rho[0], scores))


def pairs_of_components(
    correlations: np.ndarray, mean: Sequence[float], sigmas: Sequence[float]
) -> np.ndarray:
    """The same for any DGUM, from correlations per component. The diagonal is left at 0."""
    n_classes, variances = len(mean) + 1, np.square(sigmas)
    walls = _class_walls(n_classes)

    def pairs(rho: np.ndarray) -> np.ndarray:
        within, between = np.diag(variances), np.diag(variances * rho)
        both_sites = np.block([[within, between], [between, within]])
        result = np.zeros((n_classes, n_classes))
        for j, k in itertools.combinations(range(n_classes), 2):
            normals = scipy.linalg.block_diag(walls[j], walls[k])
            moments = normals @ np.tile(mean, 2), normals @ both_sites @ normals.T
            result[j, k] = result[k, j] = _orthant(*moments, allow_singular=True)
        return result

    return _per_distinct(correlations, n_classes, pairs)


def bivariate_cdf(first: ArrayLike, second: ArrayLike, angle: ArrayLike) -> np.ndarray:
    """Φ₂ at correlation cos(angle), by Owen's T function (Owen 1956, equation 2.1).

    The arguments broadcast, and the first two may be infinite.
    """
    h, k = (np.where(np.equal(side, 0), 1e-100, np.clip(side, -40, 40)) for side in (first, second))
    total, angle = np.where(h * k < 0, -0.5, 0.0), np.maximum(angle, 1e-100)
    for x, y in [(h, k), (k, h)]:
        slope = (y - np.cos(angle) * x) / (x * np.sin(angle))
        total = total + (scipy.special.ndtr(x) / 2 - scipy.special.owens_t(x, slope))
    return total


def _class_walls(n_classes: int) -> list[np.ndarray]:
    """For each class of a DGUM, the rows whose products with z are all negative in that class."""
    corners = simplex.vertices(n_classes)
    return [np.delete(corners, label, axis=0) - corner for label, corner in enumerate(corners)]


def _orthant(mean: np.ndarray, covariance: np.ndarray, allow_singular: bool = False) -> float:
    """The probability that a Gaussian vector is all negative, by Genz's method, to 1e-5."""
    law = scipy.stats.multivariate_normal(mean, covariance, allow_singular=allow_singular, seed=0)
    return law.cdf(np.zeros(len(mean)))


def _per_distinct(
    correlations: np.ndarray, n_classes: int, pairs: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """``pairs`` of each column of correlations, computed once per distinct one below 1."""
    columns = correlations.reshape(len(correlations), -1).T.clip(0, 1)
    distinct, places = np.unique(columns, axis=0, return_inverse=True)
    result = np.zeros((len(distinct), n_classes, n_classes))
    for place in np.flatnonzero(distinct.min(axis=1) < 1):
        result[place] = pairs(distinct[place])
    return result[places.reshape(correlations.shape[1:])]


@lru_cache(maxsize=64)
def _disagreement_per_angle(scores: tuple[float, ...]) -> Chebyshev:
    """As a function of arccos ρ, the similarity is so smooth that a short series holds it."""

    def exact(angles: np.ndarray) -> np.ndarray:
        return np.array([(1 - _similarity_integral(angle, scores)) / angle for angle in angles])

    return Chebyshev.interpolate(exact, _CURVE_DEGREE, domain=[0, math.pi / 2])


def _trapezoid_step(n_classes: int) -> float:
    """For the double integrals. The largest of many values has a narrower law."""
    return 0.25 if n_classes <= 32 else 0.15


def _similarity_integral(angle: float, scores: Sequence[float]) -> float:
    # The half sum and the half difference of the two sites' values are independent.
    sum_scale, difference_scale = math.cos(angle / 2), math.sin(angle / 2)
    levels, counts = np.unique(scores, return_counts=True)
    step = _trapezoid_step(len(scores))
    half_sum = np.arange(levels[-1] - 7, levels[-1] + 8, step)[:, None] - levels[:, None, None]
    difference = np.arange(step / 2, 7, step)  # The integrand is even in it.
    spread = difference_scale * difference
    cdf = bivariate_cdf(half_sum + spread, half_sum - spread, angle)
    log_cdf = np.log(np.maximum(cdf, 1e-300))
    log_rivals = np.tensordot(counts, log_cdf, 1) - log_cdf
    integrand = np.exp(log_rivals - (half_sum / sum_scale) ** 2 / 2 - difference**2 / 2)
    return float(counts @ integrand.sum(axis=(1, 2)) * step**2 / (math.pi * sum_scale))


def _pair_integral(correlation: float, scores: np.ndarray) -> np.ndarray:
    # Over the half sum of a and b, and their half difference in units of its own spread.
    angle, step = math.acos(correlation), _trapezoid_step(len(scores))
    gap = min(np.ptp(scores), _WIDEST_GAP)
    levels, places = np.unique(scores - scores.max(), return_inverse=True)
    half_sum = np.arange(-7 - gap / 2, 8, step)[:, None] - levels[:, None, None]
    difference = np.arange(step / 2, 8 + gap / 2, step)
    spread = math.sin(angle / 2) * difference
    cdf = np.maximum(bivariate_cdf(half_sum + spread, half_sum - spread, angle), 1e-100)

    def leading(sign: int) -> np.ndarray:
        """∂Φ₂ / Φ₂ along the first site's value, or the second's."""
        other = half_sum * math.tan(angle / 2) - sign * difference * math.cos(angle / 2)
        slope = np.exp(-((half_sum + sign * spread) ** 2) / 2) * scipy.special.ndtr(other)
        return (slope / cdf).reshape(len(levels), -1)

    all_classes = np.exp(np.tensordot(np.bincount(places), np.log(cdf), 1)).ravel()
    half = (leading(1) * all_classes) @ leading(-1).T
    # Negative differences give the transpose.
    pairs = (half + half.T)[np.ix_(places, places)] * (step**2 * math.sin(angle / 2) / math.pi)
    np.fill_diagonal(pairs, 0)
    return pairs
