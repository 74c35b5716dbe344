"""What each class of an image looks like: a Gaussian in its bands, the same all over the image.

``ImageClasses`` is all that segmentation sees of this model. Most of the file finds its start.

In a noisy image's histogram a rare class is a mere shoulder, and k-means would sooner split a
common one. So pixels are first grouped by their *context*, the look of the neighbourhood without
themselves. All contexts mix the same Gaussians, each in its own proportions. A rare class then has
contexts of its own, while borders are mixtures that call for no class. The fit begins with too many
classes, and merges those whose loss costs the least likelihood.

A small patch whose grey lies between two classes has the context of their border. So each patch
that the first fit leaves unexplained gets a context and a class of its own, and the merging is
repeated.

The constants were set by judgement, with the rare classes of the Shepp–Logan phantom as the test.
"""

from functools import cmp_to_key
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, special
from scipy.cluster import vq

from gumfield.messages import keyword
from gumfield.posterior.segmentation.chains import UNKNOWN

# Directions with less than this share of the largest variance repeat other bands.
_DEGENERATE = 1e-10
# A class with fewer pixels per band than this makes them up with the pooled covariance.
_FEWEST_PIXELS = 12.0
# No class is narrower than these shares of the pooled variance, and of the image's.
_NARROWEST, _NARROWEST_OF_ALL = 1e-3, 1e-8
# A class with this many labelled pixels starts from them.
_ENOUGH_LABELS = 10
# Means this many spreads apart count as equal when the classes are sorted.
_TIE = 0.2
# Closer classes get a warning. This is the Bhattacharyya distance of means 0.3 spreads apart.
_TWINS = 0.3**2 / 8


class WhitenedImage(NamedTuple):
    #: Of shape (bands, N), at the valid sites: uncorrelated, and of variance 1.
    values: np.ndarray
    valid: np.ndarray
    #: The image's own values are ``centre + axes @ value``.
    centre: np.ndarray
    axes: np.ndarray
    #: The whitened covariance of rounding, for an image of whole numbers.
    rounding: np.ndarray


def whiten(pixels: np.ndarray, valid: np.ndarray) -> WhitenedImage:
    """``pixels`` has the shape (bands, N), and holds the valid sites."""
    centre, spreads = pixels.mean(axis=1), pixels.std(axis=1)
    if not np.ptp(pixels, axis=1).any():
        raise ValueError("the image has one value everywhere, so it has no classes to find")
    spreads[np.ptp(pixels, axis=1) == 0] = 1
    standard = (pixels - centre[:, None]) / spreads[:, None]
    variances, directions = np.linalg.eigh(standard @ standard.T / standard.shape[1])
    kept = np.flatnonzero(variances > _DEGENERATE * variances[-1])[::-1]
    forward = (directions[:, kept] / np.sqrt(variances[kept])).T
    is_whole = (pixels == np.rint(pixels)).all(axis=1)
    # Half of a uniform's 1/12, so that an image of clean codes stays certain.
    rounding = (forward * (is_whole / (24 * spreads**2))) @ forward.T
    axes = spreads[:, None] * directions[:, kept] * np.sqrt(variances[kept])
    return WhitenedImage((forward @ standard).astype(np.float32), valid, centre, axes, rounding)


