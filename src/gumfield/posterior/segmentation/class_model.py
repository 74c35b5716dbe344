"""What an image says of the class at each site: all that segmentation sees of its pixels.

``ImageClasses`` gives the log-likelihood in any window, by the classes that ``class_search`` finds
on a sample. ``NoisyLabels`` does the same for an image that is a class map already.
"""

import math
from functools import cmp_to_key

import numpy as np
import scipy
from scipy import ndimage

from gumfield.messages import keyword
from gumfield.posterior.segmentation import patches
from gumfield.posterior.segmentation.borders import ClassParts
from gumfield.posterior.segmentation.chains import UNKNOWN
from gumfield.posterior.segmentation.class_search import (
    OVERLAPPING,
    TWINS,
    ImageOptions,
    find_classes,
)
from gumfield.posterior.segmentation.inference import N_CHAINS, Evidence
from gumfield.posterior.segmentation.mixture import Gaussians, Mixture
from gumfield.posterior.segmentation.pixels import Blocks, PixelReader, without_rims
from gumfield.posterior.segmentation.result import Appearance, ImageDescription
from gumfield.posterior.segmentation.tiling import Window, slabs

# Means this many spreads apart count as equal when the classes are sorted.
_TIE = 0.2
# Noise seldom makes a log-likelihood ratio beyond this, however it is correlated, so that part of a
# ratio is not discounted. The weight of the rest is at least the second number.
_SURE, _LEAST_WEIGHT = 2.0, 0.02
# Less correlation than this is within the error of its measurement.
_NO_CORRELATION = 0.08
# Where spreads differ, this share of each class has up to this many times its variance, but no more
# than the widest. Real classes have such tails, which would otherwise go to the widest class.
_WIDE_SHARE, _WIDENING = 0.05, 9.0
# Noise with more correlation than this mimics classes that are less than 4 spreads apart.
_MOST_CORRELATION, _CLEAR = 0.93, 4**2 / 8
# The odds that a lone pixel which looks like a class is an outlier, per share of plain outliers.
_LOOK_ALIKES = 10
# Blur rounds corners and swallows thin shapes, which moves a border for many sites in a row. So a
# part of each probability is spread as the image was: this much per site of blur, up to the second.
_SHIFTED_PER_BLUR, _MOST_SHIFTED = 0.12, 0.35
# The sites that a window needs around it to tell its outliers.
_HALO = 2
# Densities are computed for about this many values at a time, which stay in the cache.
_CHUNK = 2**17
# What sites this far apart share is no noise. If it spreads over more than this part of the gap to
# the next class, the expected error may be far too low.
_FAR, _MOST_UNEVENNESS = 8, 0.065


def image_model(
    pixels: np.ndarray,
    missing: np.ndarray,
    n_classes: int,
    labels: np.ndarray,
    options: ImageOptions,
) -> "ImageClasses | NoisyLabels":
    """For (bands, *grid) pixels. Labels or means that are given number the classes."""
    reader = PixelReader(pixels, missing, labels, is_plain=options.noise == "white")
    if options.noise == "auto" and len(pixels) == 1:
        codes = _few_values(pixels[0], missing, n_classes)
        if len(codes) == n_classes:
            return NoisyLabels(reader, codes, labels, options.means)
    return ImageClasses(reader, n_classes, labels, options)


