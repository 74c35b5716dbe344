"""Look-alikes: samples of a model fitted to a map, with that map's codes, holes and place."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import gumfield as gf
from gumfield._support import checks, progress
from gumfield.errors import MapError
from gumfield.io.class_map import ClassMap, holes_of, spec_like
from gumfield.io.georeference import Georeference
from gumfield.io.model_file import SavedModel, model_on, with_legend
from gumfield.io.raster import MapSpec
from gumfield.io.read import as_class_map
from gumfield.io.write import prepare
from gumfield.messages import printable
from gumfield.tasks.likeness import Comparison
from gumfield.tasks.sample import Options, Written, write_sample

if TYPE_CHECKING:
    from gumfield.fitting import Fit

MODELS = ("dgum", "plurigaussian")


def sample_like(
    path: str | Path,
    source: Any,
    shape: Sequence[int] | int | None = None,
    *,
    model: str | SavedModel = "dgum",
    rule: Any = None,
    stretched: bool = False,
    covariance: Mapping[str, Any] | None = None,
    seed: int | None = None,
    n_samples: int | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
    **options: Any,
) -> Written:
    """Fit a model to a map or to a file's, and write look-alikes as ``sample_to_file`` does.

    By default there are as many as the source has maps. ``model`` is ``"dgum"``, which takes
    ``stretched``, or ``"plurigaussian"``, which takes a ``rule``. What ``read_model`` returns is
    used without a fit. ``covariance`` overrides parts of a fitted DGUM's, as in ``{"nu": 2}``.
    A warning says what the fit misses by much.
    """
    like, how, count = as_class_map(source), Options(**options), checks.n_samples(n_samples)
    if covariance and model != "dgum":
        raise ValueError(
            f"{next(iter(covariance))} can be overridden only in a fitted DGUM; save the model "
            "with gumfield fit -o, and edit the file"
        )
    if isinstance(model, SavedModel):
        if rule is not None or stretched:
            raise ValueError("rule and stretched steer a fit, so they cannot go with a saved model")
        like, classes = with_legend(like, model), list(model.classes)
    else:
        classes = two_or_more_classes(like)
    grid = like.grid_shape if shape is None else checks.shape(shape)
    if grid == like.grid_shape:
        sides = like.codes.shape if count is None else (count, *grid)
        place = like.place if count is None else like.place.for_samples(True)
        layout, holes = spec_like(like, classes, sides, place), holes_of(like, sides)
    else:
        layout = _elsewhere(like, classes, grid, count)
        holes = np.broadcast_to(False, layout.shape)
    output = prepare(Path(path), layout, overwrite)
    if isinstance(model, SavedModel):
        chosen = model_on(model, layout.place)
    else:
        chosen = fit_map(like, model, rule, stretched, show_progress).model
        if covariance:
            matern = replace(chosen.covariance, **covariance)
            chosen = gf.DGUM(len(classes), matern, proportions=chosen.proportions)
        else:
            compare(like, chosen)
    return write_sample(output, chosen, seed, how, show_progress, holes)


def two_or_more_classes(found: ClassMap) -> list[int]:
    classes = found.classes.tolist()
    if len(classes) == 1:
        name = f" ({printable(found.names[classes[0]])})" if classes[0] in found.names else ""
        raise MapError(
            f"{found.path or 'the map'}: it has only one class, {classes[0]}{name}; "
            "two or more are needed"
        )
    return classes


def fit_map(
    found: ClassMap,
    model: str = "dgum",
    rule: Any = None,
    stretched: bool = False,
    show_progress: bool = False,
) -> "Fit":
    """The ``rule`` may hold the names of classes as well as their codes."""
    if checks.choice("model", model, MODELS) == "plurigaussian":
        from gumfield.rule import coded_rule

        work = partial(gf.fit_plurigaussian, found, rule=coded_rule(rule, found.names))
    elif rule is None:
        work = partial(gf.fit_dgum, found, stretched=stretched)
    else:
        raise ValueError("a rule (--rule) needs the plurigaussian model (--model plurigaussian)")
    return progress.timed("fitting", work, show_progress)


def compare(found: ClassMap, model: Any) -> Comparison:
    """With a warning of what the model misses by much."""
    comparison = Comparison(found, model)
    for notice in comparison.notices():
        warnings.warn(notice, stacklevel=3)
    return comparison


def _elsewhere(
    like: ClassMap, classes: list[int], grid: tuple[int, ...], count: int | None
) -> MapSpec:
    """On another grid, where only the legend still applies."""
    original = spec_like(like, classes, like.codes.shape, like.place)
    if np.ma.is_masked(like.codes) or original.lost(coordinates=False, raster=True):
        warnings.warn(
            "another shape has no place for the map's mask and georeference", stacklevel=3
        )
    shape, place = (
        grid if count is None else (count, *grid),
        Georeference.plain(len(grid), bool(count)),
    )
    return replace(original, shape=shape, place=place, nodata=None)
