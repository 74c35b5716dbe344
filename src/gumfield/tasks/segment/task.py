"""Segmenting an image or a classifier's probabilities, from files to files.

``segment_to_file`` reads the input and any maps of labels, settles each class's code, plans the
outputs, and only then segments.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gumfield._support import arrays, checks
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.errors import DataWarning, MapError
from gumfield.io.class_map import ClassMap
from gumfield.io.georeference import aligned
from gumfield.io.image import Image, read_image
from gumfield.io.raster import MapSpec, errors_naming, free_code
from gumfield.io.read import LAYERS, Window, read_map
from gumfield.messages import keyword, listing
from gumfield.posterior.segmentation import segment, segment_image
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
from gumfield.tasks.segment.report import Segmented, segmentation_parameters

Prior = DGUM | Potts | Literal["potts"] | None

#: What the bands of class probabilities add up to: fractions, percentages, bytes, scaled integers.
_USUAL_TOTALS = (1, 100, 250, 255, 1000, 10_000, 65_535)
#: What a probability of 0 counts as, at most. Set by judgement: one vote in a forest of 100 trees.
_HIGHEST_FLOOR = 0.01
#: A code that covers more of a map of labels is taken for its background. Set by judgement.
_BACKGROUND_SHARE = 0.8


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
    """Segment the image or the class probabilities in a file, and write the labels on its grid.

    Args:
        output: The file for the labels, whose name tells the format.
        source: The file of a 2D or 3D image, or of a stack of class probabilities.
        n_classes: K. A stack of probabilities has one band per class, and needs none.
        prior: As in ``segment``, and so are ``exact``, ``fast`` and ``effort``.
        kappa: In place of a learned GUM, use a DGUM of this κ and of smoothness ``nu``.
        beta: With ``prior="potts"``, use this coupling between 4 or 8 ``neighbors``.
        kind: ``"image"`` or ``"probabilities"``. By default, bands that add up to 1, 100, 255 or
            the like are probabilities.
        known: A map of classes that are certain. The result takes its codes, names and colours.
        true_labels: Such a map, on which to choose and calibrate the prior.
        unlabelled: The codes of sites without a label in those maps, beside what they mark.
        probabilities: A file for the probability of each class.
        entropy: A file for their entropy, in bits.
        plot: A file for a picture of the input, the labels and their entropy.
        seed: By default one is chosen. The files record it.
        variable: As in ``read_map``, and so are ``nodata`` and ``window``. Several are bands.
        layers: What the layers of a stack are: ``"bands"``, ``"volume"`` or ``"colours"``.
        overwrite: Whether the files may be replaced.
        progress: Whether to report on long work, on standard error.

    Returns:
        The files, the code of each class, and the ``Segmentation``.

    Raises:
        MapError: If a file cannot be read as what it should be, or a format cannot hold a result.
        ValueError: If the arguments do not go together, or do not suit the input.
        FileExistsError: If an output exists and may not be replaced.
    """
    seed, source = recorded_seed(seed), Path(source)
    label_files = stated(known=known or None, true_labels=true_labels or None)
    unlabelled = arrays.nodata_markers(unlabelled)
    if not label_files:
        needed = f"needs {keyword('true_labels')} or {keyword('known')}"
        refuse(needed, unlabelled=unlabelled or None)

    image, kind, n_classes = read_input(source, n_classes, kind, nodata, variable, window, layers)
    is_stack = kind == "probabilities"
    prior = _fixed_prior(prior, n_classes, image.place.space, kappa, nu, beta, neighbors)
    label_maps = {
        role: read_labels(Path(path), image, unlabelled, window)
        for role, path in label_files.items()
    }
    if known and not np.ma.getmaskarray(label_maps["known"].codes)[~image.holes].any():
        raise MapError(f"{known} labels every site, so none is left to segment; {_unlabelled()}")
    codes, spec = _legend(image, n_classes, is_stack, list(label_maps.values()))

    outputs = Outputs(overwrite, [source, *map(Path, label_files.values())])
    label_writer = outputs.map(output, spec)
    uncertainty_writer = outputs.uncertainty(probabilities, entropy, spec)
    picture = outputs.picture(plot)

    settings = {"exact": exact, "fast": fast, "effort": effort}
    options: dict[str, Any] = {**settings, "progress": progress}
    options |= {role: _class_indices(labels, codes) for role, labels in label_maps.items()}
    if is_stack:
        result = segment(seed, log_probabilities(image), prior, missing=image.holes, **options)
    else:
        result = segment_image(seed, image.values, n_classes, prior, band_axis=0, **options)

    labels = np.ma.masked_array(np.array(codes, spec.dtype)[result.labels], image.holes)
    posterior = result.probabilities[np.argsort(codes)]
    metadata = {"source": source.name, "seed": seed, **settings, **segmentation_parameters(result)}
    label_writer.write(label_writer.spec.filled(labels), metadata)
    uncertainty_writer.write(posterior, image.holes, metadata)
    if picture:
        from gumfield.plots.maps import draw_segmentation

        band_codes = codes if is_stack else None
        draw_segmentation(picture, spec, image, band_codes, labels, entropy_of(posterior))

    counts = np.bincount(result.labels[~image.holes], minlength=n_classes)
    names, proportions = [spec.names.get(code) for code in codes], (counts / counts.sum()).tolist()
    return Segmented(outputs.files, seed, kind, codes, names, proportions, result)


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


# The input: an image, or a stack of class probabilities as classifiers save them.


def read_input(
    source: Path,
    n_classes: int | None = None,
    kind: str | None = None,
    nodata: float | Sequence[float] | None = None,
    variable: str | Sequence[str] | None = None,
    window: Window | None = None,
    layers: str | None = None,
) -> tuple[Image, str, int]:
    """What the file holds, which ``kind`` that is, and the number of classes."""
    n_classes = None if n_classes is None else checks.n_classes(n_classes)
    if kind is not None:
        checks.choice("kind", kind, ("image", "probabilities"))
    if layers is not None:
        checks.choice("layers", layers, ("bands", *LAYERS))
    variables = [variable] if isinstance(variable, str) else list(variable or ())
    read = partial(read_image, source, arrays.nodata_markers(nodata), variables, window)
    if layers is None and kind != "image":
        image = _read_possible_stack(read, is_stack=kind == "probabilities")
    else:
        image = read("maps" if layers == "bands" else layers)

    with errors_naming(source):
        if kind is None and _total(image.values) and n_classes not in (None, len(image.values)):
            raise MapError(
                f"its {len(image.values)} bands add up like probabilities, but not of {n_classes} "
                f"classes; leave out {keyword('n_classes')}, or pass {keyword('kind', 'image')}"
            )
        if kind == "image" or (kind is None and not _total(image.values)):
            return image, "image", _classes_of_image(image, n_classes)
        stack = _normalised(image)
        if n_classes not in (None, len(stack.values)):
            raise MapError(f"it has probabilities of {len(stack.values)} classes, not {n_classes}")
        return stack, "probabilities", checks.n_classes(len(stack.values))


def _read_possible_stack(read: Callable[[str | None], Image], is_stack: bool) -> Image:
    """Read the layers as bands, whatever the file calls them, if they are class probabilities."""

    def trial(layers: str | None) -> tuple[Image, list[warnings.WarningMessage]]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            image = read(layers)
        return image, caught or []

    image, caught = trial(None)
    if image.coloured:
        # GDAL tags any three or four bands of bytes as colours, and the fourth as transparency.
        bands, caught_in_bands = trial("maps")
        if _total(bands.values) or (is_stack and not _total(image.values)):
            image, caught = bands, caught_in_bands
    elif image.values.shape[:-3] == (1,):
        # Many programs save the classes as if they were the slices of a volume.
        volume = image.values[0]
        if _total(volume) or _total(volume.T) or (is_stack and volume.max() > 1):
            image, caught = trial("maps")
    for warning in caught:  # Only those of the reading that is kept concern the user.
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return image


def _total(bands: np.ma.MaskedArray) -> int | None:
    """What the bands add up to at 99% of the sites, up to rounding, if that is a usual total."""
    if not 2 <= len(bands) <= checks.MAX_CLASSES or bands.min() < -1e-6:
        return None
    sums = bands.sum(axis=0, dtype=np.float64).compressed()
    sums = sums[sums > 0]
    for total in _USUAL_TOTALS if sums.size else ():
        # Cutting each probability down to a whole number loses up to 1, and two digits 0.005.
        slack = min(len(bands) * (1 if total > 1 else 0.005), 0.1 * total)
        if np.mean(abs(sums - total) <= slack + 1e-6) > 0.99:
            return total
    return None


def _normalised(image: Image) -> Image:
    """With one band per class, and a sum of 1. Sites where all bands are 0 have no data."""
    values = image.values
    if len(values) == 1:
        if values.min() < 0 or values.max() > 1:
            raise MapError(
                "one band must hold the probability of the second class, from 0 to 1, but it runs "
                f"from {values.min():g} to {values.max():g}"
            )
        second = values.astype(np.float32)
        return Image(np.ma.concatenate([1 - second, second]), image.place)
    if values.min() < -1e-6:
        raise MapError(
            f"it holds {values.min():g}, which is no probability; if that means no data, pass "
            f"{keyword('nodata')}, and turn logits into probabilities first"
        )
    if _total(values) is None:
        scaled = "the bands do not add up to 1, so they are scaled to do so"
        warnings.warn(scaled, DataWarning, stacklevel=2)
    # If 0 is the no-data value too, it means that only where all the classes have it.
    missing = (np.ma.getmaskarray(values) & (values.data != 0)).any(axis=0)
    stack = np.where(missing, 0, values.data).astype(np.float32).clip(min=0)
    sums = stack.sum(axis=0)
    stack /= np.where(sums > 0, sums, 1)
    masked = np.ma.masked_array(stack, np.broadcast_to(sums == 0, stack.shape))
    return Image(masked, image.place, image.band_names, image.band_codes)


def log_probabilities(stack: Image) -> np.ndarray:
    """A 0 is what rounding or a vote left of a small probability, so it rules nothing out."""
    values = stack.values.filled(1)
    floor = min(values[values > 0].min() / 2, _HIGHEST_FLOOR)
    return np.log(np.maximum(values, max(floor, np.finfo(np.float32).tiny)))


def _classes_of_image(image: Image, n_classes: int | None) -> int:
    if n_classes is None:
        raise MapError(
            f"an image needs {keyword('n_classes')}; if it holds class probabilities, pass "
            f"{keyword('kind', 'probabilities')}"
        )
    if 1 < (n_values := _count_distinct_pixels(image, n_classes + 1)) <= n_classes:
        raise MapError(
            f"it has only {n_values} values, so it is a class map already, and each would stay "
            "a class; segment the image or the probabilities that it was made from"
        )
    return n_classes


def _count_distinct_pixels(image: Image, limit: int) -> int:
    """Count up to ``limit``, without sorting the whole image."""
    pixels, count = image.values.data[:, ~np.ma.getmaskarray(image.values).any(axis=0)], 0
    # Nearly every image has enough of them among its first few.
    if np.unique(pixels[:, : 100 * limit], axis=1).shape[1] >= limit:
        return limit
    while pixels.size and count < limit:
        pixels, count = pixels[:, (pixels != pixels[:, :1]).any(axis=0)], count + 1
    return count


# Maps of labels that come with the input, and the codes, names and colours that its classes get.


def read_labels(
    path: Path, image: Image, unlabelled: Sequence[float], window: Window | None
) -> ClassMap:
    """A map of labels, in the order of the image's sites."""
    # The image has settled that three axes are a volume.
    layers = "volume" if len(image.grid) == 3 else None
    labels = read_map(path, unlabelled, window=window, layers=layers)
    if labels.batch:
        raise MapError(f"{path}: it holds {len(labels.codes)} maps, and the labels must be one")
    try:
        codes = aligned(labels.codes, labels.place, image.grid, image.place)
    except MapError as error:
        raise MapError(
            f"{path} does not lie on the image: {error}; put the labels on the image's grid, or "
            "save them as .npy in the order of its array"
        ) from error
    return replace(labels, codes=np.ma.asarray(codes), place=image.place)


