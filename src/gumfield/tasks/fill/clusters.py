"""Clusters of points, which cross-validation must not split.

A point that is held out beside its twin is far easier to predict than the map between the points.
"""

import numpy as np
from scipy import sparse, spatial

_N_PLACES = 4096
#: For points at random the ratio is 1, and on a lattice it is higher.
_CLUSTERED = 0.6
_FEWEST_POINTS = 30
_FEWEST_CLUSTERS = 5


def clusters_of(points: np.ndarray) -> tuple[np.ndarray, float] | None:
    """A number for each point's cluster, and the distance that links them; or no clusters.

    That distance is the usual one from a place among the points to the nearest of them.
    """
    if len(points) < _FEWEST_POINTS or (places := _places_among(points)) is None:
        return None
    tree = spatial.KDTree(points)
    reach = float(np.median(tree.query(places)[0]))
    if np.median(tree.query(points, [2])[0]) > _CLUSTERED * reach:
        return None
    pairs = tree.query_pairs(reach, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs), bool), pairs.T), shape=(len(points),) * 2)
    count, cluster = sparse.csgraph.connected_components(links, directed=False)
    return (cluster, reach) if count >= _FEWEST_CLUSTERS else None


def _places_among(points: np.ndarray) -> np.ndarray | None:
    """Spread evenly over the convex hull, if that has an inside."""
    low, high = points.min(axis=0), points.max(axis=0)
    places = np.random.default_rng(0).uniform(low, high, (_N_PLACES, len(low)))
    if len(low) == 1:
        return places
    try:
        faces = spatial.ConvexHull(points - low).equations
    except spatial.QhullError:
        return None
    inside = ((places - low) @ faces[:, :-1].T + faces[:, -1] <= 0).all(axis=1)
    return places[inside] if inside.any() else None