class ImageClasses:
    """They start in the order of their means, or numbered by the ``labels`` that are given."""

    def __init__(
        self, rng: np.random.Generator, image: WhitenedImage, n_classes: int, labels: np.ndarray
    ) -> None:
        self.image, self.gaussians = image, _start(rng, image, n_classes)
        self.sort()
        if (labels[image.valid] != UNKNOWN).any():
            self._match(labels[image.valid])

    def log_likelihood(self) -> np.ndarray:
        """Of shape (K, *grid), with each site's largest at 0, and all 0 where there are no data."""
        density, valid = self.gaussians.log_density(self.image.values), self.image.valid
        log_likelihood = np.zeros((len(density), *valid.shape), np.float32)
        log_likelihood[:, valid] = density - density.max(axis=0)
        return log_likelihood

    def refit(self, probabilities: np.ndarray) -> None:
        """The maximisation step of EM, from the probabilities on the whole grid."""
        image, means = self.image, self.gaussians.means
        self.gaussians = _fit(image.values, probabilities[:, image.valid], means, image.rounding)

    def in_bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the covariances, in the image's own units."""
        (means, covariances), axes = self.gaussians, self.image.axes
        return self.image.centre + means @ axes.T, axes @ covariances @ axes.T

    def sort(self) -> np.ndarray:
        """By the first band in which two means differ, or else by spread. Returns the order."""
        means, covariances = self.in_bands()
        spreads = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))

        def compare(one: int, other: int) -> int:
            gaps = means[one] - means[other]
            clear_gaps = gaps[abs(gaps) > _TIE * np.maximum(spreads[one], spreads[other])]
            return int(np.sign([*clear_gaps, np.sum(spreads[one] - spreads[other])][0]))

        order = np.array(sorted(range(len(means)), key=cmp_to_key(compare)))
        self.gaussians = self.gaussians.take(order)
        return order

    def doubts(self) -> tuple[str, ...]:
        """A warning if two classes are the same to the eye of the data."""
        means, covariances = self.gaussians
        for one, other in combinations(range(len(means)), 2):
            pair = covariances[[one, other]]
            gap, pooled = means[one] - means[other], pair.mean(axis=0)
            volumes = np.linalg.slogdet(pooled)[1] - np.linalg.slogdet(pair)[1].mean()
            if gap @ np.linalg.solve(pooled, gap) / 8 + volumes / 2 < _TWINS:
                return (
                    f"Classes {one} and {other} look alike, so the border between them means "
                    "little. Ask for fewer classes, or give a few sites of each as "
                    f"{keyword('known')}.",
                )
        return ()

    def _match(self, labels: np.ndarray) -> None:
        """Renumber the classes to fit the labelled pixels, or take them from those if many."""
        is_labelled, classes = labels != UNKNOWN, np.arange(len(self.gaussians.means))
        values = self.image.values[:, is_labelled]
        members = (classes[:, None] == labels[is_labelled]).astype(np.float32)
        agreement, counts = members @ self.gaussians.log_density(values).T, members.sum(axis=1)
        _, matches = optimize.linear_sum_assignment(agreement[counts > 0], maximize=True)
        order = np.empty_like(classes)
        order[counts > 0], order[counts == 0] = matches, np.setdiff1d(classes, matches)
        means, covariances = self.gaussians = self.gaussians.take(order)
        taught, enough = _fit(values, members, means, self.image.rounding), counts >= _ENOUGH_LABELS
        means[enough], covariances[enough] = taught.means[enough], taught.covariances[enough]


class _Gaussians(NamedTuple):
    means: np.ndarray
    covariances: np.ndarray

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Of shape (K, N), up to a constant."""
        roots = np.linalg.cholesky(self.covariances)
        densities = np.empty((len(self.means), values.shape[1]), values.dtype)
        for row, mean, root in zip(densities, self.means.astype(values.dtype), roots, strict=True):
            inverse = np.linalg.inv(root).astype(values.dtype)
            scores = np.einsum("ab,bn->an", inverse, values - mean[:, None])
            row[:] = -0.5 * np.einsum("an,an->n", scores, scores) - np.log(root.diagonal()).sum()
        return densities

    def take(self, classes: np.ndarray) -> "_Gaussians":
        return _Gaussians(self.means[classes], self.covariances[classes])

    def join(self, others: "_Gaussians") -> "_Gaussians":
        return _Gaussians(*map(np.concatenate, zip(self, others, strict=True)))


def _fit(
    values: np.ndarray, weights: np.ndarray, old_means: np.ndarray, rounding: np.ndarray
) -> _Gaussians:
    """From (K, N) weights. A class that has none keeps its mean."""
    counts = weights.sum(axis=1, dtype=np.float64)
    shifts, scatters = [], []
    for row, count, old_mean in zip(weights, counts, old_means.astype(values.dtype), strict=True):
        # Not BLAS products, whose idle threads would spin against XLA's.
        centred = values - old_mean[:, None]
        weighted = centred * row
        shift = weighted.sum(axis=1, dtype=np.float64) / (count + 1e-3)
        moments = np.einsum("an,bn->ab", weighted, centred, dtype=np.float64)
        shifts.append(shift)
        scatters.append((moments + moments.T) / 2 - count * np.outer(shift, shift))
    pooled = np.sum(scatters, axis=0) / counts.sum()
    lacking = np.maximum(_FEWEST_PIXELS * len(values) - counts, 0)[:, None, None]
    covariances = (np.array(scatters) + lacking * pooled) / (counts[:, None, None] + lacking)
    floor = _NARROWEST * pooled + rounding + _NARROWEST_OF_ALL * np.eye(len(values))
    return _Gaussians(old_means + shifts, _at_least(covariances, floor))


def _at_least(covariances: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Widened in each direction in which they are narrower than ``floor``."""
    root = np.linalg.cholesky(floor + 1e-6 * np.trace(floor) * np.eye(len(floor)))
    inverse = np.linalg.inv(root)
    variances, directions = np.linalg.eigh(inverse @ covariances @ inverse.T)
    factors = root @ directions * np.sqrt(np.maximum(variances, 1))[:, None]
    return factors @ factors.mT


