"""Segmenting an image, a classifier's probabilities or a map of labels, from files to files.

``segment_to_file`` reads its inputs, settles each class's code, plans the outputs, and only then
segments.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gumfield._support import arrays
from gumfield._support.progress import timed
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.errors import MapError
from gumfield.io.raster import MapSpec, slabs
from gumfield.io.read import Window
from gumfield.messages import keyword
from gumfield.posterior.segmentation import Segmentation, segment, segment_image
from gumfield.potts import Potts
from gumfield.tasks.arguments import (
    File,
    PerAxis,
    in_axis_order,
    refuse,
    stated,
    with_released_keywords,
)
from gumfield.tasks.outputs import Outputs, entropy_of, recorded_seed
from gumfield.tasks.segment import inputs
from gumfield.tasks.segment.report import Segmented, segmentation_parameters

Prior = DGUM | Potts | Literal["potts"] | None

# A picture is drawn from at most this many sites along a side, three times its panels' pixels.
_MOST_SHOWN_SITES = 1500


@with_released_keywords
def segment_to_file(
    output: File,
    source: File,
    n_classes: int | None = None,
    prior: Prior = None,
    *,
    kappa: PerAxis | None = None,
    nu: float | None = None,
    beta: float | None = None,
    neighbors: int | None = None,
    kind: str | None = None,
    mask: File | None = None,
    means: ArrayLike | None = None,
    spreads: Literal["auto", "shared", "separate"] = "auto",
    shading: bool | Literal["auto"] = "auto",
    noise: Literal["auto", "white"] = "auto",
    known: File | None = None,
    true_labels: File | None = None,
    unlabelled: float | Sequence[float] | None = None,
    probabilities: File | None = None,
    entropy: File | None = None,
    plot: File | None = None,
    seed: int | None = None,
    exact: bool = False,
    fast: bool = False,
    effort: float = 1.0,
    nodata: float | Sequence[float] | None = None,
    variable: str | Sequence[str] | None = None,
    window: Window | None = None,
    layers: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Segmented:
    """Segment the image, class probabilities or labels in a file, and write labels on its grid.

    The labels have the source's coordinates and holes. A large source is done in tiles, with one
    set of classes and one prior.

    Args:
        output: The file for the labels, whose name tells the format.
        source: The file of a 2D or 3D image, of a stack of class probabilities, or of a map of
            labels to clean up.
        n_classes: The number of classes to find in an image. The other kinds of source, and
            ``means`` for a grey image, tell it themselves.
        prior: ``None`` learns a GUM, and ``"potts"`` a Potts field. A model is used as it is.
        kappa: In place of a learned GUM, use a DGUM of this κ.
        nu: That DGUM's smoothness.
        beta: With ``prior="potts"``, use this coupling in place of a learned one.
        neighbors: That Potts field's neighbours, 4 or 8.
        kind: ``"image"``, ``"probabilities"`` or ``"labels"``. By default, bands that add up to 1,
            100, 255 or the like are probabilities, and one band of a few whole numbers is labels.
        mask: A map on the source's grid. Where it has 0 or no data, the source is not looked at,
            and the outputs have holes.
        means: The mean of each class of an image, which holds the class in place and gives its
            number. For several bands it has the shape (K, bands), or runs class by class.
        spreads: Whether an image's classes have a ``"shared"`` spread or ``"separate"`` ones. By
            default the data choose.
        shading: Whether an image's brightness drifts across it. By default the data choose.
        noise: ``"white"`` takes an image's pixels as they are, with independent noise. By default
            blur, correlated noise, clipping and outliers are looked for.
        known: A map of classes that are certain. The result takes its codes, names and colours.
        true_labels: Such a map, on which to choose and calibrate the prior.
        unlabelled: The codes of sites without a label in those maps, beside what they mark.
        probabilities: A file for the probability of each class.
        entropy: A file for their entropy, in bits.
        plot: A file for a picture of the source, the labels and their entropy.
        seed: By default one is chosen. The files record it.
        exact: Give each of a GUM's trajectories a Metropolis test, which removes a small bias.
        fast: Run short chains, and learn the classes from fewer pixels.
        effort: A factor on the length of the chains.
        nodata: A value that means no data in the source, or several, beside those that it marks.
        variable: The variable to read from a NetCDF, GSLIB or geone file. Several are bands.
        window: The part of the source and of the maps to read, as in ``read_map``.
        layers: What the layers of a stack are: ``"bands"``, ``"volume"`` or ``"colours"``.
        overwrite: Whether the files may be replaced.
        progress: Whether to report on long work, on standard error.

    Returns:
        The files, the code of each class, and the ``Segmentation``.

    Raises:
        MapError: If a file cannot be read as what it should be, or a format cannot hold a result.
        ValueError: If the arguments do not go together, or do not suit the input.
        FileExistsError: If an output exists and may not be replaced.
        MemoryError: If the work cannot fit.

    Example:
        >>> scan, mask = "examples/data/scan.tif", "examples/data/scan-mask.tif"
        >>> done = gf.maps.segment_to_file("phases.tif", scan, 3, mask=mask, fast=True, seed=0)
        >>> done.classes
        [0, 1, 2]
        >>> gf.read_map("phases.tif").grid_shape
        (192, 192)
    """
    seed, source, mask = recorded_seed(seed), Path(source), Path(mask) if mask else None
    label_files = stated(known=known or None, true_labels=true_labels or None)
    unlabelled = arrays.nodata_markers(unlabelled)
    if not label_files:
        needed = f"needs {keyword('true_labels')} or {keyword('known')}"
        refuse(needed, unlabelled=unlabelled or None)
    forms = {"spreads": spreads, "shading": shading, "noise": noise}
    appearance = stated(means=means) | {
        name: form for name, form in forms.items() if form != "auto"
    }
    if means is not None and n_classes is None:
        n_classes = len(np.atleast_1d(means))

    given = inputs.read_input(source, n_classes, kind, nodata, variable, window, layers, mask)
    image, kind, n_classes = given.image, given.kind, given.n_classes
    if kind != "image":
        refuse(f"applies to an image, and {source} holds {kind}", **appearance)
    elif means is not None:
        appearance["means"] = _class_means(means, n_classes, len(image.values))
    prior = _fixed_prior(prior, n_classes, image.place.space, kappa, nu, beta, neighbors)
    label_maps = {
        role: inputs.read_labels(Path(path), image, unlabelled, window, given.outside)
        for role, path in label_files.items()
    }
    if known and not (np.ma.getmaskarray(label_maps["known"].codes) & ~image.holes).any():
        hint = inputs.unlabelled_hint()
        raise MapError(f"{known} labels every site, so none is left to segment; {hint}")
    codes, spec = inputs.legend(given, list(label_maps.values()))

    outputs = Outputs(overwrite, [source, mask, *map(Path, label_files.values())])
    label_writer = outputs.map(output, spec)
    uncertainty_writer = outputs.uncertainty(probabilities, entropy, spec)
    picture = outputs.picture(plot)

    settings = {"exact": exact, "fast": fast, "effort": effort}
    options: dict[str, Any] = {**settings, **appearance, "progress": progress}
    options |= {role: inputs.class_indices(labels, codes) for role, labels in label_maps.items()}
    # A scene's values must leave the memory before the outputs fill it.
    holes, shown = image.holes, _shown_sites(image.grid)
    preview = replace(image, values=image.values[:, *shown].copy()) if picture else None
    del given, label_maps
    if kind == "probabilities":
        result = segment(seed, inputs.take_logarithms(image), prior, missing=holes, **options)
    else:
        result = segment_image(seed, image.values, n_classes, prior, band_axis=0, **options)
    del image, options

    labels, counts = _coded_labels(result, codes, holes, label_writer.spec)
    metadata = {"source": source.name, "seed": seed, **settings, **segmentation_parameters(result)}
    label_writer.write(labels, metadata)
    if probabilities is not None or entropy is not None:
        posterior = _in_order_of_codes(result, codes, holes)
        write = partial(uncertainty_writer.write, posterior, np.zeros((), bool), metadata)
        timed("writing", write, progress)
    if picture and preview:
        from gumfield.plots.maps import draw_segmentation

        source_codes = None if kind == "image" else codes
        shown_labels = np.ma.masked_array(labels[shown], holes[shown])
        bits = entropy_of(result.probabilities[:, *shown])
        draw_segmentation(picture, spec, preview, source_codes, shown_labels, bits)

    names, proportions = [spec.names.get(code) for code in codes], (counts / counts.sum()).tolist()
    return Segmented(outputs.files, seed, kind, codes, names, proportions, result)


def _class_means(means: ArrayLike, n_classes: int, n_bands: int) -> np.ndarray:
    if np.size(means) != n_classes * n_bands:
        each = f" in each of {n_bands} bands, class by class" * (n_bands > 1)
        raise ValueError(
            f"{keyword('means')} needs a number for each of {n_classes} classes{each}, and it has "
            f"{np.size(means)}; {keyword('n_classes')} gives the number of classes"
        )
    return np.reshape(means, (n_classes, n_bands)) if np.ndim(means) < 2 else np.asarray(means)


def _fixed_prior(
    prior: Prior,
    n_classes: int,
    axes: Sequence[str],
    kappa: PerAxis | None,
    nu: float | None,
    beta: float | None,
    neighbors: int | None,
) -> Prior:
    """The model that these parameters stand for, or else the ``prior`` as it is."""
    if prior is None:
        refuse(f"needs {keyword('prior', 'potts')}", beta=beta, neighbors=neighbors)
        if kappa is not None:
            return DGUM(n_classes, Matern(in_axis_order("kappa", kappa, axes), **stated(nu=nu)))
        refuse(f"needs {keyword('kappa')}", nu=nu)
    elif prior == "potts":
        refuse(f"does not apply to {keyword('prior', 'potts')}", kappa=kappa, nu=nu)
        if beta is not None:
            return Potts(n_classes, beta, **stated(neighbors=neighbors))
        refuse(f"needs {keyword('beta')}", neighbors=neighbors)
    else:
        whole = "cannot go with a prior that is given whole"
        refuse(whole, kappa=kappa, nu=nu, beta=beta, neighbors=neighbors)
    return prior


def _shown_sites(grid: tuple[int, ...]) -> tuple[slice, ...]:
    """Those that a picture needs. A volume stays whole, since the picture chooses its planes."""
    steps = [math.ceil(side / _MOST_SHOWN_SITES) if len(grid) == 2 else 1 for side in grid]
    return tuple(slice(step // 2, None, step) for step in steps)


def _coded_labels(
    result: Segmentation, codes: Sequence[int], holes: np.ndarray, spec: MapSpec
) -> tuple[np.ndarray, np.ndarray]:
    """The labels as their file holds them, and how many sites with data each class has."""
    table = np.array([*codes, spec.nodata or 0], spec.dtype)
    labels, counts = np.empty(holes.shape, spec.dtype), np.zeros(len(table), np.int64)
    for window in slabs(holes.shape):
        indices = np.where(holes[window], len(codes), result.labels[window])
        labels[window] = table[indices]
        counts += np.bincount(indices.ravel(), minlength=len(table))
    return labels, counts[:-1]


def _in_order_of_codes(result: Segmentation, codes: list[int], holes: np.ndarray) -> np.ndarray:
    """The probabilities, with NaN in the holes. Those of a very large grid are not copied."""
    posterior = result.probabilities
    if codes != sorted(codes) or (holes.any() and posterior.dtype != np.float16):
        posterior = posterior[np.argsort(codes)]
    np.copyto(posterior, np.nan, where=holes)
    return posterior
