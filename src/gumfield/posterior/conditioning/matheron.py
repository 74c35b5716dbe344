"""Conditional maps, by Matheron's update of unconditional fields.

A chain's last velocity is taken to be an unconditional field's value at the data. The chain then
ends with the weights w for which ``field + C·w`` is a conditional field everywhere.

Too many data for one chain are drawn part by part, each given those before it. The difference from
one unconditional field is then kriged, in parts that fade into each other.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, special

from gumfield import matern
from gumfield._support import memory
from gumfield.matern import MaternSum
from gumfield.posterior.conditioning import gaps, kriging, observations, parts, truncated_hmc
from gumfield.posterior.conditioning.kriging import KrigingSystem, Survey
from gumfield.posterior.conditioning.workers import Advance, ForEach, checkpoint
from gumfield.samplers.gaussian import embedding, plans, spectral
from gumfield.samplers.gaussian.components import Stack

# The three limits that follow weigh one cost against another, and were set by judgement. Each
# chooses how random numbers become a field, so a change would alter the maps of released seeds.
#: Up to this many sites in all, a Cholesky factor is cheaper than a padded torus.
DENSE_SITES = 1536
# Above this many sites, a box that fits them exactly is worth its compilation.
_OWN_BOX_SITES = 2**15
# A padded torus of more cells, and of over 8 times the box, is slower than a sum of waves.
_MOST_PADDED_CELLS = 2**23
# Such a sum gets enough waves to keep their weave at this level, within these bounds.
_WEAVE_LEVEL, _FEWEST_BANDS, _MOST_BANDS = 0.05, 2**13, 2**18
# A convolution cuts the correlation off at this level. It is low because the weights can be large.
_NEGLIGIBLE = 1e-7
# The weights of close data cancel. Up to this sum of their sizes, float32 leaves an error of 1e-4.
_FLOAT32_WEIGHTS = 1e3
# Off a grid, each term of a covariance is a sum of this many waves, at so many sites at a time.
_N_WAVES, _SITES_PER_CHUNK = 2048, 128
# Maps that are drawn by parts share the factorisations, up to this many values of their fields.
_VALUES_AT_ONCE = 2**25


class Batch(NamedTuple):
    """The maps to draw. The first three functions take the number of a map."""

    n_maps: int
    generator: Callable[[int], np.random.Generator]
    #: The data's labels.
    labels_of: Callable[[int], np.ndarray]
    #: Receives the labels at the targets.
    deliver: Callable[[int, np.ndarray], None]
    for_each: ForEach
    #: Is told of steps that add up to the targets of all maps.
    advance: Advance


class MapSampler(Protocol):
    def draw(self, batch: Batch) -> None: ...


def sampler(survey: Survey, targets: np.ndarray, levels: np.ndarray, on_grid: bool) -> MapSampler:
    """What draws labels at targets with these levels. ``on_grid`` asks for the grid's samplers."""
    count = len(survey.points)
    fits = kriging.bytes_needed(survey.prior, count) <= memory.capacity()
    # The pieces of gaps, whose labels differ from map to map, are all smaller than this.
    is_whole = count <= observations.MAX_POINTS and (fits or count <= gaps.WHOLE_BAND_SITES)
    return (WholeSampler if is_whole else PartSampler)(survey, targets, levels, on_grid)


