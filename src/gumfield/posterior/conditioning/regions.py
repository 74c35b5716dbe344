"""A model as conditioning sees it: independent centred fields, and a convex region per class."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from gumfield import simplex
from gumfield._support import pytrees
from gumfield.posterior.conditioning import covariances
from gumfield.posterior.conditioning.covariances import MaternSum
from gumfield.prior import HasLatentPrior, latent_prior
from gumfield.rule import Rule
from gumfield.samplers.gaussian import components

# A chain starts this far inside each class. It forgets any start as quickly.
_START = 0.1
#: The offset of a wall that does not apply.
OUT_OF_REACH = 1e3
_BLOCKS = (2**10, 2**15)


class Regions(Hashable, Protocol):
    """Class k holds where ``(own[k] − rival[r]) · y + offsets[r] ≥ 0`` for every wall r.

    The offsets follow from the model's *levels*, which may vary from site to site.
    """

    @property
    def n_classes(self) -> int: ...
    @property
    def own(self) -> np.ndarray: ...
    @property
    def rival(self) -> np.ndarray: ...
    @property
    def parts(self) -> list[list[int]]:
        """The walls, in sets that have no field in common."""

    def offsets(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Of shape (walls, sites). A wall that does not bound a class is out of reach."""

    def inside(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Fields that give these labels."""

    def classify(self, fields: Array, levels: Array) -> Array:
        """The labels. The first axis of each argument runs over the fields or the levels."""


@dataclass(frozen=True)
class Simplex:
    """A DGUM's regions. Its levels are the latent mean."""

    n_classes: int

    @property
    def own(self) -> np.ndarray:
        return simplex.vertices(self.n_classes)

    rival = own

    @property
    def parts(self) -> list[list[int]]:
        return [list(range(self.n_classes))]

    def offsets(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        scores, sites = self.own @ levels, np.arange(len(labels))
        offsets = scores[labels, sites] - scores
        offsets[labels, sites] = 1
        return offsets

    def inside(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return _START * self.own[labels].T - levels

    def classify(self, fields: Array, levels: Array) -> Array:
        return simplex.labels(fields + levels)


@dataclass(frozen=True)
class Boxes:
    """A plurigaussian's regions: a lower and an upper wall per field. Its levels are the cuts'."""

    rule: Rule

    @property
    def n_classes(self) -> int:
        return self.rule.n_classes

    @property
    def own(self) -> np.ndarray:
        return np.zeros((self.n_classes, self.rule.n_components))

    @property
    def rival(self) -> np.ndarray:
        axes = np.eye(self.rule.n_components)
        return np.vstack([-axes, axes])

    @property
    def parts(self) -> list[list[int]]:
        count = self.rule.n_components
        return [[field, count + field] for field in range(count)]

    def offsets(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        low, high = self._bounds(labels, levels)
        return np.vstack([-low, high])

    def inside(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        low, high = self._bounds(labels, levels)
        # Data with a rare contact press the field against its walls. From further in, the chain
        # would settle too slowly.
        margin = np.minimum(_START / 100, (high - low) / 2)
        return np.clip(0, low + margin, high - margin)

    def classify(self, fields: Array, levels: Array) -> Array:
        return components.assemble(self.rule, fields, levels)

    def _bounds(self, labels: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each field's interval at each site."""
        high = np.full((self.rule.n_components, len(labels)), OUT_OF_REACH)
        low = -high
        for cut, level in zip(self.rule.cuts, levels, strict=True):
            below, above = np.isin(labels, cut.member), np.isin(labels, cut.after)
            np.minimum(high[cut.field], level, out=high[cut.field], where=below)
            np.maximum(low[cut.field], level, out=low[cut.field], where=above)
        return low, high


@dataclass(frozen=True, eq=False)
class Prior:
    regions: Regions
    #: One for each field.
    covariances: tuple[MaternSum, ...]
    #: Of shape (levels, …), where the other axes broadcast to the grid.
    levels: np.ndarray

    @property
    def varies(self) -> bool:
        return self.levels[0].size > 1

    def levels_at(self, sites: np.ndarray) -> np.ndarray:
        """The levels at sites of shape (N, ndim). Constant ones need no whole numbers."""
        index = [
            own if side > 1 else [0]
            for own, side in zip(sites.T, self.levels.shape[1:], strict=True)
        ]
        return np.broadcast_to(self.levels[:, *index], (len(self.levels), len(sites)))

    def in_sites(self, spacing: np.ndarray) -> "Prior":
        """With distances counted in the sites of a grid."""
        return replace(
            self,
            covariances=tuple(covariances.in_sites(each, spacing) for each in self.covariances),
        )

    def classify(self, fields: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The labels of any number of sites, in blocks of the few sizes that are compiled."""
        count = fields.shape[1]
        size = max(size for size in _BLOCKS if size <= max(count, _BLOCKS[0]))
        labels = np.empty(count + size, np.uint8)
        block = np.zeros((len(fields) + len(levels), size), np.float32)
        for start in range(0, count, size):
            part, used = slice(start, start + size), min(size, count - start)
            np.concatenate([fields[:, part], levels[:, part]], out=block[:, :used])
            labels[part] = _classify(self.regions, *np.split(block, [len(fields)]))
        return labels[:count]

    @property
    def groups(self) -> dict[MaternSum, list[int]]:
        """The fields that have each covariance."""
        return {
            own: [field for field, other in enumerate(self.covariances) if other == own]
            for own in dict.fromkeys(self.covariances)
        }


def prior_of(model: HasLatentPrior, proportions: Any, shape: tuple[int, ...]) -> Prior:
    """With ``proportions`` on a grid of this shape in place of the model's own, if given."""
    pytrees.require_numbers((model, proportions), "condition")
    prior = latent_prior(model)
    output = prior.labeller
    regions: Regions = Boxes(output) if isinstance(output, Rule) else Simplex(model.n_classes)
    if proportions is None:
        levels = np.reshape(prior.levels, (-1, *[1] * len(shape)))
    else:
        levels = prior.level_field(proportions, shape)
    per_field = prior.covariances * (output.n_components // len(prior.covariances))
    for each in per_field:
        covariances.reach(each, len(shape), 0.5)  # Refuses a covariance for other axes.
    return Prior(regions, per_field, levels)


@partial(jax.jit, static_argnums=0)
def _classify(regions: Regions, fields: Array, levels: Array) -> Array:
    return regions.classify(fields, levels)
