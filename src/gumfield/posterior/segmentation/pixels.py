"""An image's pixels, read a few windows at a time, and what can be said of them without classes.

The image stays in its own type, and is never copied whole. ``PixelReader`` chooses a bounded sample
of windows, and finds there the scale of each band, its noise, and the limits at which it is
clipped. What it reads are ``Blocks``: windows of one shape, in standard units, with their clipped
values marked and their outliers set aside.
"""

import itertools
import math

import numpy as np
from scipy import linalg, ndimage

from gumfield.messages import keyword
from gumfield.posterior.segmentation import patches
from gumfield.posterior.segmentation.mixture import Gaussians, typical
from gumfield.posterior.segmentation.shading import Shading
from gumfield.posterior.segmentation.tiling import Window

# The sample has up to this many sites, and fewer where there are more bands than the second number.
# A fast search takes half as many.
_SAMPLED_SITES, _FEW_BANDS = 2**18, 4
_FITTED, _FAST_FITTED = 12_000, 4000
# A band that others explain but for this share of its variance only repeats them.
_REPEATED = 1e-10
# A band is clipped at an extreme that has twice the pixels of the next value, and so many more.
_FEWEST_CLIPPED = 5
# Values that are rarer than this, and fill no patch, do not count towards a band's range.
_RARE = 0.003
# A lone pixel lies beyond all its neighbours but one: by this many spreads of the noise, and by
# this many times their own range. Gaussian noise does that at about one pixel in ten thousand.
_LONE_SPREADS, _LONE_RANGES = 3.0, 1.5
# If over this share of the pixels are lone, some hide others, so two neighbours are spared.
_CROWDED = 0.005
# A value is blank if it has this share of the pixels, and that share of those have no other around.
# But if the last share of the other pixels are as solid, and not clipped, the image is a drawing.
_BLANK_SHARE, _SOLID, _DRAWN = 0.02, 0.6, 0.01
# No standard value is larger, so that its square is safe in float32.
_FARTHEST = 1e6
# The Gaussians that smooth end at this many spreads.
TRUNCATE = 3.0


