"""A DGUM or a plurigaussian model, estimated from labelled points.

There are two forms. ``pair_likelihood`` fits a single scale without a nugget. ``structure`` fits
the scales, the smoothness and the nugget that the data support, and goes in turns with ``trend``
if there are covariates.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import checks
from gumfield._support.points import first_at_same_place, labelled
from gumfield.covariance import Microscale
from gumfield.dgum import DGUM
from gumfield.errors import FitWarning
from gumfield.fitting import pair_likelihood, two_point
from gumfield.fitting.neighbours import Layout, axis_of_wells
from gumfield.fitting.result import Fit, compared
from gumfield.fitting.structure import (
    RIVAL_FACTOR,
    IndicatorVariogram,
    KrigingLoss,
    Structure,
    StructureSearch,
    rounded,
)
from gumfield.fitting.trend import Trend, fit_trend
from gumfield.messages import keyword
from gumfield.plurigaussian import Plurigaussian
from gumfield.rule import Nested, Rule, rule_in_labels

_FEWEST_POINTS = 4
# A field of a rule that fewer points see takes the structure of the whole.
_FEWEST_FOR_A_FIELD = 30
# So many targets bound the cost of a fit, and of the check of a single scale. Of few points, each
# is a target up to so many times.
_N_TARGETS, _N_TARGETS_OF_A_CHECK, _MOST_REPEATS = 2000, 600, 6
# The data reject a single scale if another structure lowers the loss by this much. Data drawn from
# one scale gave at most 6.4 in 28 trials, and a border through a tight cluster over 40.
_REJECTION = 8.0
# The structure is fitted again if a trend removes this part of the error. On real wells, a weaker
# one stood in for regional scales that predicted better.
_STRONG_TREND = 0.15


class Wording(NamedTuple):
    """How the fit's messages speak to a caller who knows the points in other terms."""

    #: By default the axes are numbered.
    axis_names: Sequence[str] | None = None
    #: What to do if the points do not determine κ, and if they reject a single scale.
    remedy: str = "give a model with a kappa of your own"
    for_more_scales: str = "pass form='auto'"


def fit_points(
    points: ArrayLike,
    labels: ArrayLike,
    nu: float | None = 1.0,
    stretched: bool = False,
    *,
    form: str = "single",
    model: str = "dgum",
    rule: Sequence[Any] | None = None,
    rows: ArrayLike | None = None,
) -> Fit:
    """Fit class shares and a covariance to labelled points in 1D, 2D or 3D.

    For real data, pass ``form="auto"``, as ``gumfield fill`` does, and condition the model with
    ``nugget=fit.nugget``. A point's weight in the shares falls with the number of others that it
    is correlated with, so that a cluster does not count many times.

    Args:
        points: Coordinates of shape (N, ndim), in any unit. κ comes out in its inverse.
        labels: A code or a name for each point. ``fit.classes`` holds them in order.
        nu: The smoothness of the single form, or ``None`` to fit it, which takes a thousand points
            or so. The automatic form always fits it.
        stretched: Whether to fit a κ per axis. Wells need that, and the automatic form does it for
            them unasked, unless over a fifth of the points lie outside wells. Across wells the two
            axes share one κ, unless the data tell them apart.
        form: ``"single"`` for one Matérn term without a nugget. ``"auto"`` adds a nugget, the
            smoothness and further terms, as far as they help to predict the points.
        model: ``"dgum"``, or ``"plurigaussian"`` for a rule with a covariance for each field.
        rule: For the latter, a rule of the labels themselves, in place of the one found. Points
            show no contacts, so give the rule if you know it.
        rows: The number by which a message names each point. By default they count from 0.

    Returns:
        The model, its nugget, the code or name of each of its labels, and the two similarity
        curves. Those of a stretched fit hold all pairs, at the distance along the first axis that
        is as correlated.

    Raises:
        TypeError: If the coordinates are not numbers.
        ValueError: If a coordinate or a label is missing, there are under four points, one
            class only or over 255, or the rule does not hold each class once.

    Warns:
        FitWarning: If the points leave a parameter open, or reject the single form.
        DataWarning: If one place has two labels. The first is kept.

    Example:
        >>> truth = np.asarray(gf.DGUM(2, gf.Matern(0.1)).sample(0, (128, 128)))
        >>> pits = np.random.default_rng(0).integers(0, 128, (400, 2))
        >>> fit = gf.fit_points(pits, truth[*pits.T], form="auto")
        >>> given = fit.model.condition(points=pits, labels=truth[*pits.T], nugget=fit.nugget)
        >>> fit.classes.tolist()
        [0, 1]
    """
    if checks.choice("form", form, ("single", "auto")) == "auto":
        if nu not in (1, None):
            raise ValueError(f"{keyword('form', form)} fits the smoothness; leave out nu={nu!r}")
        nu = None
    options: dict[str, Any] = {"form": form, "model": model, "rule": rule, "rows": rows}
    only_for_wells = form == "auto" and not checks.flag("stretched", stretched)
    return fit_scattered(points, labels, nu, None if only_for_wells else stretched, **options)[0]


