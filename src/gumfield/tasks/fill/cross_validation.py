"""Cross-validation: how well held-out data are predicted, beside two simple rivals.

A datum is easy to guess from one right beside it, far easier than the map between the data. So
whole groups are held out: wells, clusters, or patches of the size of a map's gaps.
"""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, spatial

from gumfield._support.progress import timed
from gumfield._support.scores import brier
from gumfield._support.silence import silenced
from gumfield.errors import FitWarning, GumfieldWarning, MapError
from gumfield.io.georeference import SPACE, Georeference
from gumfield.messages import keyword
from gumfield.tasks.fill.data import GappyMap, Observations, ScatteredPoints
from gumfield.tasks.fill.model import ModelChoice
from gumfield.tasks.reports import Scores, Validation

# These were set by judgement.

#: A fold of a map is the best of so many random moves of its gaps: that which hides most data.
_N_SHIFTS = 12
#: Points are clustered if their median distance to a neighbour is under this part of that from a
#: random place to the nearest point. For points at random the two are equal.
_CLUSTERED_RATIO = 0.6
#: So many random places give that median to about 1%.
_N_PLACES = 4096
#: Fewer points would seem clustered by chance, and fewer clusters would not fill the usual folds.
_FEWEST_POINTS, _FEWEST_CLUSTERS = 30, 5
#: A model that lowers the class shares' Brier score by less than this part is no better.
_LEAST_GAIN = 0.01
_MOVED_GAPS = "moved copies of the gaps"


class Fold(NamedTuple):
    """Data that are held out, and the data that are left."""

    training: Observations
    #: Where the held-out points lie. ``None`` for a map, where they are the training's gaps.
    points: np.ndarray | None
    #: The code of each held-out datum, and that of its nearest neighbour in the training.
    truth: np.ndarray
    nearest: np.ndarray
    #: A number for each datum. Those that share one are not independent.
    groups: np.ndarray


class Split(NamedTuple):
    #: What is held out, in words.
    held_out: str
    n_folds: int
    #: Made one at a time, since each holds a copy of the data.
    folds: Iterable[Fold]


def split(data: Observations, n_folds: int, seed: int) -> Split:
    """Divide the data into up to ``n_folds`` parts. Raises at once if they cannot be."""
    random = np.random.default_rng(seed)
    if isinstance(data, GappyMap):
        return _split_map(data, n_folds, random)
    return _split_points(data, n_folds, random)


def validate(
    parts: Split,
    choice: ModelChoice,
    classes: np.ndarray,
    seed: int,
    n_draws: int,
    progress: bool,
) -> Validation:
    """Score each fold. Whatever is fitted is fitted again, to the fold's training data alone."""
    scores, groups = [], []
    for number, fold in enumerate(parts.folds, 1):
        proportions = np.array([[np.mean(fold.training.codes == code)] for code in classes])
        if proportions.max() < 1:
            predict = partial(predict_fold, fold, choice, classes, seed, n_draws)
            predicted = timed(f"fold {number} of {parts.n_folds}", predict, progress)
        else:  # Data of one class leave nothing to fit.
            predicted = proportions
        predictions = predicted, fold.nearest == classes[:, None], proportions
        truth = np.searchsorted(classes, fold.truth)
        scores.append([_score(probabilities, truth) for probabilities in predictions])
        groups.append(fold.groups)
    model, nearest, constant = np.concatenate(scores, axis=-1)
    distinct, group = np.unique(np.concatenate(groups), return_inverse=True)
    compared = model, nearest, constant, model - nearest, model - constant
    means = [_mean_scores(rows, group) for rows in compared]
    validation = Validation(parts.held_out, parts.n_folds, len(group), len(distinct), *means)
    _warn_if_no_better(validation, choice)
    return validation


def _warn_if_no_better(validation: Validation, choice: ModelChoice) -> None:
    model, shares, gap = validation.model, validation.class_shares, validation.model_minus_shares
    if -gap.brier > max(gap.brier_se, _LEAST_GAIN * shares.brier):
        return
    remedy = f"Closer data, fewer classes or {keyword('covariates')} may help"
    if not choice.is_fitted or (validation.held_out != _MOVED_GAPS and "nu" in choice.matern):
        remedy = "A model that is wholly fitted to the data may do better"
    elif validation.held_out == _MOVED_GAPS:
        remedy = "The gaps are probably wider than the patches"
    warnings.warn(
        f"the class shares predict held-out data as well as the model does: their Brier score is "
        f"{shares.brier:.3f} and the model's {model.brier:.3f}, with a standard error of "
        f"{gap.brier_se:.3f} between them. Away from the data, the maps are guesses. {remedy}",
        FitWarning,
        stacklevel=4,
    )


def predict_fold(
    fold: Fold,
    choice: ModelChoice,
    classes: np.ndarray,
    seed: int,
    n_draws: int,
) -> np.ndarray:
    """The probability of each of the ``classes`` at each held-out datum."""
    training = fold.training

    def predict(nugget: float) -> np.ndarray:
        conditioned = chosen.given(training, nugget)
        values = np.asarray(conditioned.probabilities(seed, fold.points, n_draws=n_draws))
        return values[:, training.gaps] if isinstance(training, GappyMap) else values

    # The fit to all the data has given its warnings, and these scores measure what they cost.
    with silenced(GumfieldWarning):
        chosen = choice.choose(training, classes)
        predicted = choice.with_nugget(predict, chosen.nugget)[0]
    probabilities = np.zeros((len(classes), len(fold.truth)))
    probabilities[np.searchsorted(classes, chosen.classes)] = predicted
    return probabilities


