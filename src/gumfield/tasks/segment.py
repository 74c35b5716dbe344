"""``segment_to_file``: all that ``gumfield segment`` does."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gumfield as gf
from gumfield._support import arrays, checks
from gumfield._support.atomic import check_outputs
from gumfield.errors import MapError
from gumfield.io import axes, output
from gumfield.io.image import Image, read_image
from gumfield.tasks import segment_labels, segment_report, segment_stacks
from gumfield.tasks.certainty import prepare_certainty
from gumfield.tasks.sample import checked_seed
from gumfield.tasks.segment_report import Segmented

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
    maps = {name: segment_labels.read(each, image, markers, window) for name, each in paths.items()}
    if "known" in maps and not np.ma.getmaskarray(maps["known"].codes)[~image.holes].any():
        raise MapError(
            f"{known} labels every site, so nothing is left to segment; pass the code of the "
            "sites without a label as --unlabelled"
        )
    codes, layout = segment_labels.legend(image, n_classes, is_stack, list(maps.values()))

    main = output.prepare(Path(path), layout, overwrite)
    certainty = prepare_certainty(layout, probabilities, entropy, overwrite)
    pictures = [] if plot is None else [Path(plot)]
    for picture in pictures:
        output.check_picture_name(picture)
    check_outputs(pictures, overwrite)
    files = [*main.files, *certainty.files, *pictures]
    output.check_distinct(files, [source, *paths.values()])

    settings = {"exact": exact, "fast": fast, "effort": effort}
    options: dict[str, Any] = {
        name: segment_labels.ranks(each, codes) for name, each in maps.items()
    }
    options |= {**settings, "progress": show_progress}
    if is_stack:
        result = gf.segment(
            seed, segment_stacks.logarithm(image), prior, missing=image.holes, **options
        )
    else:
        result = gf.segment_image(seed, image.values, n_classes, prior, band_axis=0, **options)

    found = np.ma.masked_array(np.array(codes, layout.dtype)[result.labels], image.holes)
    in_order = result.probabilities[np.argsort(codes)]
    about = {"source": source.name, "seed": seed, **settings, **segment_report.parameters(result)}
    main.write(main.layout.filled(found), about)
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
    image, is_stack = segment_stacks.read(
        reader, "maps" if layers == "bands" else layers, kind, n_classes
    )
    try:
        if is_stack:
            image = segment_stacks.as_stack(image)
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
