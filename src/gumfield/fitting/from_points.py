"""A DGUM or a plurigaussian model, estimated from labelled points by a pairwise likelihood.

κ, and ν on request, maximise the composite likelihood that neighbouring points do or do not share
a class. The proportions are declustered with the fitted correlation. A plurigaussian starts from
the DGUM: ``rule_search`` finds its rule, and each field is refitted to the pairs within its tuple.

A vector of ``log_parameters`` holds log κ for each axis, then log ν.
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special
from scipy.spatial import KDTree, distance

from gumfield import matern
from gumfield._support import checks
from gumfield._support.points import labelled
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.errors import FitWarning
from gumfield.fitting import two_point
from gumfield.fitting.result import Fit, compared
from gumfield.fitting.rule_search import rule_for_points
from gumfield.messages import keyword
from gumfield.plurigaussian import Plurigaussian
from gumfield.rule import Nested, Rule, rule_in_labels

#: The indices of the parameters that are free. Those within a group are held equal.
Groups = Sequence[Sequence[int]]

_FEWEST_POINTS = 4
# Points say less of the smoothness than a map does, so its range is narrower than ``NU_BOUNDS``.
_NU_BOUNDS = (0.1, 5.0)
# The weight of a penalty on the squared distance from the first guess. It is that of a normal prior
# with a spread of 3 in each logarithm, which matters only where the likelihood is flat.
_RIDGE = 0.05
# A parameter is determined if values this many times larger and smaller fit worse by so many
# standard errors.
_RIVAL_FACTOR, _SIGNIFICANT = 4, 2.0
# Pairs overlap, so they count as only this many independent ones for each point.
_PAIRS_PER_POINT = 3
# The bins of distance, in the reported curve and in the search for a rule.
_N_BINS = 12


class Wording(NamedTuple):
    """How the fit's messages speak to a caller who knows the points in other terms."""

    #: By default the axes are numbered.
    axis_names: Sequence[str] | None = None
    #: What to do if the points do not determine κ.
    remedy: str = "give a model with a kappa of your own"


def fit_points(
    points: ArrayLike,
    labels: ArrayLike,
    nu: float | None = 1.0,
    stretched: bool = False,
    *,
    model: str = "dgum",
    rule: Sequence[Any] | None = None,
    rows: ArrayLike | None = None,
) -> Fit:
    """Fit proportions and κ to labelled points in 1D, 2D or 3D.

    κ maximises the likelihood that neighbouring points do or do not share a class. A point's
    weight in the proportions falls with the number of others that it is correlated with, so that
    a cluster does not count many times. A ``FitWarning`` says if the data leave a parameter open.

    Args:
        points: Coordinates of shape (N, ndim), in any unit. κ comes out in its inverse.
        labels: A code or a name for each point. ``fit.classes`` holds them in order.
        nu: The smoothness, or ``None`` to fit it, which takes a thousand points or so.
        stretched: Whether to fit a κ per axis, as wells need. Across wells the two axes share
            one κ, unless the data tell them apart.
        model: ``"dgum"``, or ``"plurigaussian"`` for a rule with a κ for each of its fields.
        rule: For the latter, a rule of the labels themselves, in place of the one found.
        rows: The number by which a message names each point. By default they count from 0.

    Returns:
        The model, the code or name of each of its labels, and the two similarity curves. Those of a
        stretched fit hold all pairs, at the distance along the first axis that is as correlated.

    Raises:
        TypeError: If the coordinates are not numbers.
        ValueError: If a coordinate or a label is missing, one place has two labels, there are under
            four points, one class only or over 255, or the rule does not hold each class once.
    """
    return fit_scattered(points, labels, nu, stretched, model=model, rule=rule, rows=rows)


