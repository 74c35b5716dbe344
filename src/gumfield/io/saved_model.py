"""A model with what a file keeps beside it: its classes, and the grid that it was made for."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import gumfield as gf
from gumfield._support import checks
from gumfield.io import legend
from gumfield.io.class_map import ClassMap
from gumfield.io.coordinates import direction
from gumfield.io.place import SPACE, Place


@dataclass(frozen=True, eq=False)
class SavedModel:
    """What ``read_model`` returns."""

    #: A ``DGUM`` or a ``Plurigaussian``.
    model: Any
    #: The code of each of its labels, in ascending order.
    classes: Sequence[int]
    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)
    #: The coordinate that grows along each of the model's axes, as ``("-y", "x")``, if known.
    axes: Sequence[str] | None = None
    #: The size on the ground of the model's unit of length, along each axis, if known.
    cell_size: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, gf.DGUM | gf.Plurigaussian):
            raise TypeError(f"model must be a DGUM or a Plurigaussian, not {self.model!r}")
        codes = [checks.whole_number("code", code, -(2**53), 2**53) for code in self.classes]
        if len(codes) != self.model.n_classes or codes != sorted(set(codes)):
            count = self.model.n_classes
            raise ValueError(f"classes must be {count} codes in ascending order, not {codes}")
        axes, sizes = self.axes and _checked_axes(self.axes), self.cell_size
        if sizes is not None:
            if not axes:
                raise ValueError('cell_size needs axes, such as ["-y", "x"]')
            each = sizes if np.ndim(sizes) else [sizes] * len(axes)
            sizes = checks.vector("cell_size", each, len(axes), "axis")
            sizes = tuple(checks.positive("cell_size", size) for size in sizes)
        checked = {
            "classes": codes,
            "names": legend.checked_names(self.names),
            "colours": legend.checked_colours(self.colours),
            "axes": axes or None,
            "cell_size": sizes,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def rule(self) -> Any:
        """The model's rule in codes, if it has one."""
        from gumfield.fitting.plurigaussian import rule_in_codes

        rule = getattr(self.model, "rule", None)
        return rule and rule_in_codes(rule, self.classes)


def grid_of(place: Place) -> tuple[tuple[str, ...] | None, tuple[float, ...] | None]:
    """The ``axes`` and ``cell_size`` of a map, as far as it has coordinates."""
    signs = [direction(place, role) for role in place.space]
    if not any(signs):
        return None, None
    # Where there is no coordinate, row 0 is the top.
    falling = [
        sign < 0 if sign else role != "x" for sign, role in zip(signs, place.space, strict=True)
    ]
    axes = tuple(
        f"-{role}" if down else role for down, role in zip(falling, place.space, strict=True)
    )
    # A degree has no one length.
    if place.in_degrees or not all(map(place.is_regular, place.space)):
        return axes, None
    used = [SPACE.index(role) for role in place.space]
    return axes, tuple(np.linalg.norm(place.affine[np.ix_(used, used)], axis=0).tolist())


def model_on(saved: SavedModel, place: Place) -> Any:
    """The model in the sites of another grid, so that it looks the same on the ground."""
    axes, sizes = grid_of(place)
    if saved.axes is None or axes is None:
        return saved.model
    if not (saved.cell_size and sizes):
        return in_frame(saved, axes, None)
    own = dict(zip((axis[-1] for axis in saved.axes), saved.cell_size, strict=True))
    if np.allclose([own.get(axis[-1], 0) for axis in axes], sizes, rtol=1e-5, atol=0):
        return in_frame(saved, axes, None)
    model = in_frame(saved, axes, sizes)
    was, now = (" x ".join(f"{size:.6g}" for size in each) for each in (saved.cell_size, sizes))
    warnings.warn(
        f"the model is for cells of {was}, and the grid has cells of {now}. Patches keep their "
        "size on the ground; if the units differ, edit cell_size in the model file",
        stacklevel=3,
    )
    return model


def in_frame(saved: SavedModel, axes: Sequence[str], sizes: Sequence[float] | None) -> Any:
    """The model along these axes. With ``sizes``, also in cells of that size on the ground."""
    from gumfield.fitting.axes import transformed

    own = saved.axes or axes
    if sorted(axis[-1] for axis in own) != sorted(axis[-1] for axis in axes):
        raise ValueError(
            f"the model has the axes {', '.join(own)}, but the data have {', '.join(axes)}; "
            "edit axes and cell_size in the model file, or remove them"
        )
    # From an offset in the new frame to one in the model's.
    matrix = np.array([[(a[-1] == b[-1]) * (1.0 if a == b else -1.0) for b in axes] for a in own])
    if sizes is not None:
        matrix = matrix * sizes / np.reshape(saved.cell_size or 1.0, (-1, 1))
    if np.array_equal(matrix, np.eye(len(axes))):
        return saved.model
    given = saved.model.covariance
    if isinstance(given, tuple):
        return replace(saved.model, covariance=[transformed(each, matrix) for each in given])
    return replace(saved.model, covariance=transformed(given, matrix))


def _checked_axes(axes: Any) -> tuple[str, ...]:
    names = tuple(str(axis).lower() for axis in axes) if isinstance(axes, list | tuple) else ("",)
    known = all(re.fullmatch("-?[xyz]", name) for name in names)
    if not known or len({name[-1] for name in names}) < len(names):
        raise ValueError(f'axes must name x, y or z once each, as in ["-y", "x"], not {axes!r}')
    return names


def with_legend(like: ClassMap, saved: SavedModel) -> ClassMap:
    """The map gives the grid and the holes, and the model its classes."""
    nodata = None if like.nodata in saved.classes else like.nodata
    names, colours = {**like.names, **saved.names}, {**like.colours, **saved.colours}
    rgb = like.rgb and all(colours.get(code) == f"#{code:06x}" for code in saved.classes)
    return replace(like, names=names, colours=colours, nodata=nodata, rgb=rgb)


def is_rgb(saved: SavedModel) -> bool:
    """Whether each code is its own colour, as in a model of an RGB image."""
    return all(saved.colours.get(code) == f"#{code:06x}" for code in saved.classes)
