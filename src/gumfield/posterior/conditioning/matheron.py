"""Conditional maps, by Matheron's update of unconditional fields.

A chain's last velocity is taken to be an unconditional field's value at the data. The chain then
ends with the weights w for which ``field + C·w`` is a conditional field everywhere. All distances
here are in sites.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from gumfield.matern import MaternSum
from gumfield.posterior.conditioning import kriging, truncated_hmc
from gumfield.posterior.conditioning.gaps import Piece
from gumfield.posterior.conditioning.kriging import KrigingSystem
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


class PieceSampler:
    """Fills one piece of any number of maps."""

    def __init__(self, system: KrigingSystem, piece: Piece) -> None:
        self._system, self._piece = system, piece
        sites = np.concatenate([piece.data, piece.targets])
        kind = DenseFields if len(sites) <= DENSE_SITES else GriddedFields
        self._groups = [
            (fields, kind(covariance, sites, len(piece.data)))
            for covariance, fields in system.prior.fields_by_covariance.items()
        ]
        self._target_levels, self._data_levels = map(system.prior.levels_at, piece)

    def fill(self, labels: np.ndarray, rng: np.random.Generator) -> None:
        """Write the piece's targets into a map that holds its data."""
        prior, (targets, data) = self._system.prior, self._piece
        latent = np.empty((len(prior.covariances), len(data) + len(targets)), np.float32)
        for fields, group in self._groups:
            latent[fields] = group.unconditional(rng, len(fields))
        if len(data):
            self._update(latent, labels[*data.T], rng)
        labels[*targets.T] = prior.classify(latent[:, len(data) :], self._target_levels)

    def _update(self, latent: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> None:
        """Turn unconditional fields into ones that give the data their labels."""
        system, at_data = self._system, latent[:, : len(labels)]
        noise_variances = system.nugget * system.sigmas[:, None] ** 2
        at_data += np.sqrt(noise_variances) * rng.standard_normal(at_data.shape)
        earlier = system.prior_draws(rng, truncated_hmc.BURN_IN - 1)
        velocities = np.concatenate([earlier, at_data[None]])
        *_, weights = truncated_hmc.chain(system, labels, self._data_levels, velocities)
        for fields, group in self._groups:
            latent[fields] += group.correction(weights[fields])
        # The correction lacks the nugget's part of C, which reaches only the data themselves.
        truncated_hmc.verify(system, labels, self._data_levels, at_data + noise_variances * weights)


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
            np.asarray(plans.sample(key, field, request)).take(self._cells, out=row)
        return result

    def correction(self, weights: np.ndarray) -> np.ndarray:
        torus, spectrum = _convolution_kernel(self._covariance, self._box)
        are_small = np.abs(weights).sum(axis=1).max() < _FLOAT32_WEIGHTS
        result = np.empty((len(weights), len(self._cells)), np.float32)
        leading = range(len(torus) - 1)
        for row, field_weights in zip(result, weights, strict=True):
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
    reaches = np.minimum(kriging.reach(covariance, len(box), _NEGLIGIBLE), np.subtract(box, 1))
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
