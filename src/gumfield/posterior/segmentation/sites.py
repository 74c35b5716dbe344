"""What the data say at each site, given a GUM's latent field.

Given f the sites are independent, so the labels sum out. With a share ε of specks, a site's class
has the law ρ = (1 − ε) π + ε / K. The log-likelihood is then Σ log Σₖ ρₖLₖ, and its gradient in f
is called a. Without specks, a = Qᵀ(p − π) with p ∝ πL.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gumfield.gum import basis
from gumfield.posterior.segmentation.layout import Layout, kernel
from gumfield.samplers.fusion import isolated

# A class this far behind in logits keeps a weight, so that a known label can still pull on it.
_DEEPEST = -60.0


class Data(NamedTuple):
    #: Per class, scaled so that each site's largest is 1.
    likelihood: list[Array]
    #: The K logits of the prior's mean.
    offsets: Array
    specks: float


class Laws(NamedTuple):
    #: p, per class.
    posterior: list[Array]
    evidence: Array
    #: The derivatives of its log: a, per component, and that in log ε.
    gradient: list[Array]
    speck_pull: Array


class Sums(NamedTuple):
    """Over the sites."""

    log_likelihood: float
    #: |a|².
    slope: float
    #: f · a and its square, for the derivative in the sharpness.
    pull: float
    pull_squared: float
    speck_pull: float
    speck_pull_squared: float


def _sum(terms: list[Array]) -> Array:
    return reduce(lax.add, terms)


def _product(matrix: np.ndarray, parts: list[Array]) -> list[Array]:
    return [
        _sum([np.float32(q) * part for q, part in zip(row, parts, strict=True) if q])
        for row in matrix
    ]


def _weights(logits: list[Array]) -> list[Array]:
    """Their exponentials, with the largest at 1."""
    if len(logits) == 2:
        lead = logits[0] - logits[1]
        behind = jnp.exp(jnp.maximum(-abs(lead), _DEEPEST))
        return [jnp.where(lead > 0, 1, behind), jnp.where(lead > 0, behind, 1)]
    top = reduce(lax.max, logits)
    return [jnp.exp(jnp.maximum(each - top, _DEEPEST)) for each in logits]


def laws(components: list[Array], data: Data) -> Laws:
    n_classes = len(components) + 1
    logits = _product(basis(n_classes), components)
    weights = _weights([each + data.offsets[label] for label, each in enumerate(logits)])
    to_pi = 1 / _sum(weights)
    in_patch = to_pi * _sum(list(map(lax.mul, weights, data.likelihood)))
    speck_gain = data.specks * (_sum(data.likelihood) / n_classes - in_patch)
    evidence = in_patch + speck_gain
    inverse = 1 / evidence
    patch, speck = (1 - data.specks) * to_pi * inverse, data.specks / n_classes * inverse
    pairs = list(zip(weights, data.likelihood, strict=True))
    gradient = _product(basis(n_classes).T, [e * patch * (own - in_patch) for e, own in pairs])
    posterior = [(e * patch + speck) * own for e, own in pairs]
    return Laws(posterior, evidence, gradient, speck_gain * inverse)


@kernel()
def probabilities(layout: Layout, fields: list[Array], data: Data) -> Array:
    return jnp.stack(laws(layout.components(fields), data).posterior)


@kernel()
def _rows(layout: Layout, fields: list[Array], data: Data) -> list[Array]:
    def terms(fields: list[Array], data: Data) -> list[Array]:
        components = layout.components(fields)
        found = laws(components, data)
        slopes, specks = found.gradient, found.speck_pull
        pull = _sum(list(map(lax.mul, components, slopes)))
        slope = _sum([a * a for a in slopes])
        return [jnp.log(found.evidence), slope, pull, pull * pull, specks, specks * specks]

    return [each.sum(axis=-1) for each in isolated(terms, fields, data)]


def sums(layout: Layout, fields: list[Array], data: Data) -> Sums:
    return Sums(*map(total, _rows(layout, fields, data)))


def total(rows: Array) -> float:
    """float32 could not hold the changes of a sum over more than a row."""
    return float(np.asarray(rows).sum(dtype=np.float64))
