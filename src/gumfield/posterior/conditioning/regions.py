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
from gumfield.shares.requested import ShareField, ShareFunction, at_points

#: The offset of a wall that does not apply, in standard deviations.
OUT_OF_REACH = 1e3
#: A chain starts this far inside each class of a DGUM. It forgets any start as quickly.
SIMPLEX_MARGIN = 0.1
#: The same for a plurigaussian. Data with a rare contact press its fields against their walls, and
#: from further in, the chain would settle too slowly.
BOX_MARGIN = 0.001
# Sites are labelled in blocks of one of these sizes, since each size costs a compilation.
_SMALL_BLOCK, _LARGE_BLOCK = 2**10, 2**15
# A function of shares is asked about this many points at a time, which bounds its memory.
_POINTS_AT_ONCE = 2**17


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

    def about(self, means: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The levels that label the fields' departures from these means."""
        return levels + means

    @property
    def cuts(self) -> np.ndarray:
        """For the core: a rule's cuts, each as (field, from, to)."""
        return np.zeros((0, 3), np.int32)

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

    def about(self, means: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return levels - means[self.cuts[:, 0]]

    @property
    def cuts(self) -> np.ndarray:
        return np.array(self.rule.in_core()[1], np.int32)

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
class LevelFunction:
    """The levels for a function of shares, at places that count in steps from an origin."""

    prior: LatentPrior
    shares: ShareFunction
    origin: np.ndarray | float = 0.0
    spacing: np.ndarray | float = 1.0

    def __call__(self, places: np.ndarray) -> np.ndarray:
        levels = np.empty((len(self.prior.levels), len(places)), np.float32)
        for start in range(0, len(places), _POINTS_AT_ONCE):
            points = self.origin + places[start : start + _POINTS_AT_ONCE] * self.spacing
            shares = at_points(self.shares, len(levels) + 1, points)
            levels[:, start : start + len(points)] = self.prior.level_field(shares, (len(points),))
        return levels


@dataclass(frozen=True, eq=False)
class RegionPrior:
    """A model's regions, covariances and levels, for one grid or one number of axes."""

    regions: Regions
    #: One for each field.
    covariances: tuple[MaternSum, ...]
    #: Of shape (K − 1, …), where the other axes broadcast to the grid.
    levels: np.ndarray
    #: Takes their place, if the shares were given as a function.
    level_function: LevelFunction | None = None

    @classmethod
    def of(
        cls,
        prior: LatentPrior,
        proportions: ShareField | ShareFunction | None,
        shape: tuple[int, ...],
    ) -> "RegionPrior":
        """With ``proportions`` on a grid of this shape in place of the model's own, if given."""
        labeller, n_fields = prior.labeller, prior.labeller.n_components
        regions = (
            BoxRegions(labeller) if isinstance(labeller, Rule) else SimplexRegions(n_fields + 1)
        )
        function = LevelFunction(prior, proportions) if callable(proportions) else None
        if proportions is None or callable(proportions):
            levels = np.reshape(prior.levels, (-1, *[1] * len(shape)))
        else:
            levels = prior.level_field(proportions, shape)
        for covariance in prior.covariances:
            for term in covariance.materns:
                matern.check_axes(term, len(shape))
        covariances = prior.covariances * (n_fields // len(prior.covariances))
        return cls(regions, covariances, levels, function)

    @property
    def ndim(self) -> int:
        return self.levels.ndim - 1

    @property
    def needs_cells(self) -> bool:
        """Whether the levels are an array that differs from site to site."""
        return self.levels[0].size > 1

    @property
    def fields_by_covariance(self) -> dict[MaternSum, list[int]]:
        fields: dict[MaternSum, list[int]] = {}
        for field, covariance in enumerate(self.covariances):
            fields.setdefault(covariance, []).append(field)
        return fields

    def levels_at(self, sites: np.ndarray) -> np.ndarray:
        """The levels at places of shape (N, ndim). Beyond an array, those of its nearest site."""
        if self.level_function:
            return self.level_function(sites)
        index = [
            along_axis.clip(0, side - 1) if side > 1 else [0]
            for along_axis, side in zip(sites.T, self.levels.shape[1:], strict=True)
        ]
        return np.broadcast_to(self.levels[:, *index], (len(self.levels), len(sites)))

    def in_sites(self, origin: np.ndarray, spacing: np.ndarray) -> "RegionPrior":
        """With places and distances counted in the sites of a grid."""
        covariances = (matern.in_sites(covariance, spacing) for covariance in self.covariances)
        function = self.level_function
        function = function and replace(function, origin=origin, spacing=spacing)
        return replace(self, covariances=tuple(covariances), level_function=function)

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
