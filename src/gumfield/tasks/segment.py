"""``segment_to_file``: all that ``gumfield segment`` does."""

import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gumfield as gf
from gumfield._support import arrays, checks
from gumfield._support.atomic import check_outputs
from gumfield.errors import MapError
from gumfield.io import read as axes
from gumfield.io import write
from gumfield.io.class_map import ClassMap
from gumfield.io.georeference import aligned
from gumfield.io.image import Image, read_image
from gumfield.io.raster import MapSpec, free_code
from gumfield.io.read import read_map
from gumfield.tasks import segment_report
from gumfield.tasks.certainty import prepare_certainty
from gumfield.tasks.sample import checked_seed
from gumfield.tasks.segment_report import Segmented

# Stacks of class probabilities, as classifiers save them.

#: What the bands add up to: shares, percentages, bytes, and scaled integers.
_TOTALS = (1, 100, 250, 255, 1000, 10_000, 65_535)
#: What a probability of 0 counts as, at most.
_HIGHEST_FLOOR = 0.01


def read(
    reader: Callable[[str | None], Image], layers: str | None, kind: str | None, count: int | None
) -> tuple[Image, bool]:
    """The file, and whether it holds probabilities, of ``count`` classes if that is given."""

    def attempt(layers: str | None) -> tuple[Image, list[warnings.WarningMessage]]:
        with warnings.catch_warnings(record=True, action="always") as raised:
            found = reader(layers)
        return found, raised or []

    image, raised = attempt(layers)
    may_be_classes = kind != "image" and layers is None
    if may_be_classes and image.coloured:
        # GDAL tags any three or four bands of bytes as colours, and the fourth as transparency.
        bands = attempt("maps")
        if total(bands[0].values) or (kind and not total(image.values)):
            image, raised = bands
    elif may_be_classes and image.values.shape[:-3] == (1,):
        # Many programs save the classes as if they were the slices of a volume.
        volume = image.values[0]
        if total(volume) or total(volume.T) or (kind and volume.max() > 1):
            image, raised = attempt("maps")
    for each in raised:
        warnings.warn(each.message, stacklevel=2)
    if kind is not None:
        return image, kind == "probabilities"
    adds_up, fits = total(image.values) is not None, count in (None, len(image.values))
    if adds_up and not fits:
        raise ValueError(
            f"the {len(image.values)} bands add up like probabilities, but not of {count} classes; "
            "leave out --classes, or pass --kind image"
        )
    return image, adds_up


def total(stack: np.ma.MaskedArray) -> int | None:
    """What the layers add up to at nearly every site, up to rounding, if that is a usual total."""
    if not 2 <= len(stack) <= 255 or stack.min() < -1e-6:
        return None
    sums = stack.sum(axis=0, dtype=np.float64).compressed()
    sums = sums[sums > 0]
    for usual in _TOTALS if sums.size else ():
        # Cutting each probability down to a whole number loses up to 1, and two digits 0.005.
        slack = len(stack) * (1 if usual > 1 else 0.005)
        if np.mean(abs(sums - usual) <= min(slack, 0.1 * usual) + 1e-6) > 0.99:
            return usual
    return None


def as_stack(image: Image) -> Image:
    """With one band per class that add up to 1. Sites where all are 0 have no data."""
    values = image.values
    if len(values) == 1:
        if values.min() < 0 or values.max() > 1:
            raise MapError(
                "one band must hold the probability of the second class, from 0 to 1, but it runs "
                f"from {values.min():g} to {values.max():g}"
            )
        single = values.astype(np.float32)
        return Image(np.ma.concatenate([1 - single, single]), image.place)
    if values.min() < -1e-6:
        raise MapError(
            f"it holds {values.min():g}, which is no probability; if that means no data, pass "
            "--nodata, and turn logits into probabilities first"
        )
    if total(values) is None:
        warnings.warn("the bands do not add up to 1, so they are scaled to do so", stacklevel=2)
    # If 0 is the no-data value too, it means that only where all the classes have it.
    hidden = (np.ma.getmaskarray(values) & (values.data != 0)).any(axis=0)
    shares = np.where(hidden, 0, values.data).astype(np.float32).clip(min=0)
    sums = shares.sum(axis=0)
    shares /= np.where(sums > 0, sums, 1)
    masked = np.ma.masked_array(shares, np.broadcast_to(sums == 0, shares.shape))
    return Image(masked, image.place, image.band_names, image.band_codes)


def logarithm(stack: Image) -> np.ndarray:
    """A 0 is what rounding or a vote left of a small probability, so it rules nothing out."""
    shares = stack.values.filled(1)
    floor = min(shares[shares > 0].min() / 2, _HIGHEST_FLOOR)
    return np.log(np.maximum(shares, max(floor, np.finfo(np.float32).tiny)))


# Maps of labels that come with an image, and the codes and names that its classes get.