def _score(probabilities: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each datum, whether the most likely class is right, and the Brier score."""
    is_right = probabilities.argmax(axis=0) == truth
    return np.stack([is_right, brier(probabilities.astype(np.float64), truth)])


def _mean_scores(scores: np.ndarray, group: np.ndarray) -> Scores:
    """With cluster-robust standard errors, since errors within a well or a patch go together."""
    n_groups, means_and_errors = group.max() + 1, []
    for values in scores:
        residuals = np.bincount(group, values - values.mean())
        error = np.sqrt(n_groups / (n_groups - 1) * (residuals @ residuals)) / len(values)
        means_and_errors += [float(values.mean()), float(error)]
    return Scores(*means_and_errors)


def _split_map(data: GappyMap, n_folds: int, random: np.random.Generator) -> Split:
    """Hide known sites under moved copies of the gaps: each once, and at most half at a time."""
    unused, masks = ~np.ma.getmaskarray(data.known.codes), []
    most_hidden, axes = np.count_nonzero(unused) / 2, tuple(range(unused.ndim))
    for _ in range(n_folds):
        shifts = random.integers(unused.shape, size=(_N_SHIFTS, unused.ndim))
        copies = (np.roll(data.gaps, shift, axes) & unused for shift in shifts)
        hidden = max(copies, key=np.count_nonzero)
        if 0 < np.count_nonzero(hidden) <= most_hidden:
            masks.append(hidden)
            unused = unused & ~hidden
    if len(masks) < 2:
        raise MapError(
            "cross-validation hides known sites under moved copies of the gaps, and this map has "
            "no gaps or no room for that; give scattered sites as a table of points"
        )
    folds = (_map_fold(data, hidden, number) for number, hidden in enumerate(masks))
    return Split(_MOVED_GAPS, len(masks), folds)


def _map_fold(data: GappyMap, hidden: np.ndarray, number: int) -> Fold:
    codes = np.ma.masked_array(data.known.codes, hidden, copy=True)
    nearest = ndimage.distance_transform_edt(
        codes.mask, _cell_sides(data.known.place), return_distances=False, return_indices=True
    )
    patches = ndimage.label(hidden, np.ones((3,) * hidden.ndim))[0][hidden]
    return Fold(
        training=GappyMap(replace(data.known, codes=codes), hidden),
        points=None,
        truth=codes.data[hidden],
        nearest=codes.data[tuple(index[hidden] for index in nearest)],
        groups=patches.astype(np.int64) + number * hidden.size,
    )


def _cell_sides(place: Georeference) -> list[float]:
    """On the ground, where the map tells them."""
    if not all(map(place.is_regular, place.space)) or place.in_degrees:
        return [1.0] * len(place.space)
    steps = np.nan_to_num(place.affine[:, [*map(SPACE.index, place.space)]])
    return np.linalg.norm(steps, axis=0).tolist()


def _split_points(data: ScatteredPoints, n_folds: int, random: np.random.Generator) -> Split:
    if data.wells is not None:
        held_out, groups = "whole wells", data.wells
    elif clusters := _clusters(data.points):
        groups, reach = clusters
        held_out = f"clusters (points within {reach:.3g} of each other)"
    else:
        held_out, groups = "points", np.arange(len(data.points))
    distinct, groups = np.unique(groups, return_inverse=True)
    if len(distinct) < 3:
        raise MapError(f"cross-validation holds out {held_out}, and needs three or more")
    n_folds = min(n_folds, len(distinct))
    fold_of_point = (random.permutation(len(distinct)) % n_folds)[groups]
    folds = (point_fold(data, fold_of_point == number, groups) for number in range(n_folds))
    return Split(held_out, n_folds, folds)


def point_fold(data: ScatteredPoints, hidden: np.ndarray, groups: np.ndarray) -> Fold:
    points, codes, rows = data.points[~hidden], data.codes[~hidden], data.rows[~hidden]
    return Fold(
        training=replace(
            data, points=points, codes=codes, rows=rows, wells=None, grid=None, spacing=None
        ),
        points=data.points[hidden],
        truth=data.codes[hidden],
        nearest=codes[spatial.KDTree(points).query(data.points[hidden])[1]],
        groups=groups[hidden],
    )


def _clusters(points: np.ndarray) -> tuple[np.ndarray, float] | None:
    """A number for each point's cluster, and the distance that links them; or no clusters.

    That distance is the median one from a place among the points to the nearest of them.
    """
    if len(points) < _FEWEST_POINTS or not len(places := _places_among(points)):
        return None
    tree = spatial.KDTree(points)
    reach = float(np.median(tree.query(places)[0]))
    if np.median(tree.query(points, [2])[0]) > _CLUSTERED_RATIO * reach:
        return None
    pairs = tree.query_pairs(reach, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs), bool), pairs.T), shape=(len(points),) * 2)
    n_clusters, cluster = sparse.csgraph.connected_components(links, directed=False)
    return (cluster, reach) if n_clusters >= _FEWEST_CLUSTERS else None


def _places_among(points: np.ndarray) -> np.ndarray:
    """Random places in the convex hull. There are none if it has no inside."""
    low, high = points.min(axis=0), points.max(axis=0)
    places = np.random.default_rng(0).uniform(low, high, (_N_PLACES, len(low)))
    if len(low) == 1:
        return places
    try:
        faces = spatial.ConvexHull(points - low).equations
    except spatial.QhullError:
        return places[:0]
    return places[((places - low) @ faces[:, :-1].T + faces[:, -1] <= 0).all(axis=1)]