def _legend(
    image: Image, n_classes: int, is_stack: bool, label_maps: Sequence[ClassMap]
) -> tuple[list[int], MapSpec]:
    """The code of each of the segmentation's classes, and what the file of its labels holds."""
    used = sorted({code for labels in label_maps for code in labels.classes.tolist()})
    names = {code: name for labels in label_maps for code, name in labels.names.items()}
    colours = {code: colour for labels in label_maps for code, colour in labels.colours.items()}
    if len(used) > n_classes:
        raise MapError(
            f"the labels have {len(used)} codes ({listing([*map(str, used)])}), but there are "
            f"{n_classes} classes; {_unlabelled()}"
        )
    if is_stack:
        codes = _codes_of_bands(image, used, names)
        titles = zip(codes, image.band_names, strict=False)
        names = {code: title for code, title in titles if title not in ("", str(code))} | names
    else:
        spare = (code for code in itertools.count(max([-1, *used]) + 1) if code not in names)
        codes = [*used, *itertools.islice(spare, n_classes - len(used))]
    for labels in label_maps:
        _warn_of_background(labels)
    return codes, MapSpec(
        image.grid,
        image.place,
        sorted(codes),
        free_code(codes) if image.holes.any() else None,
        {code: names[code] for code in codes if code in names},
        {code: colours[code] for code in codes if code in colours},
        rgb=len(used) == n_classes and all(labels.rgb for labels in label_maps),
    )


