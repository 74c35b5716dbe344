"""What a segmentation reads: its source, a mask, and maps of labels, all on one grid.

The source is an image, a stack of class probabilities as classifiers save them, or a map of hard
labels. A whole scene fills much of the memory, so it keeps its file's type, and work on it goes by
slabs or by a sample of its sites.
"""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gumfield._support import arrays, checks
from gumfield._support.silence import silenced
from gumfield.errors import DataWarning, MapError
from gumfield.io.class_map import ClassMap
from gumfield.io.georeference import aligned
from gumfield.io.image import Image, read_image
from gumfield.io.raster import MapSpec, errors_naming, free_code, slabs
from gumfield.io.read import LAYERS, Window, read_map
from gumfield.messages import keyword, listing
from gumfield.posterior.segmentation.inference import probability_type

KINDS = ("image", "probabilities", "labels")
#: What the bands of class probabilities add up to: fractions, percentages, bytes, scaled integers.
_USUAL_TOTALS = (1, 100, 250, 255, 1000, 10_000, 65_535)
#: What a probability of 0 counts as, at most. Set by judgement: one vote in a forest of 100 trees.
_HIGHEST_FLOOR = 0.01
#: A code that covers more of a map of labels is taken for its background. Set by judgement.
_BACKGROUND_SHARE = 0.8
#: A source with no more values than this is a map of labels, unless it is said to be an image. Set
#: by judgement: most legends are shorter, and all but the faintest images have more grey levels.
_MOST_GUESSED_CODES = 24
#: Whether bands add up to a total is judged on about this many sites.
_SUMMED_SITES = 2**20
_BLACK = "#000000"


class Source(NamedTuple):
    #: A stack's probabilities add up to 1, and a map has the index of each site's code.
    image: Image
    kind: str
    n_classes: int
    #: True outside the mask, if there is one. The image has no data there.
    outside: np.ndarray | None = None
    #: The map, if the source is one.
    labels: ClassMap | None = None


def read_input(
    path: Path,
    n_classes: int | None = None,
    kind: str | None = None,
    nodata: float | Sequence[float] | None = None,
    variable: str | Sequence[str] | None = None,
    window: Window | None = None,
    layers: str | None = None,
    mask: Path | None = None,
) -> Source:
    """What the file holds within the mask, which ``kind`` that is, and the number of classes."""
    n_classes = None if n_classes is None else checks.n_classes(n_classes)
    if kind is not None:
        checks.choice("kind", kind, KINDS)
    if layers is not None:
        checks.choice("layers", layers, ("bands", *LAYERS))
    variables = [variable] if isinstance(variable, str) else list(variable or ())
    markers = arrays.nodata_markers(nodata)
    read = partial(read_image, path, markers, variables, window)
    if layers is None and kind in (None, "probabilities"):
        image = _read_possible_stack(read, is_stack=kind == "probabilities")
    else:
        image = read("maps" if layers == "bands" else layers)
    outside = None if mask is None else _read_outside(mask, image, window)
    if outside is not None:
        image = image.without(outside)

    with errors_naming(path):
        kind = kind or _kind_of(image, n_classes)
        if kind == "probabilities":
            stack = _normalised(image)
            if n_classes not in (None, len(stack.values)):
                count = len(stack.values)
                raise MapError(f"it has probabilities of {count} classes, not {n_classes}")
            return Source(stack, kind, checks.n_classes(len(stack.values)), outside)
        if kind == "image":
            return Source(image, kind, _classes_of_image(image, n_classes), outside)
    labels = read_labels(path, image, markers, window, outside, *variables[:1])
    codes = labels.classes.tolist()
    if len(codes) < 2 or n_classes not in (None, len(codes)):
        raise MapError(
            f"{path}: it is a map of the codes {listing([*map(str, codes)])}, and not of "
            f"{n_classes or 'two or more'} classes"
        )
    indices = class_indices(labels, codes)[None]
    image = Image(np.ma.masked_array(indices.astype(np.uint8), indices < 0), image.place)
    return Source(image, kind, len(codes), outside, labels)


def _read_outside(path: Path, image: Image, window: Window | None) -> np.ndarray:
    mask = read_labels(path, image, (), window)
    outside = mask.codes.filled(0) == 0
    if (outside | image.holes).all():
        raise MapError(f"{path} leaves no site with data; a mask has 0 or no data outside")
    # An image editor numbers a picture's colours as it likes, and its user sees only the colours.
    colours = {code: mask.colours.get(code) for code in mask.classes.tolist()}
    if len(colours) > 1 and not outside.any():
        doubt = "it has no 0, and so leaves nothing out"
    elif _BLACK in colours.values() and colours.get(0) not in (None, _BLACK):
        doubt = f"its sites in {colours[0]} have the code 0 and are left out, but black is kept"
    else:
        return outside
    remedy = "save a mask in grey levels, with 0 or black outside the sample"
    warnings.warn(f"{path}: {doubt}; {remedy}", DataWarning, stacklevel=2)
    return outside


