"""The planes in which a map is drawn: with north or the top up, and in the map's coordinates."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gumfield._support import cf
from gumfield.io import orientation
from gumfield.io.coordinates import coordinate_for, direction
from gumfield.io.layout import Layout
from gumfield.io.place import SPACE, Place

#: A longer side is thinned for the picture.
_MOST_PIXELS = 1500


@dataclass(frozen=True)
class Scale:
    """One array axis in a picture."""

    axis: int
    size: int
    label: str
    #: The coordinate of the outer edge of the first site, and the step to the next.
    edge: float
    step: float
    #: Whether its first site is drawn at the right, or at the top.
    reverse: bool

    def at(self, index: np.ndarray | float) -> np.ndarray:
        return self.edge + self.step * (np.asarray(index) + 0.5)

    @property
    def ends(self) -> tuple[float, float]:
        return self.edge, self.edge + self.step * self.size

    @property
    def limits(self) -> tuple[float, float]:
        return self.ends[::-1] if self.reverse else self.ends


@dataclass(frozen=True)
class View:
    across: Scale
    #: ``None`` for a 1D map.
    up: Scale | None
    aspect: float | None = None
    #: In a volume, the axis that the plane cuts, and the index at which it does.
    cut: tuple[Scale, int] | None = None

    @property
    def caption(self) -> str:
        return f"{self.cut[0].label} = {self.cut[0].at(self.cut[1]):.8g}" if self.cut else ""

    def plane(self, values: np.ndarray) -> np.ndarray:
        """As (up, across), in the order of the array."""
        scales = [each for each in (self.cut and self.cut[0], self.up, self.across) if each]
        values = values.transpose([each.axis for each in scales])
        values = values[self.cut[1]] if self.cut else values if self.up else values[None]
        rows, columns = (-(-side // _MOST_PIXELS) for side in values.shape)
        return values[rows // 2 :: rows, columns // 2 :: columns]

    def shows(self, sites: np.ndarray) -> np.ndarray:
        """Which of these fractional indices lie in the plane."""
        if self.cut is None:
            return np.ones(len(sites), bool)
        return np.floor(sites[:, self.cut[0].axis] + 0.5) == self.cut[1]


def views_of(layout: Layout, interest: np.ndarray | None) -> list[View]:
    """One view, or for a volume a level and a section through most sites of ``interest``."""
    place = layout.place.for_samples(False)
    upright = orientation.north_up(replace(layout, shape=layout.grid, place=place))
    order = upright.order
    scales = [_scale(place, axis, layout.grid[axis], axis != order[-1]) for axis in order]
    *others, across = scales
    if not others:
        return [View(across, None)]
    if len(others) == 1:
        return [View(across, others[0], _aspect(place, across, others[0]))]
    z, y = others
    level = View(across, y, _aspect(place, across, y), (z, _fullest(z, interest)[1]))
    cut, along = max((y, across), (across, y), key=lambda pair: _fullest(pair[0], interest)[0])
    along = _scale(place, along.axis, along.size, vertical=False)
    return [level, View(along, z, None, (cut, _fullest(cut, interest)[1]))]


def _scale(place: Place, axis: int, size: int, vertical: bool) -> Scale:
    role = place.roles[axis]
    sign = direction(place, role)
    # Without coordinates, row 0 is the top.
    reverse = bool(sign < 0) if sign else vertical
    if not place.is_regular(role) or place.is_turned():
        return Scale(
            axis, size, "row" if vertical and role == "y" else f"{role} (sites)", -0.5, 1, reverse
        )
    edge, step, label = place.row(role)[3], place.row(role)[SPACE.index(role)], role
    found = coordinate_for(place, role)
    if role == "z" and found and cf.points_down(found[0], found[1].attrs):
        edge, step, label = -edge, -step, "depth"
        reverse = reverse == vertical  # Drawn across, it grows to the right.
    elif role != "z" and place.in_degrees:
        label = "longitude" if role == "x" else "latitude"
    return Scale(axis, size, label, edge, step, reverse)


def _aspect(place: Place, across: Scale, up: Scale) -> float | None:
    """True to the ground, unless that leaves a sliver or one axis is the vertical."""
    aspect = 1.0
    if up.label == "latitude":
        aspect = 1 / max(math.cos(math.radians(sum(up.ends) / 2)), 0.1)
    ratio = aspect * abs(up.step * up.size / (across.step * across.size))
    return aspect if 0.1 < ratio < 10 and place.roles[up.axis] != "z" else None


def _fullest(scale: Scale, sites: np.ndarray | None) -> tuple[int, int]:
    """How many sites the fullest plane across this axis holds, and of such the most central."""
    along = np.zeros(0) if sites is None else sites[:, scale.axis]
    cells = np.floor(along + 0.5).astype(int).clip(0, scale.size - 1)
    counts = np.bincount(cells, minlength=scale.size)
    best = np.flatnonzero(counts == counts.max())
    return int(counts.max()), int(best[np.argmin(abs(best - scale.size // 2))])
