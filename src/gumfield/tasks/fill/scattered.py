"""Labelled points, and the grid that they are to fill."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

import gumfield as gf
from gumfield.errors import MapError
from gumfield.io.model_file import SavedModel, in_frame
from gumfield.io.raster import MapSpec, free_code
from gumfield.messages import listing
from gumfield.tasks.fill.clusters import clusters_of
from gumfield.tasks.fill.grids import Grid
from gumfield.tasks.fill.observations import Fold

if TYPE_CHECKING:
    from gumfield.fitting import Fit


@dataclass(frozen=True, eq=False)
class Scattered:
    #: In the model's frame: along the axes of a grid with north up, in one unit of length.
    points: np.ndarray
    codes: np.ndarray
    rows: np.ndarray
    wells: np.ndarray | None
    axes: tuple[str, ...]
    unit: str
    names: dict[int, str]
    description: str
    #: The first site is at 0. Cross-validation needs no grid.
    grid: Grid | None
    spacing: np.ndarray | None

    def __str__(self) -> str:
        return self.description

    @property
    def holes(self) -> np.ndarray:
        assert self.grid
        return self.grid.holes

    def layout(self, classes: list[int]) -> MapSpec:
        if self.grid is None:
            raise MapError(
                "points need a grid to fill; pass --cell-size in the units of the coordinates, "
                "or --grid MAP"
            )
        nodata = free_code(classes, self.names) if self.holes.any() else None
        shape, place = self.holes.shape, self.grid.place
        return MapSpec(shape, place, classes, nodata, self.names, self.grid.colours)

    def fit(self, nu: float | None, stretched: bool, model: str, rule: Any) -> "Fit":
        smoothness = {} if nu is None else {"nu": nu}
        with warnings.catch_warnings(record=True) as doubts:
            fit = gf.fit_points(
                self.points, self.codes, stretched=stretched, model=model, rule=rule, **smoothness
            )
        for doubt in doubts:
            message = self._in_own_terms(str(doubt.message), model != "dgum" and rule is None)
            warnings.warn(message, doubt.category, stacklevel=2)
        return fit

    def adopt(self, saved: SavedModel) -> tuple["Scattered", Any]:
        codes, by_name = self.codes, {name: code for code, name in saved.names.items()}
        if self.names:
            if unknown := sorted(set(self.names.values()) - by_name.keys()):
                raise MapError(f"the model file has no class with the name {listing(unknown)}")
            codes = np.array([by_name[self.names[code]] for code in self.codes.tolist()])
        grid = self.grid and replace(self.grid, colours=dict(saved.colours))
        data = replace(self, codes=codes, names=dict(saved.names), grid=grid)
        axes = [axis if axis == "x" else f"-{axis}" for axis in self.axes]
        if saved.cell_size:
            return data, in_frame(saved, axes, [1.0] * len(axes))
        advice = "for lengths in the points' own unit, give it axes and cell_size = 1"
        if self.spacing is None:
            raise MapError(f"the model file has no cell_size, and there is no grid; {advice}")
        doubt = "the model file has no cell_size, so its lengths are taken as cells of the grid"
        warnings.warn(f"{doubt}; {advice}", stacklevel=2)
        return data, in_frame(saved, axes, (1 / self.spacing).tolist())

    def _in_own_terms(self, message: str, needs_rule: bool) -> str:
        """The user knows the axes by their letters, and has options in place of arguments."""
        named = r"(?<=along )ax[ie]s (\d)(?: and (\d))?"
        message = re.sub(
            named, lambda m: " and ".join(self.axes[int(a)] for a in m.groups() if a), message
        )
        remedy = "pass --kappa" + " and --rule" * needs_rule
        message = message.replace("give a model with a kappa of your own", remedy)
        return message.replace("stretched=True", "--stretched")

    def condition(self, model: Any, classes: np.ndarray, nugget: float) -> Any:
        labels = np.searchsorted(classes, self.codes)
        grid = {"shape": self.holes.shape, "spacing": self.spacing} if self.grid else {}
        return model.condition(
            points=self.points, labels=labels, nugget=nugget, rows=self.rows, **grid
        )

    def overlay(self) -> dict[str, Any]:
        from gumfield.plots.maps import Marks

        return {"marks": Marks(self.points / self.spacing, self.codes)}

    def folds(self, count: int, random: np.random.Generator) -> tuple[str, Iterator[Fold]]:
        """The next point of its own well would give a point away, so wells go out whole."""
        what, groups = "points", np.arange(len(self.points))
        if self.wells is not None:
            what, groups = "whole wells", self.wells
        elif found := clusters_of(self.points):
            what, groups = f"clusters (points within {found[1]:.3g} of each other)", found[0]
        units, groups = np.unique(groups, return_inverse=True)
        if len(units) < 3:
            raise MapError(f"cross-validation holds out {what}, and needs three or more")
        fold = (random.permutation(len(units)) % count)[groups]
        return what, (self._fold(fold == number, groups) for number in np.unique(fold))

    def _fold(self, held: np.ndarray, groups: np.ndarray) -> Fold:
        left = {name: getattr(self, name)[~held] for name in ("points", "codes", "rows")}
        training = replace(self, **left, wells=None, grid=None, spacing=None)
        nearest = training.codes[KDTree(training.points).query(self.points[held])[1]]
        predict = partial(_probabilities_at, self.points[held])
        return Fold(training, self.codes[held], nearest, groups[held], predict)


def _probabilities_at(points: np.ndarray, given: Any, **drawing: Any) -> np.ndarray:
    return np.asarray(given.probabilities(at=points, **drawing))