def _kind_of(image: Image, n_classes: int | None) -> str:
    if _total(image.values):
        if n_classes not in (None, len(image.values)):
            raise MapError(
                f"its {len(image.values)} bands add up like probabilities, but not of {n_classes} "
                f"classes; leave out {keyword('n_classes')}, or pass {keyword('kind', 'image')}"
            )
        return "probabilities"
    if len(image.values) > 1 and not (image.coloured or image.paletted):
        return "image"
    most = n_classes or _MOST_GUESSED_CODES
    values = _distinct_pixels(image, most + 1)
    return "labels" if 1 < len(values) <= most and not (values % 1).any() else "image"


def _classes_of_image(image: Image, n_classes: int | None) -> int:
    if n_classes is None:
        raise MapError(
            f"an image needs {keyword('n_classes')}; if it holds class probabilities or codes, "
            f"pass {keyword('kind', 'probabilities')} or {keyword('kind', 'labels')}"
        )
    if 1 < (n_values := len(_distinct_pixels(image, n_classes))) < n_classes:
        raise MapError(f"it has only {n_values} values, too few for {n_classes} classes")
    return n_classes


def _distinct_pixels(image: Image, limit: int) -> np.ndarray:
    """Up to ``limit`` of them, as (count, bands), without sorting the whole image."""
    found: list[np.ndarray] = []
    for window in slabs(image.grid):
        part = image.values[:, *window]
        pixels = part.data[:, ~np.ma.getmaskarray(part).any(axis=0)]
        for index in range(limit):
            if index == len(found):
                if not pixels.size:
                    break
                found.append(pixels[:, 0].copy())
            pixels = pixels[:, (pixels != found[index][:, None]).any(axis=0)]
        if len(found) == limit:
            break
    return np.array(found, float)


# Stacks of class probabilities.


def _read_possible_stack(read: Callable[[str | None], Image], is_stack: bool) -> Image:
    """Read the layers as bands, whatever the file calls them, if they are class probabilities."""
    with silenced() as dropped:
        image, as_bands = read(None), False
        if image.coloured:
            # GDAL tags any three or four bands of bytes as colours, and the fourth as transparency.
            as_bands = (is_stack and not _total(image.values)) or bool(_total(read("maps").values))
        elif image.values.shape[:-3] == (1,):
            # Many programs save the classes as if they were the slices of a volume.
            volume = image.values[0]
            as_bands = bool(_total(volume) or _total(volume.T) or (is_stack and volume.max() > 1))
    # Only the warnings of the reading that is kept concern the user.
    if not as_bands and not dropped:
        return image
    del image
    return read("maps" if as_bands else None)


def _total(bands: np.ma.MaskedArray) -> int | None:
    """What the bands add up to at 99% of the sites, up to rounding, if that is a usual total."""
    if not 2 <= len(bands) <= checks.MAX_CLASSES:
        return None
    step = math.ceil((math.prod(bands.shape[1:]) / _SUMMED_SITES) ** (1 / (bands.ndim - 1)))
    sample = bands[:, *[slice(None, None, step)] * (bands.ndim - 1)]
    sample = sample if sample.count() else bands
    if sample.min() < -1e-6:
        return None
    sums = sample.sum(axis=0, dtype=np.float64).compressed()
    sums = sums[sums > 0]
    for total in _USUAL_TOTALS if sums.size else ():
        # Cutting each probability down to a whole number loses up to 1, and two digits 0.005.
        slack = min(len(bands) * (1 if total > 1 else 0.005), 0.1 * total)
        if np.mean(abs(sums - total) <= slack + 1e-6) > 0.99:
            return total
    return None


