"""Maps of labels that come with an image, and the codes and names that its classes get."""

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gumfield.errors import MapError
from gumfield.io.alignment import aligned
from gumfield.io.class_map import ClassMap
from gumfield.io.image import Image
from gumfield.io.layout import Layout, free_code
from gumfield.io.read import read_map

_UNLABELLED = "if a code marks the sites without a label, pass it as --unlabelled"


def read(path: Path, image: Image, unlabelled: Sequence[float], window: Any) -> ClassMap:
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
) -> tuple[list[int], Layout]:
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
    layout = Layout(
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
