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
from gumfield.posterior.segmentation.inference import N_CHAINS, Evidence, Posterior
from gumfield.posterior.segmentation.jumps import REACH
from gumfield.posterior.segmentation.mixture import Gaussians, Mixture, typical, whitening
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
# A class has vanished if it gets less than this share of as many pixels as look like it.
_LEAST_KEPT = 0.02
# The image and the map are compared after smoothing at this scale. A pixel is unexplained if they
# differ by this part of the gap to the next class, and by this many typical squares, which for
# Gaussian noise is 3.5 spreads.
_CHECK_SCALE, _UNEXPLAINED_GAP, _UNEXPLAINED_NOISE = 1.2, 0.25, 28.0
# There may be this many of them for each expected error. Blurred made-up images had up to 0.3, and
# crops of a sandstone with clay had 0.9 or more.
_MOST_UNEXPLAINED = 0.6
# Errors that are not counted matter little below this share of the pixels.
_SMALL_ERROR = 0.01
# An image with up to this many values for each class may be a class map.
_CODES_PER_CLASS = 2


def image_model(
    pixels: np.ndarray,
    missing: np.ndarray,
    n_classes: int,
    labels: np.ndarray,
    options: ImageOptions,
    fast: bool,
) -> "ImageClasses | NoisyLabels":
    """For (bands, *grid) pixels. Labels or means that are given number the classes."""
    reader = PixelReader(pixels, missing, labels, is_plain=options.noise == "white", fast=fast)
    if options.means is not None:
        reader.check_means(options.means)
    codes = np.zeros(0)
    if options.noise == "auto" and len(pixels) == 1:
        codes = _few_values(pixels[0], missing, _CODES_PER_CLASS * n_classes)
    if len(codes) == n_classes:
        return NoisyLabels(reader, codes, labels, options.means)
    return ImageClasses(reader, n_classes, labels, options, len(codes))


class ImageClasses:
    """Gaussian classes, with the shading, borders and correlation that the image shows.

    ``n_codes`` is the number of the image's values if they are as few as a class map's, and else 0.
    """

    def __init__(
        self,
        reader: PixelReader,
        n_classes: int,
        labels: np.ndarray,
        options: ImageOptions,
        n_codes: int,
    ) -> None:
        self.reader, self.options, self.n_codes = reader, options, n_codes
        self.found = found = find_classes(reader, n_classes, labels, options)
        is_numbered = options.means is not None or labels.max() != UNKNOWN
        #: Class k is the one that was found as ``order[k]``.
        self.order = np.arange(n_classes)
        if not is_numbered:
            self.order = _ascending(*reader.in_bands(found.gaussians))
        # A long row of sites whose noise has the correlation ρ is worth (1 − ρ)/(1 + ρ) of their
        # number. A border rests on few of them, and 1 − ρ made the fewest errors in trials.
        self.correlation = float(np.mean(found.correlations or 0))
        is_correlated = self.correlation > _NO_CORRELATION
        self.weight = max(1 - self.correlation, _LEAST_WEIGHT) if is_correlated else 1.0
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
        borders, jumps, grid = self.found.borders, self.found.jumps, self.reader.missing.shape
        halo = _HALO + (borders.steepness.reach if borders else REACH if jumps else 0)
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
        if jumps:
            jumps.update(logs, blocks)
            specks = logs[:, lone]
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

    def doubts(self, posterior: Posterior, is_calibrated: bool) -> tuple[str, ...]:
        """The first reason to distrust this map, with its remedy. Later ones may follow from it."""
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
        if self.n_codes > len(self.order):
            return (
                f"The image has only {self.n_codes} values, which were taken for greys. If it is a "
                f"class map, ask for {self.n_codes} classes, or mask the values that are no class.",
            )
        doubt = self._twins() or (None if is_calibrated else self._misfit(posterior))
        return (doubt,) if doubt else ()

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

    def _twins(self) -> str | None:
        distance, one, other = self._gaussians().take(self.order).nearest()
        if distance >= TWINS and not self.found.is_surplus:
            return None
        return (
            f"Classes {one} and {other} look alike, so the border between them means little. "
            f"Ask for fewer classes, or say where they lie with {keyword('means')} or a few "
            f"sites of each as {keyword('known')}."
        )

    def _misfit(self, posterior: Posterior) -> str | None:
        """How the image departs from the model, if that makes errors which are not counted."""
        classes = self.order[self.found.blocks.of(posterior.labels)]
        is_patchy = self.correlation > _MOST_CORRELATION and not self.found.jumps
        if is_patchy and self._gaussians().nearest()[0] < _CLEAR:
            return (
                f"The noise is so strong and so correlated ({self.correlation:.2f}) that it forms "
                f"patches like those of the classes, and the expected error is too low. {_remedy()}"
            )
        if (unevenness := self._unevenness(classes)) > _MOST_UNEVENNESS:
            light = f" If the light is uneven, leave out {keyword('shading', False)}."
            return (
                "A class looks different from place to place, as when objects vary in brightness "
                f"or the image has more classes. It strays by about {unevenness:.0%} of the way to "
                "the next class, so whole patches may be wrong, which the expected error does not "
                f"count. {_remedy()}" + light * (self.options.shading is False)
            )
        if not (borders := self.found.borders):
            return None
        if (lost := self._lost_class(classes)) is not None:
            return (
                f"Class {lost} all but vanishes, since the pixels that look like it are taken for "
                "blurred borders. If there is no such class, ask for fewer. If it is thin or "
                f"finely mixed, give some true labels as {keyword('true_labels')}."
            )
        share = self._unexplained_share(classes, borders.blur)
        if share > _MOST_UNEXPLAINED * max(posterior.expected_error, _SMALL_ERROR):
            return (
                f"{share:.0%} of the pixels look like neither their class nor a blurred border, as "
                "when a material is thin or finely mixed, or has no class of its own. The expected "
                f"error does not count those. {_remedy()}"
            )
        return None

    def _lost_class(self, classes: np.ndarray) -> int | None:
        blocks, count = self.found.blocks, len(self.order)
        sites = blocks.ordinary
        nearest = self._gaussians().squared_distances(blocks.values[:, sites]).argmin(axis=0)
        n_given, n_alike = (np.bincount(of, minlength=count) for of in (classes[sites], nearest))
        lost = np.flatnonzero((n_given < _LEAST_KEPT * n_alike)[self.order])
        return int(lost[0]) if lost.size else None

    def _unexplained_share(self, classes: np.ndarray, blur: float) -> float:
        """Of the pixels at which the image, smoothed, is far from the one that the map predicts."""
        blocks, (means, covariances) = self.found.blocks, self._gaussians()
        metric = whitening(covariances.mean(axis=0))
        predicted = blocks.smoothed(means.T[:, classes], math.hypot(_CHECK_SCALE, blur))
        is_seen = blocks.valid & ~blocks.sides.any(axis=0)
        residuals = (blocks.smoothed(blocks.values, _CHECK_SCALE) - predicted)[:, is_seen]
        squares, seen = np.square(metric @ residuals).sum(axis=0), classes[is_seen]
        gaps = np.square((means[:, None] - means) @ metric.T).sum(axis=2)
        np.fill_diagonal(gaps, np.inf)
        usual = np.array([typical(squares[seen == label]) for label in range(len(means))])
        limits = np.maximum(_UNEXPLAINED_GAP**2 * gaps.min(axis=1), _UNEXPLAINED_NOISE * usual)
        return np.count_nonzero(squares > limits[seen]) / np.count_nonzero(blocks.valid)

    def _unevenness(self, classes: np.ndarray) -> float:
        """The spread of what far sites of one class share, over the gap to the nearest class."""
        blocks, gaussians = self.found.blocks, self._gaussians()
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