class ImageClasses:
    """Gaussian classes, with the shading, borders and correlation that the image shows."""

    def __init__(
        self, reader: PixelReader, n_classes: int, labels: np.ndarray, options: ImageOptions
    ) -> None:
        self.reader, self.options = reader, options
        self.found = found = find_classes(reader, n_classes, labels, options)
        is_numbered = options.means is not None or labels.max() != UNKNOWN
        #: Class k is the one that was found as ``order[k]``.
        self.order = np.arange(n_classes)
        if not is_numbered:
            self.order = _ascending(*reader.in_bands(found.gaussians))
        # A long row of sites whose noise has the correlation ρ is worth (1 − ρ)/(1 + ρ) of their
        # number. A border rests on few of them, and 1 − ρ made the fewest errors in trials.
        self.correlation = float(np.mean(found.correlations or 0))
        self.weight = 1 - self.correlation if self.correlation > _NO_CORRELATION else 1.0
        self.weight = max(self.weight, _LEAST_WEIGHT)
        strange = found.gaussians.are_strange(found.blocks.lone_values)
        self.outlier_share = float(strange.sum() / found.blocks.valid.sum())
        self._of_chains = [found.gaussians] * N_CHAINS
        self._refitted_blocks: Blocks | None = None

    def evidence(self, known: np.ndarray) -> Evidence:
        found, missing = self.found, self.reader.missing
        evidence = Evidence(len(self.order), self.log_likelihood, missing, known)
        # Where classes overlap this much, the chains' probabilities tell their means best.
        if found.mixture and found.gaussians.nearest()[0] < OVERLAPPING:
            return evidence._replace(refit=self._refit)
        if not found.borders:
            return evidence
        blur = found.borders.blur
        part = np.float32(min(_SHIFTED_PER_BLUR * blur, _MOST_SHIFTED))

        def calibrate(window: Window, probabilities: np.ndarray) -> np.ndarray:
            spread = ndimage.gaussian_filter(probabilities, (0, *[blur] * len(window)), truncate=3)
            shifted = probabilities + part * (spread - probabilities)
            return np.where(known[window] == UNKNOWN, shifted, probabilities)

        return evidence._replace(calibrate=calibrate)

    def log_likelihood(self, window: Window, chain: int) -> np.ndarray:
        """Of shape (K, *window), with each site's largest at 0, and all 0 without data."""
        borders, grid = self.found.borders, self.reader.missing.shape
        halo = _HALO + (borders.steepness.reach if borders else 0)
        wide, inner = patches.widened(window, halo, grid)
        blocks, parts = self.reader.read([wide], self.found.shading), self._parts(chain)
        bins = borders.steepness.bins(blocks) if borders else np.zeros(len(blocks.valid), np.uint8)
        logs = np.zeros((len(self.order), len(blocks.valid)), np.float32)
        sites, lone = np.flatnonzero(blocks.valid), blocks.lone
        n_chunks = 1 + len(sites) * len(parts.classes) * len(blocks.values) // _CHUNK
        for chunk in np.array_split(sites, n_chunks):
            values, sides = blocks.values.take(chunk, axis=1), blocks.sides.take(chunk, axis=1)
            logs[:, chunk] = self._discounted(parts.log_likelihood(values, sides, bins[chunk]))

        # A lone pixel may be a speck of another class, if it looks like one. But where there are
        # outliers, some of those will look like a class too.
        sides = blocks.sides[:, lone]
        specks = self._discounted(parts.log_likelihood(blocks.lone_values, sides, bins[lone]))
        specks = np.logaddexp(specks, math.log(_LOOK_ALIKES * self.outlier_share + 1e-30))
        is_outlier = self.found.gaussians.are_strange(blocks.lone_values) | sides.any(axis=0)
        logs[:, lone] = np.where(is_outlier, 0, specks - specks.max(axis=0))
        return without_rims(logs.reshape(-1, *blocks.shape))[:, 0][:, *inner][self.order]

    def description(self) -> ImageDescription:
        found, shading = self.found, self.found.shading
        means, covariances = self.reader.in_bands(self._gaussians().take(self.order))
        field_range = None if shading is None else shading.extremes
        if shading and shading.form == "gain":
            field_range = math.exp(shading.extremes[0]), math.exp(shading.extremes[1])
        is_clipped = found.blocks.sides[:, found.blocks.ordinary].any(axis=0)
        appearance = Appearance(
            noise="correlated" if self.weight < 1 else "white",
            correlation=self.correlation,
            spreads="separate" if found.are_separate else "shared",
            shading=None if shading is None else shading.form,
            shading_range=field_range,
            mixed_share=found.borders.mixed_share if found.borders else 0.0,
            clipped_share=float(is_clipped.mean()),
            outlier_share=self.outlier_share,
        )
        means = means if self.options.means is None else self.options.means
        is_plain = self.options.noise == "white"
        return ImageDescription(means, covariances, appearance, self.weight, is_plain)

    def doubts(self, labels: np.ndarray, is_calibrated: bool) -> tuple[str, ...]:
        """Reasons to distrust this map of the image, each with its remedy."""
        if self.reader.blank:
            value, share = self.reader.blank
            shown = (
                f"{value[0]:g}" if not np.ptp(value) else f"({', '.join(f'{v:g}' for v in value)})"
            )
            nodata = keyword("nodata", None if np.ptp(value) else _plain(value[0]))
            return (
                f"{share:.0%} of the pixels are exactly {shown}, without any noise, and take a "
                f"class or a part of one. If they lie outside the sample, pass {nodata} where the "
                "file is read, or mask them.",
            )
        distance, one, other = self._gaussians().take(self.order).nearest()
        if distance < TWINS or self.found.is_surplus:
            return (
                f"Classes {one} and {other} look alike, so the border between them means little. "
                f"Ask for fewer classes, or say where they lie with {keyword('means')} or a few "
                f"sites of each as {keyword('known')}.",
            )
        if is_calibrated:
            return ()
        remedy = f"Give some true labels as {keyword('true_labels')}, to calibrate on them."
        if self.correlation > _MOST_CORRELATION and distance < _CLEAR:
            return (
                f"The noise is so strong and so correlated ({self.correlation:.2f}) that it forms "
                f"patches like those of the classes, and the expected error is too low. {remedy}",
            )
        if (unevenness := self._unevenness(labels)) < _MOST_UNEVENNESS:
            return ()
        if self.options.shading is False:
            remedy += f" If the light is uneven, leave out {keyword('shading', False)}."
        return (
            "A class looks different from place to place, as when objects vary in brightness or "
            f"the image has more classes. It strays by about {unevenness:.0%} of the way to the "
            "next class, so whole patches may be wrong, which the expected error does not count. "
            + remedy,
        )

    def _parts(self, chain: int) -> ClassParts:
        found, classes = self.found, np.arange(len(self.order))
        own = self._of_chains[chain]
        parts = ClassParts(own, classes, np.zeros((len(classes), 1), np.float32))
        parts = found.borders.parts if found.borders else parts
        if found.mixture or not found.are_separate:
            return parts
        variances = np.exp(np.linalg.slogdet(own.covariances)[1] / own.means.shape[1])
        factors = np.minimum(variances.max() / variances, _WIDENING)
        return ClassParts(
            parts.gaussians.join(Gaussians(own.means, factors[:, None, None] * own.covariances)),
            np.append(parts.classes, classes),
            np.vstack([parts.log_weights, parts.log_weights[classes] + math.log(_WIDE_SHARE)]),
        )

    def _discounted(self, logs: np.ndarray) -> np.ndarray:
        if self.weight == 1:
            return logs
        return self.weight * logs + (1 - self.weight) * np.minimum(logs + _SURE, 0)

    def _refit(self, chain: int, windows: list[Window], probabilities: list[np.ndarray]) -> None:
        """The maximisation step of EM. The windows are the same in every call."""
        if (blocks := self._refitted_blocks) is None:
            blocks = self.reader.read(windows, self.found.shading)
            blocks.readmit(~self.found.gaussians.are_strange(blocks.lone_values))
            self._refitted_blocks = blocks
        rules, sites = self.found.mixture, blocks.ordinary
        assert rules
        memberships = np.zeros((len(self.order), *blocks.shape), np.float32)
        without_rims(memberships)[self.order] = np.stack(probabilities, axis=1)
        values, sides = blocks.values[:, sites], blocks.sides[:, sites]
        pixels = Mixture(values, np.ones(len(sites)), rules.floor, sides, separate=rules.separate)
        weights = memberships.reshape(len(self.order), -1).take(sites, axis=1)
        means, covariances = pixels.maximise(weights, self._of_chains[chain])
        self._of_chains[chain] = Gaussians(rules.held(means, covariances), covariances)

    def _gaussians(self) -> Gaussians:
        """The mean of the chains'."""
        return Gaussians(*(np.mean(of, axis=0) for of in zip(*self._of_chains, strict=True)))

    def _unevenness(self, labels: np.ndarray) -> float:
        """The spread of what far sites of one class share, over the gap to the nearest class."""
        blocks, gaussians = self.found.blocks, self._gaussians()
        classes = self.order[blocks.of(labels)]
        is_seen = blocks.valid & ~blocks.sides.any(axis=0)
        # Each site's place on the line from its class to the nearest, which lies at 1.
        squares = gaussians.squared_distances(gaussians.means.T)
        np.fill_diagonal(squares, np.inf)
        gaps = gaussians.means[squares.argmin(axis=1)] - gaussians.means
        pulls = np.linalg.solve(gaussians.covariances, gaps[:, :, None])[:, :, 0]
        # Classes less than a spread apart differ in more than their means.
        pulls /= np.maximum(squares.min(axis=1, keepdims=True), 1)
        places = np.where(is_seen, np.einsum("na,an->n", pulls[classes], blocks.values), 0)
        centres = np.bincount(classes, places) / np.maximum(np.bincount(classes, is_seen), 1)
        strays = (places - centres[classes]).clip(-1, 1)

        products = [np.zeros(0)]
        for axis in blocks.axes:
            seen, own, stray = (
                np.moveaxis(a.reshape(blocks.shape), axis, 0) for a in (is_seen, classes, strays)
            )
            are_paired = seen[_FAR:] & seen[:-_FAR] & (own[_FAR:] == own[:-_FAR])
            products.append((stray[_FAR:] * stray[:-_FAR])[are_paired])
        if not (shared := np.concatenate(products)).size:
            return 0.0
        chance = 3 * shared.std() / math.sqrt(self.weight * shared.size)
        return math.sqrt(max(shared.mean() - chance, 0))


