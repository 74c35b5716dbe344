"""The GUMs that can be learned or chosen: those with one Matérn covariance.

A member is a vector of *logs*: those of the sharpness, of κ / √ν, of ν and of a stretch per axis,
and last a shear, which turns a 2D field. All members share one torus, and so one program.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gumfield.covariance import Matern
from gumfield.gum import GUM
from gumfield.posterior.segmentation.layout import Packing
from gumfield.samplers.gaussian.sizes import fast_length

SHARPNESS, RATE, NU, STRETCHES, SHEAR = 0, 1, 2, slice(3, -1), -1
_FIRST_NU = 1.5
# A stretch under this factor, or a shear that amounts to one, changes hardly a label.
_NEGLIGIBLE = math.log(1.2)


class Member(NamedTuple):
    """An unstretched one, with equal class shares."""

    kappa: float
    sharpness: float

    def logs(self, ndim: int) -> np.ndarray:
        rate = self.kappa / math.sqrt(_FIRST_NU)
        return np.append(np.log([self.sharpness, rate, _FIRST_NU]), np.zeros(ndim + 1))


def torus(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Data hold both borders, so these need less room between them than a prior's sample does."""
    padding = 24 if sum(side > 1 for side in shape) <= 2 else 8
    return tuple(1 if side == 1 else fast_length(side + min(side, padding)) for side in shape)


def spectrum(packing: Packing, logs: Array, free_mean: bool) -> tuple[Array, list[Array]]:
    """S, and the derivatives of log S in all logs but the first, at a packing's frequencies.

    With ``free_mean``, frequency 0 gets more variance, which lets the class shares be learned.
    """
    torus = packing.torus
    nu, rates = jnp.exp(logs[NU]), jnp.exp(-logs[RATE] - logs[STRETCHES] - logs[NU] / 2)
    power = nu + sum(size > 1 for size in torus) / 2
    sizes = zip(torus, packing.frequencies, strict=True)
    cycles = np.ix_(*(2 * np.fft.fftfreq(size)[:kept].astype(np.float32) for size, kept in sizes))
    # The grid's aliases raise the highest frequencies by about this factor. Lowering those
    # frequencies does the same at a ninth of the cost.
    aliases = jnp.log(2 + 0.9 * nu**-1.3) / (2 * power)
    waves = [
        math.pi * rates[i] * x * jnp.exp(-aliases * abs(x) ** (2 + nu))
        for i, x in enumerate(cycles)
    ]
    # The highest frequency has no sign, and the spectrum must be even.
    mixed = 2 * math.prod(wave * (x != -1) for wave, x in zip(waves, cycles, strict=True))
    shear, mixed = jnp.tanh(logs[SHEAR]), mixed * (len(torus) == 2)
    squares = sum(wave**2 for wave in waves) + shear * mixed
    near, far = power / (1 + squares), jnp.log1p(squares)
    shape = jnp.exp(-power * far)
    shape /= (packing.counts * shape).sum()
    slopes = [
        2 * near * squares,
        near * squares - nu * far,
        *(near * (2 * wave**2 + shear * mixed) for wave in waves),
        near * mixed * (shear**2 - 1),
    ]
    variance = jnp.exp(2 * logs[SHARPNESS]) * math.prod(torus)
    values = variance * (shape + ((squares == 0) & free_mean)) + 1e-6
    return values, [each - (packing.counts * shape * each).sum() for each in slopes]


def simplified(logs: np.ndarray) -> np.ndarray:
    """Without a stretch or a shear that is too small to matter."""
    logs = logs.copy()
    if abs(logs[SHEAR]) < _NEGLIGIBLE:
        logs[SHEAR] = 0
        if np.ptp(logs[STRETCHES]) < _NEGLIGIBLE:
            logs[RATE], logs[STRETCHES] = logs[RATE] + logs[STRETCHES].mean(), 0
    return logs


def model(logs: np.ndarray, mean: np.ndarray, specks: float = 0.0) -> GUM:
    """The GUM with σ = 1 whose logits have these logs and this mean."""
    sharpness, rate, nu = np.exp(logs[:3])
    kappas = rate * math.sqrt(nu) * np.exp(logs[STRETCHES])
    covariance = Matern(tuple(kappas) if np.ptp(kappas) else kappas[0], nu)
    if shear := math.tanh(logs[SHEAR]):
        squares, axes = np.linalg.eigh([[1, shear], [shear, 1]] / np.outer(kappas, kappas))
        covariance = Matern(tuple(squares**-0.5), nu, angle=math.atan(axes[1, 0] / axes[0, 0]))
    n_classes = len(mean) + 1
    c = math.sqrt(2 / (sharpness * math.sqrt(1 - 1 / n_classes)))
    return GUM(n_classes, covariance, mean / sharpness, c=c, specks=specks)