def fit_scattered(
    points: ArrayLike,
    labels: ArrayLike,
    nu: float | None = 1.0,
    stretched: bool = False,
    *,
    model: str = "dgum",
    rule: Sequence[Any] | None = None,
    rows: ArrayLike | None = None,
    wording: Wording = Wording(),  # noqa: B008 (It is immutable.)
) -> Fit:
    """``fit_points``, with its messages in the caller's ``wording``."""
    stretched = checks.flag("stretched", stretched)
    nu = None if nu is None else checks.positive("nu", nu)
    data = labelled(points, labels, rows=rows)
    classes, indices = _classes(data.labels, wording)
    if checks.choice("model", model, ("dgum", "plurigaussian")) == "dgum" and rule is not None:
        raise ValueError(f"a rule needs {keyword('model', 'plurigaussian')}")
    nested = None if rule is None else rule_in_labels(rule, classes.tolist())
    places, ndim = data.points - data.points.min(axis=0), data.points.shape[1]
    stretched = stretched and ndim > 1

    smoothness = [[ndim]] if nu is None else []
    estimate = _estimate_dgum(places, indices, nu or 1.0, smoothness, stretched)
    likelihood, log_parameters, proportions, axes = estimate
    for message in _undetermined(likelihood, log_parameters, [*axes, *smoothness], wording):
        warnings.warn(message, FitWarning, stacklevel=3)

    def covariance(of_field: np.ndarray) -> Matern:
        kappas = np.exp(of_field[:-1]).tolist()
        return Matern(kappas if stretched else kappas[0], nu or math.exp(of_field[-1]))

    fitted: DGUM | Plurigaussian
    if model == "dgum":
        fitted = DGUM(len(classes), covariance(log_parameters), proportions=proportions)
    else:
        nested, fields = _estimate_plurigaussian(estimate, nested)
        fitted = Plurigaussian(nested, list(map(covariance, fields)), proportions.tolist())
    scaled, observed = _similarity_curve(likelihood, log_parameters)
    directions = np.tile(np.eye(ndim)[0], (len(scaled), 1)) if stretched else None
    return compared(fitted, classes, scaled / math.exp(log_parameters[0]), observed, directions)


def _classes(labels: np.ndarray, wording: Wording) -> tuple[np.ndarray, np.ndarray]:
    """The classes in order, and each point's index among them."""
    classes, indices = np.unique(labels, return_inverse=True)
    if len(classes) == 1:
        only = classes[0].item()
        raise ValueError(f"the points have only one class, {only!r}; a fit needs two or more")
    if len(classes) > checks.MAX_CLASSES:
        limit = checks.MAX_CLASSES
        raise ValueError(f"the points have {len(classes)} classes; the limit is {limit}")
    if len(labels) < _FEWEST_POINTS:
        raise ValueError(f"{len(labels)} points are too few for a fit; {wording.remedy}")
    return classes, indices


# The estimates


class _DGUMEstimate(NamedTuple):
    likelihood: "PairLikelihood"
    log_parameters: np.ndarray
    proportions: np.ndarray
    #: The axes that share each κ.
    axes: Groups


def _estimate_dgum(
    places: np.ndarray, labels: np.ndarray, nu: float, smoothness: Groups, stretched: bool
) -> _DGUMEstimate:
    """Fit with the plain proportions, decluster them, and fit again.

    ``places`` start at 0. ``smoothness`` holds the group of ν if that is free, and else nothing.
    """
    ndim, extents = places.shape[1], places.max(axis=0)
    # The first guess is a length of a fifth of the data's extent.
    sizes = np.where(stretched & (extents > 0), extents, extents.max())
    guess = np.append(np.log(5 / sizes), math.log(nu))
    disagreement = two_point.dgum_disagreement(np.bincount(labels) / len(labels))
    pairs = _neighbour_pairs(places, stretched)
    likelihood = PairLikelihood(places, labels, pairs, disagreement, guess, _RIDGE)

    axes = [[axis] for axis in range(ndim)] if stretched else [list(range(ndim))]
    optimum = likelihood.maximise(likelihood.scan(guess, axes), [*axes, *smoothness])
    proportions = _declustered_proportions(places, labels, optimum)
    likelihood.disagreement = two_point.dgum_disagreement(proportions)
    optimum = likelihood.maximise(optimum, [*axes, *smoothness])

    if stretched and (well_axis := _axis_of_wells(places)) is not None:
        tied = [[well_axis], [axis for axis in range(ndim) if axis != well_axis]]
        simpler = likelihood.maximise(likelihood.scan(optimum, tied), [*tied, *smoothness])
        # Few wells make the standard error itself uncertain. So a κ per axis must be better by
        # half as much again as usual, and by three times as much if one of them is left open.
        evidence = likelihood.z_score(optimum, simpler) / _SIGNIFICANT
        if evidence < 1.5 or (
            evidence < 3 and any(_undetermined(likelihood, optimum, axes, Wording()))
        ):
            axes, optimum = tied, simpler
    return _DGUMEstimate(likelihood, optimum, proportions, axes)