# The start: a mixture whose proportions depend on the context.

# The classes beyond those asked for with which the fit begins.
_SPARE_CLASSES = 5
# The fit sees about this many pixels, whatever the image's size, but at least the second number
# from each context that has them.
_SAMPLED, _PER_CONTEXT = 12_000, 200
# Proportions are raised to this power: most contexts hold one class, which EM learns too slowly.
_PURITY = 1.1
# Rounds of EM before the first merge, after each, and at the end.
_FIRST_ROUNDS, _ROUNDS, _LAST_ROUNDS = 15, 6, 25


def _start(rng: np.random.Generator, image: WhitenedImage, n_classes: int) -> _Gaussians:
    contexts = _contexts(rng, image, max(_CONTEXTS, 3 * n_classes))
    mixture = _ContextMixture(rng, image, contexts)
    gaussians = mixture.reduce(mixture.first_guess(rng, n_classes + _SPARE_CLASSES), n_classes)
    if not (patches := _unexplained_patches(gaussians, image)):
        return gaussians
    for patch in patches:
        contexts[patch] = contexts.max() + 1
    means = np.array([image.values[:, patch].mean(axis=1) for patch in patches])
    of_patches = _fit(image.values, np.array(patches, np.float32), means, image.rounding)
    return _ContextMixture(rng, image, contexts).reduce(gaussians.join(of_patches), n_classes)


