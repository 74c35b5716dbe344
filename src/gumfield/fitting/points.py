"""Fitting a model to labelled points."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.spatial import distance

from gumfield._support import checks
from gumfield._support.points import labelled
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.fitting import laws, neighbours
from gumfield.fitting.doubts import CLEAR, doubts_about
from gumfield.fitting.likelihood import Groups, PairLikelihood
from gumfield.fitting.point_rules import fit_fields
from gumfield.fitting.result import Fit
from gumfield.matern import correlation
from gumfield.plurigaussian import Plurigaussian
from gumfield.rule import rule_in_labels

_FEWEST_POINTS = 4
_N_BINS = 12


def fit_points(
    points: Any,
    labels: Any,
    nu: float | None = 1.0,
    stretched: bool = False,
    *,
    model: str = "dgum",
    rule: Any = None,
    rows: Any = None,
) -> Fit:
    """Fit proportions and κ to labelled points in 1D, 2D or 3D.

    κ maximises the likelihood that neighbouring points do or do not share a class. A point's
    weight in the proportions falls with the number of others that it is correlated with, so that
    a cluster does not count many times. A warning says if the data leave a parameter open.

    Args:
        points: Coordinates of shape (N, ndim), in any unit. κ comes out in its inverse.
        labels: A code or a name for each point. ``fit.classes`` holds them in order.
        nu: The smoothness, or ``None`` to fit it, which takes a thousand points or so.
        stretched: Whether to fit a κ per axis, as wells need. Across wells the two axes share
            one κ, unless the data tell them apart.
        model: ``"dgum"``, or ``"plurigaussian"`` for a rule with a κ for each of its fields.
        rule: For the latter, a rule of the labels themselves, in place of the one found.
        rows: The number by which a message names each point. By default they count from 0.
    """
    stretched = checks.flag("stretched", stretched)
    log_nu = 0.0 if nu is None else math.log(checks.positive("nu", nu))
    data = labelled(points, labels, rows=rows)
    classes, indices = _classes(data.labels)
    if checks.choice("model", model, ("dgum", "plurigaussian")) == "dgum" and rule is not None:
        raise ValueError('a rule needs model="plurigaussian"')
    nested = None if rule is None else rule_in_labels(rule, classes.tolist())
    places = data.points - data.points.min(axis=0)
    ndim, extents = places.shape[1], places.max(axis=0)
    stretched = stretched and ndim > 1
    sizes = np.where(stretched & (extents > 0), extents, extents.max())
    guess = np.append(np.log(5 / sizes), log_nu)
    pairs = neighbours.neighbour_pairs(places, stretched)
    likelihood = PairLikelihood(
        places, indices, pairs, guess, laws.of_dgum(np.bincount(indices) / len(indices))
    )

    axes: Groups = [[axis] for axis in range(ndim)] if stretched else [list(range(ndim))]
    smoothness = [[ndim]] if nu is None else []
    logs = likelihood.best(likelihood.scanned(guess, axes), [*axes, *smoothness])
    shares = _declustered(places, indices, logs)
    likelihood.law = laws.of_dgum(shares)
    logs = likelihood.best(logs, [*axes, *smoothness])
    along = neighbours.axis_of_wells(places)
    if stretched and along is not None:
        tied = [[along], [axis for axis in range(ndim) if axis != along]]
        simpler = likelihood.best(likelihood.scanned(logs, tied), [*tied, *smoothness])
        # Few wells make the standard error itself uncertain, hence the margin.
        evidence = likelihood.evidence(logs, simpler) / CLEAR
        if evidence < 1.5 or (evidence < 3 and doubts_about(likelihood, logs, axes)):
            axes, logs = tied, simpler
    for doubt in doubts_about(likelihood, logs, [*axes, *smoothness]):
        warnings.warn(doubt, stacklevel=2)

    def matern(own: np.ndarray) -> Matern:
        kappas = np.exp(own[:-1]).tolist()
        return Matern(kappas if stretched else kappas[0], nu or math.exp(own[-1]))

    fitted: Any
    if model == "dgum":
        fitted = DGUM(len(classes), matern(logs), proportions=shares)
    else:
        nested, fields = fit_fields(likelihood, indices, shares, logs, axes, nested)
        fitted = Plurigaussian(nested, list(map(matern, fields)), shares.tolist())
    scaled, observed = _binned(likelihood.scaled_distances(logs), likelihood.same)
    distances, first_axis = scaled / math.exp(logs[0]), np.eye(ndim)[0]
    error = math.sqrt(np.mean((fitted.similarity(distances, first_axis) - observed) ** 2))
    directions = np.tile(first_axis, (len(distances), 1)) if stretched else None
    return Fit(fitted, classes, error, distances, observed, directions)


def _classes(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    classes, indices = np.unique(labels, return_inverse=True)
    if len(classes) == 1:
        only = classes[0].item()
        raise ValueError(f"the points have only one class, {only!r}; a fit needs two or more")
    if len(classes) > checks.MAX_CLASSES:
        limit = checks.MAX_CLASSES
        raise ValueError(f"the points have {len(classes)} classes; the limit is {limit}")
    if len(labels) < _FEWEST_POINTS:
        raise ValueError(
            f"{len(labels)} points are too few for a fit; give a model with a kappa of your own"
        )
    return classes, indices


def _declustered(places: np.ndarray, labels: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Class shares, with each point divided by the sum of its correlations with all."""
    scaled = places * np.exp(logs[:-1])
    order = np.lexsort(places.T)[np.random.default_rng(0).permutation(len(places))]
    others = scaled[order[: max(500, 2 * 10**7 // len(places))]]
    # Labels decorrelate as the arcsine of the latent correlation: exactly so for two equal classes.
    reaches = np.linspace(0, 12 * max(1, math.exp(logs[-1] / 2)), 1024)
    table = np.arcsin(correlation(reaches, math.exp(logs[-1]))) * 2 / np.pi
    crowds = []
    for part in np.array_split(scaled, len(scaled) * len(others) // 10**6 + 1):
        apart = distance.cdist(part, others)
        cells = np.minimum(apart / reaches[1] + 0.5, len(table) - 1).astype(np.intp)
        crowds.append(1 + (table[cells] * (apart > 0)).sum(axis=1) * len(scaled) / len(others))
    totals = np.bincount(labels, 1 / np.concatenate(crowds))
    return totals / totals.sum()


def _binned(distances: np.ndarray, same: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean distance and the similarity, in bins that hold equally many pairs."""
    edges = np.quantile(distances, np.linspace(0, 1, _N_BINS + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, distances), return_inverse=True)[1]
    counts = np.bincount(bins)
    return np.bincount(bins, distances) / counts, np.bincount(bins, same) / counts
