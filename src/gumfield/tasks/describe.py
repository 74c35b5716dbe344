"""Describing a map, fitting a model to it, and telling how like the map that model is.

What needs JAX or Matplotlib is imported late, so that describing a map starts quickly.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gumfield import stats
from gumfield._support import arrays, checks, pairs
from gumfield._support.progress import timed
from gumfield.errors import FitWarning, MapError
from gumfield.io.class_map import ClassMap, spec_like
from gumfield.io.read import MapSource, as_class_map
from gumfield.messages import excerpt, keyword, printable
from gumfield.tasks.arguments import File, RuleOfClasses, refuse, with_released_keywords
from gumfield.tasks.outputs import Outputs, recorded_seed
from gumfield.tasks.reports import FitSummary, MapSummary, Summary, field_terms

if TYPE_CHECKING:
    from gumfield.dgum import DGUM
    from gumfield.fitting import Fit
    from gumfield.plots.charts import Curves
    from gumfield.plurigaussian import Plurigaussian

#: By the number of axes. The offsets within a distance grow with its cube in a volume.
_DEFAULT_DISTANCES = {1: 49, 2: 49, 3: 10}
#: The picture of a fit imitates only a window of so many sites, more than it has pixels for.
MOST_PICTURED_SITES = 2**21


@with_released_keywords
def describe(
    source: MapSource,
    max_distance: int | None = None,
    *,
    plot: File | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> MapSummary:
    """Measure a map's class proportions, run lengths, contacts and similarity by distance.

    Args:
        source: A file, a ``ClassMap`` or an array. Several maps in it are pooled.
        max_distance: How far the similarity is measured: by default 49 sites, or 10 in 3D.
        plot: A ``.png``, ``.pdf`` or ``.svg`` file for charts of the statistics.
        overwrite: Whether that file may be replaced.
        progress: Whether to report on long work, on standard error.

    Returns:
        The statistics, with the map's codes, names and colours.

    Raises:
        MapError: If the map cannot be read, or has only one class.
        FileExistsError: If ``plot`` exists and may not be replaced.

    Example:
        >>> gf.maps.describe("examples/data/land-cover.tif", max_distance=5).classes
        [1, 2, 3, 4, 5]
    """
    class_map = as_class_map(source)
    classes, grid = _checked_classes(class_map), class_map.grid_shape
    picture = Outputs(overwrite, [class_map.path]).picture(plot)
    if max_distance is None:
        max_distance = min(_DEFAULT_DISTANCES[len(grid)], max(grid) - 1)

    def measure() -> tuple[np.ndarray, Texture]:
        similarity = stats.pairwise_similarity(class_map, max_distance)
        return similarity, texture_of(class_map.codes, classes, len(grid))

    similarity, texture = timed("counting pairs", measure, progress)
    summary = MapSummary(
        **_summary_fields(class_map, texture),
        distances=list(range(max_distance + 1)),
        similarity=_for_json(similarity),
        shape=class_map.codes.shape,
        nodata_sites=int(np.ma.count_masked(class_map.codes)),
    )
    if picture:
        from gumfield.plots import charts

        spec = spec_like(class_map, classes, class_map.codes.shape, class_map.place)
        charts.draw_statistics(picture, spec, charts.Bars(*texture), _curves(summary))
    return summary


def describe_map_fit(
    source: MapSource,
    model: str,
    rule: RuleOfClasses | None,
    stretched: bool,
    output: File | None,
    plot: File | None,
    seed: int,
    exact_proportions: bool,
    overwrite: bool,
    progress: bool,
) -> FitSummary:
    """What ``describe_fit`` does for a map."""
    from gumfield.io import model_file

    class_map, seed = as_class_map(source), recorded_seed(seed)
    _checked_classes(class_map)
    outputs = Outputs(overwrite, [class_map.path])
    picture = outputs.picture(plot)
    if output is not None:
        model_file.check_model_name(outputs.file(output), overwrite)

    fit = fit_map(class_map, model, rule, stretched, progress)
    saved, comparison = model_file.as_saved(fit, class_map), Comparison(class_map, fit.model)
    comparison.warn()
    if output is not None:
        model_file.write_model(output, saved, overwrite=overwrite)

    observed, expected, fields = comparison.observed, comparison.expected, field_terms(fit.model)
    matern = {} if saved.rule else fields[0][0]
    summary = FitSummary(
        **_summary_fields(class_map, observed),
        distances=fit.distances.tolist(),
        similarity=fit.observed.tolist(),
        kappa=np.asarray(matern.get("kappa")).tolist(),
        nu=matern.get("nu"),
        error=fit.error,
        fitted_similarity=fit.expected.tolist(),
        model=model,
        rule=saved.rule,
        covariances=fields,
        distance_axes=None if fit.directions is None else fit.directions.argmax(axis=1).tolist(),
        fitted_run_lengths=_for_json(expected.run_lengths),
        fitted_contacts=_for_json(expected.contacts),
        run_length_error=_for_json(observed.run_length_error(expected)),
        contact_error=_for_json(observed.contact_error(expected)),
    )
    if picture:
        curves = _curves(summary, summary.fitted_similarity, summary.distance_axes)
        _draw_fit(picture, class_map, fit.model, curves, seed, exact_proportions, progress)
    return summary


def fit_map(
    class_map: ClassMap,
    model: str,
    rule: RuleOfClasses | None,
    stretched: bool,
    progress: bool = False,
) -> Fit:
    """Fit the model that the arguments of a task ask for."""
    from gumfield.fitting import fit_dgum, fit_plurigaussian
    from gumfield.rule import coded_rule

    check_model_kind(model, rule)
    if model == "dgum":
        return timed("fitting", partial(fit_dgum, class_map, stretched=stretched), progress)
    coded = coded_rule(rule, class_map.names)
    return timed("fitting", partial(fit_plurigaussian, class_map, rule=coded), progress)


def check_model_kind(model: str, rule: RuleOfClasses | None) -> None:
    if checks.choice("model", model, ("dgum", "plurigaussian")) == "dgum":
        refuse(f"needs {keyword('model', 'plurigaussian')}", rule=rule)


def two_or_more_classes(class_map: ClassMap) -> list[int]:
    classes = class_map.classes.tolist()
    if len(classes) == 1:
        name = class_map.names.get(classes[0])
        title = f"{classes[0]} ({printable(name)})" if name else classes[0]
        raise MapError(
            f"{class_map.path or 'the map'}: it has only one class, {title}; two or more are needed"
        )
    return classes


def _checked_classes(class_map: ClassMap) -> list[int]:
    classes = two_or_more_classes(class_map)
    if len(classes) > checks.MAX_CLASSES:
        raise ValueError(f"the map has {len(classes)} classes; the limit is {checks.MAX_CLASSES}")
    return classes


def _summary_fields(class_map: ClassMap, texture: Texture) -> dict[str, Any]:
    codes = class_map.classes.tolist()
    return {
        "classes": codes,
        "names": [class_map.names.get(code) for code in codes],
        "colours": [class_map.colours.get(code) for code in codes],
        "n_maps": len(class_map.codes) if class_map.batch else 1,
        "proportions": texture.proportions.tolist(),
        "run_lengths": _for_json(texture.run_lengths),
        "contacts": _for_json(texture.contacts),
    }


def _for_json(values: ArrayLike) -> Any:
    """A number or nested lists, with ``None`` for NaN."""
    return np.where(np.isfinite(values), np.array(values, object), np.array(None)).tolist()


def _curves(
    summary: Summary, fitted: list[float] | None = None, axes: list[int] | None = None
) -> Curves:
    from gumfield.plots.charts import Curves

    chance = float(np.sum(np.square(summary.proportions)))
    return Curves(summary.distances, summary.similarity, chance, fitted, axes)


def _draw_fit(
    path: Path,
    class_map: ClassMap,
    model: DGUM | Plurigaussian,
    curves: Curves,
    seed: int,
    exact_proportions: bool,
    progress: bool,
) -> None:
    """Draw the fullest of the maps, or a window of it, beside a look-alike with the same holes."""
    from gumfield.plots import charts
    from gumfield.plots.maps import ClassPanel

    codes, place, title = class_map.codes, class_map.place.for_samples(False), "the map"
    if class_map.batch:
        fullest = int(np.argmax([layer.count() for layer in codes]))
        codes, title = codes[fullest], f"map {fullest + 1} of {len(codes)}"
    if codes.size > MOST_PICTURED_SITES:
        window = _central_window(~np.ma.getmaskarray(codes))
        codes, place, title = codes[window], place.cut(window, codes.shape), f"a part of {title}"
    classes, holes = class_map.classes.tolist(), np.ma.getmaskarray(codes)
    exact: dict[str, Any] = {"exact_proportions": True, "within": ~holes}
    draw = partial(model.sample, seed, codes.shape, **(exact if exact_proportions else {}))
    labels = timed("sampling", lambda: np.asarray(draw()), progress)
    look_alike = np.ma.masked_array(np.array(classes)[labels], holes)
    warn_of_proportions(look_alike.compressed()[None], classes, model, nodata=None)

    panels = [ClassPanel(title, codes), ClassPanel(f"a look-alike, seed {seed}", look_alike)]
    bars = [charts.Bars(*texture_of(panel.codes, classes, codes.ndim)) for panel in panels]
    charts.draw_fit(path, spec_like(class_map, classes, codes.shape, place), panels, bars, curves)


def _central_window(valid: np.ndarray) -> tuple[slice, ...]:
    """A window that can be pictured, round the median site with data along each axis in turn."""
    sides, window = list(valid.shape), list[slice]()
    while math.prod(sides) > MOST_PICTURED_SITES:
        longest = int(np.argmax(sides))
        sides[longest] = sides[longest] * 9 // 10
    for axis, side in enumerate(sides):
        other_axes = tuple(other for other in range(valid.ndim) if other != axis)
        counts = np.cumsum(valid[tuple(window)].sum(axis=other_axes))
        median = int(np.searchsorted(counts, counts[-1] / 2))
        start = min(max(median - side // 2, 0), len(counts) - side)
        window.append(slice(start, start + side))
    return tuple(window)


# How like a map a model is. The limits below were set by judgement, at differences that show when
# a look-alike lies beside its map. docs/fit-maps.md states them.

#: Rarer classes have too few patches to be compared.
_LEAST_PROPORTION = 0.01
#: Patches may be this many times as long in one direction as in another, under an isotropic model.
_TOLERATED_ANISOTROPY = 1.5
#: A class's run length, or the count of a pair of classes, may be off by this factor.
_TOLERATED_FACTOR = 1.7
#: This share of the borders may lie between the wrong classes.
_TOLERATED_CONTACT_ERROR = 0.15
#: Between classes that the map keeps apart, this share of the borders may lie, or this many.
_TOLERATED_FORBIDDEN_SHARE, _TOLERATED_FORBIDDEN_COUNT = 0.02, 5
#: Zones show in pairs that lie this part of the map apart, between classes of this proportion.
_ZONE_LAG, _LEAST_ZONE_PROPORTION = 1 / 8, 0.03
#: A class's proportion in one drawn map may differ from the model's by this much.
_TOLERATED_PROPORTION_ERROR = 0.1
#: Nobody expects fewer sites to have the right proportions; and a drift shows in a few maps.
_FEWEST_CHECKED_SITES, _MOST_CHECKED_MAPS = 1000, 16


class Texture(NamedTuple):
    """A map's statistics, as the functions of ``stats`` give them."""

    proportions: np.ndarray
    run_lengths: np.ndarray
    contacts: np.ndarray

    def run_length_error(self, other: Texture) -> float:
        """The geometric mean factor by which the other's runs are off, over classes and axes."""
        log_ratios = np.abs(np.log(other.run_lengths / self.run_lengths))
        log_ratios = log_ratios[self.proportions > _LEAST_PROPORTION]
        return math.exp(log_ratios.mean()) if log_ratios.size else math.nan

    def contact_error(self, other: Texture) -> float:
        """The share of the borders that lies between the wrong classes."""
        return float(np.abs(self.contacts - other.contacts).sum() / 4)


