"""Finding an image's classes and its shading, and choosing the form that describes them.

The search first assumes little. It smooths the image, moves each pixel on a border to the flat
ground beside it, and fits Gaussians of one spread to those values. Smoothed noise is still one
Gaussian, however it is correlated, so no class is split; and borders call for no class of their
own. With these classes it looks for shading, for blur, and at the correlation of the noise.
Where sharp borders jump above smooth noise, ``jumps`` then fits the classes anew.

If the borders are sharp and the noise is white, a pixel's neighbours say nothing about its noise,
and a keener method applies. Pixels are grouped by their *context*, the look of the neighbourhood
without themselves. All contexts mix the same Gaussians, each in its own proportions. A rare class
then has contexts of its own, while borders are mixtures that call for no class.

The constants were set by judgement, on made-up images and with the rare classes of the Shepp–Logan
phantom as tests. docs/segmentation.md says which real images were looked at.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage, special

from gumfield.posterior.segmentation import mixture as mixtures
from gumfield.posterior.segmentation.borders import Borders, fit_borders
from gumfield.posterior.segmentation.chains import UNKNOWN
from gumfield.posterior.segmentation.jumps import Jumps, fit_jumps
from gumfield.posterior.segmentation.mixture import (
    Gaussians,
    Mixture,
    MixtureFit,
    typical,
    whitening,
)
from gumfield.posterior.segmentation.pixels import Blocks, PixelReader
from gumfield.posterior.segmentation.shading import NearPairs, Shading, ShadingSearch

# The pixels that fit the shading, and the most labelled ones of a class that are fitted.
_SHADED, _MOST_LABELS = 3000, 1000
# A search sees about so many, but at least the second number from each of so many clusters.
_SEARCHED, _PER_CLUSTER, _CLUSTERS = 1200, 20, 24
# The classes beyond those asked for with which it begins.
_SPARE_CLASSES = 5
# The spreads, in sites, of the Gaussians that smooth. Gradients are taken at the second at least.
_SCALES = (0.0, 0.7, 1.2, 2.0, 3.2)
# Smoothing stops when so few pixels are in doubt, or when the clarity has fallen by so much. It
# also loses thin shapes, so each site of spread must raise the clarity by the last share.
_LEAST_DOUBT, _CLARITY_SLACK, _SMOOTHING_COST = 0.003, 0.02, 0.12
# It also stops if the classes' variance grows by this factor, as when letters merge into words.
_MOST_WIDENING = 2.0
# A pixel is on a border if its squared gradient is this many times the median.
_STEEP = 3.0
# Once they are found, this much of each class's covariance is its own. With none, a class of
# objects that vary in brightness loses the dim ones. With all, a class widens to take the borders.
_OWN_SPREAD = 0.5
# Spreads are kept apart if that adds this much to the log-likelihood of a pixel.
_LEAST_SEPARATE_GAIN = 0.015
# Roughness is averaged at this scale. It must explain this part of the log of a ratio of spreads.
_TEXTURE_SCALE, _ROUGH_PART = 2.0, 0.5
# Noise with less correlation between neighbours counts as white. Up to the second number, that is
# tried as well, and holds if no class keeps the third.
_WHITE, _PERHAPS_WHITE, _LEFT_CORRELATION = 0.12, 0.6, 0.05
# With this many labelled pixels of each class, those may describe the classes by themselves.
_ENOUGH_LABELS = 10
# The sites of a near pair are this many steps apart.
_PAIR_STEPS = 6
# Under blur or correlated noise, classes less than one spread apart cannot be told from each other.
_ALIKE = 1 / 8
#: Classes are twins if their Bhattacharyya distance is that of means 0.3 spreads apart, and
#: overlap much up to 2.2 spreads.
TWINS, OVERLAPPING = 0.3**2 / 8, 2.2**2 / 8


class ImageOptions(NamedTuple):
    """The checked arguments of ``segment_image`` that say what the classes look like."""

    spreads: Literal["auto", "shared", "separate"] = "auto"
    shading: Literal["auto"] | bool = "auto"
    noise: Literal["auto", "white"] = "auto"
    #: Of shape (K, bands), in the image's own units.
    means: np.ndarray | None = None


class FoundClasses(NamedTuple):
    #: In standard units, and in even light.
    gaussians: Gaussians
    are_separate: bool
    #: Whether fewer classes would explain the image as well.
    is_surplus: bool
    shading: Shading | None
    #: The sample from which they were learned.
    blocks: Blocks
    borders: Borders | None = None
    #: Of the noise between neighbours, along each axis. It is empty for white noise.
    correlations: tuple[float, ...] = ()
    #: For white noise, the rules by which the classes were fitted, and may be fitted again.
    mixture: Mixture | None = None
    #: For sharp borders under smooth noise.
    jumps: Jumps | None = None


def find_classes(
    reader: PixelReader, n_classes: int, labels: np.ndarray, options: ImageOptions
) -> FoundClasses:
    """``labels`` has the grid's shape, and is ``UNKNOWN`` where there are none."""
    means = None if options.means is None else reader.standard(options.means)
    sample = _ImageSample(reader, n_classes, labels, means, None)
    view = sample.clearest_view()
    if options.shading is not True and (white := _if_unevenly_white(view, options.spreads)):
        return white
    if options.shading and (shading := view.shading(is_forced=options.shading is True)):
        sample = _ImageSample(reader, n_classes, labels, means, shading)
        view = sample.clearest_view()
        if white := _if_unevenly_white(view, options.spreads):
            return white
    spreads = options.spreads
    if spreads != "shared" and means is None and (textured := sample.textured_view(view)):
        view, spreads = textured, "separate"
    gaussians, are_separate = view.classes(spreads)
    if options.noise == "white":
        return _white_classes(sample, gaussians, options.spreads)
    correlations, borders = view.correlations(gaussians), view.borders(gaussians)
    if not borders and max(correlations, default=0) < _WHITE + 4 / math.sqrt(sample.n_drawn):
        return _white_classes(sample, gaussians, options.spreads)
    # A spare class may take what smoothing made of the borders, and then lies beside another.
    is_alike = gaussians.nearest()[0] < _ALIKE
    is_surplus = not sample.is_held and (is_alike or view.is_surplus(correlations))
    raw = sample.raw_mixture(sample.sites)
    if options.spreads != "separate" and (
        jumps := fit_jumps(gaussians, sample.blocks, sample.sites, raw)
    ):
        found = FoundClasses(jumps.gaussians, False, is_surplus, sample.shading, sample.blocks)
        return found._replace(correlations=jumps.correlations, jumps=jumps)
    found = FoundClasses(
        gaussians, are_separate, is_surplus, sample.shading, sample.blocks, borders, correlations
    )
    return _best_on_labels(found, sample, options.spreads) if means is None else found


