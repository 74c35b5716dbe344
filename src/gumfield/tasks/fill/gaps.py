"""A map with gaps."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage, optimize

import gumfield as gf
from gumfield.errors import MapError
from gumfield.io.class_map import ClassMap, spec_like
from gumfield.io.georeference import SPACE
from gumfield.io.model_file import SavedModel, model_on, with_legend
from gumfield.io.raster import MapSpec, free_code
from gumfield.tasks.fill.observations import Fold
from gumfield.tasks.look_alike import fit_map

if TYPE_CHECKING:
    from gumfield.fitting import Fit

#: No-data that reaches the border may be the sea, once it takes this share of the map.
_LARGE = 0.1
_SHIFTS_TRIED = 12


@dataclass(frozen=True, eq=False)
class GappyMap:
    #: Masked in the gaps, and outside the area.
    known: ClassMap
    gaps: np.ndarray

    def __str__(self) -> str:
        sides, left = " x ".join(map(str, self.gaps.shape)), np.count_nonzero(self.holes)
        outside = f", and {left:,} that stay without data" * bool(left)
        return f"A map of {sides} sites, with {np.count_nonzero(self.gaps):,} to fill{outside}"

    @cached_property
    def codes(self) -> np.ndarray:
        return self.known.codes.compressed()

    @property
    def names(self) -> dict[int, str]:
        return dict(self.known.names)

    @property
    def axes(self) -> tuple[str, ...]:
        return self.known.place.space

    @property
    def unit(self) -> str:
        return "site"

    @cached_property
    def holes(self) -> np.ndarray:
        return np.ma.getmaskarray(self.known.codes) & ~self.gaps

    def layout(self, classes: list[int]) -> MapSpec:
        layout = spec_like(self.known, classes, self.gaps.shape, self.known.place)
        if layout.nodata in classes:  # The model has a class that the map lacks.
            return replace(layout, nodata=free_code(classes, layout.names))
        return layout

    def fit(self, nu: float | None, stretched: bool, model: str, rule: Any) -> "Fit":
        if model == "plurigaussian" and nu is not None:
            raise MapError("--nu does not apply to a plurigaussian model that is fitted to a map")
        fit = fit_map(self.known, model, rule, stretched)
        if nu is None:
            return fit
        # With the same κ, another ν would also give patches of another size.
        own = fit.model.covariance
        assert isinstance(own, gf.Matern)
        kappa = np.multiply(own.kappa, _half_distance(nu) / _half_distance(own.nu)).tolist()
        return replace(fit, model=replace(fit.model, covariance=replace(own, kappa=kappa, nu=nu)))

    def adopt(self, saved: SavedModel) -> tuple["GappyMap", Any]:
        return replace(self, known=with_legend(self.known, saved)), model_on(
            saved, self.known.place
        )

    def condition(self, model: Any, classes: np.ndarray, nugget: float) -> Any:
        codes = self.known.codes
        labels = np.searchsorted(classes, codes.data).astype(np.uint8)
        masked = np.ma.masked_array(labels, np.ma.getmaskarray(codes))
        return model.condition(masked, where=self.gaps, nugget=nugget)

    def overlay(self) -> dict[str, Any]:
        return {"outline": self.gaps}

    def folds(self, count: int, random: np.random.Generator) -> tuple[str, Iterator[Fold]]:
        """Single sites are easy to guess, so known ones are hidden under copies of the gaps."""
        free, hidden = ~np.ma.getmaskarray(self.known.codes), []
        most = np.count_nonzero(free) / 2
        for _ in range(count):
            shifts = random.integers(free.shape, size=(_SHIFTS_TRIED, free.ndim))
            copies = (np.roll(self.gaps, shift, tuple(range(free.ndim))) & free for shift in shifts)
            copy = max(copies, key=np.count_nonzero)
            if 0 < np.count_nonzero(copy) <= most:
                hidden.append(copy)
                free = free & ~copy
        if len(hidden) < 2:
            raise MapError(
                "cross-validation hides known sites under moved copies of the gaps, and this map "
                "has no gaps or no room for that; give scattered sites as a table of points"
            )
        return "moved copies of the gaps", (self._fold(held, n) for n, held in enumerate(hidden))

    def _fold(self, held: np.ndarray, number: int) -> Fold:
        codes = np.ma.masked_array(self.known.codes, held, copy=True)
        nearest = ndimage.distance_transform_edt(
            codes.mask, self._steps(), return_distances=False, return_indices=True
        )
        patches = ndimage.label(held, np.ones((3,) * held.ndim))[0][held]
        return Fold(
            GappyMap(replace(self.known, codes=codes), held),
            codes.data[held],
            codes.data[tuple(index[held] for index in nearest)],
            patches.astype(np.int64) + number * held.size,
            lambda given, **drawing: np.asarray(given.probabilities(**drawing))[:, held],
        )

    def _steps(self) -> list[float]:
        """The sides of a site, where the map tells them."""
        place = self.known.place
        if not all(map(place.is_regular, place.space)) or place.in_degrees:
            return [1.0] * len(place.space)
        columns = np.nan_to_num(place.affine[:, [*map(SPACE.index, place.space)]])
        return np.linalg.norm(columns, axis=0).tolist()


def with_gaps(
    known: ClassMap, marked: np.ndarray | None, outside: np.ndarray | None, enclosed: bool
) -> GappyMap:
    """The gaps are the ``marked`` sites, or else all without data; but none that is ``outside``."""
    missing = np.ma.getmaskarray(known.codes)
    gaps = missing if marked is None else marked
    if outside is not None:
        gaps = gaps & ~outside
    if enclosed:
        gaps = gaps & ndimage.binary_fill_holes(~missing)
    elif marked is None and outside is None:
        _question_surroundings(missing)
    if not gaps.any():
        hint = "; if a code marks them, pass --gap CODE" * (marked is None and not missing.any())
        raise MapError(f"{known.path or 'the map'}: it has no gaps to fill{hint}")
    return GappyMap(known, gaps)


def _half_distance(nu: float) -> float:
    """Where the correlation has fallen to a half, if κ is 1."""
    unit = gf.Matern(1.0, nu)
    return optimize.brentq(lambda distance: unit(distance) - 0.5, 0, 10 + nu)


def _question_surroundings(missing: np.ndarray) -> None:
    patches, _ = ndimage.label(missing)
    ends = np.concatenate([patches.take([0, -1], axis).ravel() for axis in range(patches.ndim)])
    largest = np.bincount(patches.ravel())[ends[ends > 0]].max(initial=0)
    if largest > _LARGE * missing.size:
        warnings.warn(
            f"{largest / missing.size:.0%} of the map is one gap that reaches its border, and is "
            "filled too; if that is the sea or outside the survey, pass --enclosed, --gap CODE "
            "or --grid AREA",
            stacklevel=2,
        )
