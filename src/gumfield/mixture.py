"""The Matérn correlation as a mixture of Gaussians: ``E[exp(−x² / 4G)]`` with G ~ Gamma(ν).

This form needs no Bessel function, separates by axis, and can be differentiated in ν. The mean is
taken by the trapezoid rule in log G, which converges geometrically.
"""

from typing import Any

import numpy as np

N_NODES = 64
#: From this ν on, the mixture is a single Gaussian to 1e-8: the squared exponential.
SMOOTH = 1e8
# Nodes whose weight is under e to the minus this are left out.
_DEPTH = 46


def is_smooth(nu: Any) -> bool:
    """Whether ν is known to be that of a squared exponential."""
    return isinstance(nu, float) and nu >= SMOOTH


def nodes(nu: Any, least_distance: Any, xp: Any = np) -> tuple[Any, Any]:
    """Values of G and their weights, along a new last axis. ``xp`` is NumPy or ``jax.numpy``.

    They serve at 0, and at scaled distances from ``least_distance`` on.
    """
    if is_smooth(nu):
        one = xp.ones((*np.shape(least_distance), 1))
        return nu * one, one
    # Narrower Gaussians have all vanished at that distance, so the first node stands for them.
    narrowest = 2 * xp.log(xp.minimum(0.1 * least_distance, 0.01)) - xp.log(nu)
    low = xp.maximum(narrowest, -_DEPTH / nu - xp.sqrt(2 * _DEPTH / nu))[..., None]
    step = (xp.log1p(9 / xp.sqrt(nu) + 25 / nu) - low) / (N_NODES - 1)
    index = xp.arange(N_NODES).reshape((1,) * (low.ndim - 1) + (-1,))
    logs = low + step * index  # Of G / ν.
    weights = xp.exp(nu * (logs - xp.expm1(logs)))
    # Below the first node, the weights are two geometric series.
    plain, linear = (1 / xp.expm1(xp.minimum(rate * step, 40)) for rate in (nu, nu + 1))
    weights = weights * xp.where(index == 0, 1 + plain + nu * xp.exp(low) * (plain - linear), 1)
    return nu * xp.exp(logs), weights / weights.sum(axis=-1, keepdims=True)


def correlation(scaled_distance: Any, nu: Any, xp: Any = np) -> Any:
    """The correlation at ``κd``."""
    spreads, weights = nodes(nu, xp.where(scaled_distance > 0, scaled_distance, 1), xp)
    return (weights * xp.exp(-(scaled_distance[..., None] ** 2) / (4 * spreads))).sum(axis=-1)