def _remedy() -> str:
    return f"Give some true labels as {keyword('true_labels')}, to calibrate on them."


def _plain(number: float) -> float:
    return int(number) if float(number).is_integer() else float(number)


# Maps of hard labels.

# The spread, in sites, of the Gaussian by which a site's neighbours vote.
_VOTE_SCALE = 1.2
# Each class's rates of error are drawn towards those of all classes, as by this many sites.
_POOLED_SITES = 50
# A patch is small if it has no more sites than a square or a cube of this side. True maps have some
# too, so up to this share of the sites may lie in them.
_SMALL_SIDE, _USUALLY_SMALL = 7, 0.02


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

    def doubts(self, posterior: Posterior, is_calibrated: bool) -> tuple[str, ...]:
        """Errors that come in clumps look like true patches, so they are only warned of."""
        if is_calibrated:
            return ()
        n_small = n_sites = 0
        for window in self.reader.windows:
            has_data = ~self.reader.missing[window].squeeze()
            is_small = _in_small_patches(posterior.labels[window].squeeze())
            n_small += int(np.sum(is_small & has_data))
            n_sites += int(has_data.sum())
        if (share := n_small / n_sites) < max(posterior.expected_error, _USUALLY_SMALL):
            return ()
        return (
            f"{share:.0%} of the sites lie in small patches that were kept, since a clump of wrong "
            "labels cannot be told from a true patch. If they are errors, the expected error does "
            f"not count them. {_remedy()}",
        )


def _in_small_patches(labels: np.ndarray) -> np.ndarray:
    """A patch that reaches the edge may go on beyond it, and does not count."""
    is_edge = ~ndimage.binary_erosion(np.ones(labels.shape, bool))
    found = np.zeros(labels.shape, bool)
    for label in np.unique(labels):
        regions = ndimage.label(labels == label, np.ones((3,) * labels.ndim))[0]
        is_small = np.bincount(regions.ravel()) <= _SMALL_SIDE**labels.ndim
        is_small[0] = is_small[regions[is_edge]] = False
        found |= is_small[regions]
    return found


def _few_values(band: np.ndarray, missing: np.ndarray, most: int) -> np.ndarray:
    """The distinct values in order, or none if there are more than ``most``."""
    found = np.zeros(0, band.dtype)
    for slab in slabs(band.shape):
        values = band[slab][~missing[slab]]
        found = np.union1d(found, values[~np.isin(values, found)])
        if len(found) > most:
            return found[:0]
    return found
