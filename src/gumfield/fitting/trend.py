"""Class shares that follow covariates, such as heights, image bands or the depth below ground.

The classes' indicators are regressed on smooth functions of the covariates, by ridge regression.
The spatial field explains the same data, so both sides are first reduced to what kriging from other
sites cannot predict: a covariate gets credit only for what it adds. The functions come in *blocks*,
each with its own shrinkage. That is chosen by the error at held-out sites, and a block that does
not clearly lower that error is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse, special
from scipy.spatial.distance import cdist

from gumfield.fitting.neighbours import ABSENT, Layout, shuffled
from gumfield.fitting.structure import IndicatorVariogram, SetKriging, Structure

# A covariate's own curve is straight between its values at these quantiles. They crowd at the
# ends, where topsoil and summits are.
_KNOTS = (0, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98, 1)
# The joint effect of the covariates is a sum of bumps round this many of the points.
_N_BUMPS = 96
# So many targets bound the time, and so many targets times features the memory.
_MOST_TARGETS, _MOST_ENTRIES = 4000, 10**6
_N_FOLDS = 8
# The prior variances that a block may have, as shares of the indicators' own.
_VARIANCES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
# Added to a target's kriging variance, so that the easiest targets do not outweigh the rest.
_VARIANCE_FLOOR = 0.1
# A trend must remove a part of the error that is this many times the part of the variance that it
# takes over, or else at least this much. One that does less only repeats what the neighbours say,
# and the model then counts it twice. Made-up trends that were true had ratios over 0.3. Those that
# did harm, in real wells through thick beds, had up to 0.12, and gains under 0.02.
_LEAST_RATIO, _SUFFICIENT_GAIN = 0.2, 0.03
# The powers to which the shares may be raised.
_POWERS = (1.0, 1.25, 1.5, 2.0)
# No class falls below this part of its overall share, so that a datum can always overrule a trend.
_LEAST_SHARE = 0.01
# Places are taken so many at a time, which bounds the memory.
_CHUNK = 2**13


class _Basis:
    """The functions of the covariates. Beyond the values at the points, each stays level."""

    def __init__(self, values: np.ndarray) -> None:
        """``values`` has a row for each of some points, in a random order."""
        known = [column[np.isfinite(column)] for column in values.T]
        self._knots = [_knots(column) for column in known]
        self._means = np.array([column.mean() for column in known])
        self._spreads = np.array([column.std() for column in known])
        scores = self._scores(values)
        # Image bands are much alike, and classes show in their differences. So the weak directions
        # among the covariates are drawn out, though not as far as to amplify noise.
        variances, directions = np.linalg.eigh(scores.T @ scores / len(scores))
        stretch = directions / np.sqrt(variances + 0.1)
        self._stretch = stretch / np.sqrt(np.mean(np.sum((scores @ stretch) ** 2, axis=1)))
        self._centres = np.unique(scores[:_N_BUMPS].round(3), axis=0) @ self._stretch
        variances, directions = np.linalg.eigh(self._bumps(self._centres))
        # With this mixing, a ridge makes the sum a Gaussian process (Nyström's method).
        self._mixing = directions / np.sqrt(np.maximum(variances, 1e-4))

    def blocks(self, values: np.ndarray, wanted: Sequence[int]) -> list[np.ndarray]:
        """Block 0 is linear in all covariates, 1 is their joint effect, and then each has one."""
        joint = self._scores(values) @ self._stretch

        def block(number: int) -> np.ndarray:
            if number < 2:
                return self._bumps(joint) @ self._mixing if number else joint
            knots, column = self._knots[number - 2], values[:, number - 2]
            column = np.where(np.isfinite(column), column, np.median(knots))
            # With a ridge, these ramps make the curve a random walk.
            ramps = np.clip((column[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
            return ramps * 2 / np.sqrt(len(knots))

        return [block(number) for number in wanted]

    def _scores(self, values: np.ndarray) -> np.ndarray:
        low, high = np.array([knots[[0, -1]] for knots in self._knots]).T
        scores = (np.clip(values, low, high) - self._means) / self._spreads
        return np.where(np.isfinite(scores), scores.clip(-4, 4), 0)

    def _bumps(self, joint: np.ndarray) -> np.ndarray:
        scaled = 1.5 * cdist(joint, self._centres)
        return (1 + scaled) * np.exp(-scaled)


def _knots(values: np.ndarray) -> np.ndarray:
    """Those that differ by rounding alone are one, or the ramp between them would follow it."""
    knots = np.quantile(values, _KNOTS, method="nearest")
    return knots[np.append(True, np.diff(knots) > 1e-5 * np.ptp(knots))]


def _varies(values: np.ndarray) -> bool:
    return len(values) > 0 and np.ptp(values) > 1e-9 * np.abs(values).max()


@dataclass(frozen=True, eq=False)
class Trend:
    """The class shares, as a function of the covariates."""

    #: The covariates that vary among the points, and those of them that have an effect.
    varying: np.ndarray
    used: list[int]
    basis: _Basis
    blocks: list[int]
    coefficients: np.ndarray
    intercepts: np.ndarray
    #: The shares over all points.
    overall: np.ndarray
    sharpness: float
    #: The part of the squared error at held-out sites that it removes.
    gain: float

    def shares(self, covariates: np.ndarray) -> np.ndarray:
        """The shares, of shape (K, N), at places whose covariates have the shape (N, C)."""
        shares = np.empty((len(self.intercepts), len(covariates)))
        for start in range(0, len(covariates), _CHUNK):
            values = covariates[start : start + _CHUNK, self.varying]
            features = np.hstack(self.basis.blocks(values, self.blocks))
            linear = self.intercepts + features @ self.coefficients
            shares[:, start : start + _CHUNK] = _as_shares(linear, self.overall, self.sharpness).T
        return shares

    def among(self, labels: np.ndarray, shares: ArrayLike) -> "Trend":
        """As the classes ``labels`` of a model, whose other classes keep their ``shares``."""
        overall = np.array(shares, np.float64)
        intercepts, part = overall.copy(), overall[labels].sum()
        coefficients = np.zeros((len(self.coefficients), len(overall)))
        intercepts[labels] = part * self.intercepts
        coefficients[:, labels] = part * self.coefficients
        overall[labels] = part * self.overall
        return replace(self, coefficients=coefficients, intercepts=intercepts, overall=overall)


def fit_trend(
    layout: Layout,
    labels: np.ndarray,
    covariates: np.ndarray,
    shares: np.ndarray,
    variogram: IndicatorVariogram,
    structure: Structure,
) -> tuple[Trend, np.ndarray] | None:
    """The effect of the covariates, or ``None`` if they have none that held-out sites confirm.

    Args:
        layout: The points.
        labels: Each point's class, from 0 to K − 1.
        covariates: Of shape (N, covariates), with NaN where one is not known.
        shares: The overall class shares.
        variogram: That of the model's indicators.
        structure: That of the spatial field.

    Returns:
        The trend; and at each point the shares, of shape (N, K), from a fit without its site. What
        those leave unexplained has not been flattered by the fit.
    """
    sample = covariates[shuffled(layout.places)[:_MOST_TARGETS]]
    varying = np.flatnonzero([_varies(column[np.isfinite(column)]) for column in sample.T])
    if not len(varying) or len(layout.positions) < 3:
        return None
    basis, every_block = _Basis(sample[:, varying]), range(2 + len(varying))
    n_features = _N_BUMPS + len(_KNOTS) * len(varying)
    sets = layout.neighbour_sets(
        min(_MOST_TARGETS, _MOST_ENTRIES // n_features), most_repeats=1, thinned=False
    )
    points, rows = np.unique(sets.members, return_inverse=True)
    rows = rows.reshape(sets.members.shape)
    blocks = basis.blocks(covariates[points][:, varying], every_block)
    block_of = np.repeat(every_block, [block.shape[1] for block in blocks])
    features, indicators = np.hstack(blocks), labels[points, None] == np.arange(len(shares))
    means = np.average(features[rows[:, 0]], axis=0, weights=sets.weights)
    table = np.hstack([features - means, indicators - shares])

    kriging = SetKriging(layout, sets.members)
    matrices = kriging.matrices(variogram.at(structure, kriging.offsets)[0])
    weights = sets.weights * layout.independence(labels, len(sets.weights))
    sites = layout.site[sets.members]

    def fold(is_held: np.ndarray) -> _Fold:
        """What kriging from the sites that are not held out leaves of the table."""
        usable = ~is_held & (sets.members != ABSENT)
        usable[:, 0] = True
        kept = usable[:, :, None] & usable[:, None, :] | np.eye(usable.shape[1], dtype=bool)
        contrasts = kriging.contrasts(matrices * kept)
        variances = np.einsum("si,si->s", matrices[:, 0], contrasts)
        contrasts *= np.sqrt(weights / (variances + _VARIANCE_FLOOR))[:, None]
        starts = np.arange(len(contrasts) + 1) * contrasts.shape[1]
        operator = sparse.csr_array((contrasts.flat, rows.flat, starts), (len(rows), len(table)))
        errors, held = operator @ table, is_held[:, 0]
        products = errors[~held, : len(block_of)].T @ errors[~held]
        return _Fold(products, errors[held], operator[held], sites[held, 0])

    folds = [fold(sites % _N_FOLDS == number) for number in range(_N_FOLDS)]
    variances, gain = _select(folds, block_of)
    if not variances.any():
        return None
    used = varying[variances[2:] + variances[:2].sum() > 0].tolist()
    kept_blocks, variances = np.flatnonzero(variances).tolist(), variances[block_of]
    sharpness = _sharpness(folds, table, variances, shares)

    def trend_of(fold: _Fold) -> Trend:
        columns, coefficients = _ridge(fold.products, variances)
        intercepts = shares - means[columns] @ coefficients
        return Trend(
            varying, used, basis, kept_blocks, coefficients, intercepts, shares, sharpness, gain
        )

    unseen = np.empty((len(labels), len(shares)))
    for number, part in enumerate(folds):
        is_held = layout.site % _N_FOLDS == number
        unseen[is_held] = trend_of(part).shares(covariates[is_held]).T
    explained = np.mean(np.sum((unseen - shares) ** 2, axis=1)) / (1 - shares @ shares)
    if gain < min(_LEAST_RATIO * explained, _SUFFICIENT_GAIN):
        return None
    return trend_of(fold(np.zeros(sites.shape, bool))), unseen


class _Fold(NamedTuple):
    #: The products of the features' kriging errors with themselves and with the indicators', over
    #: the training.
    products: np.ndarray
    #: For each held-out target: those errors, the row that gives such errors, and its site.
    held_out: np.ndarray
    operator: sparse.csr_array
    sites: np.ndarray


def _sharpness(
    folds: list[_Fold], table: np.ndarray, variances: np.ndarray, overall: np.ndarray
) -> float:
    """The power with which the shares, and kriging of the rest, predict held-out sites best."""
    truth, errors = overall + table[:, len(variances) :], np.zeros(len(_POWERS))
    for fold in folds:
        columns, coefficients = _ridge(fold.products, variances)
        linear = overall + table[:, columns] @ coefficients
        misses = (truth - _as_shares(linear, overall, power) for power in _POWERS)
        errors += [np.sum((fold.operator @ miss) ** 2) for miss in misses]
    return _POWERS[errors.argmin()]


def _as_shares(linear: np.ndarray, overall: np.ndarray, power: float) -> np.ndarray:
    """A regression is too timid near 0 and 1, and may pass them. This mends both."""
    shares = overall * (linear / overall).clip(1e-3) ** power
    shares = np.maximum(shares / shares.sum(axis=1, keepdims=True), _LEAST_SHARE * overall)
    return shares / shares.sum(axis=1, keepdims=True)


def _select(folds: list[_Fold], block_of: np.ndarray) -> tuple[np.ndarray, float]:
    """Each block's prior variance, by a greedy search; and the part of the error that they remove.

    A block enters if it lowers the held-out error by about two standard errors, and by more if
    there are many blocks, of which one is then likely to do so by chance. Weaker effects helped
    linear kriging on real wells, but harmed the model.
    """
    site = np.unique(np.concatenate([fold.sites for fold in folds]), return_inverse=True)[1]

    def errors(variances: np.ndarray) -> np.ndarray:
        """The held-out squared error of each site."""
        squares = []
        for products, held_out, *_ in folds:
            columns, coefficients = _ridge(products, variances[block_of])
            misses = held_out[:, len(block_of) :] - held_out[:, columns] @ coefficients
            squares.append(np.sum(misses**2, axis=1))
        return np.bincount(site, np.concatenate(squares))

    def tuned(block: int) -> tuple[np.ndarray, np.ndarray]:
        """The variances, with this block's raised while that clearly helps; and their errors."""
        is_block, best = np.arange(len(variances)) == block, None
        for variance in _VARIANCES:
            trial = np.where(is_block, variance, variances)
            trial_errors = errors(trial)
            if best and not _is_clear(best[1] - trial_errors, 1):
                break
            best = trial, trial_errors
        assert best
        return best

    variances = np.zeros(block_of.max() + 1)
    without = current = errors(variances)
    candidates, evidence = list(range(len(variances))), np.sqrt(2 * np.log(2 * len(variances)))
    while candidates:
        trials = {block: tuned(block) for block in candidates}
        gains = {block: current - trial[1] for block, trial in trials.items()}
        candidates = [block for block, gain in gains.items() if _is_clear(gain, evidence)]
        if candidates:
            candidates.remove(best := max(candidates, key=lambda block: gains[block].sum()))
            variances, current = trials[best]
    return variances, float(1 - current.sum() / (without.sum() or 1))


def _is_clear(gains: np.ndarray, n_errors: float) -> bool:
    """Whether the sites' mean gain is over so many standard errors, or more if they are few."""
    students_t = special.stdtrit(len(gains) - 1, special.ndtr(n_errors))
    return bool(gains.mean() > students_t * gains.std(ddof=1) / np.sqrt(len(gains)))


def _ridge(products: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features that have a prior variance, and their coefficients for each class."""
    columns = np.flatnonzero(variances)
    normal = products[np.ix_(columns, columns)] + np.diag(1 / variances[columns])
    targets = products[columns, len(variances) :]
    if not len(columns):
        return columns, targets
    return columns, linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), targets)