def _declustered_proportions(
    places: np.ndarray, labels: np.ndarray, log_parameters: np.ndarray
) -> np.ndarray:
    """The class proportions, with each point divided by the sum of its correlations with all."""
    scaled, log_nu = places * np.exp(log_parameters[:-1]), log_parameters[-1]
    # Of many points a sample stands for all, so that about 20 million distances are taken.
    others = scaled[_shuffled(places)[: max(500, 2 * 10**7 // len(places))]]
    # Labels decorrelate as the arcsine of the latent correlation: exactly so for two equal classes.
    nodes = np.linspace(0, 12 * max(1, math.exp(log_nu / 2)), 1024)
    table = np.arcsin(matern.correlation(nodes, math.exp(log_nu))) * 2 / np.pi
    cluster_sizes = []
    for part in np.array_split(scaled, len(scaled) * len(others) // 10**6 + 1):
        distances = distance.cdist(part, others)
        nearest_node = np.minimum(distances / nodes[1] + 0.5, len(table) - 1).astype(np.intp)
        correlated = (table[nearest_node] * (distances > 0)).sum(axis=1)
        cluster_sizes.append(1 + correlated * len(scaled) / len(others))
    totals = np.bincount(labels, 1 / np.concatenate(cluster_sizes))
    return totals / totals.sum()


def _estimate_plurigaussian(
    dgum: _DGUMEstimate, rule: Nested | None
) -> tuple[Nested, list[np.ndarray]]:
    """The rule, unless it is given, and the log parameters of each of its fields."""
    whole, start, proportions, axes = dgum
    end_labels, n_classes = whole.labels[whole.pairs], len(proportions)
    pair_weight = min(1, _PAIRS_PER_POINT * len(whole.labels) / len(whole.pairs))
    if rule is None:
        tables, lags = _binned_tables(whole.scaled_distances(start), end_labels, n_classes)
        rule = rule_for_points(pair_weight * tables, lags, proportions, math.exp(start[-1]))
    fields = []
    for members in Rule(rule).groups:
        member_of = two_point.member_indices(members, n_classes)
        pairs = whole.pairs[(member_of[end_labels] < len(members)).all(axis=1)]
        membership = two_point.membership(members, n_classes)
        disagreement = two_point.cut_field_disagreement(membership @ proportions)
        # With this ridge, a field that few points see stays within about twice the DGUM's κ.
        likelihood = PairLikelihood(
            whole.places, member_of[whole.labels], pairs, disagreement, start, 1 / pair_weight
        )
        fields.append(likelihood.maximise(start, axes))
    return rule, fields


def _binned_tables(
    distances: np.ndarray, end_labels: np.ndarray, n_classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Symmetric counts of pairs by their classes, in bins of distance, and the mean distances."""
    edges = np.geomspace(np.quantile(distances, 0.002), np.quantile(distances, 0.9), _N_BINS)
    bins, mean_distances = _binned(distances, edges)
    tables = np.zeros((len(mean_distances), n_classes, n_classes))
    np.add.at(tables, (bins, *end_labels.T), 0.5)
    return tables + tables.transpose(0, 2, 1), mean_distances


def _similarity_curve(
    likelihood: "PairLikelihood", log_parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean scaled distance and the similarity, in bins that hold equally many pairs."""
    distances = likelihood.scaled_distances(log_parameters)
    edges = np.quantile(distances, np.linspace(0, 1, _N_BINS + 1)[1:-1])
    bins, mean_distances = _binned(distances, edges)
    return mean_distances, np.bincount(bins, likelihood.same) / np.bincount(bins)


def _binned(distances: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distance's index among the bins that are not empty, and their mean distances."""
    bins = np.unique(np.searchsorted(edges, distances), return_inverse=True)[1]
    return bins, np.bincount(bins, distances) / np.bincount(bins)


# What the points leave open


def _undetermined(
    likelihood: "PairLikelihood", optimum: np.ndarray, groups: Groups, wording: Wording
) -> Iterator[str]:
    """A message for each group whose profile likelihood is flat, with the remedy."""
    ndim, extents = len(optimum) - 1, likelihood.places.max(axis=0)

    def fits_too(group: Sequence[int], factor: float) -> bool:
        moved = optimum + math.log(factor) * np.isin(range(len(optimum)), group)
        rival = likelihood.maximise(moved, [other for other in groups if other != group])
        return likelihood.z_score(optimum, rival) < _SIGNIFICANT

    for group in groups:
        value = math.exp(optimum[group[0]])
        larger, smaller = fits_too(group, _RIVAL_FACTOR), fits_too(group, 1 / _RIVAL_FACTOR)
        if ndim in group:
            if larger or smaller:
                yield (
                    f"the points do not determine nu, so {value:.3g} is a guess; hold it fixed, "
                    "at 0.5 for rough borders or 1 for smoother ones"
                )
            continue
        lengths_covered = value * np.linalg.norm(extents[list(group)]) / math.exp(optimum[-1] / 2)
        # Data within one correlation length are a single patch, whatever the pairs say.
        if not larger and lengths_covered < (_RIVAL_FACTOR if smaller else 1):
            cause = "patches may be larger than the area that they cover. Add points farther apart"
        elif smaller:
            cause = (
                f"they are too few to rule out patches {_RIVAL_FACTOR} times as large. Add points"
            )
        elif larger:
            cause = "patches may be smaller than the gaps between them. Add points closer together"
        else:
            continue
        where = "" if len(group) == ndim else f" along {_name_axes(group, wording)}"
        yield (
            f"the points do not determine kappa{where}, so {value:.3g} (a length of "
            f"{1 / value:.3g}) is a guess: {cause}, or {wording.remedy}"
        )
    if len(groups[0]) == 3 and _axis_of_wells(likelihood.places) is not None:
        yield (
            "the points lie along wells, so one kappa for all axes describes only the direction "
            f"of the wells; pass {keyword('stretched', True)}"
        )


def _name_axes(axes: Sequence[int], wording: Wording) -> str:
    if wording.axis_names:
        return " and ".join(wording.axis_names[axis] for axis in axes)
    return ("axes " if len(axes) > 1 else "axis ") + " and ".join(map(str, axes))


# The likelihood

# The similarity is tabulated against log κd, so that no pair costs a Bessel function.
_LOG_DISTANCES, _LOG_STEP = np.linspace(-14, 4.5, 2048, retstep=True)


class PairLikelihood:
    """The composite likelihood of "same class or not" over pairs of points, with a ridge."""

    def __init__(
        self,
        places: np.ndarray,
        labels: np.ndarray,
        pairs: np.ndarray,
        disagreement: two_point.Disagreement,
        guess: np.ndarray,
        ridge: float,
    ) -> None:
        self.places, self.labels, self.pairs = places, labels, pairs
        self.disagreement, self.guess, self.ridge = disagreement, guess, ridge
        first, second = pairs.T
        self.same = labels[first] == labels[second]
        self._squared_offsets = np.ascontiguousarray((places[first] - places[second]).T ** 2)

    def scan(self, start: np.ndarray, groups: Groups) -> np.ndarray:
        """A start off the plateaus: each group of κ in turn takes the best of many values."""
        log_factors = np.arange(-1.5, 13, 1.5)[:, None]
        for group in [*groups, *groups[:-1]]:
            trials = np.tile(start, (len(log_factors), 1))
            trials[:, group] = self.guess[list(group)].mean() + log_factors
            start = min(trials, key=lambda trial: self._loss(trial)[0])
        return start

    def maximise(self, start: np.ndarray, groups: Groups) -> np.ndarray:
        """The optimum nearest to ``start``, over these groups."""
        if not groups:
            return start
        design = np.array([np.isin(range(len(start)), group) for group in groups], float)
        fixed, fits_nu = start * (1 - design.sum(axis=0)), bool(design[:, -1].any())
        scale = np.sqrt(len(self.pairs) + 1)

        def scaled_loss(free: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = self._loss(fixed + free @ design, fits_nu)
            return loss / scale, design @ gradient / scale

        # Lengths run from a thousand times the guess down to e^-18 of it.
        guesses = [self.guess[list(group)].mean() for group in groups]
        bounds = [
            tuple(np.log(_NU_BOUNDS)) if is_nu else (guess - 7, guess + 18)
            for is_nu, guess in zip(design[:, -1], guesses, strict=True)
        ]
        free = [start[list(group)].mean() for group in groups]
        solution = optimize.minimize(
            scaled_loss, free, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8}
        )
        return fixed + solution.x @ design

    def z_score(self, optimum: np.ndarray, rival: np.ndarray) -> float:
        """About how many standard errors ``rival`` lies from the optimum.

        Pairs overlap and are correlated, so their likelihood overstates what is known. The noise
        of the gain is taken from its sums over cells of about one correlation length.
        """
        gain = self._loss(rival)[0] - self._loss(optimum)[0]
        if gain <= 0:
            return 0.0
        expected = self._similarity(optimum)
        log_odds_ratios = special.logit(expected) - special.logit(self._similarity(rival))
        noise = (self.same - expected) * log_odds_ratios
        cells = np.floor(self.places * np.exp(optimum[:-1] - optimum[-1] / 2))
        first, second = np.unique(cells, axis=0, return_inverse=True)[1].ravel()[self.pairs.T]
        sums = np.bincount(np.append(first, second), np.append(noise, noise * (first != second)))
        # Independent pairs would give a variance of twice the gain.
        return float(2 * gain / np.sqrt(max(float(sums @ sums), 2 * gain)))

    def scaled_distances(self, log_parameters: np.ndarray) -> np.ndarray:
        """κd for each pair."""
        return np.sqrt(np.einsum("a,ap->p", np.exp(2 * log_parameters[:-1]), self._squared_offsets))

    def _similarity(self, log_parameters: np.ndarray) -> np.ndarray:
        """The probability that each pair has one class."""
        log_distances = np.log(self.scaled_distances(log_parameters))
        return np.interp(log_distances, _LOG_DISTANCES, self._similarity_table(log_parameters[-1]))

    def _loss(self, log_parameters: np.ndarray, fits_nu: bool = False) -> tuple[float, np.ndarray]:
        """Minus the penalised log-likelihood, and its gradient: in ν only if ``fits_nu``."""
        squared_kappas, log_nu = np.exp(2 * log_parameters[:-1]), log_parameters[-1]
        # By einsum, since waking the threads of BLAS takes longer than these products.
        squares = np.einsum("a,ap->p", squared_kappas, self._squared_offsets)
        position = (np.log(squares) / 2 - _LOG_DISTANCES[0]) / _LOG_STEP
        position = np.clip(position, 0, len(_LOG_DISTANCES) - 1.001)
        node = position.astype(np.intp)
        # The table holds the loss of an unlike pair at each node, then that of a like pair.
        fraction, entry = position - node, node + len(_LOG_DISTANCES) * self.same

        def interpolate(log_nu: float) -> tuple[float, np.ndarray]:
            """The sum of the pairs' losses, and the derivative of each in its log distance."""
            similarity = self._similarity_table(log_nu)
            table = -np.log(np.concatenate([1 - similarity, similarity]))
            rises = np.diff(table)[entry]
            return np.sum(table[entry] + fraction * rises), rises / _LOG_STEP

        loss, slopes = interpolate(log_nu)
        by_kappas = np.einsum("p,ap->a", slopes / squares, self._squared_offsets) * squared_kappas
        by_nu = (interpolate(log_nu + 1e-4)[0] - loss) / 1e-4 if fits_nu else 0.0
        shift = log_parameters - self.guess
        gradient = np.append(by_kappas, by_nu) + 2 * self.ridge * shift
        return loss + self.ridge * shift @ shift, gradient

    def _similarity_table(self, log_nu: float) -> np.ndarray:
        angles = np.arccos(matern.correlation(np.exp(_LOG_DISTANCES), np.exp(log_nu)))
        # The floor keeps the loss of an unlike pair finite, however close its points lie.
        return 1 - np.maximum(self.disagreement(angles), 1e-7)


# The choice of pairs, in which the labels play no part

# A point is paired with so many of its nearest neighbours, which is about two rings of them in a
# plane, and with so many in each thinned subset and in each rescaled view.
_N_NEAREST, _N_FURTHER = 16, 4
# Each subset has this many times fewer points, so that its spacing in a plane doubles.
_THINNING = 4
# Each view rescales one axis by this factor more.
_RESCALING = 6.0
# Only this many points look for neighbours, which bounds the cost.
_MOST_ANCHORS = 3000
# Points lie along wells if one axis holds this share of the squared way to their nearest neighbour.
# Scattered points give a third.
_ALONG_WELLS = 0.8


def _neighbour_pairs(places: np.ndarray, stretched: bool) -> np.ndarray:
    """Distinct pairs of indices, of shape (M, 2).

    A point's nearest neighbours all lie in its own cluster or well. So it also takes the nearest
    in ever thinner subsets, and for a stretched fit in views that squeeze or draw out each axis.
    """
    n_points, order = len(places), _shuffled(places)
    anchors = order[:_MOST_ANCHORS, None]

    def nearest(view: np.ndarray, among: np.ndarray, n_neighbours: int) -> np.ndarray:
        """Each pair as one number. A point finds itself too."""
        ranks = range(1, min(n_neighbours + 1, len(among)) + 1)
        partners = among[KDTree(view[among]).query(view[anchors[:, 0]], ranks)[1]]
        return (np.minimum(anchors, partners) * n_points + np.maximum(anchors, partners)).ravel()

    keys, n_kept = [nearest(places, order, _N_NEAREST)], n_points // _THINNING
    while n_kept >= 4 * _N_FURTHER:
        keys.append(nearest(places, order[:n_kept], _N_FURTHER))
        n_kept //= _THINNING
    if stretched:
        keys += [nearest(view, order, _N_FURTHER) for view in _rescaled_views(places)]
    first, second = np.divmod(np.unique(np.concatenate(keys)), n_points)
    return np.column_stack([first, second])[first != second]


def _rescaled_views(places: np.ndarray) -> Iterator[np.ndarray]:
    standard = _standardised(places)
    yield standard
    # Drawn out this far, a well's own points are farther apart than the wells.
    powers = range(1, int(np.log(len(places)) / np.log(_RESCALING)) + 1)
    for axis, power in itertools.product(np.eye(places.shape[1]), powers):
        yield standard * _RESCALING ** (power * axis)
    if places.shape[1] == 3:
        yield from (standard / _RESCALING**axis for axis in np.eye(3))


def _axis_of_wells(places: np.ndarray) -> int | None:
    """The axis along which most points in 3D have their nearest neighbour, if there is one."""
    if places.shape[1] != 3:
        return None
    for view in (places, _standardised(places)):
        anchors = view[:: max(1, len(view) // _MOST_ANCHORS)]
        squares = (view[KDTree(view).query(anchors, [2])[1][:, 0]] - anchors) ** 2
        by_axis = np.mean(squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300), axis=0)
        if by_axis.max() > _ALONG_WELLS:
            return int(by_axis.argmax())
    return None


def _shuffled(places: np.ndarray) -> np.ndarray:
    """A fixed random order of the points, which does not depend on the order of the rows."""
    return np.lexsort(places.T)[np.random.default_rng(0).permutation(len(places))]


def _standardised(places: np.ndarray) -> np.ndarray:
    spread = places.std(axis=0)
    return places / np.where(spread > 0, spread, 1)