class PixelReader:
    """Takes the (bands, *grid) pixels, the sites without data, and any labels, to sample there.

    In a plain image no value counts as clipped, or as an outlier.
    """

    def __init__(
        self,
        pixels: np.ndarray,
        missing: np.ndarray,
        labels: np.ndarray,
        is_plain: bool,
        fast: bool,
    ) -> None:
        #: For all that is learned from the pixels, which thus is the same whatever the user's key.
        self.rng = rng = np.random.default_rng(0)
        self.pixels, self.missing, self.box = pixels, missing, patches.bounding_box(missing)
        n_sites = _SAMPLED_SITES * _FEW_BANDS // max(len(pixels), _FEW_BANDS)
        self.windows = patches.sample(rng, missing, n_sites // (1 + fast), labels, pixels[0])
        #: How many pixels of the sample are fitted.
        self.n_fitted = _FAST_FITTED if fast else _FITTED
        blocks = self._raw(self.windows, slice(None))
        sample = blocks[:, ~np.isnan(blocks[0])]
        bounds = np.array([_bounds(band) for band in blocks]).T
        if is_plain:
            bounds = np.outer([-np.inf, np.inf], np.ones(len(pixels)))
        tamed = sample.clip(*bounds[:, :, None])
        if not np.ptp(tamed, axis=1).any():
            raise ValueError("the image has one value everywhere, so it has no classes to find")

        #: The bands that are used. Standard values are ``(pixel - centre) / scale`` in those.
        self.bands = bands = _independent_bands(tamed)
        self.centre, self.scale = tamed[bands].mean(axis=1), tamed[bands].std(axis=1)
        self._ranges = np.quantile(tamed[bands], [0, 1], axis=1).T
        self.bounds = (bounds[:, bands] - self.centre) / self.scale
        standard = (tamed[bands].T - self.centre) / self.scale
        #: Standard values give all the image's bands as ``origin + axes @ value``.
        self.origin = tamed.mean(axis=1)
        self.axes = np.linalg.solve(standard.T @ standard, standard.T @ (tamed.T - self.origin)).T
        #: Each band's lower and upper limit, or NaN where it is not clipped.
        self.limits = np.array([_limits(band) for band in tamed[bands]]).T
        noise = np.array(list(map(_noise, blocks[bands], self.limits.T)))
        # In a drawing the darkest and the brightest colour are no limits.
        self.limits[:, (noise == 0) | is_plain] = np.nan
        self.noise = np.maximum(noise / self.scale, np.inf if is_plain else 1e-3)
        # With a variance of 1/6 no density exceeds 1, so a class gains nothing by shrinking onto
        # one whole number. Clean codes get less, and stay certain.
        is_whole = (sample == np.rint(sample)).all(axis=1)[bands]
        #: The least covariance of a class.
        self.rounding = np.diag(is_whole * np.where(noise > 0, 1 / 6, 1 / 24) / self.scale**2)
        self.blank = self._blank(blocks) if noise.any() else None

    def read(self, windows: list[Window], shading: Shading | None = None) -> "Blocks":
        raw = self._raw(windows, self.bands)
        per_band = (slice(None), *[None] * (raw.ndim - 1))
        sides = (raw == self.limits[1][per_band]).view(np.int8)
        sides -= raw == self.limits[0][per_band]
        if shading:
            for index, window in enumerate(windows):
                shading.remove(without_rims(raw)[:, index], window)
        raw -= self.centre[per_band]
        raw /= self.scale[per_band]
        values = raw.clip(-_FARTHEST, _FARTHEST, out=raw).astype(np.float32)
        return Blocks(windows, values, sides, self.noise, self.bounds)

    def check_means(self, means: np.ndarray) -> None:
        """Refuse those in other units. Some may lie outside, since a class may be absent."""
        for of_band, (lowest, highest) in zip(means.T[self.bands], self._ranges, strict=True):
            is_huge = abs(of_band - lowest).max() > _FARTHEST * (highest - lowest)
            if is_huge or of_band.max() < lowest or of_band.min() > highest:
                raise ValueError(
                    f"{keyword('means')} lie far outside the image's values, which run from "
                    f"{lowest:.3g} to {highest:.3g}; give them in the image's own units"
                )

    def standard(self, means: np.ndarray) -> np.ndarray:
        """From (K, bands) values in the image's own units."""
        return (means[:, self.bands] - self.centre) / self.scale

    def in_bands(self, gaussians: Gaussians) -> Gaussians:
        """In the image's own bands and units."""
        means, covariances = gaussians
        return Gaussians(self.origin + means @ self.axes.T, self.axes @ covariances @ self.axes.T)

    def _raw(self, windows: list[Window], bands: np.ndarray | slice) -> np.ndarray:
        """Of shape (bands, windows, *sides), with NaN for no data and in a rim around each."""
        sides = [side.stop - side.start + 2 for side in windows[0]]
        n_bands = np.arange(len(self.pixels))[bands].size
        raw = np.full((n_bands, len(windows), *sides), np.nan)
        for index, window in enumerate(windows):
            inner = without_rims(raw)[:, index]
            np.copyto(inner, self.pixels[bands, *window], where=~self.missing[window])
        return raw

    def _blank(self, blocks: np.ndarray) -> tuple[np.ndarray, float] | None:
        """A value that fills a region without any noise, as an outside does, and its share."""
        has_data, axes = ~np.isnan(blocks[0]), range(1, blocks.ndim - 1)
        greys = blocks.sum(axis=0)
        lowest = ndimage.minimum_filter(np.where(has_data, greys, np.inf), 3, axes=axes)
        highest = ndimage.maximum_filter(np.where(has_data, greys, -np.inf), 3, axes=axes)
        is_solid = has_data & (lowest == highest)
        is_drawn = is_solid & (greys > np.nanmin(greys)) & (greys < np.nanmax(greys))
        corners = itertools.product(*((side.start, side.stop - 1) for side in self.box))
        suspects = [self.pixels[:, *corner] for corner in corners]
        for value in np.unique([np.zeros(len(blocks)), *suspects], axis=0):
            is_blank = (np.moveaxis(blocks, 0, -1) == value).all(axis=-1)
            share, is_other = is_blank.sum() / has_data.sum(), has_data & ~is_blank
            if share > _BLANK_SHARE and is_solid[is_blank].mean() > _SOLID:
                return None if is_drawn[is_other].mean() > _DRAWN else (value, float(share))
        return None


class Blocks:
    """Windows of one shape, each with a rim of sites without data.

    A site is an index into all of them in a row, so its neighbours are a fixed step away.
    """

    def __init__(
        self,
        windows: list[Window],
        values: np.ndarray,
        sides: np.ndarray,
        noise: np.ndarray,
        bounds: np.ndarray,
    ) -> None:
        self.windows, self.shape = windows, values.shape[1:]
        #: Of shape (bands, sites), with NaN where there are no data.
        self.values = values.reshape(len(values), -1)
        #: Likewise: −1 where a value is clipped below, and 1 above.
        self.sides = sides.reshape(len(values), -1)
        self.valid = ~np.isnan(self.values[0])
        #: The steps to the next site, along the axes that have one, and to all sites around.
        self.axes = [axis for axis in range(1, len(self.shape)) if self.shape[axis] > 3]
        self.strides = [math.prod(self.shape[axis + 1 :]) for axis in self.axes]
        steps = itertools.product(*((0, -stride, stride) for stride in self.strides))
        self.around = np.array([sum(step) for step in steps][1:], int)
        self._weights: dict[float, np.ndarray] = {}
        #: The sites of outliers, where ``values`` has the median of the neighbours instead.
        original = self.values.copy()
        self.lone = self._set_outliers_aside(noise, bounds, 1)
        if self.lone.size > _CROWDED * np.count_nonzero(self.valid):
            self.lone = np.union1d(self.lone, self._set_outliers_aside(noise, bounds, 2))
        self.lone_values = original[:, self.lone]
        is_ordinary = self.valid.copy()
        is_ordinary[self.lone] = False
        #: The other sites with data.
        self.ordinary = np.flatnonzero(is_ordinary)

    def of(self, grid_values: np.ndarray, fill: float = 0) -> np.ndarray:
        """What an array on the whole grid holds at each site."""
        blocks = [np.pad(grid_values[window], 1, constant_values=fill) for window in self.windows]
        return np.ravel(blocks)

    def places(self, sites: np.ndarray) -> np.ndarray:
        """Their indices in the whole grid, of shape (axes, sites)."""
        block, *indices = np.unravel_index(sites, self.shape)
        starts = np.array([[side.start for side in window] for window in self.windows])
        return starts[block].T + indices - 1

    def readmit(self, are_ordinary: np.ndarray) -> None:
        """Take back those of the lone pixels that are no outliers after all."""
        are_ordinary = are_ordinary & ~self.sides[:, self.lone].any(axis=0)
        self.values[:, self.lone[are_ordinary]] = self.lone_values[:, are_ordinary]
        self.ordinary = np.append(self.ordinary, self.lone[are_ordinary])
        self.lone, self.lone_values = self.lone[~are_ordinary], self.lone_values[:, ~are_ordinary]

    def summed(self, values: np.ndarray, scale: float) -> np.ndarray:
        """Each row under a Gaussian filter, with 0 where there are no data."""
        spreads = [0, *(scale * (axis in self.axes) for axis in range(len(self.shape)))]
        blocks = np.where(self.valid, values, 0).reshape(-1, *self.shape)
        sums = ndimage.gaussian_filter(blocks, spreads, mode="constant", truncate=TRUNCATE)
        return sums.reshape(values.shape)

    def smoothed(self, values: np.ndarray, scale: float, own: bool = True) -> np.ndarray:
        """Gaussian averages of the data in each row, with or without a site's ``own`` value."""
        if scale not in self._weights:
            self._weights[scale] = self.summed(self.valid.astype(np.float32), scale)
        totals, weights = self.summed(values, scale), self._weights[scale]
        if not own:
            peak = ndimage.gaussian_filter1d([1.0], scale, mode="constant", truncate=TRUNCATE)
            centre = np.float32(peak.item() ** len(self.axes))
            totals -= centre * np.where(self.valid, values, 0)
            weights = weights - centre * self.valid
        return totals / np.maximum(weights, 1e-4)

    def steepness(self, smoothed: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """The squared gradient of ``metric @ smoothed``."""
        squares = np.zeros(len(self.valid), np.float32)
        for band in np.einsum("ab,bn->an", metric.astype(np.float32), smoothed):
            for stride in self.strides:
                squares[stride:-stride] += (band[2 * stride :] - band[: -2 * stride]) ** 2
        return squares / 4

    def descended(self, sites: np.ndarray, steepness: np.ndarray, flat: float) -> np.ndarray:
        """Each site steps to its least steep neighbour, until it is ``flat`` or at a minimum."""
        heights, sites = np.where(self.valid, steepness, np.inf), sites.copy()
        heights[self.lone] = np.inf
        steps, moving = np.append(0, self.around), np.arange(len(sites))
        while (moving := moving[heights[sites[moving]] > flat]).size:
            taken = steps[heights[sites[moving, None] + steps].argmin(axis=1)]
            sites[moving] += taken
            moving = moving[taken != 0]
        return sites

    def _set_outliers_aside(
        self, noise: np.ndarray, bounds: np.ndarray, n_spared: int
    ) -> np.ndarray:
        """Those beyond the bounds, or far beyond all their neighbours but ``n_spared``."""
        is_lone, medians = np.zeros(len(self.valid), bool), []
        for band, spread, (lowest, highest) in zip(self.values, noise, bounds.T, strict=True):
            n_alike = np.zeros(len(band), np.int8)
            for stride in self.strides:
                is_alike = abs(band[stride:] - band[:-stride]) <= float(_LONE_SPREADS * spread)
                n_alike[stride:] += is_alike
                n_alike[:-stride] += is_alike
            is_wild = (band < float(lowest)) | (band > float(highest))
            sites = np.flatnonzero(self.valid & (n_alike <= n_spared) | is_wild)
            # NaN sorts last. The site's own value makes sure that there is another.
            ranked = np.sort(band[sites[:, None] + np.append(self.around, 0)], axis=1)
            counts, rows = np.count_nonzero(~np.isnan(ranked), axis=1), np.arange(len(sites))
            inward = np.minimum(n_spared + 1, counts // 2)
            ranks = (inward, counts // 2, counts - 1 - inward)
            low, median, high = (ranked[rows, rank] for rank in ranks)
            margin = np.maximum(_LONE_SPREADS * spread, _LONE_RANGES * (high - low))
            is_beyond = (band[sites] < low - margin) | (band[sites] > high + margin)
            found = is_beyond & (counts > 5) | is_wild[sites]
            is_lone[sites[found]] = True
            medians.append((sites[found], median[found].clip(lowest, highest)))
        lone = np.flatnonzero(is_lone)
        for band, (sites, median) in zip(self.values, medians, strict=True):
            band[sites] = median
        return lone


def without_rims(array: np.ndarray) -> np.ndarray:
    """A view of (rows, windows, *sides) blocks."""
    return array[(slice(None),) * 2 + (slice(1, -1),) * (array.ndim - 2)]


def _noise(blocks: np.ndarray, limits: np.ndarray) -> float:
    """The spread of a white noise that would differ as much from site to site."""
    values = np.where(np.isin(blocks, limits), np.nan, blocks)
    steps = np.concatenate([np.diff(values, axis=axis).ravel() for axis in range(1, values.ndim)])
    # For a unit Gaussian the typical square is 0.438.
    return math.sqrt(typical(steps[~np.isnan(steps)] ** 2) / (2 * 0.438))


def _bounds(blocks: np.ndarray) -> tuple[float, float]:
    """A band's range, and as much again on each side. What lies beyond is a fault of the sensor."""
    is_valid = ~np.isnan(blocks)
    values = blocks[is_valid]
    lowest, low, high, highest = np.quantile(values, [_RARE, 0.05, 0.95, 1 - _RARE])
    if highest - lowest > 5 * (high - low) > 0:
        # Outliers may be commoner than that, but few have two like them around, as a line has.
        filled = np.where(is_valid, blocks, low)
        below, above = (ndimage.rank_filter(filled, n, 3, axes=(-2, -1))[is_valid] for n in (2, 6))
        lowest, highest = np.quantile(below, _RARE), np.quantile(above, 1 - _RARE)
    for sign in (1, -1):
        if (sign * values).max() > max(sign * lowest, sign * highest) + highest - lowest:
            signed = np.where(is_valid, sign * blocks, np.inf)
            eroded = ndimage.minimum_filter(signed, 3, axes=range(1, blocks.ndim))
            of_patch = sign * eroded[is_valid].max()
            lowest, highest = min(lowest, of_patch), max(highest, of_patch)
    if lowest == highest:
        lowest, highest = values.min(), values.max()
    return 2 * lowest - highest, 2 * highest - lowest


def _limits(values: np.ndarray) -> list[float]:
    levels, counts = np.unique(values, return_counts=True)
    ends = ((0, 1), (-1, -2))
    return [levels[i] if counts[i] >= _FEWEST_CLIPPED + 2 * counts[j] else np.nan for i, j in ends]


def _independent_bands(values: np.ndarray) -> np.ndarray:
    varying = np.flatnonzero(np.ptp(values, axis=1))
    correlations = np.atleast_2d(np.corrcoef(values[varying]))
    _, pivots, rank, _ = linalg.lapack.dpstrf(correlations, _REPEATED)
    return np.sort(varying[pivots[:rank] - 1])