class WholeSampler:
    """Draws any number of maps, given all data together."""

    def __init__(
        self, survey: Survey, targets: np.ndarray, levels: np.ndarray, on_grid: bool
    ) -> None:
        self._system = survey.system
        self._noise = kriging.DataNoise(survey.prior, survey.points, survey.nugget)
        self._groups = _field_groups(survey, targets, on_grid)
        self._target_levels, self._data_levels = levels, survey.observed(survey.levels)

    def draw(self, batch: Batch) -> None:
        prior, n_data = self._system.prior, len(self._system.points)
        n_targets = self._target_levels.shape[1]

        def draw_map(number: int) -> None:
            rng = batch.generator(number)
            latent = np.empty((len(prior.covariances), n_data + n_targets), np.float32)
            for fields, group in self._groups:
                latent[fields] = group.unconditional(rng, len(fields))
            if n_data:
                self._update(latent, batch.labels_of(number), rng)
            batch.deliver(number, prior.classify(latent[:, n_data:], self._target_levels))
            batch.advance(n_targets)

        batch.for_each(draw_map, batch.n_maps)

    def _update(self, latent: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> None:
        """Turn unconditional fields into ones that give the data their labels."""
        system, at_data = self._system, latent[:, : len(labels)]
        at_data += self._noise.draw(rng)
        earlier = system.prior_draws(rng, truncated_hmc.BURN_IN - 1)
        velocities = np.concatenate([earlier, at_data[None]])
        weights = truncated_hmc.chain(system, labels, self._data_levels, velocities)[-1]
        for fields, group in self._groups:
            latent[fields] += group.correction(weights[fields])
        # The correction lacks the nugget's part of C, which reaches only the data themselves.
        truncated_hmc.verify(
            system, labels, self._data_levels, at_data + self._noise.times(weights)
        )


class PartSampler:
    """The same for any number of data. All maps have the labels of the survey."""

    def __init__(
        self, survey: Survey, targets: np.ndarray, levels: np.ndarray, on_grid: bool
    ) -> None:
        self._survey, self._targets, self._levels = survey, targets, levels
        self._parts = parts.overlapping(survey.prior, targets, survey.points)
        self._needed = np.unique(np.concatenate([part.data for part in self._parts]))
        self._groups = _field_groups(survey.subset(self._needed), targets, on_grid)
        self._noise = kriging.DataNoise(survey.prior, survey.points[self._needed], survey.nugget)

    def draw(self, batch: Batch) -> None:
        prior, n_sites = self._survey.prior, len(self._survey.points) + len(self._targets)
        size = max(1, _VALUES_AT_ONCE // (len(prior.covariances) * n_sites))
        for first in range(0, batch.n_maps, size):
            rngs = list(map(batch.generator, range(first, min(batch.n_maps, first + size))))
            fields = self._fields(rngs, batch.for_each, batch.advance)
            for number, latent in enumerate(fields, first):
                batch.deliver(number, prior.classify(latent, self._levels))

    def _fields(
        self, rngs: Sequence[np.random.Generator], for_each: ForEach, advance: Advance
    ) -> np.ndarray:
        """Conditional fields at the targets. Each of the two passes counts as half the work."""
        survey, needed, half = self._survey, self._needed, len(rngs) * len(self._targets) / 2
        residuals = self._at_data(rngs, for_each, lambda share: advance(share * half))
        latent = np.empty((*residuals.shape[:2], len(self._targets)), np.float32)

        def draw_unconditional(number: int) -> None:
            at_data = self._noise.draw(rngs[number])
            for fields, group in self._groups:
                values = group.unconditional(rngs[number], len(fields))
                at_data[fields] += values[:, : len(needed)]
                latent[number, fields] = values[:, len(needed) :]
            residuals[number][:, needed] -= at_data

        def kriged(number: int) -> np.ndarray:
            members, _, data = self._parts[number]
            system = survey.subset(data).system
            values = system.predict(system.solve(residuals[..., data]), self._targets[members])
            advance(half / len(self._parts))
            return values

        for_each(draw_unconditional, len(rngs))
        parts.blend(self._parts, kriged, latent)
        return latent

    def _at_data(
        self, rngs: Sequence[np.random.Generator], for_each: ForEach, advance: Advance
    ) -> np.ndarray:
        """The fields at the data that are needed, of shape (maps, fields, data).

        A group is drawn together with the data round it, so that it leaves room for their labels,
        but only its own values are kept.
        """
        survey, prior, needed = self._survey, self._survey.prior, self._needed
        latent = np.zeros((len(rngs), len(prior.covariances), len(survey.points)))
        is_drawn, sizes = np.zeros(len(survey.points), bool), (parts.INNER_DATA, parts.OUTER_DATA)

        def draw_group(
            system: KrigingSystem, fixed: np.ndarray, free: np.ndarray, number: int
        ) -> None:
            means = system.means_given(latent[number][:, fixed])
            levels = prior.regions.about(means, survey.observed(survey.levels[:, free]))
            velocities = system.quick_draws(rngs[number], truncated_hmc.BURN_IN)
            ends = truncated_hmc.draws(system, survey.labels[free], levels, velocities)
            latent[number][:, free] = means + ends[-1]

        for group in parts.groups(prior, survey.points[needed], survey.points, *sizes):
            fixed, free = group.data[is_drawn[group.data]], group.data[~is_drawn[group.data]]
            points = survey.points[np.concatenate([fixed, free])]
            system = KrigingSystem(
                prior, points, survey.nugget, kriging.quick_covariance, len(fixed)
            )
            for_each(partial(draw_group, system, fixed, free), len(rngs))
            is_drawn[needed[group.targets]] = True
            advance(len(group.targets) / len(needed))
        return latent


def _field_groups(
    survey: Survey, targets: np.ndarray, on_grid: bool
) -> list[tuple[list[int], "DenseFields | GriddedFields | WaveFields"]]:
    """For each covariance, its fields and what draws them at the data and then the targets."""
    sites = np.concatenate([survey.points, targets])
    kind = DenseFields if len(sites) <= DENSE_SITES else GriddedFields if on_grid else WaveFields
    return [
        (fields, kind(covariance, sites, len(survey.points)))
        for covariance, fields in survey.prior.fields_by_covariance.items()
    ]


class DenseFields:
    """Fields of one covariance at a few sites, of which the data come first."""

    def __init__(self, covariance: MaternSum, sites: np.ndarray, n_data: int) -> None:
        matrix = kriging.cross_covariance(covariance, sites, sites)
        self._data_rows = matrix[:n_data].copy()
        matrix.flat[:: len(sites) + 1] *= 1 + kriging.LEAST_NUGGET
        self._factor = kriging.cholesky(matrix)

    def unconditional(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent centred fields, of shape (count, sites)."""
        return rng.standard_normal((count, len(self._factor))) @ self._factor.T

    def correction(self, weights: np.ndarray) -> np.ndarray:
        """C·w at all sites, for weights of shape (count, data)."""
        return weights @ self._data_rows


class GriddedFields:
    """The same at many sites: from the Gaussian samplers and a convolution, on the sites' box."""

    def __init__(self, covariance: MaternSum, sites: np.ndarray, n_data: int) -> None:
        sites = sites - sites.min(axis=0)
        sides = (sites.max(axis=0) + 1).tolist()
        self._box = tuple(sides) if len(sites) > _OWN_BOX_SITES else _common_box(sides)
        self._cells = np.ravel_multi_index(tuple(sites.T), self._box)
        self._covariance, self._n_data = covariance, n_data

    def unconditional(self, rng: np.random.Generator, count: int) -> np.ndarray:
        keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        field = plans.field([self._covariance], (0.0,))
        request = unconditional_request(self._covariance, self._box)
        result = np.empty((count, len(self._cells)), np.float32)
        for row, key in zip(result, keys, strict=True):
            checkpoint()
            np.asarray(plans.sample(key, field, request)).take(self._cells, out=row)
        return result

    def correction(self, weights: np.ndarray) -> np.ndarray:
        torus, spectrum = _convolution_kernel(self._covariance, self._box)
        are_small = np.abs(weights).sum(axis=1).max() < _FLOAT32_WEIGHTS
        result = np.empty((len(weights), len(self._cells)), np.float32)
        leading = range(len(torus) - 1)
        for row, field_weights in zip(result, weights, strict=True):
            checkpoint()
            values = np.zeros(self._box, np.float32 if are_small else np.float64)
            values.flat[self._cells[: self._n_data]] = field_weights
            # Axis by axis, so that the padding's zeros are not transformed.
            values = fft.rfft(values, torus[-1])
            for axis in reversed(leading):
                values = fft.fft(values, torus[axis], axis, overwrite_x=True)
            values *= spectrum
            for axis in leading:
                values = fft.ifft(values, axis=axis, overwrite_x=True)
                values = values[*[slice(None)] * axis, : self._box[axis]]
            row[:] = fft.irfft(values, torus[-1])[..., : self._box[-1]].take(self._cells)
        return result


class WaveFields:
    """The same at any places, as sums of waves.

    Unlike the spectral sampler's, these waves have Gaussian amplitudes. So all fields can share
    their frequencies, and the frequencies can be spread over all scales, where that sampler would
    need a hundred times as many to show no weave between near places.
    """

    def __init__(self, covariance: MaternSum, sites: np.ndarray, n_data: int) -> None:
        self._covariance, self._sites, self._n_data = covariance, sites - sites.mean(axis=0), n_data

    def unconditional(self, rng: np.random.Generator, count: int) -> np.ndarray:
        result = np.zeros((count, len(self._sites)), np.float32)
        for term in self._covariance.materns:
            frequencies, scales = _waves(term, self._sites.shape[1], rng)
            amplitudes = scales * rng.normal(size=(2, count, _N_WAVES))
            of_cosines, of_sines = amplitudes.astype(np.float32)
            for start in range(0, len(self._sites), _SITES_PER_CHUNK):
                checkpoint()
                chunk = slice(start, start + _SITES_PER_CHUNK)
                cycles = self._sites[chunk] @ frequencies
                cycles -= np.rint(cycles)
                angles = cycles.astype(np.float32).T
                angles *= 2 * math.pi
                result[:, chunk] += of_cosines @ np.cos(angles) + of_sines @ np.sin(angles)
        return result

    def correction(self, weights: np.ndarray) -> np.ndarray:
        data = self._sites[: self._n_data]
        return kriging.weighted_sums(self._covariance, weights, data, self._sites)


def _waves(term: matern.Term, ndim: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies of shape (ndim, waves) in cycles, and the standard deviation of each wave.

    A Matérn frequency is a normal vector over √(2G), with G ~ Gamma(ν). The quantiles of G are
    powers of evenly spread numbers, which gives many short waves, each of little variance. The
    mean covariance is exact for any power.
    """
    power = min(1 + 2 * term.nu, 4)
    even = (np.arange(1, _N_WAVES + 1) - rng.random(_N_WAVES)) / _N_WAVES
    # Waves of over 1e9 κ are white noise at any resolution, and would leave the phases no digits.
    spreads = special.gammaincinv(term.nu, even**power).clip(1e-18, 1e300)
    radians = matern.metric(term, ndim).T @ rng.normal(size=(ndim, _N_WAVES)) / np.sqrt(2 * spreads)
    return radians / (2 * math.pi), term.sigma * np.sqrt(power * even ** (power - 1) / _N_WAVES)


def _common_box(sides: list[int]) -> tuple[int, ...]:
    """One of few boxes, since each costs a compilation. Its sides are alike, unless far apart."""
    powers = [max(32, 1 << (side - 1).bit_length()) if side > 1 else 1 for side in sides]
    longest = max(powers)
    return tuple(longest if longest <= 4 * power and power > 1 else power for power in powers)


@lru_cache(maxsize=64)
def unconditional_request(covariance: MaternSum, box: tuple[int, ...]) -> plans.FieldRequest:
    """How to draw a field on the box: by Fourier sampling, unless the padding would be vast."""
    padding = embedding.extent(covariance, box, embedding.PADDING_LEVEL)
    method, n_bands = "fourier", 1
    if np.prod(padding + box) > max(_MOST_PADDED_CELLS, 8 * math.prod(box)):
        spread = max(spectral.variogram_spreads(covariance, [side > 1 for side in box]))
        needed = np.clip((spread / _WEAVE_LEVEL) ** 2, _FEWEST_BANDS, _MOST_BANDS)
        method, n_bands = "spectral", 2 ** math.ceil(math.log2(needed))
    return plans.request(box, method, False, None, n_bands, None, Stack(1, drop_axis=True))


@lru_cache(maxsize=8)
def _convolution_kernel(
    covariance: MaternSum, box: tuple[int, ...]
) -> tuple[tuple[int, ...], np.ndarray]:
    """A torus on which a convolution does not wrap into the box, and the covariance's spectrum."""
    reaches = np.minimum(embedding.extent(covariance, box, _NEGLIGIBLE), np.subtract(box, 1))
    reaches = np.ceil(reaches).astype(int)
    # SciPy does these transforms, so it chooses their sizes. The samplers' sizes are all even.
    torus = tuple(fft.next_fast_len(int(side), real=True) for side in box + reaches)
    offsets = [np.arange(-reach, reach + 1) for reach in reaches]
    # Large weights cancel only against the very values that they were found with, so the table
    # comes from the kriging system's function, and not from the samplers' quicker one.
    rows = np.pad(offsets[0][:, None], [(0, 0), (0, len(box) - 1)])
    columns = np.stack(np.meshgrid([0], *offsets[1:], indexing="ij"), -1).reshape(-1, len(box))
    values = kriging.cross_covariance(covariance, rows, -columns)
    table = np.zeros(torus)
    table[np.ix_(*offsets)] = values.reshape(2 * reaches + 1)
    return torus, fft.rfftn(table).real.copy()
