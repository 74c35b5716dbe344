"""The eigenvalues of a covariance that is summed over all copies of a torus.

They are the covariance's spectrum on the endless grid, so all are positive and nothing is clipped.
κ, ν and the angle may be traced. Plain ones with no turn need no compiler, and go through NumPy. In
JAX, float32 is enough because the small eigenvalues are sums of positive terms, not what is left of
large ones.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield import matern
from gumfield._support.pytrees import is_traced
from gumfield.matern import MaternSum, PlainSum, any_turned, stacked, weighted
from gumfield.samplers.gaussian import embedding, transform

# exp(−rate · d²) has three terms that count in space above this rate, and three aliases below it.
_NARROW_RATE = 1.25
# With G / κ² above this, a Gaussian's spectrum has ended before the grid's highest frequency.
_BAND_LIMITED = 1.8
# Exponentials are followed down to e to the minus this, which keeps them normal float32 numbers.
_DEPTH = 80
# NumPy holds each Gaussian's factor whole, so on a longer side XLA's fused loops are worth it.
_LONGEST_ON_HOST = 2**14


def amplitudes(covariances: Sequence[MaternSum], torus: tuple[int, ...]) -> Array | np.ndarray:
    """What multiplies the noise, for each covariance."""
    traced, turned = is_traced(covariances), any_turned(*covariances)
    if not traced and not turned and max(torus) <= _LONGEST_ON_HOST:
        return np.stack([_amplitude_on_host(covariance, torus) for covariance in covariances])
    columns = stacked(covariances, len(torus))
    smooth = all(matern.is_smooth(nu) for row in columns[1] for nu in row)
    if traced:
        return _amplitudes(columns, torus, turned, smooth)
    # A plan with plain numbers is kept, so it must belong to no trace and no mesh of devices.
    with jax.core.eval_context():
        return np.asarray(_amplitudes(columns, torus, turned, smooth))


def _amplitude_on_host(covariance: MaternSum, torus: tuple[int, ...]) -> np.ndarray:
    parts = []
    for weight, term in weighted(covariance):
        weights, factors = _separated(matern.metric(term, len(torus)), term.nu, torus, np)
        parts.append(weight * _with_unit_variance(embedding.outer_sum(weights, factors), torus))
    sigma = np.float32(matern.total_sigma(covariance))
    return sigma * embedding.amplitude(reduce(np.add, parts), torus)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _amplitudes(columns: list[Any], torus: tuple[int, ...], turned: bool, smooth: bool) -> Array:
    def of_term(scales: Array, nu: Any) -> Array:
        return eigenvalues(scales, matern.SMOOTH if smooth else nu, torus, turned)

    def one(terms: list[Array]) -> Array:
        scales, nus, sigmas = terms
        if len(sigmas) == 1:
            return sigmas[0] * embedding.amplitude(of_term(scales[0], nus[0]), torus, jnp)
        sigma = jnp.linalg.norm(sigmas)
        parts = lax.map(lambda term: (term[2] / sigma) ** 2 * of_term(*term[:2]), terms)
        return sigma * embedding.amplitude(parts.sum(axis=0), torus, jnp)

    return lax.map(one, [jnp.array(column, np.float32) for column in columns])


def bytes_needed(covariances: Sequence[MaternSum], torus: tuple[int, ...]) -> int:
    per_cell = 12 * 2 ** len(torus) if any_turned(*covariances) else 8
    per_cell += 2 * (max(len(covariance.materns) for covariance in covariances) - 1)
    return len(covariances) * (per_cell * math.prod(torus) + 8 * matern.N_NODES * sum(torus))


def warning(
    covariances: tuple[MaternSum, ...], shape: tuple[int, ...], padding: tuple[int, ...]
) -> str | None:
    """What to say if a site is correlated with too near a copy of the grid."""
    level = embedding.WARNING_LEVEL
    reaches = [
        embedding.extent(PlainSum((term,)), shape, level / weight)
        for covariance in covariances
        for weight, term in weighted(covariance)
    ]
    reach = np.max(reaches, axis=0)
    # Without padding the borders are meant to join, but a site must not reach its own copy.
    gaps = np.where(padding, np.add(padding, 1), shape)
    if (gaps >= reach).all():
        return None
    axis = int(np.argmax(reach / gaps))
    what = "padding" if padding[axis] else "side"
    effect = "opposite borders are correlated" if padding[axis] else "the tile is too smooth"
    return (
        f"The correlation reaches around the torus along axis {axis}, so {effect}. For an error "
        f"under {level:.0%}, use a {what} of {math.ceil(reach[axis])} or more there, or "
        "a shorter correlation."
    )


def eigenvalues(scales: Array, nu: Any, torus: tuple[int, ...], turned: bool) -> Array:
    """On the half spectrum, for a variance of 1. ``scales`` is the covariance's metric."""
    if turned:
        return _with_unit_variance(_turned(scales, nu, torus), torus)
    weights, factors = _separated(scales, nu, torus, jnp)
    axes = "abc"[: len(torus)]
    formula = ",".join(["j", *(f"j{axis}" for axis in axes)]) + f"->{axes}"
    values = jnp.einsum(formula, weights, *factors, precision="highest").astype(np.float32)
    return _with_unit_variance(values, torus)


