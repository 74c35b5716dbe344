"""A DGUM or a plurigaussian model, estimated from a class map by matching two-point statistics.

The proportions are the map's own. An isotropic DGUM's κ and ν bring its exact similarity curve
nearest to the map's, by least squares. The other covariances come from ``anisotropy``, and a rule
from ``rule_search``. A plurigaussian's fields are independent, so each is fitted alone, to the
pairs that lie within its tuple of the rule.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, optimize

from gumfield import matern, theory
from gumfield._support import checks, pairs
from gumfield._support.arrays import MapLike, Nodata
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.errors import FitWarning
from gumfield.fitting import two_point
from gumfield.fitting.anisotropy import MATERN, NU_BOUNDS, fit_covariance
from gumfield.fitting.pair_counts import PairCounts, count_map
from gumfield.fitting.result import Fit, compared
from gumfield.fitting.rule_search import rule_for_map
from gumfield.messages import keyword
from gumfield.plurigaussian import Plurigaussian
from gumfield.rule import Rule, rule_in_labels

#: The range of an isotropic κ, per site: from lengths of 10,000 sites down to white noise.
KAPPA_BOUNDS = (1e-4, 50.0)
# A plurigaussian's field has one squared exponential, a Matérn covariance, or a sum of three.
_FAMILIES = (1, MATERN, 3)
# The isotropic fit's lags, which are evenly spaced in their logarithm.
_N_LAGS = 16
# A curve stops once the similarity has fallen this share of the way to that of independent sites.
# What lies beyond is mostly noise.
_DECAY = 0.9
# A fit draws a warning if it misses the similarity by this share of that whole fall, in a map of
# over so many sites. A smaller map may be that far from its own model.
_LARGEST_MISS, _FEWEST_SITES = 0.35, 1000
# A map with no more than this many patches beyond one per class does not show their size.
_SPARE_PATCHES = 2


def fit_dgum(
    class_map: MapLike, nodata: Nodata = None, *, ndim: int | None = None, stretched: bool = False
) -> Fit:
    """Fit a DGUM's proportions, κ and ν to a map.

    The proportions are the map's. κ and ν bring the exact similarity curve closest to the map's,
    measured along the axes and diagonals. A ``FitWarning`` says if the map does not determine the
    model or is unlike it, or if no-data hides its borders. ν stays within 0.05 to 20. A fit at 20
    says that the borders are smooth, and only √ν / κ then matters.

    Args:
        class_map: A 1D, 2D or 3D map of whole-number codes. Masked and NaN sites are left out.
        nodata: A code to leave out too, or several.
        ndim: How many of the last axes lie in space. The maps along the others are pooled. By
            default it is all axes of a plain array, and the axes in space of a ``ClassMap`` or an
            xarray array.
        stretched: Whether to fit a κ per axis, and the angle by which those axes are rotated.

    Returns:
        The model, the code of each of its labels, and the two similarity curves.

    Raises:
        TypeError: If the map is not numeric.
        ValueError: If it holds fractions, one class only or over 255, or too few pairs of sites,
            or if it has over three axes and ``ndim`` is not given.

    Example:
        >>> codes = 10 + np.asarray(gf.DGUM(3, gf.Matern(0.3)).sample(0, (96, 96)))
        >>> fit = gf.fit_dgum(codes)
        >>> look_alike = fit.classes[fit.model.sample(1, codes.shape)]
        >>> fit.classes.tolist()
        [10, 11, 12]
    """
    stretched = checks.flag("stretched", stretched)
    counts = count_map(class_map, nodata, ndim, isotropic=not stretched)
    proportions, n_classes = counts.proportions, len(counts.classes)
    if stretched:
        _require_pairs(counts)
        disagreement, longest = two_point.dgum_disagreement(proportions), 10 * max(counts.grid)
        covariance = fit_covariance(counts, np.eye(n_classes), disagreement, longest, [MATERN])
        curve: Sequence[np.ndarray] = _curves_along_axes(counts)
    else:
        curve = distances, observed = _isotropic_curve(counts)
        # Relative misfit: the short lags, where few pairs differ, are the best measured.
        weights = 1 / np.maximum(1 - observed, 1e-4)
        covariance = fit_matern(distances, observed, theory.solve_scores(proportions), weights)
    fit = compared(DGUM(n_classes, covariance, proportions=proportions), counts.classes, *curve)
    _warn_if_unreliable(fit, counts)
    return fit


def fit_plurigaussian(
    class_map: MapLike,
    nodata: Nodata = None,
    *,
    rule: Sequence[Any] | None = None,
    ndim: int | None = None,
) -> Fit:
    """Fit a rule, and an anisotropic covariance for each of its fields, to a map.

    Args:
        class_map: As in ``fit_dgum``, whose warnings apply too.
        nodata: As in ``fit_dgum``.
        rule: A rule in the map's own codes, such as ``((10, 20, 30), 40)``, in place of a search.
        ndim: As in ``fit_dgum``.

    Returns:
        As ``fit_dgum``. The model's rule is in labels, which index ``fit.classes``.

    Raises:
        TypeError: If the map is not numeric, or the rule is not nested tuples.
        ValueError: If ``fit_dgum`` would refuse the map, or the rule does not hold each code once.

    Example:
        >>> layers = gf.Plurigaussian((0, 1, 2), gf.Matern(0.3, 1.5)).sample(0, (96, 96))
        >>> gf.fit_plurigaussian(np.asarray(layers)).model.rule
        (0, 1, 2)
    """
    counts = count_map(class_map, nodata, ndim)
    nested = None if rule is None else rule_in_labels(rule, counts.classes.tolist())
    _require_pairs(counts)
    nested = nested or rule_for_map(counts)
    covariances, longest = [], max(*counts.grid, 8)
    for members in Rule(nested).groups:
        membership = two_point.membership(members, len(counts.classes))
        disagreement = two_point.cut_field_disagreement(membership @ counts.proportions)
        covariances.append(fit_covariance(counts, membership, disagreement, longest, _FAMILIES))
    model = Plurigaussian(nested, covariances, counts.proportions.tolist())
    fit = compared(model, counts.classes, *_curves_along_axes(counts))
    _warn_if_unreliable(fit, counts)
    return fit


def fit_matern(
    distances: np.ndarray, observed: np.ndarray, scores: np.ndarray, weights: ArrayLike = 1.0
) -> Matern:
    """Fit κ and ν to a DGUM's similarity curve, by least squares.

    Args:
        distances: Where the curve was measured.
        observed: The share of the pairs, at each distance, that have one class.
        scores: The DGUM's K class scores, as ``theory.class_scores`` gives them.
        weights: The factor of each residual.

    Returns:
        The covariance whose exact similarity is nearest, within ``KAPPA_BOUNDS`` and ``NU_BOUNDS``.

    Raises:
        ValueError: If the curve is not finite.
    """

    def residuals(log_parameters: np.ndarray) -> np.ndarray:
        kappa, nu = np.exp(log_parameters)
        expected = theory.similarity(matern.correlation(kappa * distances, nu), scores)
        return (expected - observed) * weights

    # The misfit is flat where κ is far off, so the search starts from the best of a coarse grid.
    starts = np.log([(kappa, nu) for kappa in np.geomspace(2e-4, 20, 16) for nu in (0.2, 1, 4)])
    start = min(starts, key=lambda trial: np.sum(residuals(trial) ** 2))
    bounds = np.log([KAPPA_BOUNDS, NU_BOUNDS]).T
    return Matern(*np.exp(optimize.least_squares(residuals, start, bounds=bounds).x))


def _isotropic_curve(counts: PairCounts) -> tuple[np.ndarray, np.ndarray]:
    """Distances and the similarity at them, up to a third of the map or until it has decayed."""
    axes = pairs.axis_steps(counts.ndim)
    diagonals = pairs.diagonal_steps(counts.ndim).reshape(-1, counts.ndim)
    longest, curve = max(3, max(counts.grid) // 3), []
    for lag in np.unique(np.rint(np.geomspace(1, longest, _N_LAGS)).astype(int)):
        for steps, step_length in [(axes, 1.0), (diagonals, math.sqrt(2))]:
            n_equal, n_pairs = counts.pooled(lag * steps)
            if n_pairs:
                curve.append((lag * step_length, n_equal / n_pairs))
        if len(curve) >= 6 and _has_decayed(curve[-1][1], counts):
            break
    if len(curve) < 3:
        raise _too_few_pairs(counts)
    distances, observed = np.array(sorted(curve)).T
    return distances, observed


def _curves_along_axes(counts: PairCounts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distances, the similarity at them and their directions, along each axis until it decays."""
    rows = []
    for step in pairs.axis_steps(counts.ndim):
        for offset in counts.offsets_along(step[None]):
            (table,), lag = counts.tables(offset[None]), offset.sum()
            if table.any():
                similarity = np.trace(table) / table.sum()
                rows.append((lag, similarity, *step))
                if lag > 3 and _has_decayed(similarity, counts):
                    break
    if not rows:
        raise ValueError("the map has too few pairs of sites along its axes for a fit")
    curves = np.array(rows, float)
    return curves[:, 0], curves[:, 1], curves[:, 2:]


