"""Stacks of class probabilities, as classifiers save them."""

import warnings
from collections.abc import Callable

import numpy as np

from gumfield.errors import MapError
from gumfield.io.image import Image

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