def fit_scattered(
    points: ArrayLike,
    labels: ArrayLike,
    nu: float | None = 1.0,
    stretched: bool | None = False,
    *,
    form: str = "single",
    model: str = "dgum",
    rule: Sequence[Any] | None = None,
    rows: ArrayLike | None = None,
    nugget: float | None = None,
    covariates: np.ndarray | None = None,
    wording: Wording = Wording(),  # noqa: B008 (It is immutable.)
) -> tuple[Fit, Trend | None]:
    """``fit_points`` for the tasks, with the effect of the covariates if they have one.

    ``stretched=None`` stretches wells alone. The automatic form holds ``nugget`` if it is given,
    and with ``nu`` it keeps to one scale. It alone takes ``covariates``, a row for each point.
    """
    nu = None if nu is None else checks.positive("nu", nu)
    data = labelled(points, labels, rows=rows)
    classes, indices = _classes(data.labels, wording)
    if checks.choice("model", model, ("dgum", "plurigaussian")) == "dgum" and rule is not None:
        raise ValueError(f"a rule needs {keyword('model', 'plurigaussian')}")
    nested = None if rule is None else rule_in_labels(rule, classes.tolist())
    places, ndim = data.points - data.points.min(axis=0), data.points.shape[1]
    has_wells = (well_axis := axis_of_wells(places)) is not None
    stretched = has_wells if stretched is None else checks.flag("stretched", stretched) and ndim > 1
    layout = Layout(places, stretched)

    estimate: _SingleScale | _Automatic
    if form == "single":
        estimate = _SingleScale(layout, indices, nu)
    else:
        estimate = _Automatic(layout, indices, nu, nugget)
        if covariates is not None:
            estimate.add_trend(covariates[np.unique(first_at_same_place(np.asarray(points)))])
    doubts = [*estimate.doubts(wording)]
    if has_wells and not stretched:
        doubts.append(
            "the points lie along wells, so one kappa for all axes describes only the direction "
            f"of the wells; pass {keyword('stretched', True)}"
        )
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)

    fitted: DGUM | Plurigaussian
    if model == "dgum":
        covariance = estimate.structure.covariance(stretched)
        fitted = DGUM(len(classes), covariance, proportions=estimate.shares)
    else:
        nested, fields = estimate.fields(nested)
        covariances = [field.covariance(stretched) for field in fields]
        fitted = Plurigaussian(nested, covariances, estimate.shares.tolist())
    distances, observed = _similarity_curve(layout, indices, estimate.structure)
    directions = np.tile(np.eye(ndim)[0], (len(distances), 1)) if stretched else None
    noise = _nugget(layout, estimate)
    fit = compared(fitted, classes, distances, observed, directions, nugget=noise)
    return replace(fit, axes=_likely_axes(ndim, well_axis)), estimate.trend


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


class _SingleScale:
    """The estimate of one Matérn term, and the check that one is enough."""

    trend = None

    def __init__(self, layout: Layout, labels: np.ndarray, nu: float | None) -> None:
        self._layout, self._labels = layout, labels
        self._smoothness = [[layout.places.shape[1]]] if nu is None else []
        self._estimate = pair_likelihood.estimate_dgum(
            layout.places, labels, nu or 1.0, self._smoothness, layout.stretched
        )
        self.structure, self.shares = self._estimate.structure, self._estimate.proportions

    def fields(self, rule: Nested | None) -> tuple[Nested, list[Structure]]:
        """The rule, unless it is given, and the structure of each of its fields."""
        rule = rule or pair_likelihood.find_rule(self._estimate)
        return rule, pair_likelihood.estimate_fields(self._estimate, rule)

    def doubts(self, wording: Wording) -> Iterator[str]:
        estimate, smoothness = self._estimate, self._smoothness
        for group, cause in estimate.open_lengths(smoothness):
            yield _open_kappa(self.structure, group, cause, wording)
        factors = RIVAL_FACTOR, 1 / RIVAL_FACTOR
        if smoothness and any(estimate.fits_too(smoothness[0], f, smoothness) for f in factors):
            yield (
                f"the points do not determine nu, so {self.structure.nu:.3g} is a guess; hold it "
                "fixed, at 0.5 for rough borders or 1 for smoother ones"
            )
        if self._is_rejected():
            yield (
                "the points reject one scale without a nugget: the closest pairs have set kappa, "
                "so maps and probabilities will be poor between the points; "
                f"{wording.for_more_scales}"
            )

    def _is_rejected(self) -> bool:
        layout, variogram = self._layout, IndicatorVariogram(self._estimate.likelihood.disagreement)
        sets = layout.neighbour_sets(_N_TARGETS_OF_A_CHECK, most_repeats=2)
        loss = KrigingLoss(layout, sets, self._labels, self.shares, variogram)
        rival = StructureSearch(layout, None, None).richest(loss, self.structure)
        return loss(self.structure) - loss(rival) > _REJECTION


