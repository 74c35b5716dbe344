"""From the data sites to the sites to fill, by Matheron's rule.

A chain's last velocity is a free field's value at the data. The chain then ends with the weights w
for which ``free field + C·w`` is a conditional field everywhere.
"""

from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import fft

from gumfield.posterior.conditioning import covariances
from gumfield.posterior.conditioning.covariances import MaternSum
from gumfield.posterior.conditioning.pieces import Piece
from gumfield.posterior.conditioning.system import LEAST_NUGGET, cholesky

# Up to this many sites in all, a Cholesky factor is cheaper than a padded torus.
_DENSE_SITES = 1536
# From this many sites on, a box of their own is worth its compilation.
_LARGE_SITES = 2**15
# The covariance is cut off at this level. It is low because the weights can be large.
_NEGLIGIBLE = 1e-7


class Spreader(Protocol):
    """Works on fields of one covariance, with the data sites first and then the targets."""

    def free(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent centred fields, of shape (count, sites)."""

    def spread(self, weights: np.ndarray) -> np.ndarray:
        """C·w, for weights of shape (count, data sites)."""


def spreader(covariance: MaternSum, piece: Piece) -> Spreader:
    sites = np.concatenate([piece.data, piece.targets])
    if len(sites) <= _DENSE_SITES:
        return Dense(covariance, sites, len(piece.data))
    return OnTorus(covariance, sites, len(piece.data), len(sites) > _LARGE_SITES)


class Dense:
    """Free fields from a Cholesky factor."""

    def __init__(self, covariance: MaternSum, sites: np.ndarray, n_data: int) -> None:
        matrix = covariances.between(covariance, sites, sites)
        self._rows = matrix[:n_data].copy()
        matrix.flat[:: len(sites) + 1] *= 1 + LEAST_NUGGET
        self._factor = cholesky(matrix)

    def free(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_normal((count, len(self._factor))) @ self._factor.T

    def spread(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self._rows


class OnTorus:
    """Free fields from the Gaussian samplers, and a convolution by FFT, on the sites' box."""

    def __init__(self, covariance: MaternSum, sites: np.ndarray, n_data: int, exact: bool) -> None:
        sites = sites - sites.min(axis=0)
        sides = (sites.max(axis=0) + 1).tolist()
        self._box = tuple(sides) if exact else _common_box(sides)
        self._places = np.ravel_multi_index(tuple(sites.T), self._box)
        self._covariance, self._n_data = covariance, n_data

    def free(self, rng: np.random.Generator, count: int) -> np.ndarray:
        keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        fields = np.empty((count, len(self._places)), np.float32)
        for row, key in zip(fields, keys, strict=True):
            covariances.free_field(self._covariance, key, self._box).take(self._places, out=row)
        return fields

    def spread(self, weights: np.ndarray) -> np.ndarray:
        torus, spectrum = _kernel(self._covariance, self._box)
        # The weights of close data cancel, so large ones need more digits.
        precision = np.float32 if np.abs(weights).sum(axis=1).max() < 1e3 else np.float64
        result = np.empty((len(weights), len(self._places)), np.float32)
        leading = range(len(torus) - 1)
        for row, own in zip(result, weights, strict=True):
            values = np.zeros(self._box, precision)
            values.flat[self._places[: self._n_data]] = own
            # Axis by axis, so that the padding's zeros are not transformed.
            values = fft.rfft(values, torus[-1])
            for axis in reversed(leading):
                values = fft.fft(values, torus[axis], axis, overwrite_x=True)
            values *= spectrum
            for axis in leading:
                values = fft.ifft(values, axis=axis, overwrite_x=True)
                values = values[*[slice(None)] * axis, : self._box[axis]]
            row[:] = fft.irfft(values, torus[-1])[..., : self._box[-1]].take(self._places)
        return result


@lru_cache(maxsize=8)
def _kernel(covariance: MaternSum, box: tuple[int, ...]) -> tuple[tuple[int, ...], np.ndarray]:
    """A torus on which a convolution does not wrap into the box, and the covariance's spectrum."""
    reaches = np.minimum(covariances.reach(covariance, len(box), _NEGLIGIBLE), np.subtract(box, 1))
    offsets = [np.arange(-reach, reach + 1) for reach in np.ceil(reaches).astype(int)]
    torus = tuple(
        fft.next_fast_len(side + len(own) // 2, real=True)
        for side, own in zip(box, offsets, strict=True)
    )
    table = np.zeros(torus)
    table[np.ix_(*offsets)] = covariances.on_grid(covariance, offsets)
    return torus, fft.rfftn(table).real.copy()


def _common_box(sides: list[int]) -> tuple[int, ...]:
    """One of few boxes, since each costs a compilation. Its sides are alike, unless far apart."""
    powers = [max(32, 1 << (side - 1).bit_length()) if side > 1 else 1 for side in sides]
    longest = max(powers)
    return tuple(longest if longest <= 4 * power and power > 1 else power for power in powers)