def _if_unevenly_white(view: "_SmoothedView", spreads: str) -> FoundClasses | None:
    """Classes with white noise of unequal spreads, if those leave nothing to explain.

    Skewed noise that grows with the signal misleads a smoothed view, and mimics shading and blur.
    """
    gaussians, are_separate = view.classes("auto")
    if not are_separate or max(view.correlations(gaussians), default=0) > _PERHAPS_WHITE:
        return None
    white = _white_classes(view.sample, gaussians, spreads)
    is_enough = white.are_separate and _leaves_white_noise(white.gaussians, white.blocks)
    return white if is_enough else None


def _best_on_labels(found: FoundClasses, sample: "_ImageSample", spreads: str) -> FoundClasses:
    """These classes, or plain Gaussians of the labelled pixels if those tell the labels better.

    Only labels can show that what looks like a border is a class, as clay between grains is.
    """
    is_labelled, blocks = sample.labels != UNKNOWN, sample.blocks
    sites, labels = sample.sites[is_labelled], sample.labels[is_labelled]
    counts = np.bincount(labels, minlength=sample.n_classes)
    if counts.min() < _ENOUGH_LABELS:
        return found
    values, sides = blocks.values[:, sites].astype(float), blocks.sides[:, sites]

    def cost(classes: FoundClasses, n_parameters: int) -> float:
        """Akaike's criterion. A floor keeps a few wrong labels from deciding."""
        logs = classes.gaussians.log_density(values, sides)
        if borders := classes.borders:
            logs = borders.parts.log_likelihood(
                values, sides, borders.steepness.bins(blocks)[sites]
            )
        probabilities = special.softmax(logs + np.log(counts)[:, None], axis=0)
        return n_parameters - np.log(probabilities[labels, np.arange(len(sites))] + 0.01).sum()

    options = [(cost(found, 0), found)]
    memberships = np.eye(sample.n_classes)[:, labels]
    for separate in {"shared": [False], "separate": [True]}.get(spreads, [False, True]):
        labelled = Mixture(
            values, np.ones(len(sites)), sample.reader.rounding, sides, None, separate
        )
        gaussians = labelled.resumed(memberships).gaussians
        taught = found._replace(gaussians=gaussians, are_separate=separate, borders=None)
        n_spreads = separate * _n_spreads(sample.n_classes, len(values))
        options.append((cost(taught, gaussians.means.size + 2 * n_spreads), taught))
    return min(options, key=lambda option: option[0])[1]