class _Automatic:
    """The estimate of the structure that the points support, and of a trend."""

    def __init__(
        self, layout: Layout, labels: np.ndarray, nu: float | None, nugget: float | None
    ) -> None:
        self._layout, self._labels, self._nu = layout, labels, nu
        self._search = StructureSearch(layout, nu, nugget)
        self._sets = layout.neighbour_sets(_N_TARGETS, _MOST_REPEATS)
        self.trend: Trend | None = None
        counts = np.bincount(labels, layout.crowd_weights[layout.site])
        self.shares: np.ndarray = counts / counts.sum()
        # The variogram's shape hardly depends on the shares, so it is not made again with them.
        self._variogram = IndicatorVariogram(two_point.dgum_disagreement(self.shares))
        plain = self._search.plain(self._loss_about(self.shares))
        # In whole millionths, so that a model file holds them exactly.
        millionths = np.ceil(1e6 * plain.declustered_shares(layout.places, labels))
        millionths[millionths.argmax()] += 1e6 - millionths.sum()
        self.shares = self._local_shares = millionths / 1e6
        self._loss = self._loss_about(self.shares)
        self.structure = self._search.best(self._loss, plain)

    def add_trend(self, covariates: np.ndarray) -> None:
        """Let the covariates explain what they can. If that is much, fit again to what is left."""
        given = self._layout, self._labels, covariates, self.shares, self._variogram
        if found := fit_trend(*given, self.structure):
            self.trend, self._local_shares = found
        if self.trend and self.trend.gain > _STRONG_TREND:
            self._loss = self._loss_about(self._local_shares)
            self.structure = self._search.best(self._loss, self._search.plain(self._loss))

    def fields(self, rule: Nested | None) -> tuple[Nested, list[Structure]]:
        """The rule, unless it is given, and the structure of each of its fields."""
        places, stretched = self._layout.places, self._layout.stretched
        if rule is None:
            dgum = pair_likelihood.estimate_dgum(places, self._labels, 1.0, [], stretched)
            rule = pair_likelihood.find_rule(dgum)
        return rule, [self._field(members) for members in Rule(rule).groups]

    def doubts(self, wording: Wording) -> Iterator[str]:
        for group, cause in self._search.open_lengths(self._loss, self.structure):
            yield _open_kappa(self.structure, group, cause, wording)

    def _field(self, members: two_point.Members) -> Structure:
        """From the points within its members. The nugget is the same for all fields."""
        member = two_point.member_indices(members, len(self.shares))[self._labels]
        if np.count_nonzero(within := member < len(members)) < _FEWEST_FOR_A_FIELD:
            return self.structure
        layout = Layout(self._layout.places[within], self._layout.stretched)
        membership = two_point.membership(members, len(self.shares))
        variogram = IndicatorVariogram(two_point.cut_field_disagreement(membership @ self.shares))
        shares = self._local_shares @ membership.T
        shares = shares[within] if self.trend else shares
        shares = shares / shares.sum(axis=-1, keepdims=True)
        sets = layout.neighbour_sets(_N_TARGETS, _MOST_REPEATS)
        loss = KrigingLoss(layout, sets, member[within], shares, variogram)
        search = StructureSearch(layout, self._nu, self.structure.nugget)
        return search.best(loss, search.plain(loss))

    def _loss_about(self, shares: np.ndarray) -> KrigingLoss:
        return KrigingLoss(self._layout, self._sets, self._labels, shares, self._variogram)


def _nugget(layout: Layout, estimate: _SingleScale | _Automatic) -> float:
    nugget = estimate.structure.nugget
    return Microscale(rounded(nugget), layout.well_axis) if nugget else 0.0


def _likely_axes(ndim: int, well_axis: int | None) -> tuple[str, ...]:
    """The order of a table's columns, unless the wells show that z comes earlier."""
    orders: dict[int | None, str] = {0: "zyx", 1: "xzy"}
    return tuple(orders.get(well_axis, "xyz")[:ndim])


def _open_kappa(structure: Structure, axes: Sequence[int], cause: str, wording: Wording) -> str:
    kappas, where = structure.kappas[structure.weights.argmax()], ""
    if len(axes) < len(kappas):
        names = [wording.axis_names[axis] if wording.axis_names else str(axis) for axis in axes]
        kind = "" if wording.axis_names else "axes " if len(axes) > 1 else "axis "
        where = f" along {kind}{' and '.join(names)}"
    return (
        f"the points do not determine kappa{where}, so {kappas[axes[0]]:.3g} (a length of "
        f"{1 / kappas[axes[0]]:.3g}) is a guess: {cause}, or {wording.remedy}"
    )


def _similarity_curve(
    layout: Layout, labels: np.ndarray, structure: Structure
) -> tuple[np.ndarray, np.ndarray]:
    """The mean distance and the similarity, in bins that hold equally many pairs."""
    first, second = pair_likelihood.neighbour_pairs(layout.places, layout.stretched).T
    distances = structure.along_first_axis(layout.places[first] - layout.places[second])
    edges = np.quantile(distances, np.linspace(0, 1, pair_likelihood.N_BINS + 1)[1:-1])
    bins, mean_distances = pair_likelihood.binned(distances, edges)
    return mean_distances, np.bincount(bins, labels[first] == labels[second]) / np.bincount(bins)