def _codes_of_bands(stack: Image, used: list[int], names: Mapping[int, str]) -> list[int]:
    """Which code each band stands for: by the file's own word, by name, or in order."""
    n_bands, code_of = len(stack.values), {name: code for code, name in names.items()}
    candidates = [
        list(stack.band_codes),
        [code_of[title] for title in stack.band_names if title in code_of],
        [int(title) for title in stack.band_names if re.fullmatch(r"-?\d{1,15}", title)],
        used,
        sorted(names),
    ]
    # Counting from 0 or from 1 will do, unless the labels would suit both.
    countings = [list(range(start, start + n_bands)) for start in (0, 1)]
    if not used or sum(set(used) <= set(codes) for codes in countings) == 1:
        candidates += countings
    for codes in candidates:
        if len(set(codes)) == n_bands and set(used) <= set(codes):
            return codes
    raise MapError(
        f"the labels have the codes {listing([*map(str, used)])}, which do not tell which of the "
        f"{n_bands} bands is which; label some sites of every class, or name the bands after the "
        "codes"
    )


def _class_indices(labels: ClassMap, codes: Sequence[int]) -> np.ndarray:
    """Each site's index among the codes, and −1 where it has no label."""
    indices = np.full(labels.grid_shape, -1, np.int16)
    for index, code in enumerate(codes):
        indices[(labels.codes == code).filled(False)] = index
    return indices


def _warn_of_background(labels: ClassMap) -> None:
    """Rasterised polygons and painted strokes lie on a background of 0, which is seldom marked."""
    if not np.ma.is_masked(labels.codes):
        for code in {0, int(labels.classes[-1])}:
            if np.mean(labels.codes == code) > _BACKGROUND_SHARE:
                suspicion = f"{labels.path} gives nearly every site the class {code}"
                warnings.warn(f"{suspicion}; {_unlabelled()}", DataWarning, stacklevel=2)


def _unlabelled() -> str:
    return f"if a code marks the sites without a label, pass it as {keyword('unlabelled')}"