def _has_decayed(similarity: float, counts: PairCounts) -> bool:
    return similarity < 1 - _DECAY * (1 - counts.proportions @ counts.proportions)


def _require_pairs(counts: PairCounts) -> None:
    if np.count_nonzero(counts.tables(counts.standard_offsets()).any(axis=(1, 2))) < 3:
        raise _too_few_pairs(counts)


def _too_few_pairs(counts: PairCounts) -> ValueError:
    return ValueError(f"a map of shape {counts.labels.shape} has too few pairs of sites for a fit")


def _warn_if_unreliable(fit: Fit, counts: PairCounts) -> None:
    """Warn if the model's patches are nothing like the map's, or the map leaves their size open."""
    expected, whole_fall = fit.expected, 1 - counts.proportions @ counts.proportions
    # A small map's own curve is erratic at lags near its size.
    misses = np.abs(expected - fit.observed) * (4 * fit.distances <= max(counts.grid))
    worst = misses.argmax()
    if misses[worst] > _LARGEST_MISS * whole_fall and counts.labels.size > _FEWEST_SITES:
        message = (
            f"the fit cannot be trusted: sites {fit.distances[worst]:.3g} apart have one class in "
            f"{fit.observed[worst]:.0%} of the map's pairs, but in {expected[worst]:.0%} of the "
            "model's. Look for a regular pattern, a trend, or no-data along the borders"
        )
        if fit.directions is None:
            message += f"; for layers pass {keyword('stretched', True)}"
    elif _shows_too_few_borders(fit, counts, whole_fall):
        remedy = "kappa yourself" if isinstance(fit.model, DGUM) else "the lengths in a model file"
        message = (
            "the map shows too few borders, so it does not determine the size of the patches, and "
            f"a look-alike may have one class only; fit a larger map, or set {remedy}"
        )
    else:
        return
    warnings.warn(message, FitWarning, stacklevel=3)


