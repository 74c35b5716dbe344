"""Turning a map the way that a format expects it, without moving it on the ground."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gumfield._support.cf import MAPS
from gumfield.errors import MapError
from gumfield.io.georeference import SPACE, Place, direction
from gumfield.io.layout import Layout

if TYPE_CHECKING:
    from affine import Affine


class Turn(NamedTuple):
    #: As it is after the turn.
    layout: Layout
    order: list[int]
    flips: tuple[slice, ...]

    def apply(self, codes: np.ndarray) -> np.ndarray:
        return codes.transpose(self.order)[self.flips]


Orientation = Callable[[Layout], Turn]


def unchanged(layout: Layout) -> Turn:
    return Turn(layout, list(range(len(layout.shape))), ())


def cf_order(layout: Layout) -> Turn:
    """As (z, y, x), unless the map has its own coordinates, and so came from NetCDF."""
    as_it_is = layout.place.coordinates or _lies_nowhere(layout.place)
    return unchanged(layout) if as_it_is else _turn(layout, {})


def north_up(layout: Layout) -> Turn:
    """With x to the right, and north or the top of a section in the first row."""
    if _lies_nowhere(layout.place):
        return unchanged(layout)
    columns, *rows = sorted(layout.place.space)[:2]
    return _turn(layout, {columns: 1} | dict.fromkeys(rows, -1))


def picture(layout: Layout) -> Turn:
    """North up, but a picture stays as it was, so that it keeps its very transform."""
    return unchanged(layout) if "picture" in layout.place.native else north_up(layout)


def ascending(layout: Layout) -> Turn:
    return _turn(layout, dict.fromkeys(SPACE, 1))


def transform(place: Place) -> "Affine | None":
    """From the column and row of the last two axes to the two coordinates that they span."""
    from affine import Affine

    if len(place.space) < 2:
        return None
    steps = [SPACE.index(role) for role in place.space[:-3:-1]]
    entries = place.affine[np.ix_(sorted(steps), [*steps, 3])]
    return Affine(*entries.ravel().tolist()) if np.isfinite(entries).all() else None


def raster_crs(place: Place, *, control_points: bool) -> str | None:
    """The CRS, if a raster's transform or control points would be in it."""
    placed = transform(place) is not None or (control_points and "control" in place.native)
    return place.crs if placed and place.space[-2:] == ("y", "x") else None


def lost_in_raster(layout: Layout, crs: str | None, placed: bool) -> list[str]:
    """What is dropped by a raster that gets this CRS, and that is placed or not."""
    kept = ["class names", "colours", *["CRS"] * bool(crs), *["coordinates"] * placed]
    deep = placed and len(layout.grid) == 3 and layout.place.is_located("z")
    return ["z coordinates"] * deep + layout.extras(*kept)


def _lies_nowhere(place: Place) -> bool:
    """Then the names of its axes are no reason to swap them."""
    return not any(map(place.is_located, place.space))


def _turn(layout: Layout, signs: Mapping[str, int]) -> Turn:
    roles = layout.place.roles
    order = [roles.index(role) for role in (MAPS, "z", "y", "x") if role in roles]
    place, shape = layout.place.along(order), tuple(layout.shape[axis] for axis in order)

    def runs_backwards(role: str) -> bool:
        # Without coordinates, row 0 is the top.
        unplaced = -1 if role == "y" else 0
        return role in signs and (direction(place, role) or unplaced) == -signs[role]

    flips = tuple(slice(None, None, -1 if runs_backwards(role) else 1) for role in place.roles)
    return Turn(replace(layout, shape=shape, place=place.cut(flips, shape)), order, flips)


# Laying one raster on another that has the same cells, perhaps in another order.


def aligned(values: np.ndarray, place: Place, shape: tuple[int, ...], like: Place) -> np.ndarray:
    """``values``, which lie at ``place``, in the order of the grid ``shape`` at ``like``.

    If either lies nowhere, their arrays are taken to be in the same order.
    """
    nowhere = [each for each in (place, like) if not any(map(each.is_located, each.space))]
    if nowhere or values.ndim != len(shape):
        _require_shape(values.shape, shape)
        turns = (north_up(Layout(shape, each, ())) for each in (place, like))
        if any("picture" in each.native for each in nowhere) and any(map(_moves, turns)):
            raise MapError(
                "one is a picture without coordinates and the other is not stored north up, so "
                "it is unclear which way up they match"
            )
        return values
    if set(place.space) != set(like.space):
        raise MapError("their axes run in other directions")
    own, other = ascending(Layout(values.shape, place, ())), ascending(Layout(shape, like, ()))
    back = np.argsort(other.order)
    _require_shape(tuple(np.take(own.layout.shape, back)), shape)
    if place.crs and like.crs and not _same_crs(place.crs, like.crs):
        raise MapError("their coordinate reference systems differ")
    used = [SPACE.index(role) for role in own.layout.place.space]
    first, second = (each.layout.place.affine[np.ix_(used, [*used, 3])] for each in (own, other))
    # How far the far corners may lie apart, along each axis that both know.
    apart = abs(first - second) @ [*own.layout.shape, 1]
    if (apart > 0.1 * abs(second[:, :-1]).max(axis=1)).any():
        raise MapError("their cells lie at other coordinates")
    return own.apply(values)[other.flips].transpose(back)


def _moves(turn: Turn) -> bool:
    return turn.order != sorted(turn.order) or any(flip.step < 0 for flip in turn.flips)


def _require_shape(found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if found != wanted:
        own, other = (" x ".join(map(str, each)) for each in (found, wanted))
        raise MapError(f"it has {own} sites, not {other}")


def _same_crs(first: str, second: str) -> bool:
    """Formats spell one system in many ways, so this asks whether it is the same by its code."""
    from pyproj import CRS

    one, two = CRS(first), CRS(second)
    if one.equals(two, ignore_axis_order=True):
        return True
    codes = one.to_epsg(25), two.to_epsg(25)
    return None in codes or codes[0] == codes[1]