def _with_unit_variance(values: Any, torus: tuple[int, ...]) -> Any:
    counts = transform.column_counts(torus).astype(np.float32)
    total = (values * counts.reshape(*[1] * (len(torus) - 1), -1)).sum()
    return values * (math.prod(torus) / total)


def _frequencies(torus: tuple[int, ...]) -> list[np.ndarray]:
    cycles = [*map(np.fft.fftfreq, torus[:-1]), np.fft.rfftfreq(torus[-1])]
    return [(2 * math.pi * line).astype(np.float32) for line in cycles]


def _separated(scales: Any, nu: Any, torus: tuple[int, ...], xp: Any) -> tuple[Any, list[Any]]:
    """The weights of the mixture's Gaussians, and along each axis their spectra."""
    kappas = xp.diagonal(scales)
    spreads, weights = matern.nodes(nu, kappas.min(), xp)
    factors = [
        _line_spectrum(kappa**2 / (4 * spreads[:, None]), frequencies[None], xp)
        if size > 1
        else xp.ones((len(spreads), 1), np.float32)
        for kappa, frequencies, size in zip(kappas, _frequencies(torus), torus, strict=True)
    ]
    return weights, factors


def _line_spectrum(rate: Any, frequency: np.ndarray, xp: Any) -> Any:
    """The sum of ``exp(−rate · d²) · cos(frequency · d)`` over all whole d."""
    direct = 1 + 2 * sum(xp.exp(-rate * d**2) * np.cos(d * frequency) for d in (1, 2, 3))
    exponents = (-((frequency + 2 * math.pi * m) ** 2) * (0.25 / rate) for m in (-1, 0, 1))
    aliases = sum(xp.exp(xp.maximum(exponent, -_DEPTH)) for exponent in exponents)
    return xp.where(rate > _NARROW_RATE, direct, xp.sqrt(math.pi / rate) * aliases)


def _turned(scales: Array, nu: Array, torus: tuple[int, ...]) -> Array:
    """Wide Gaussians are added in the spectrum, and narrow ones in space."""
    kappas = jnp.linalg.norm(scales, axis=1)
    spreads, weights = matern.nodes(nu, kappas.min(), jnp)
    # The metric's rows are orthogonal, so ``dual`` is its inverse transpose.
    axes = [axis for axis, size in enumerate(torus) if size > 1]
    dual, rates = scales / kappas[:, None] ** 2, kappas
    if not axes:
        return jnp.ones(torus, np.float32)
    if len(axes) < len(torus):  # A section through the field has a metric of its own.
        scales = jnp.linalg.qr(scales[:, np.array(axes)], mode="r")
        dual, rates = jnp.linalg.inv(scales).T, abs(jnp.diagonal(scales))

    def squared_lengths(matrix: Array, lines: list[np.ndarray]) -> Any:
        grid = [np.ix_(*lines)[axis] for axis in axes]
        return sum(sum(map(jnp.multiply, row, grid)) ** 2 for row in matrix)

    waves = squared_lengths(dual, _frequencies(torus))
    lines = [np.arange(-n if n > 1 else 0, n, dtype=np.float32) for n in torus]
    offsets = squared_lengths(scales, lines)

    @jax.checkpoint
    def add(sums: tuple[Array, Array], node: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (spectrum, table), (spread, weight) = sums, node
        wide = spread > _BAND_LIMITED * kappas.max() ** 2
        volume = (jnp.sqrt(4 * math.pi * spread) / rates).prod()
        spectrum += jnp.where(wide, weight * volume, 0) * jnp.exp(-spread * waves)
        table += jnp.where(wide, 0, weight) * jnp.exp(offsets * (-0.25 / spread))
        return (spectrum, table), None

    (spectrum, table), _ = lax.scan(add, (0 * waves, 0 * offsets), (spreads, weights))
    for axis in axes:
        table = jnp.add(*jnp.split(table, 2, axis))
    return (spectrum + jnp.maximum(jnp.fft.rfftn(table).real, 0)).astype(np.float32)
