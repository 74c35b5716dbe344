"""A model as conditioning sees it: independent centred fields, and a convex region per class.

With y the fields at a site, class k holds where, for every *wall* r,

    (class_vectors[k] − wall_vectors[r]) · y + offsets[r] ≥ 0.

The offsets follow from the model's levels, which may vary from site to site. In every array of
fields, levels or offsets, the last axis runs over the sites.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
from jax import Array

from gumfield import matern, simplex
from gumfield.matern import MaternSum
from gumfield.prior import LatentPrior
from gumfield.rule import Rule
from gumfield.samplers.gaussian import components
from gumfield.shares.requested import ShareField

#: The offset of a wall that does not apply, in standard deviations.
OUT_OF_REACH = 1e3
#: A chain starts this far inside each class of a DGUM. It forgets any start as quickly.
SIMPLEX_MARGIN = 0.1
#: The same for a plurigaussian. Data with a rare contact press its fields against their walls, and
#: from further in, the chain would settle too slowly.
BOX_MARGIN = 0.001
# Sites are labelled in blocks of one of these sizes, since each size costs a compilation.
_SMALL_BLOCK, _LARGE_BLOCK = 2**10, 2**15


@dataclass(frozen=True)
class SimplexRegions:
    """A DGUM's regions, with a wall against each class. Its levels are the latent mean."""

    n_classes: int
    #: Whether some two regions do not touch.
    forbids_contacts = False

    @property
    def class_vectors(self) -> np.ndarray:
        return simplex.vertices(self.n_classes)

    wall_vectors = class_vectors

    @property
    def wall_sets(self) -> list[list[int]]:
        """The walls, in sets that have no field in common."""
        return [list(range(self.n_classes))]

    def offsets(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Each wall's offset at sites with these labels."""
        scores, sites = self.class_vectors @ levels, np.arange(len(labels))
        offsets = scores[labels, sites] - scores
        offsets[labels, sites] = 1  # A class's wall against itself has no normal.
        return offsets

    def interior(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Fields that give these labels, for a chain to start from."""
        return SIMPLEX_MARGIN * self.class_vectors[labels].T - levels

    def classify(self, fields: Array, levels: Array) -> Array:
        return simplex.labels(fields + levels)


@dataclass(frozen=True)
class BoxRegions:
    """The same for a plurigaussian: a lower and an upper wall per field, set by its thresholds."""

    rule: Rule

    @property
    def n_classes(self) -> int:
        return self.rule.n_classes

    @property
    def class_vectors(self) -> np.ndarray:
        return np.zeros((self.n_classes, self.rule.n_components))

    @property
    def wall_vectors(self) -> np.ndarray:
        axes = np.eye(self.rule.n_components)
        return np.vstack([-axes, axes])

    @property
    def wall_sets(self) -> list[list[int]]:
        n_fields = self.rule.n_components
        return [[field, n_fields + field] for field in range(n_fields)]

    @property
    def forbids_contacts(self) -> bool:
        return max(map(len, self.rule.groups)) > 2

    def offsets(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        low, high = self._intervals(labels, levels)
        return np.vstack([-low, high])

    def interior(self, labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
        low, high = self._intervals(labels, levels)
        margin = np.minimum(BOX_MARGIN, (high - low) / 2)
        return np.clip(0, low + margin, high - margin)

    def classify(self, fields: Array, levels: Array) -> Array:
        return components.assemble(self.rule, fields, levels)

    def _intervals(self, labels: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bound of each field at each site."""
        high = np.full((self.rule.n_components, len(labels)), OUT_OF_REACH)
        low = -high
        for cut, level in zip(self.rule.cuts, levels, strict=True):
            below, above = np.isin(labels, cut.member), np.isin(labels, cut.after)
            np.minimum(high[cut.field], level, out=high[cut.field], where=below)
            np.maximum(low[cut.field], level, out=low[cut.field], where=above)
        return low, high


Regions = SimplexRegions | BoxRegions


@dataclass(frozen=True, eq=False)
class RegionPrior:
    """A model's regions, covariances and levels, for one grid or one number of axes."""

    regions: Regions
    #: One for each field.
    covariances: tuple[MaternSum, ...]
    #: Of shape (K − 1, …), where the other axes broadcast to the grid.
    levels: np.ndarray

    @classmethod
    def of(
        cls, prior: LatentPrior, proportions: ShareField | None, shape: tuple[int, ...]
    ) -> "RegionPrior":
        """With ``proportions`` on a grid of this shape in place of the model's own, if given."""
        labeller, n_fields = prior.labeller, prior.labeller.n_components
        regions = (
            BoxRegions(labeller) if isinstance(labeller, Rule) else SimplexRegions(n_fields + 1)
        )
        if proportions is None:
            levels = np.reshape(prior.levels, (-1, *[1] * len(shape)))
        else:
            levels = prior.level_field(proportions, shape)
        for covariance in prior.covariances:
            for term in covariance.materns:
                matern.check_axes(term, len(shape))
        return cls(regions, prior.covariances * (n_fields // len(prior.covariances)), levels)

    @property
    def ndim(self) -> int:
        return self.levels.ndim - 1

    @property
    def varies(self) -> bool:
        """Whether the levels differ from site to site."""
        return self.levels[0].size > 1

    @property
    def fields_by_covariance(self) -> dict[MaternSum, list[int]]:
        fields: dict[MaternSum, list[int]] = {}
        for field, covariance in enumerate(self.covariances):
            fields.setdefault(covariance, []).append(field)
        return fields

    def levels_at(self, sites: np.ndarray) -> np.ndarray:
        """The levels at sites of shape (N, ndim). Constant levels take any points as well."""
        index = [
            along_axis if side > 1 else [0]
            for along_axis, side in zip(sites.T, self.levels.shape[1:], strict=True)
        ]
        return np.broadcast_to(self.levels[:, *index], (len(self.levels), len(sites)))

    def in_sites(self, spacing: np.ndarray) -> "RegionPrior":
        """With distances counted in the sites of a grid."""
        covariances = (matern.in_sites(covariance, spacing) for covariance in self.covariances)
        return replace(self, covariances=tuple(covariances))

    def classify(self, fields: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The labels of any number of sites."""
        count = fields.shape[1]
        size = _LARGE_BLOCK if count >= _LARGE_BLOCK else _SMALL_BLOCK
        labels = np.empty(count + size, np.uint8)
        block = np.zeros((len(fields) + len(levels), size), np.float32)
        for start in range(0, count, size):
            sites, used = slice(start, start + size), min(size, count - start)
            np.concatenate([fields[:, sites], levels[:, sites]], out=block[:, :used])
            labels[sites] = _classify(self.regions, *np.split(block, [len(fields)]))
        return labels[:count]


@partial(jax.jit, static_argnums=0)
def _classify(regions: Regions, fields: Array, levels: Array) -> Array:
    return regions.classify(fields, levels)