_UNLABELLED = "if a code marks the sites without a label, pass it as --unlabelled"


def read_segment_labels(
    path: Path, image: Image, unlabelled: Sequence[float], window: Any
) -> ClassMap:
    """In the order of the image's sites."""
    # The image has settled that three axes are a volume.
    layers = "volume" if len(image.grid) == 3 else None
    found = read_map(path, unlabelled, window=window, layers=layers)
    if found.batch:
        raise MapError(f"{path}: it holds {len(found.codes)} maps, and the labels must be one")
    try:
        codes = aligned(found.codes, found.place, image.grid, image.place)
    except MapError as error:
        raise MapError(
            f"{path} does not lie on the image: {error}; put the labels on the image's grid, or "
            "save them as .npy in the order of its array"
        ) from error
    return replace(found, codes=np.ma.asarray(codes), place=image.place)


def legend(
    image: Image, n_classes: int, is_stack: bool, maps: Sequence[ClassMap]
) -> tuple[list[int], MapSpec]:
    """The code of each class in the order of the bands, and the layout of the labels' file."""
    used = sorted({code for each in maps for code in each.classes.tolist()})
    names = {code: name for each in maps for code, name in each.names.items()}
    colours = {code: colour for each in maps for code, colour in each.colours.items()}
    if len(used) > n_classes:
        raise MapError(
            f"the labels have {len(used)} codes ({_listed(used)}), but there are {n_classes} "
            f"classes; {_UNLABELLED}"
        )
    if is_stack:
        codes = _of_bands(image, used, names)
        titles = zip(codes, image.band_names, strict=False)
        names = {code: title for code, title in titles if title not in ("", str(code))} | names
    else:
        spare = (code for code in itertools.count(max([-1, *used]) + 1) if code not in names)
        codes = [*used, *itertools.islice(spare, n_classes - len(used))]
    for each in maps:
        _warn_of_background(each)
    layout = MapSpec(
        image.grid,
        image.place,
        sorted(codes),
        free_code(codes) if image.holes.any() else None,
        {code: names[code] for code in codes if code in names},
        {code: colours[code] for code in codes if code in colours},
        rgb=bool(maps) and all(each.rgb for each in maps) and len(used) == n_classes,
    )
    return codes, layout


def ranks(labels: ClassMap, codes: Sequence[int]) -> np.ndarray:
    """Each site's place among the codes, and −1 where it has no label."""
    found = np.full(labels.grid_shape, -1, np.int16)
    for rank, code in enumerate(codes):
        found[(labels.codes == code).filled(False)] = rank
    return found


def _of_bands(stack: Image, used: list[int], names: Mapping[int, str]) -> list[int]:
    """Which code each band stands for: by the file's own word, by name, or in order."""
    count, by_name = len(stack.values), {name: code for code, name in names.items()}
    stated = [
        list(stack.band_codes),
        [by_name[title] for title in stack.band_names if title in by_name],
        [int(title) for title in stack.band_names if re.fullmatch(r"-?\d{1,15}", title)],
    ]
    counting = [list(range(start, start + count)) for start in (0, 1)]
    fitting = [codes for codes in counting if set(used) <= set(codes)]
    in_order = [used, sorted(names), *(fitting if len(fitting) == 1 or not used else [])]
    for codes in [*stated, *in_order]:
        if len(set(codes)) == count and set(used) <= set(codes):
            return codes
    raise MapError(
        f"the labels have the codes {_listed(used)}, which do not tell which of the {count} bands "
        "is which; label some sites of every class, or name the bands after the codes"
    )


def _warn_of_background(labels: ClassMap) -> None:
    """Rasterised polygons and painted strokes lie on a background of 0, which is seldom marked."""
    if not np.ma.is_masked(labels.codes):
        for code in {0, int(labels.classes[-1])}:
            if np.mean(labels.codes == code) > 0.8:
                doubt = f"{labels.path} gives nearly every site the class {code}"
                warnings.warn(f"{doubt}; {_UNLABELLED}", stacklevel=2)


def _listed(codes: list[int]) -> str:
    return ", ".join(map(str, codes[:8])) + ", …" * (len(codes) > 8)


File = str | Path