def _ascending(means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The order by the first band in which two means differ, or else by spread."""
    spreads = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))

    def compare(one: int, other: int) -> int:
        gaps = means[one] - means[other]
        clear_gaps = gaps[
            abs(gaps) > _TIE * np.maximum(spreads[one], spreads[other]) + 1e-13 * abs(means[one])
        ]
        return int(np.sign([*clear_gaps, np.sum(spreads[one] - spreads[other])][0]))

    return np.array(sorted(range(len(means)), key=cmp_to_key(compare)))


def _plain(number: float) -> float:
    return int(number) if float(number).is_integer() else float(number)


# Maps of hard labels.

# The spread, in sites, of the Gaussian by which a site's neighbours vote.
_VOTE_SCALE = 1.2
# Each class's rates of error are drawn towards those of all classes, as by this many sites.
_POOLED_SITES = 50


class NoisyLabels:
    """Each class shows its own code, but at some sites another, at rates that are learned.

    Deep inside a patch the neighbours tell a site's class, so its errors can be counted there.
    """

    def __init__(
        self, reader: PixelReader, codes: np.ndarray, labels: np.ndarray, means: np.ndarray | None
    ) -> None:
        self.reader, self.codes, n_classes = reader, codes, len(codes)
        blocks, classes = reader.read(reader.windows), np.arange(n_classes)
        shown = np.searchsorted(codes, blocks.of(reader.pixels[0])).clip(max=n_classes - 1)
        votes = blocks.smoothed(
            (classes[:, None] == shown).astype(np.float32), _VOTE_SCALE, own=False
        )
        votes, given = votes[:, blocks.valid], blocks.of(labels, UNKNOWN)[blocks.valid]
        shown, winners, majorities = shown[blocks.valid], votes.argmax(axis=0), votes.max(axis=0)
        counts = np.zeros((n_classes, n_classes))
        for label in np.unique(winners):
            is_won = winners == label
            is_deep = is_won & (majorities >= np.median(majorities[is_won]) - 1e-4)
            counts[label] = np.bincount(shown[is_deep], minlength=n_classes)
        rate = min(1 - (np.trace(counts) + 0.5) / (counts.sum() + 1), 0.9 * (1 - 1 / n_classes))
        counts += _POOLED_SITES * np.where(np.eye(n_classes), 1 - rate, rate / (n_classes - 1))

        # Class k has the k-th code, unless labels or means say otherwise.
        agreement = np.eye(n_classes) / 2
        np.add.at(agreement, (given[given != UNKNOWN], shown[given != UNKNOWN]), 1)
        costs = -agreement if means is None else (means - codes) ** 2
        order = scipy.optimize.linear_sum_assignment(costs)[1]
        logs = np.log(counts / counts.sum(axis=1, keepdims=True))[order]
        self._logs = (logs - logs.max(axis=0)).astype(np.float32)
        appearance = Appearance(noise="labels", outlier_share=float(rate))
        means, covariances = codes[order, None].astype(float), np.zeros((n_classes, 1, 1))
        self._description = ImageDescription(means, covariances, appearance)

    def evidence(self, known: np.ndarray) -> Evidence:
        return Evidence(len(self.codes), self.log_likelihood, self.reader.missing, known)

    def description(self) -> ImageDescription:
        return self._description

    def log_likelihood(self, window: Window, chain: int) -> np.ndarray:
        shown = np.searchsorted(self.codes, self.reader.pixels[0][window])
        return self._logs.take(shown, axis=1, mode="clip") * ~self.reader.missing[window]

    def doubts(self, labels: np.ndarray, is_calibrated: bool) -> tuple[str, ...]:
        return ()


def _few_values(band: np.ndarray, missing: np.ndarray, most: int) -> np.ndarray:
    """The distinct values in order, or as many as show that there are more than ``most``."""
    found = np.zeros(0, band.dtype)
    for slab in slabs(band.shape):
        values = band[slab][~missing[slab]]
        found = np.union1d(found, values[~np.isin(values, found)])
        if len(found) > most:
            break
    return found