def _normalised(image: Image) -> Image:
    """With one band per class, and a sum of 1. Sites where all bands are 0 have no data."""
    values, (lowest, highest) = image.values, image.extremes
    if len(values) == 1:
        if lowest < 0 or highest > 1:
            raise MapError(
                "one band must hold the probability of the second class, from 0 to 1, but it runs "
                f"from {lowest:g} to {highest:g}"
            )
        second = values.astype(np.float32)
        return Image(np.ma.concatenate([1 - second, second]), image.place)
    if lowest < -1e-6:
        raise MapError(
            f"it holds {lowest:g}, which is no probability; if that means no data, pass "
            f"{keyword('nodata')}, and turn logits into probabilities first"
        )
    if _total(values) is None:
        scaled = "the bands do not add up to 1, so they are scaled to do so"
        warnings.warn(scaled, DataWarning, stacklevel=2)
    stack, holes = np.empty(values.shape, probability_type(values.size)), image.holes.copy()
    for window in slabs(image.grid):
        part = values[:, *window]
        # If 0 is the no-data value too, it means that only where all the classes have it.
        missing = (np.ma.getmaskarray(part) & (part.data != 0)).any(axis=0)
        shares = np.where(missing, 0, part.data).astype(np.float32).clip(min=0)
        sums = shares.sum(axis=0)
        stack[:, *window], holes[window] = shares / np.where(sums > 0, sums, 1), sums == 0
    masked = np.ma.masked_array(stack, np.broadcast_to(holes, stack.shape))
    return Image(masked, image.place, image.band_names, image.band_codes)


def take_logarithms(stack: Image) -> np.ndarray:
    """In place. A 0 is what rounding or a vote left of a small probability, so it gets a floor."""
    parts = [stack.values[window] for window in slabs(stack.values.shape)]
    least = min(part.filled(1).min(initial=1, where=part.data > 0) for part in parts)
    floor = max(min(float(least) / 2, _HIGHEST_FLOOR), float(np.finfo(np.float32).tiny))
    for part in parts:
        part.data[...] = np.log(np.maximum(part.filled(1), floor, dtype=np.float32))
    return stack.values.data


# Maps on the source's grid, and the codes, names and colours that its classes get.


def read_labels(
    path: Path,
    image: Image,
    unlabelled: Sequence[float],
    window: Window | None,
    outside: np.ndarray | None = None,
    variable: str | None = None,
) -> ClassMap:
    """A map in the order of the image's sites, without what it has ``outside``."""
    # The image has settled that three axes are a volume.
    layers = "volume" if len(image.grid) == 3 else None
    labels = read_map(path, unlabelled, variable, window, layers=layers)
    if labels.batch:
        raise MapError(f"{path}: it holds {len(labels.codes)} maps, and must be one")
    try:
        codes = np.ma.asarray(aligned(labels.codes, labels.place, image.grid, image.place))
    except MapError as error:
        raise MapError(
            f"{path} does not lie on the image: {error}; put it on the image's grid, or save it "
            "as .npy in the order of the image's array"
        ) from error
    if outside is not None:
        codes = np.ma.masked_array(codes, outside)
        if not codes.count():
            raise MapError(f"{path} has no label inside the mask")
    return replace(labels, codes=codes, place=image.place)


def legend(source: Source, label_maps: Sequence[ClassMap]) -> tuple[list[int], MapSpec]:
    """The code of each of the segmentation's classes, and what the file of its labels holds."""
    image, n_classes = source.image, source.n_classes
    maps = [*label_maps, *filter(None, [source.labels])]
    used = sorted({code for labels in maps for code in labels.classes.tolist()})
    names = {code: name for labels in maps for code, name in labels.names.items()}
    colours = {code: colour for labels in maps for code, colour in labels.colours.items()}
    if len(used) > n_classes:
        raise MapError(
            f"the labels have {len(used)} codes ({listing([*map(str, used)])}), but there are "
            f"{n_classes} classes; {unlabelled_hint()}"
        )
    if source.kind == "probabilities":
        codes = _codes_of_bands(image, used, names)
        titles = zip(codes, image.band_names, strict=False)
        names = {code: title for code, title in titles if title not in ("", str(code))} | names
    else:
        spare = (code for code in itertools.count(max([-1, *used]) + 1) if code not in names)
        codes = [*used, *itertools.islice(spare, n_classes - len(used))]
    for labels in label_maps:
        _warn_of_background(labels)
    nodata = None if source.labels is None else source.labels.nodata
    if nodata is None and image.holes.any():
        nodata = free_code(codes)
    return codes, MapSpec(
        image.grid,
        image.place,
        sorted(codes),
        nodata,
        {code: names[code] for code in codes if code in names},
        {code: colours[code] for code in codes if code in colours},
        rgb=len(used) == n_classes and all(labels.rgb for labels in maps),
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


def class_indices(labels: ClassMap, codes: Sequence[int]) -> np.ndarray:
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
                warnings.warn(f"{suspicion}; {unlabelled_hint()}", DataWarning, stacklevel=2)


def unlabelled_hint() -> str:
    return f"if a code marks the sites without a label, pass it as {keyword('unlabelled')}"