class _ContextMixture:
    """Fits a weighted sample of the pixels, held in the order of their contexts.

    Proportions have the shape (classes, contexts).
    """

    def __init__(
        self, rng: np.random.Generator, image: WhitenedImage, contexts: np.ndarray
    ) -> None:
        members = [np.flatnonzero(contexts == context) for context in np.unique(contexts)]
        share = _SAMPLED / len(contexts)
        kept = [rng.permutation(m)[: max(_PER_CONTEXT, int(share * len(m)))] for m in members]
        self.sizes, self.rounding = np.array(list(map(len, kept))), image.rounding
        self.weights = np.repeat(list(map(len, members)) / self.sizes, self.sizes)
        self.values = image.values[:, np.concatenate(kept)].astype(np.float64)

    def first_guess(self, rng: np.random.Generator, n_classes: int) -> _Gaussians:
        """Each next mean is the context's that is farthest from those before, in units of noise."""
        centres = self._context_means(self.values).T
        residuals = self.values - np.repeat(centres, self.sizes, axis=0).T
        noise = _fit(residuals, self.weights[None], 0 * centres[:1], self.rounding).covariances[0]
        scaled = centres @ np.linalg.inv(np.linalg.cholesky(noise)).T
        chosen, gaps = [], np.linalg.norm(scaled, axis=1)
        for index in range(n_classes):
            chosen.append(gaps.argmax())
            distances = np.linalg.norm(scaled - scaled[chosen[-1]], axis=1)
            gaps = np.minimum(gaps, distances) if index else distances
        # Equal means would stay equal for ever.
        jitter = 0.01 * np.sqrt(noise.diagonal()) * rng.normal(size=(n_classes, len(noise)))
        return _Gaussians(centres[chosen] + jitter, np.repeat(noise[None], n_classes, axis=0))

    def reduce(self, gaussians: _Gaussians, n_classes: int) -> _Gaussians:
        """Fit these classes, and merge them until so many are left."""
        proportions = np.full((len(gaussians.means), len(self.sizes)), 1 / len(gaussians.means))
        gaussians, proportions = self._em(gaussians, proportions, _FIRST_ROUNDS)
        while len(proportions) > n_classes:
            gaussians, proportions = self._em(*self._merge(gaussians, proportions), _ROUNDS)
        return self._em(gaussians, proportions, _LAST_ROUNDS)[0]

    def _em(
        self, gaussians: _Gaussians, proportions: np.ndarray, n_rounds: int
    ) -> tuple[_Gaussians, np.ndarray]:
        for _ in range(n_rounds):
            posterior = self._joint(gaussians, proportions)
            posterior /= posterior.sum(axis=0)
            proportions = self._context_means(posterior) ** _PURITY
            proportions /= proportions.sum(axis=0)
            gaussians = _fit(self.values, posterior * self.weights, gaussians.means, self.rounding)
        return gaussians, proportions

    def _merge(
        self, gaussians: _Gaussians, proportions: np.ndarray
    ) -> tuple[_Gaussians, np.ndarray]:
        """One class fewer: the best of pooling each with its nearest, and of dropping each."""
        joint, classes = self._joint(gaussians, proportions), np.arange(len(proportions))
        density = joint.sum(axis=0)
        masses = (joint / density) @ self.weights + 1e-9
        overlaps = np.sqrt(joint) * (self.weights / density) @ np.sqrt(joint).T
        overlaps = overlaps / np.sqrt(np.outer(masses, masses)) - 2 * np.eye(len(masses))
        nearest = {tuple(sorted(pair)) for pair in enumerate(overlaps.argmax(axis=1).tolist())}
        options = []
        for pair in map(np.array, nearest):
            (means, covariances), parts = gaussians.take(pair), masses[pair] / masses[pair].sum()
            gaps = means - parts @ means
            covariance = np.tensordot(parts, covariances + gaps[:, :, None] * gaps[:, None], 1)
            pooled = _Gaussians((parts @ means)[None], covariance[None])
            share, rest = proportions[pair].sum(axis=0, keepdims=True), np.delete(classes, pair)
            density = joint[rest].sum(axis=0) + self._joint(pooled, share)[0]
            merged = gaussians.take(rest).join(pooled), np.vstack([proportions[rest], share])
            options.append((np.log(density) @ self.weights, merged))
        for dropped in classes:
            rest = np.delete(classes, dropped)
            left = (proportions[rest] + 1e-6).sum(axis=0)
            density = joint[rest].sum(axis=0) / np.repeat(left, self.sizes)
            merged = gaussians.take(rest), proportions[rest] / left
            options.append((np.log(density) @ self.weights, merged))
        return max(options, key=lambda option: option[0])[1]

    def _joint(self, gaussians: _Gaussians, proportions: np.ndarray) -> np.ndarray:
        densities = np.exp(np.clip(gaussians.log_density(self.values), -300, 300))
        return densities * np.repeat(proportions + 1e-6, self.sizes, axis=1)

    def _context_means(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=-1) / self.sizes


# Contexts: clusters of the means around a pixel, and of the spread there.

# The spreads, in sites, of a Gaussian that follows thin shapes and of one that averages noise.
_NARROW, _WIDE = 0.8, 2.5
# The least number of contexts, the most directions in the bands that they see, and the pixels
# from which k-means finds them.
_CONTEXTS, _CONTEXT_BANDS, _CLUSTERED = 48, 4, 20_000


def _contexts(rng: np.random.Generator, image: WhitenedImage, n_contexts: int) -> np.ndarray:
    """Each valid pixel's context, by number."""
    values, valid = image.values, image.valid

    def sum_around(pixels: np.ndarray, scale: float) -> np.ndarray:
        centre = ndimage.gaussian_filter(np.ones((1,) * valid.ndim), scale, mode="constant").item()
        return _smoothed(pixels, valid, scale)[valid] - centre * pixels

    ones = np.ones(values.shape[1], np.float32)
    narrow_weight, wide_weight = (sum_around(ones, scale) + 1e-4 for scale in (_NARROW, _WIDE))
    near = np.array([sum_around(band, _NARROW) / narrow_weight for band in values])
    # Whitening has made every direction as large, so keep those that neighbours share most.
    shared = near @ values.T / len(ones)
    strengths, directions = np.linalg.eigh(shared + shared.T)
    kept = (directions * np.sqrt(np.abs(strengths) / 2 + 1e-3)).T[-_CONTEXT_BANDS:]
    # The wide mean counts most, since it is the least noisy.
    far = [1.4 * sum_around(band, _WIDE) / wide_weight for band in kept @ values]
    # Classes may differ in their spread alone.
    spread = sum_around(np.sqrt(((values - near) ** 2).mean(axis=0)), _WIDE) / wide_weight
    features = np.array([*(0.5 * kept @ near), *far, spread], np.float32).T

    chosen = features[rng.permutation(len(features))[:_CLUSTERED]]
    centres = _scattered_centres(rng, chosen, n_contexts)
    for _ in range(3):
        nearest = vq.vq(chosen, centres, check_finite=False)[0]
        centres = np.array([chosen[nearest == index].mean(axis=0) for index in np.unique(nearest)])
    return vq.vq(features, centres, check_finite=False)[0]