def _shows_too_few_borders(fit: Fit, counts: PairCounts, whole_fall: float) -> bool:
    if (fit.observed[8 * fit.distances <= max(*counts.grid, 8)] == 1).all():
        return True

    def outlasts(distances: list[float], share_of_fall: float) -> bool:
        """Whether along no axis the model's similarity has fallen that far by its distance."""
        similarities = map(fit.model.similarity, distances, np.eye(counts.ndim).tolist())
        return bool(min(similarities) > 1 - share_of_fall * whole_fall)

    # An isotropic fit's patches grow far beyond a map that has few. The others' stay within it.
    if fit.directions is None:
        return outlasts([2.0 * max(counts.grid)] * counts.ndim, 0.5)
    return outlasts([side / 4 for side in counts.grid], 0.8) or _has_few_patches(counts)


def _has_few_patches(counts: PairCounts) -> bool:
    """Whether each map is little more than one patch of each class."""
    # Sites that share a corner are connected, but those of separate maps are not.
    n_leading = counts.labels.ndim - counts.ndim
    connectivity = np.zeros((3,) * counts.labels.ndim)
    connectivity[(1,) * n_leading] = 1
    n_patches, few = 0, (len(counts.classes) + _SPARE_PATCHES) * counts.n_maps
    for label in range(len(counts.classes)):
        n_patches += ndimage.label(counts.labels == label, connectivity)[1]
        if n_patches > few:
            return False
    return True
