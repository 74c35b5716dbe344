"""The scores that give a DGUM its class shares, at one site or at millions.

A site takes class k if ``m_k + ε_k`` is the largest, with independent standard normal ε (see
``theory``). Each step moves every score by its class's error in log share, over a slope that
makes it Newton's step for two classes and for equal shares. That needs no K × K matrix.
"""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

#: The score of a class without a share. It would win at one site in 1e45.
ABSENT = -20.0
#: From this many shares on they are solved in float32, in blocks of this size.
BLOCK_ENTRIES = 2**14
# Only a guard: shares that need more steps than this are refused.
_MOST_STEPS = 60
# The relative errors in a share from which one more step is enough, in float64 and in float32.
_TOLERANCE, _BLOCK_TOLERANCE = 1e-9, 2e-3
# Float32 follows no rarer class. It would hold one site of a map of 30,000².
_LEAST_SHARE = 1e-9
# A site's scores are the mean of two others' if its shares are, to the first of these relative
# errors, and if theirs differ by less than the second. Each costs about 1e-4 of a share.
_MOST_BEND, _MOST_CHANGE = 1e-4, 0.03
# The distances to those two sites. At best, one site in 32 is solved for.
_STRIDES = (1, 2, 4, 8, 16)
# The normal tail over its density (Abramowitz and Stegun, 26.2.17). XLA's erfc is far slower.
_TAIL_RATE = 0.2316419
_TAIL_SERIES = (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530)


def solve(shares: np.ndarray) -> np.ndarray:
    """The scores for shares of shape (K, …) that sum to 1. The commonest class has score 0.

    Each share is met to a relative 1e-8, or to about 1e-3 if there are many.
    """
    columns = shares.reshape(len(shares), -1)
    if len(shares) == 2:
        scores, converged = _pairwise(columns, np, scipy.special), True
    elif shares.size < BLOCK_ENTRIES:
        scores, converged = _solve_few(columns)
    else:
        scores, converged = _solve_many(columns.astype(np.float32))
    if not converged:
        raise ValueError(f"found no mean for proportions as small as {shares[shares > 0].min():g}")
    return scores.reshape(shares.shape)


def _solve_few(shares: np.ndarray) -> tuple[np.ndarray, bool]:
    """In float64. The second result says whether the steps have converged."""
    nodes = _nodes(len(shares), min(shares[shares > 0].min(), 0.5), 0.4, 8)[:, None, None]
    scores = _pairwise(shares, np, scipy.special)
    for _ in range(_MOST_STEPS):
        noise = nodes - scores
        below = np.maximum(scipy.special.ndtr(noise), 1e-307)
        wins = np.exp(-0.5 * noise**2) / below * below.prod(axis=1, keepdims=True)
        scores, error = _step(scores, shares, wins.sum(axis=0), (wins * noise).sum(axis=0), np)
        if error <= _TOLERANCE:
            break
    return scores, error <= _TOLERANCE


def _solve_many(shares: np.ndarray) -> tuple[np.ndarray, bool]:
    """Along a smooth trend, most sites lie so evenly between two others that they need no solve."""

    def triples(values: np.ndarray, stride: int) -> list[np.ndarray]:
        count = (values.shape[-1] - 1) // (2 * stride)
        return [values[..., first * stride :: 2 * stride][..., :count] for first in range(3)]

    needed = np.ones(shares.shape[1], bool)
    for stride in _STRIDES:
        before, middle, after = triples(shares, stride)
        is_bent = abs(before + after - 2 * middle) > 2 * _MOST_BEND * middle
        is_steep = abs(after - before) > _MOST_CHANGE * middle
        triples(needed, stride)[1][:] = (is_bent | is_steep).any(axis=0)
    sites, scores, converged = np.flatnonzero(needed), np.zeros_like(shares), True
    size = BLOCK_ENTRIES // len(shares) // 16 * 16
    with jax.core.eval_context():  # These are plain numbers, also within a user's jit.
        for first in range(0, len(sites), size):
            block = np.resize(sites[first : first + size], size)
            scores[:, block], error = jax.device_get(_solve_block(shares.take(block, axis=1)))
            converged &= error <= _BLOCK_TOLERANCE
    for stride in reversed(_STRIDES):
        before, middle, after = triples(scores, stride)
        np.copyto(middle, (before + after) / 2, where=~triples(needed, stride)[1])
    return scores, converged


@jax.jit
def _solve_block(shares: Array) -> tuple[Array, Any]:
    """In float32 and with coarser nodes. The second result is the error before the last step."""
    from jax.scipy import special

    shares = jnp.where(shares > 0, jnp.maximum(shares, _LEAST_SHARE), 0)
    nodes = _nodes(len(shares), _LEAST_SHARE, 0.8, 3.8).astype(np.float32)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        scores, _, n_steps = state

        def add(sums: tuple[Array, Array], node: Any) -> tuple[tuple[Array, Array], None]:
            noise = node - scores
            density = jnp.exp(-0.5 * noise**2) / math.sqrt(2 * math.pi)
            ratio, series = 1 / (1 + _TAIL_RATE * abs(noise)), jnp.zeros_like(noise)
            for coefficient in _TAIL_SERIES:
                series = (series + coefficient) * ratio
            below = jnp.where(noise < 0, density * series, 1 - density * series)
            wins = density / below * below.prod(axis=0, keepdims=True)
            return (sums[0] + wins, sums[1] + wins * noise), None

        sums, _ = lax.scan(add, (jnp.zeros_like(scores),) * 2, nodes)
        return *_step(scores, shares, *sums, jnp), n_steps + 1

    start = _pairwise(shares, jnp, special), np.float32(np.inf), 0
    end = lax.while_loop(lambda s: (s[1] > _BLOCK_TOLERANCE) & (s[2] < _MOST_STEPS), step, start)
    return end[:2]


def _pairwise(shares: Any, xp: ModuleType, special: ModuleType) -> Any:
    """Each score as if its class met only the commonest one."""
    odds = shares / (shares + shares.max(axis=0, keepdims=True))
    return xp.where(shares > 0, math.sqrt(2) * special.ndtri(odds), ABSENT)


def _nodes(n_classes: int, least_share: float, spacing: float, reach: float) -> np.ndarray:
    """For the trapezoid rule over the winning value. ``spacing`` is that for two classes."""
    # A rare class wins about halfway between its own score and the leading one. The largest of
    # many values has a narrow law, which needs closer nodes.
    low = scipy.special.ndtri(least_share) / math.sqrt(2) - 0.7 * reach
    spacing /= math.sqrt(math.log(n_classes)) * (1 + n_classes / 1000)
    return np.arange(low, reach + 0.4 * math.log(n_classes) + spacing / 2, spacing)


def _step(scores: Any, shares: Any, wins: Any, moments: Any, xp: ModuleType) -> tuple[Any, Any]:
    """Better scores, and the largest relative error in a share before this step.

    Up to one factor, ``wins`` holds the classes' shares, and ``moments`` the sums of their own ε.
    """
    tiny = np.finfo(scores.dtype).tiny
    wins = xp.maximum(wins, tiny)
    achieved = wins / wins.sum(axis=0, keepdims=True)
    errors = xp.log(xp.where(shares > 0, shares / achieved, 1))
    # The slope of a log share in its own score is the mean ε with which the class wins.
    scores = scores + errors * xp.clip((1 - achieved) / xp.maximum(moments / wins, tiny), 0.02, 1)
    scores = xp.where(shares > 0, scores - scores.max(axis=0, keepdims=True), ABSENT)
    return scores, xp.abs(errors).max()