def segment_to_file(
    path: File,
    source: File,
    n_classes: int | None = None,
    prior: Any = None,
    *,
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
    window: Any = None,
    layers: str | None = None,
    overwrite: bool = False,
    show_progress: bool = False,
) -> Segmented:
    """Segment the image or the class probabilities in ``source``, and write the labels on its grid.

    Args:
        n_classes: K. A stack of probabilities has one band per class, and needs none.
        prior: As in ``segment``, and so are ``exact``, ``fast`` and ``effort``.
        kind: ``"image"`` or ``"probabilities"``. By default, bands that add up to 1, 100, 255 or
            the like are probabilities.
        known: A map of classes that are certain. The result takes its codes, names and colours.
        true_labels: Such a map, on which to choose and calibrate the prior.
        unlabelled: The codes of sites without a label in those maps, beside what they mark.
        probabilities: Also write these, the ``entropy``, or a ``plot`` of the input, the labels
            and their uncertainty.
        variable: As in ``read_map``, and so are ``nodata`` and ``window``. Several are bands.
        layers: What the layers of a stack are: ``"bands"``, ``"volume"`` or ``"colours"``.
    """
    seed, source = checked_seed(seed), Path(source)
    image, is_stack, n_classes = _input(source, n_classes, kind, nodata, variable, window, layers)
    paths = {name: Path(p) for name, p in [("known", known), ("true_labels", true_labels)] if p}
    if (markers := arrays.nodata_markers(unlabelled)) and not paths:
        raise ValueError("--unlabelled needs --true-labels or --known")
    maps = {name: read_segment_labels(each, image, markers, window) for name, each in paths.items()}
    if "known" in maps and not np.ma.getmaskarray(maps["known"].codes)[~image.holes].any():
        raise MapError(
            f"{known} labels every site, so nothing is left to segment; pass the code of the "
            "sites without a label as --unlabelled"
        )
    codes, layout = legend(image, n_classes, is_stack, list(maps.values()))

    main = write.prepare(Path(path), layout, overwrite)
    certainty = prepare_certainty(layout, probabilities, entropy, overwrite)
    pictures = [] if plot is None else [Path(plot)]
    for picture in pictures:
        write.check_picture_name(picture)
    check_outputs(pictures, overwrite)
    files = [*main.files, *certainty.files, *pictures]
    write.check_distinct(files, [source, *paths.values()])

    settings = {"exact": exact, "fast": fast, "effort": effort}
    options: dict[str, Any] = {name: ranks(each, codes) for name, each in maps.items()}
    options |= {**settings, "progress": show_progress}
    if is_stack:
        result = gf.segment(seed, logarithm(image), prior, missing=image.holes, **options)
    else:
        result = gf.segment_image(seed, image.values, n_classes, prior, band_axis=0, **options)

    found = np.ma.masked_array(np.array(codes, layout.dtype)[result.labels], image.holes)
    in_order = result.probabilities[np.argsort(codes)]
    about = {"source": source.name, "seed": seed, **settings, **segment_report.parameters(result)}
    main.write(main.spec.filled(found), about)
    certainty.write(in_order, image.holes, about)
    for picture in pictures:
        segment_report.draw(picture, layout, image, codes if is_stack else None, found, in_order)
    counts = np.bincount(result.labels[~image.holes], minlength=n_classes)
    names, shares = [layout.names.get(code) for code in codes], (counts / counts.sum()).tolist()
    read_as = "probabilities" if is_stack else "image"
    return Segmented(files, seed, read_as, codes, names, shares, result)


def _input(
    source: Path,
    n_classes: int | None,
    kind: str | None,
    nodata: Any,
    variable: str | Sequence[str] | None,
    window: Any,
    layers: str | None,
) -> tuple[Image, bool, int]:
    """What the file holds, whether that is a stack of probabilities, and the number of classes."""
    n_classes = None if n_classes is None else checks.n_classes(n_classes)
    if kind is not None:
        checks.choice("kind", kind, ("image", "probabilities"))
    if layers is not None:
        checks.choice("layers", layers, ("bands", *axes.LAYERS))
    variables = [variable] if isinstance(variable, str) else list(variable or ())
    reader = partial(read_image, source, arrays.nodata_markers(nodata), variables, window)
    image, is_stack = read(reader, "maps" if layers == "bands" else layers, kind, n_classes)
    try:
        if is_stack:
            image = as_stack(image)
            if n_classes not in (None, len(image.values)):
                raise MapError(
                    f"it has probabilities of {len(image.values)} classes, not {n_classes}"
                )
            return image, True, checks.n_classes(len(image.values))
        if n_classes is None:
            raise MapError(
                "an image needs --classes; if it holds class probabilities, pass --kind "
                "probabilities"
            )
        if 1 < (count := _count_values(image, n_classes + 1)) <= n_classes:
            raise MapError(
                f"it has only {count} values, so it is a class map already, and each would stay "
                "a class; segment the image or the probabilities that it was made from"
            )
    except MapError as error:
        raise MapError(f"{source}: {error}") from error
    return image, False, n_classes


def _count_values(image: Image, most: int) -> int:
    """The distinct pixels, up to this many."""
    pixels, count = image.values.data[:, ~np.ma.getmaskarray(image.values).any(axis=0)], 0
    # Nearly every image has enough of them among its first few.
    if np.unique(pixels[:, : 100 * most], axis=1).shape[1] >= most:
        return most
    while pixels.size and count < most:
        pixels, count = pixels[:, (pixels != pixels[:, :1]).any(axis=0)], count + 1
    return count