def texture_of(codes: np.ndarray, classes: Sequence[int], ndim: int) -> Texture:
    present, counts = arrays.count_classes(*arrays.sites_of(codes)[:2])
    return Texture(
        _proportions(present, counts, classes),
        stats.run_lengths(codes, classes, ndim=ndim),
        stats.contacts(codes, classes, ndim=ndim),
    )


def _proportions(present: np.ndarray, counts: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    return np.bincount(np.searchsorted(classes, present), counts / counts.sum(), len(classes))


class Comparison:
    """A map's ``observed`` texture, and the one ``expected`` of a model within the same mask."""

    def __init__(self, class_map: ClassMap, model: DGUM | Plurigaussian) -> None:
        self._map, self._model, self._classes = class_map, model, class_map.classes
        self._ndim = len(class_map.grid_shape)
        self._labels = pairs.labels_of(*arrays.sites_of(class_map.codes)[:2], self._classes)
        self.observed = texture_of(class_map.codes, self._classes.tolist(), self._ndim)

        neighbours, expected = self._pair_tables(pairs.axis_steps(self._ndim))
        n_sites = self.observed.proportions * class_map.codes.count()
        self._n_patches = pairs.patch_counts(neighbours, n_sites)
        # Each site starts a run, unless it follows one of its own class.
        run_lengths = n_sites[:, None] / (n_sites[:, None] - np.einsum("akk->ka", expected))
        if np.isnan(self.observed.contacts).all():
            # The mask follows the borders, and would cut the model's runs twice as often.
            run_lengths = np.full_like(run_lengths, np.nan)
        contacts = pairs.contact_shares(expected)
        self.expected = Texture(self.observed.proportions, run_lengths, contacts)

    def warn(self) -> None:
        for notice in self.notices():
            warnings.warn(notice, FitWarning, stacklevel=2)

    def notices(self) -> list[str]:
        """What the model misses by much, with the option that helps."""
        has_rule = hasattr(self._model, "rule")
        isotropic = not has_rule and np.ndim(field_terms(self._model)[0][0]["kappa"]) == 0
        of_direction = [*self._missed_anisotropy()] if isotropic else []
        of_classes = [*self._missed_sizes(), *self._missed_contacts()]
        plurigaussian = keyword("model", "plurigaussian")
        if has_rule:
            of_classes += self._missed_zones()
            remedy = f"Judge a plot of the fit; another {keyword('rule')} may do better, if any can"
        elif of_classes:
            remedy = f"Try {plurigaussian}"
        else:
            remedy = f"Try {keyword('stretched', True)}, or {plurigaussian}"
        misses = "; and ".join(of_direction + of_classes)
        return [f"look-alikes will differ from the map: {misses}. {remedy}"] if misses else []

    def _missed_anisotropy(self) -> Iterator[str]:
        valid, anisotropy = self._labels < len(self._classes), 1.0
        # Only steps of one length are compared: the axes, and the two diagonals of each plane.
        for steps in [pairs.axis_steps(self._ndim), *pairs.diagonal_steps(self._ndim)]:
            counts = [pairs.count_pairs(self._labels, valid, [step]) for step in steps]
            if rates := [(total - equal + 1) / total for equal, total in counts if total]:
                anisotropy = max(anisotropy, max(rates) / min(rates))
        if math.log(anisotropy / _TOLERATED_ANISOTROPY) > _margin(self._n_patches.sum()):
            yield (
                f"its patches are {anisotropy:.1f} times as long in one direction as in another, "
                "but the fit's are round"
            )

    def _missed_sizes(self) -> Iterator[str]:
        # By borders over all axes, so that a missed direction is not told twice.
        observed = 1 / np.mean(1 / self.observed.run_lengths, axis=1)
        expected = 1 / np.mean(1 / self.expected.run_lengths, axis=1)
        excess = np.abs(np.log(expected / observed)) - math.log(_TOLERATED_FACTOR)
        excess -= _margin(self._n_patches)
        excess[self.observed.proportions <= _LEAST_PROPORTION] = 0
        if excess.max() > 0:
            k = int(excess.argmax())
            yield (
                f"runs of {self._title(k)} are {observed[k]:.1f} sites long, but the fit's are "
                f"{expected[k]:.1f}"
            )

    def _missed_contacts(self) -> Iterator[str]:
        observed, n_patches = self.observed.contacts, self._n_patches.sum()
        forbidden = pairs.forbidden_contacts(observed, self.expected.contacts, n_patches)
        share = forbidden.sum() / 2  # The matrix holds each contact twice.
        if share > _TOLERATED_FORBIDDEN_SHARE and share * n_patches > _TOLERATED_FORBIDDEN_COUNT:
            j, k = divmod(int(forbidden.argmax()), len(observed))
            yield (
                f"classes that almost never touch, such as {self._title(j)} and {self._title(k)}, "
                f"make up {share:.0%} of the fit's borders"
            )
        error = self.observed.contact_error(self.expected)
        if error > max(_TOLERATED_CONTACT_ERROR + _margin(n_patches) / 2, 2 * share):
            yield f"{error:.0%} of the fit's borders lie between the wrong classes"

    def _missed_zones(self) -> Iterator[str]:
        proportions, margins = self.observed.proportions, _margin(self._n_patches)
        lags = np.diag(np.ceil(_ZONE_LAG * np.array(self._map.grid_shape)).astype(int))
        counts = [tables.sum(axis=0) for tables in self._pair_tables(lags)]
        # A tenth of what chance would give is added, so that a few pairs weigh little.
        pseudocounts = 0.2 * np.outer(proportions, proportions) * max(counts[0].sum(), 1)
        observed, expected = (table + table.T + pseudocounts for table in counts)
        excess = np.abs(np.log(expected / observed)) - np.maximum.outer(margins, margins)
        excess[np.minimum.outer(proportions, proportions) < _LEAST_ZONE_PROPORTION] = 0
        np.fill_diagonal(excess, 0)
        j, k = divmod(int(excess.argmax()), len(excess))
        if excess[j, k] > math.log(_TOLERATED_FACTOR):
            more, less = ("fit", "map") if observed[j, k] > expected[j, k] else ("map", "fit")
            yield (
                f"the {more} keeps {self._title(j)} and {self._title(k)} in separate zones, far "
                f"more than the {less} does"
            )

    def _pair_tables(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The map's pairs at each offset, and what the model expects from the same first sites."""
        observed = pairs.pair_tables(self._labels, len(self._classes), offsets)
        return observed, observed.sum(axis=2)[..., None] * self._model.transitions(offsets)

    def _title(self, label: int) -> str:
        code = int(self._classes[label])
        name = self._map.names.get(code)
        return f"class {code} ({excerpt(name)})" if name else f"class {code}"


def _margin(n_patches: np.ndarray) -> np.ndarray:
    """Few patches prove little: about two standard errors of the logarithm of their count."""
    return 2 / np.sqrt(np.maximum(n_patches, 1e-9))


def warn_of_proportions(
    maps: np.ndarray, classes: Sequence[int], model: DGUM | Plurigaussian, nodata: int | None
) -> None:
    """Warn if one of these maps, along the first axis, is far from the model's proportions."""
    expected = np.array(model.proportions)
    for codes in maps[:_MOST_CHECKED_MAPS]:
        present, counts = arrays.count_classes(codes, None if nodata is None else codes != nodata)
        if counts.sum() < _FEWEST_CHECKED_SITES:
            continue
        drawn, faults = _proportions(present, counts, classes), []
        k, absent = int(np.abs(drawn - expected).argmax()), drawn == 0
        if abs(drawn[k] - expected[k]) > _TOLERATED_PROPORTION_ERROR:
            faults.append(f"class {classes[k]} covers {drawn[k]:.0%}, not {expected[k]:.0%}")
        if expected[absent].sum() > _LEAST_PROPORTION or absent.mean() >= 0.25:
            faults.append(f"{absent.sum()} of the {len(classes)} classes did not appear")
        if faults:
            warnings.warn(
                f"in a map that was drawn, {', and '.join(faults)}: the shares hold only on "
                f"average. {keyword('exact_proportions', True)} makes them hold in each map",
                FitWarning,
                stacklevel=2,
            )
            return
