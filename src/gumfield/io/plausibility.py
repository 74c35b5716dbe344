"""Telling a class map from a photograph, or from a map whose borders were smoothed."""

import math
import warnings

import numpy as np

from gumfield._support import checks
from gumfield.errors import MapError
from gumfield.io import legend
from gumfield.io.class_map import ClassMap

_MOST_CLASSES_UNQUESTIONED = 64
_MOST_BLENDS_TOLERATED = 15
_SITES_LOOKED_AT = 2**21
USUAL_MARKERS = {-99, -999, -9999, -99999, -32767, -32768, 65535, -(2**31), 2**32 - 1}


def check(found: ClassMap, classes: np.ndarray) -> None:
    """Refuse what is no class map, and warn of what may not be one."""
    questioned = len(classes) > 4 and not set(classes.tolist()) <= set(found.names)
    levels = _levels(found, classes) if questioned else None
    if levels is not None:
        _check_borders(levels, may_refuse=found.crs is None)
    if len(classes) > checks.MAX_CLASSES:
        raise MapError(
            f"it has {len(classes):,} distinct values, like a photograph or a smoothed map; "
            f"a class map has at most {checks.MAX_CLASSES}"
        )
    if levels is not None and len(classes) > _MOST_CLASSES_UNQUESTIONED and _has_shading(levels):
        raise MapError(f"its {len(classes)} values shade into each other, like a photograph's")
    for code in USUAL_MARKERS.intersection(classes.tolist()) - set(found.names):
        if not found.rgb and (code < 0 or len(classes) > 2):
            doubt = f"{code} is read as a class; if it means no data, pass --nodata {code}"
            warnings.warn(doubt, stacklevel=2)


def _levels(found: ClassMap, classes: np.ndarray) -> np.ndarray:
    """Strips of three rows from all over the map, as numbers that blend as the pixels do."""
    rows = found.codes.reshape(-1, found.codes.shape[-1])[:, : _SITES_LOOKED_AT // 3]
    starts = np.arange(0, max(len(rows) - 2, 1), math.ceil(3 * rows.size / _SITES_LOOKED_AT))
    strips = rows[np.minimum(starts[:, None] + np.arange(3), len(rows) - 1)]
    levels = strips.data.astype(np.float64)
    if not found.rgb and all(code in found.colours for code in classes.tolist()):
        colours = [legend.channels_of(found.colours[code]) for code in classes.tolist()]
        brightness = np.array([sum(colour) for colour in colours])
        # The small second term keeps equally bright classes apart.
        ranks = np.searchsorted(classes, strips.data).clip(max=len(classes) - 1)
        levels = brightness[ranks] + ranks * 1e-9
    return np.where(np.ma.getmaskarray(strips), np.nan, levels)


def _check_borders(levels: np.ndarray, may_refuse: bool) -> None:
    """Anti-aliasing adds values that fill no area, each between the values on its two sides.

    So do bands of height on a steep slope, which is why a map with a CRS is not refused.
    """
    site, left, right = levels[:, 1, 1:-1], levels[:, 1, :-2], levels[:, 1, 2:]
    above, below, valid = levels[:, 0, 1:-1], levels[:, 2, 1:-1], np.isfinite(levels[:, 1, 1:-1])
    inside = (site == left) & (site == right) & (site == above) & (site == below)
    between = ((left - site) * (right - site) < 0) | ((above - site) * (below - site) < 0)
    values, which = np.unique(site[valid], return_inverse=True)
    thin = np.bincount(which, inside[valid]) < 0.05 * np.bincount(which)
    n_thin, n_solid = thin.sum(), len(values) - thin.sum()
    if n_thin < max(3, n_solid) or thin[which].mean() > 0.5:
        return
    # Sharp filters also ring, with values close to those of the classes.
    solid = values[~thin]
    nearest = solid[np.searchsorted((solid[1:] + solid[:-1]) / 2, values)]
    distinct = abs(values - nearest) > 0.1 * np.ptp(solid)
    blends = between[valid][(distinct if distinct.any() else thin)[which]]
    message = (
        f"{n_thin} of its {len(values)} values occur only along borders, as anti-aliasing or "
        "resampling leaves them; save it again without smoothing (nearest neighbour), or round "
        "each value to its class"
    )
    many = n_thin > _MOST_BLENDS_TOLERATED and blends.mean() > 0.7
    if many and may_refuse:
        raise MapError(message)
    if many or (blends.mean() > 0.9 and len(blends) >= 30):
        warnings.warn(f"the map may have false classes: {message}", stacklevel=2)


def _has_shading(levels: np.ndarray) -> bool:
    """In a photograph most neighbours differ, but by little. Classes have patches and no order."""
    steps = np.abs(np.diff(levels))
    steps = steps[np.isfinite(steps)]
    changes = steps[steps > 0]
    return len(changes) > len(steps) / 4 and bool(np.median(changes) < 0.25 * np.nanstd(levels))