class _ImageSample:
    """The blocks from which the classes are learned, and the sites in them that are fitted."""

    def __init__(
        self,
        reader: PixelReader,
        n_classes: int,
        labels: np.ndarray,
        means: np.ndarray | None,
        shading: Shading | None,
    ) -> None:
        self.reader, self.n_classes, self.means, self.shading = reader, n_classes, means, shading
        self.rng, self.blocks = rng, blocks = reader.rng, reader.read(reader.windows, shading)
        shuffled, site_labels = rng.permutation(blocks.ordinary), blocks.of(labels, UNKNOWN)
        given, drawn = shuffled[site_labels[shuffled] != UNKNOWN], shuffled[: reader.n_fitted]
        labelled = [given[site_labels[given] == k][:_MOST_LABELS] for k in range(n_classes)]
        #: Those drawn at random come first. The labelled ones after them have next to no weight.
        self.sites, self.n_drawn = np.concatenate([drawn, *labelled]), len(drawn)
        is_drawn = np.arange(len(self.sites)) < len(drawn)
        self.labels = np.where(is_drawn, UNKNOWN, site_labels[self.sites])
        self.weights = np.where(is_drawn, 1, 1e-6)
        self.is_held = means is not None or len(given) > 0

        self.roughness = blocks.values - blocks.smoothed(blocks.values, _SCALES[1])
        rough = self.roughness[:, drawn].astype(float)
        #: Takes the bands to units of their finest noise.
        self.metric = whitening(rough @ rough.T / len(drawn) + 1e-6 * np.eye(len(rough)))

    def raw_mixture(self, sites: np.ndarray) -> Mixture:
        """Of the pixels at these sites, which stand for the sample's own."""
        sides = self.blocks.sides[:, sites]
        smooth = self.smooth_mixture(self.blocks.values[:, sites])
        return replace(smooth, floor=self.reader.rounding, sides=sides if sides.any() else None)

    def smooth_mixture(self, values: np.ndarray) -> Mixture:
        labels = self.labels if len(self.sites) > self.n_drawn else None
        # Smoothing makes nothing more exact than a hundredth of the image's spread.
        floor = 1e-4 * np.eye(len(values))
        return Mixture(values.astype(float), self.weights, floor, labels=labels, means=self.means)

    def clearest_view(self) -> "_SmoothedView":
        """Smooth more and more, for as long as that parts the classes better."""
        best = _SmoothedView(self, _SCALES[0])
        finest = best.log_variance()
        for scale in _SCALES[1:]:
            if 1 - best.fit.memberships.max(axis=0).mean() < _LEAST_DOUBT:
                break
            view = _SmoothedView(self, scale)
            is_blurring = view.log_variance() > finest + math.log(_MOST_WIDENING)
            if is_blurring or view.clarity < best.clarity - _CLARITY_SLACK:
                break
            best = max(best, view, key=lambda v: v.clarity / (1 + _SMOOTHING_COST * v.scale))
        best.polish()
        return best

    def textured_view(self, rival: "_SmoothedView") -> "_SmoothedView | None":
        """One that sees roughness too, if that finds two classes which differ mainly in spread.

        A class that only gathers borders and odd patches is wide too, but not rough to match.
        """
        view = _SmoothedView(self, max(rival.scale, _TEXTURE_SCALE), sees_texture=True)
        gaussians, textures = view.classes("separate")[0], view.fit.gaussians.means[:, -1]
        by_mean, by_spread = gaussians.distances()
        widths = np.linalg.slogdet(gaussians.covariances)[1] / (2 * len(self.metric))
        is_rough = textures[:, None] - textures > _ROUGH_PART * abs(widths[:, None] - widths)
        has_twins = np.count_nonzero(by_mean + by_spread < TWINS) > len(by_mean)
        if has_twins or not (is_rough & (by_spread > 2 * TWINS) & (by_mean < 3 * TWINS)).any():
            return None
        of_rival = view.mixture.resumed(rival.fit.memberships)
        if view.fit.score < of_rival.score + _LEAST_SEPARATE_GAIN:
            return None
        # Small patches, both dark and bright, are rough too. But then the pixels' own values are
        # better told by the rival's means than by a wide class.
        plain = replace(rival.raw, separate=1.0)
        own, other = (plain.resumed(v.fit.memberships).score for v in (view, rival))
        return view if own > other else None

    def search(self, mixture: Mixture) -> MixtureFit:
        """The better of two starts: from too many classes, and from slices of equal size."""
        count = self.n_classes + _SPARE_CLASSES
        drawn, labelled = np.flatnonzero(mixture.weights == 1), np.flatnonzero(mixture.weights < 1)
        values = mixture.values[:, drawn]
        groups = mixtures.clusters(self.rng, values, max(_CLUSTERS, 2 * count))
        kept, weights = mixtures.stratified(self.rng, groups, _SEARCHED, _PER_CLUSTER)
        weights = np.append(weights, mixture.weights[labelled])
        few = mixture.thinned(np.append(drawn[kept], labelled), weights)

        total = np.cov(values) + mixture.floor
        centres = mixtures.group_means(values, groups)
        scattered = mixtures.scattered_start(self.rng, centres, total / count**2, count)
        ranks = np.argsort(np.argsort(np.linalg.eigh(total)[1][:, -1] @ values))
        means = mixtures.group_means(values, ranks * self.n_classes // len(ranks))
        slices = Gaussians(means, scattered.covariances[: self.n_classes])
        fits = [few.search(start, self.n_classes) for start in (scattered, slices)]
        fits = [mixture.expect(fit.gaussians, fit.proportions) for fit in fits]
        return mixture.refined(max(fits, key=lambda fit: fit.score), 3)


class _SmoothedView:
    """The classes of the sample at one scale, with border pixels moved to the flat beside them."""

    def __init__(self, sample: _ImageSample, scale: float, sees_texture: bool = False) -> None:
        self.sample, self.scale, blocks = sample, scale, sample.blocks
        smoothed = blocks.smoothed(blocks.values, max(scale, _SCALES[1]))
        steepness = blocks.steepness(smoothed, sample.metric)
        is_clipped = blocks.sides[:, sample.sites].all(axis=0)
        usual = np.median(steepness[sample.sites[~is_clipped | is_clipped.all()]])
        self.sites = blocks.descended(sample.sites, steepness, _STEEP * usual)
        self.raw = sample.raw_mixture(self.sites)

        self.smoothed = smoothed[:, self.sites]
        self.mixture = sample.smooth_mixture(self.smoothed if scale else self.raw.values)
        if sees_texture:
            sizes = np.linalg.norm(sample.metric.astype(np.float32) @ sample.roughness, axis=0)
            # The mean of the logs is hardly moved by a sharp border.
            texture = blocks.smoothed(np.log(sizes + 0.05), scale)[self.sites]
            both = sample.smooth_mixture(np.vstack([self.mixture.values, texture]))
            self.mixture = replace(both, separate=1.0)
        self.fit = sample.search(self.mixture)
        total = np.cov(self.mixture.values[:, : sample.n_drawn]) + self.mixture.floor
        #: How much likelier the mixture is than one Gaussian, as a log per pixel.
        self.clarity = self.fit.score + (np.linalg.slogdet(total)[1] + len(total)) / 2

    def log_variance(self) -> float:
        """Per band, of the pixels themselves within these classes."""
        classes = replace(self.raw, sides=None).maximise(self.fit.memberships, self.fit.gaussians)
        return float(np.linalg.slogdet(classes.covariances[0])[1]) / len(self.raw.values)

    def polish(self) -> None:
        """Let the classes differ in spread, and see the pixels themselves beside the smoothed."""
        both = self.raw.stacked(self.sample.smooth_mixture(self.smoothed))
        self.mixture = replace(both, separate=_OWN_SPREAD)
        self.fit = self.mixture.refined(self.mixture.resumed(self.fit.memberships), 15)

    def shading(self, is_forced: bool) -> Shading | None:
        sample, blocks, reader = self.sample, self.sample.blocks, self.sample.reader
        n_kept = min(sample.n_drawn, _SHADED)
        kept = np.r_[:n_kept, sample.n_drawn : len(sample.sites)]
        greys = reader.scale.astype(np.float32) @ blocks.values
        greys = blocks.smoothed(greys, max(self.scale, _SCALES[2])) + reader.centre.sum()
        steps = _PAIR_STEPS * sample.rng.choice(blocks.around, n_kept)
        pairs = (sample.sites[:n_kept] + np.outer([0, 1], steps)).clip(0, len(greys) - 1)
        pairs = pairs[:, blocks.valid[pairs[1]]]
        near = NearPairs(
            np.array(list(map(blocks.places, pairs))), greys[pairs] / len(reader.scale)
        )
        mixture = self.mixture.thinned(kept, sample.weights[kept])
        places = blocks.places(self.sites[kept])
        search = ShadingSearch(mixture, places, reader.box, reader.centre, reader.scale)
        return search.best(self.fit, near, sample.search, is_forced)

    def classes(self, spreads: str) -> tuple[Gaussians, bool]:
        """What the pixels of each class look like without smoothing, and whether spreads differ."""
        memberships, n_bands, fits, scores = self.fit.memberships, len(self.raw.values), [], []
        for separate in (0.0, 1.0):
            raw = replace(self.raw, separate=separate)
            gaussians = self.fit.gaussians.marginal(slice(n_bands))
            # What lies beyond a limit depends on the Gaussians in turn.
            for _ in range(1 if raw.sides is None else 10):
                gaussians = raw.maximise(memberships, gaussians)
            logs = (memberships * gaussians.log_density(raw.values, raw.sides)).sum(axis=0)
            fits.append(gaussians)
            scores.append(np.average(logs, weights=raw.weights))
        chance = 4 * _n_spreads(len(memberships), n_bands) / self.sample.n_drawn
        differ = bool(scores[1] - scores[0] > _LEAST_SEPARATE_GAIN + chance)
        are_separate = differ if spreads == "auto" else spreads == "separate"
        return fits[are_separate], are_separate

    def borders(self, gaussians: Gaussians) -> Borders | None:
        sample, shares = self.sample, self.fit.proportions[:, 0]
        drawn, scale = sample.sites[: sample.n_drawn], max(self.scale, _SCALES[1])
        return fit_borders(gaussians, shares, sample.blocks, drawn, scale)

    def correlations(self, gaussians: Gaussians) -> tuple[float, ...]:
        """Of the noise along each axis, from how far a pixel lies off its two neighbours' mean.

        That does not depend on the gradient, by which the sites were chosen. Its variance is that
        of the noise times 3/2 − 2ρ + ρ₂/2, and ρ₂ at two steps is taken to be ρ³.
        """
        blocks, sites, values = self.sample.blocks, self.sites, self.raw.values
        ends = np.cumsum(self.fit.memberships, axis=0)
        labels = (ends[:-1] < self.sample.rng.random(len(sites))).sum(axis=0)
        centred = Gaussians(0 * gaussians.means, gaussians.covariances)
        is_seen, candidates = blocks.valid & ~blocks.sides.any(axis=0), np.linspace(1, 0, 101)
        correlations = []
        for stride in blocks.strides:
            counts = is_seen[sites] & is_seen[sites - stride] & is_seen[sites + stride]
            sums = np.array([np.bincount(labels, band * counts) for band in values])
            means = (sums / np.maximum(np.bincount(labels, counts), 1))[:, labels]
            between = (blocks.values[:, sites - stride] + blocks.values[:, sites + stride]) / 2
            noise, bends = (
                typical(centred.squared_distances(values - other)[labels[counts], counts])
                for other in (means, between)
            )
            ratio = bends / noise if noise > 1e-6 else np.inf
            ratios = 1.5 - 2 * candidates + candidates**3 / 2
            correlations.append(float(np.interp(ratio, ratios, candidates)))
        return tuple(correlations)

    def is_surplus(self, correlations: tuple[float, ...]) -> bool:
        # Smoothing and correlation each leave fewer independent pixels.
        per_pixel = math.prod(
            math.hypot(2 * self.scale, ((1 + rho) / (1.01 - rho)) ** 0.5) for rho in correlations
        )
        n_independent = min(self.sample.n_drawn, len(self.sample.blocks.ordinary) / per_pixel)
        return self.mixture.loss(self.fit) * n_independent < 2 * (len(self.mixture.values) + 1)


def _n_spreads(n_classes: int, n_bands: int) -> int:
    """The parameters that separate covariances add."""
    return (n_classes - 1) * n_bands * (n_bands + 1) // 2


# White noise and sharp borders.

# The spreads, in sites, of a Gaussian that follows thin shapes and of one that averages noise.
_NARROW, _WIDE = 0.8, 2.5
# The least number of contexts, the most directions in the bands that they see, and the least
# number of pixels that are fitted from each.
_CONTEXTS, _CONTEXT_BANDS, _PER_CONTEXT = 48, 4, 200


def _white_classes(sample: _ImageSample, other_start: Gaussians, spreads: str) -> FoundClasses:
    """The search begins with too many classes.

    A small patch whose grey lies between two classes has the context of their border. So each patch
    that the first fit leaves unexplained gets a context and a class, and the search is repeated.
    """
    rng, blocks, n_classes = sample.rng, sample.blocks, sample.n_classes
    # In a noisy class many a pixel stands out from its neighbours by chance.
    blocks.readmit(~other_start.are_strange(blocks.lone_values))
    contexts = _contexts(rng, blocks, max(_CONTEXTS, 3 * n_classes))
    mixture = _context_mixture(sample, contexts)
    noise = other_start.covariances.mean(axis=0)
    centres = mixtures.group_means(blocks.values[:, blocks.ordinary], contexts)
    start = mixtures.scattered_start(rng, centres, noise, n_classes + _SPARE_CLASSES)
    of_separate = mixture.search(start, n_classes)
    if not sample.is_held and (patches := _unexplained_patches(of_separate.gaussians, blocks)):
        for patch in patches:
            contexts[patch] = contexts.max() + 1
        mixture = _context_mixture(sample, contexts)
        means = np.array([blocks.values[:, blocks.ordinary[p]].mean(axis=1) for p in patches])
        of_patches = Gaussians(means, np.repeat(noise[None], len(means), axis=0))
        of_separate = mixture.search(of_separate.gaussians.join(of_patches), n_classes)

    def best(*fits: MixtureFit) -> MixtureFit:
        return max(fits, key=lambda fit: fit.score)

    shared = replace(mixture, separate=0.0)
    of_shared = best(*(shared.refined(f, 20) for f in (of_separate, shared.expect(other_start))))
    others = (mixture.refined(fit, 10) for fit in (of_shared, mixture.expect(other_start)))
    of_separate = best(of_separate, *others)
    weights = mixture.weights
    n_pixels = weights.sum() ** 2 / np.sum(weights**2)
    # The Bayesian information criterion, doubled since the contexts are no exact prior.
    chance = _n_spreads(n_classes, len(noise)) * math.log(n_pixels) / n_pixels
    differ = bool(of_separate.score - of_shared.score > chance + _LEAST_SEPARATE_GAIN)
    are_separate = differ if spreads == "auto" else spreads == "separate"
    mixture, fit = (mixture, of_separate) if are_separate else (shared, of_shared)
    # A surplus class gains up to about 1 for its proportion in each context. A rare class that
    # stands apart is fitted with all its pixels, so its gain counts in full.
    count = n_pixels if fit.gaussians.nearest()[0] < OVERLAPPING else weights.sum()
    is_surplus = not sample.is_held and mixture.loss(fit) * count < len(fit.proportions.T)
    return FoundClasses(
        fit.gaussians, are_separate, is_surplus, sample.shading, blocks, mixture=mixture
    )


def _context_mixture(sample: _ImageSample, contexts: np.ndarray) -> Mixture:
    """The labelled pixels come last, in a context of their own."""
    blocks, labelled = sample.blocks, slice(sample.n_drawn, None)
    kept, weights = mixtures.stratified(sample.rng, contexts, sample.reader.n_fitted, _PER_CONTEXT)
    sites = np.append(blocks.ordinary[kept], sample.sites[labelled])
    mixture = sample.raw_mixture(sites)
    labels = np.append(np.full(len(kept), UNKNOWN), sample.labels[labelled])
    return replace(
        mixture,
        weights=np.append(weights, sample.weights[labelled]),
        contexts=np.append(contexts[kept], np.full(len(sites) - len(kept), contexts.max() + 1)),
        separate=1.0,
        labels=None if mixture.labels is None else labels,
    )


def _contexts(rng: np.random.Generator, blocks: Blocks, n_contexts: int) -> np.ndarray:
    """Each ordinary site's: a cluster of the means around it, and of the spread there."""
    sites = blocks.ordinary
    total = np.atleast_2d(np.cov(blocks.values[:, sites])) + 1e-8 * np.eye(len(blocks.values))
    values = np.einsum("ab,bn->an", whitening(total).astype(np.float32), blocks.values)
    near = blocks.smoothed(values, _NARROW, own=False)
    # Whitening has made every direction as large, so keep those that neighbours share most.
    shared = near[:, sites] @ values[:, sites].T / len(sites)
    strengths, directions = np.linalg.eigh(shared + shared.T)
    kept = (directions * np.sqrt(np.abs(strengths) / 2 + 1e-3)).T[-_CONTEXT_BANDS:]
    # The wide mean counts most, since it is the least noisy.
    far = 1.4 * blocks.smoothed(kept @ values, _WIDE, own=False)
    # Classes may differ in their spread alone.
    spread = blocks.smoothed(np.sqrt(((values - near) ** 2).mean(axis=0)), _WIDE, own=False)
    return mixtures.clusters(rng, np.vstack([0.5 * kept @ near, far, spread])[:, sites], n_contexts)


# What the classes leave unexplained.

# A rough labelling by mean field: its rounds, the coupling, and the spread of its neighbourhood.
_MEAN_FIELD_ROUNDS, _COUPLING, _COUPLING_SCALE = 4, 8.0, 1.2
# Misfits are averaged by a Gaussian of this spread.
_MISFIT_SCALE = 2.0
# In standard deviations: the most that one pixel counts, so that an outlier makes no patch; the
# peak that a patch must reach, which noise all but never does; and its rim.
_MOST_MISFIT, _PEAK, _RIM = 4.0, 6.0, 4.0
# The most patches to try, and the share of the pixels below which a class is rare.
_MOST_PATCHES, _RARE = 5, 0.005
# Smoothing spreads a patch over its neighbours, so only what is above this share of its peak stays.
_CORE = 0.65


def _rough_labels(gaussians: Gaussians, blocks: Blocks) -> np.ndarray:
    posterior = log_density = gaussians.log_density(np.nan_to_num(blocks.values), blocks.sides)
    for _ in range(_MEAN_FIELD_ROUNDS):
        around = blocks.smoothed(special.softmax(posterior, axis=0), _COUPLING_SCALE)
        posterior = log_density + _COUPLING * around
    return posterior.argmax(axis=0)


def _leaves_white_noise(gaussians: Gaussians, blocks: Blocks) -> bool:
    """Whether in each class the residuals of neighbours are uncorrelated, but for chance."""
    labels, is_ordinary = _rough_labels(gaussians, blocks), np.zeros_like(blocks.valid)
    is_ordinary[blocks.ordinary] = True
    for label, metric in enumerate(whitening(gaussians.covariances)):
        inside = is_ordinary & (labels == label)
        firsts = [np.flatnonzero(inside[:-step] & inside[step:]) for step in blocks.strides]
        pairs = np.hstack(
            [np.add.outer([0, step], f) for step, f in zip(blocks.strides, firsts, strict=True)]
        )
        if (n_pairs := pairs.shape[1]) > 1:
            scores = np.tensordot(metric, blocks.values[:, pairs], 1)
            scores -= scores.mean(axis=(1, 2), keepdims=True)
            limit = (_LEFT_CORRELATION + 3 / math.sqrt(n_pairs)) * np.mean(scores**2)
            if np.mean(scores[:, 0] * scores[:, 1]) > limit:
                return False
    return True


def _unexplained_patches(gaussians: Gaussians, blocks: Blocks) -> list[np.ndarray]:
    """The clearest few, each as a mask on the ordinary sites."""
    sites, n_bands, values = blocks.ordinary, len(blocks.values), np.nan_to_num(blocks.values)
    labels = _rough_labels(gaussians, blocks)
    # A misfit is a squared distance from the class. Its mean is bands, and its variance twice that.
    misfits = np.take_along_axis(gaussians.squared_distances(values), labels[None], axis=0)[0]
    excess = np.minimum((misfits - n_bands) / math.sqrt(2 * n_bands), _MOST_MISFIT)
    excess[blocks.sides.any(axis=0)] = 0
    # A rare class is put to the same test, or it might be lost among the new ones.
    is_rare = np.bincount(labels[sites], minlength=len(gaussians.means)) < _RARE * len(sites)
    excess[is_rare[labels]] = _MOST_MISFIT / 2
    to_unit_variance = (2 * math.sqrt(math.pi) * _MISFIT_SCALE) ** (len(blocks.axes) / 2)
    scores = blocks.summed(excess, _MISFIT_SCALE) * to_unit_variance * blocks.valid
    within_blocks = ndimage.generate_binary_structure(len(blocks.shape), 1)
    within_blocks[[0, 2]] = False
    regions = ndimage.label(scores.reshape(blocks.shape) > _RIM, within_blocks)[0].ravel()[sites]
    scores = scores[sites]
    peaked = np.unique(regions[scores > _PEAK])
    strongest = peaked[np.argsort(-np.bincount(regions, scores)[peaked])[:_MOST_PATCHES]]
    patches = [regions == region for region in strongest]
    return [patch & (scores > _CORE * scores[patch].max()) for patch in patches]
