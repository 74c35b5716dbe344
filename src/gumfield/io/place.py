"""Where a map lies: what its axes mean, and their coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gumfield._support.cf import MAPS

SPACE = ("x", "y", "z")


class Coordinate(NamedTuple):
    """A variable that goes with a map, as NetCDF has it."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Place:
    #: The name of each array axis.
    dims: tuple[str, ...]
    #: For each array axis ``"x"``, ``"y"``, ``"z"`` or ``MAPS``. A reader may leave one unknown.
    roles: tuple[str, ...]
    #: Rows give x, y and z, which points up. Columns are one step along the axes with the roles x,
    #: y and z, and then the outer corner of the first site. An unknown row is NaN.
    affine: np.ndarray = field(default_factory=lambda: np.full((3, 4), np.nan))
    #: As WKT.
    crs: str | None = None
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    #: What only the source's own kind of file knows: a grid mapping (``"cf"``), control points
    #: (``"control"``), a header's fields (``"nifti"``), or that its rows run down a ``"picture"``.
    native: Mapping[str, Any] = field(default_factory=dict)
    #: The index in the source of the first site, along each role that was cut.
    offsets: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def plain(cls, ndim: int, batch: bool = False) -> "Place":
        """That of a bare array: nowhere, with row 0 at the top."""
        space = SPACE[ndim - 1 :: -1]
        return cls(("sample",) * batch + space, (MAPS,) * batch + space)

    @property
    def batch(self) -> bool:
        return MAPS in self.roles

    @property
    def space(self) -> tuple[str, ...]:
        """The roles of the axes in space."""
        return tuple(role for role in self.roles if role != MAPS)

    @property
    def in_degrees(self) -> bool:
        """Whether x and y are a longitude and a latitude."""
        import pyproj

        return self.crs is not None and pyproj.CRS(self.crs).is_geographic

    def row(self, role: str) -> np.ndarray:
        return self.affine[SPACE.index(role)]

    def is_regular(self, role: str) -> bool:
        return bool(np.isfinite(self.row(role)).all())

    def is_turned(self) -> bool:
        """Whether a coordinate changes along another axis than its own."""
        used = [SPACE.index(role) for role in self.space]
        return bool((abs(self.affine[:, used] * (1 - np.eye(3))[:, used]) > 0).any())

    def is_located(self, role: str) -> bool:
        """Whether anything tells where the sites along this axis lie."""
        dim = self.dims[self.roles.index(role)]
        return self.is_regular(role) or any(dim in c.dims for c in self.coordinates.values())

    def is_affine(self) -> bool:
        """Whether ``affine`` says all that is known of where the sites lie."""
        even = all(self.is_regular(role) or not self.is_located(role) for role in self.space)
        return even and "control" not in self.native

    def filled_affine(self, shape: Sequence[int]) -> np.ndarray:
        """``affine``, with unit steps where it is unknown, and then row 0 at the top."""
        rows = dict(zip(self.roles, shape, strict=True)).get("y", 1)
        unit = np.array([[1.0, 0, 0, 0], [0, -1, 0, rows], [0, 0, 1, 0]])
        return np.where(np.isfinite(self.affine), self.affine, unit)

    def cut(self, window: Sequence[slice], shape: Sequence[int]) -> "Place":
        """The place of ``array[window]``, for steps of 1 or −1."""
        affine, offsets = self.affine.copy(), dict(self.offsets)
        for role, part, size in zip(self.roles, window, shape, strict=True):
            if role in SPACE:
                start, _, step = part.indices(size)
                affine[:, 3] += affine[:, SPACE.index(role)] * (start + (step < 0))
                affine[:, SPACE.index(role)] *= step
                offsets[role] = offsets.get(role, 0) + start
        indexed = self._indexed(dict(zip(self.dims, window, strict=True)))
        return replace(self, affine=affine + 0.0, coordinates=indexed, offsets=offsets)

    def along(self, axes: Sequence[int]) -> "Place":
        """With these axes, in this order. Of each other axis the first site stays."""
        dims, roles = (tuple(each[axis] for axis in axes) for each in (self.dims, self.roles))
        indexed = self._indexed({dim: 0 for dim in self.dims if dim not in dims})
        return replace(self, dims=dims, roles=roles, coordinates=indexed)

    def for_samples(self, batch: bool) -> "Place":
        """The same grid for one new map, or for a batch of them."""
        grid = [dim for dim, role in zip(self.dims, self.roles, strict=True) if role != MAPS]
        gone = set(self.dims) - set(grid)
        kept = {name: c for name, c in self.coordinates.items() if not gone & set(c.dims)}
        if batch:
            kept.pop("sample", None)
        dims, roles = ("sample",) * batch + tuple(grid), (MAPS,) * batch + self.space
        return replace(self, dims=dims, roles=roles, coordinates=kept)

    def _indexed(self, index: Mapping[str, int | slice]) -> dict[str, Coordinate]:
        indexed = {}
        for name, (dims, values, attrs) in self.coordinates.items():
            parts = tuple(index.get(dim, slice(None)) for dim in dims)
            left = tuple(dim for dim in dims if index.get(dim) != 0)
            indexed[name] = Coordinate(left, values[(*parts, ...)], attrs)
        return indexed