def _scattered_centres(rng: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """Points drawn as k-means++ draws them, but with the fourth power, which favours rare ones."""
    chosen, gaps = [], np.ones(len(points))
    for index in range(count):
        if not gaps.any():
            break
        chosen.append(points[rng.choice(len(points), p=gaps**2 / np.sum(gaps**2))])
        squares = np.square(points - chosen[-1], dtype=np.float64).sum(axis=1)
        gaps = np.minimum(gaps, squares) if index else squares
    return np.array(chosen)


def _smoothed(
    pixels: np.ndarray, valid: np.ndarray, scale: float, truncate: float = 4.0
) -> np.ndarray:
    """Values at the valid sites, spread over the whole grid by a Gaussian."""
    grid = np.zeros(valid.shape, np.float32)
    grid[valid] = pixels
    return ndimage.gaussian_filter(grid, scale, mode="constant", truncate=truncate)


# Patches that no class explains.

# A rough labelling by mean field: its rounds, the coupling, and the spread of its neighbourhood.
_MEAN_FIELD_ROUNDS, _COUPLING, _COUPLING_SCALE = 4, 8.0, 1.2
# Misfits are averaged by a Gaussian of this spread. Both Gaussians end at the second number of
# spreads, which saves time.
_MISFIT_SCALE, _TRUNCATE = 2.0, 2.5
# In standard deviations: the most that one pixel counts, so that an outlier makes no patch; the
# peak that a patch must reach, which noise all but never does; and its rim.
_MOST_MISFIT, _PEAK, _RIM = 4.0, 6.0, 4.0
# The most patches to try, and the share of the pixels below which a class is rare.
_MOST_PATCHES, _RARE = 5, 0.005
# Smoothing spreads a patch over its neighbours, so only what is above this share of its peak stays.
_CORE = 0.65


def _unexplained_patches(gaussians: _Gaussians, image: WhitenedImage) -> list[np.ndarray]:
    """The clearest few, each as a mask on the valid sites."""
    valid, n_bands = image.valid, len(image.values)
    log_density = gaussians.log_density(image.values)
    posterior = special.softmax(log_density, axis=0)
    for _ in range(_MEAN_FIELD_ROUNDS):
        around = [_smoothed(row, valid, _COUPLING_SCALE, _TRUNCATE)[valid] for row in posterior]
        posterior = special.softmax(log_density + _COUPLING * np.array(around), axis=0)
    labels = posterior.argmax(axis=0)
    # A misfit is half a squared distance from the class. Its mean and variance are bands / 2.
    tops = -np.linalg.slogdet(gaussians.covariances)[1] / 2
    misfits = tops[labels] - np.take_along_axis(log_density, labels[None], axis=0)[0]
    excess = np.minimum((misfits - n_bands / 2) / np.sqrt(n_bands / 2), _MOST_MISFIT)
    # A rare class is put to the same test, or it might be lost among the new ones.
    excess[(np.bincount(labels) < _RARE * len(labels))[labels]] = _MOST_MISFIT / 2
    to_unit_variance = (2 * np.sqrt(np.pi) * _MISFIT_SCALE) ** (valid.ndim / 2)
    scores = _smoothed(excess, valid, _MISFIT_SCALE, _TRUNCATE) * to_unit_variance
    regions, scores = ndimage.label(scores > _RIM)[0][valid], scores[valid]
    peaked = np.unique(regions[scores > _PEAK])
    strongest = peaked[np.argsort(-np.bincount(regions, scores)[peaked])[:_MOST_PATCHES]]
    patches = [regions == region for region in strongest]
    return [patch & (scores > _CORE * scores[patch].max()) for patch in patches]
