"""Laying one raster on another that has the same cells, perhaps in another order."""

import numpy as np

from gumfield.errors import MapError
from gumfield.io.layout import Layout
from gumfield.io.orientation import Turn, ascending, north_up
from gumfield.io.place import SPACE, Place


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
