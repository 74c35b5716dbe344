"""The files of a map: in the format that the name asks for, and whole or not at all."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import gumfield as gf
from gumfield._support.atomic import atomic_path, check_outputs
from gumfield.errors import MapError
from gumfield.io import formats
from gumfield.io.formats import sidecars
from gumfield.io.layout import MAP_FORMAT_VERSION, Layout, Plan, Tile, free_code
from gumfield.io.orientation import Turn

_MOST_FILES = 100_000


@dataclass(frozen=True)
class Output:
    """Files that can hold a layout, and that may be written."""

    kind: formats.Format
    #: Of the codes to pass.
    layout: Layout
    turn: Turn
    #: The layout of each file.
    part: Layout
    plans: dict[Path, Plan]

    @property
    def files(self) -> list[Path]:
        return list(self.plans)

    def write(self, codes: np.ndarray, about: Mapping[str, Any]) -> None:
        """``about`` holds the parameters and the seed."""
        codes, about = self.turn.apply(codes), _stamped(about, self.layout)
        numbered = len(self.part.shape) < codes.ndim
        for index, (file, plan) in enumerate(self.plans.items()):
            own = self._one_of(codes, about, index) if numbered else (self.part, codes, about)
            stale = set(sidecars.belonging_to(file)) - set(plan.sidecars)
            with ExitStack() as files:
                self.kind.module.write(files.enter_context(atomic_path(file)), *own)
                for sidecar, text in plan.sidecars.items():
                    files.enter_context(atomic_path(sidecar)).write_text(text, encoding="utf-8")
            for sidecar in stale:  # GDAL would apply it to the new map.
                sidecar.unlink(missing_ok=True)

    def write_tiles(self, tiles: Iterable[Tile], about: Mapping[str, Any]) -> None:
        """For NetCDF, holding one tile at a time."""
        order = self.turn.order
        turned = ((tuple(at[a] for a in order), self.turn.apply(codes)) for at, codes in tiles)
        with atomic_path(self.files[0]) as partial:
            self.kind.module.write_tiles(partial, self.part, turned, _stamped(about, self.layout))

    def _one_of(
        self, batch: np.ndarray, about: Mapping[str, Any], index: int
    ) -> tuple[Layout, np.ndarray, Mapping[str, Any]]:
        """What one of the numbered files holds."""
        if not self.layout.quantity:
            return self.part, batch[index], {**about, "sample": index}
        code = self.layout.classes[index]
        return replace(self.part, classes=[code]), batch[index], {**about, "class": code}


def prepare(path: Path, layout: Layout, overwrite: bool) -> Output:
    """Fail, or say what the format drops, before the work and not after it."""
    kind, suffix = formats.of_name(path, floats=bool(layout.quantity))
    ndim = len(layout.grid)
    if ndim == 3 and not kind.volumes:
        raise MapError(f"{path}: {kind.name} cannot hold a 3D map; use .nc, .tif or .npy")
    if kind.name == "PNG" and layout.nodata is not None and not 0 <= layout.nodata <= 255:
        # A PNG marks holes by transparency, so any free code will do.
        layout = replace(layout, nodata=free_code(layout.classes, layout.names))
    turn = kind.orientation(layout)
    part, files = turn.layout, [path]
    if layout.n_samples is not None and ndim not in kind.batches:
        numbers = layout.classes if layout.quantity else range(layout.n_samples)
        files = _numbered(path, suffix, numbers)
        part = replace(part, shape=part.grid, place=part.place.for_samples(False))
    try:
        plans = {file: kind.module.plan(file, part) for file in files}
    except MapError as error:
        raise MapError(f"{path}: {error}") from error
    check_outputs([*plans, *(each for p in plans.values() for each in p.sidecars)], overwrite)
    if lost := plans[files[0]].lost:
        dropped = f"{path}: {kind.name} cannot hold the map's {' and '.join(lost)}"
        better = ".tif" if "control" in layout.place.native else ".nc"
        warnings.warn(f"{dropped}; {better} can", stacklevel=3)
    return Output(kind, layout, turn, part, plans)


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"plot {path}: the name must end in .png, .pdf or .svg")


def check_distinct(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """No output may take the place of another, or of an input."""
    sources, seen = {path.resolve() for path in inputs if path}, set()
    for path in outputs:
        if path.resolve() in sources:
            raise ValueError(f"{path} is an input, and would be overwritten; choose another name")
        if path.resolve() in seen:
            raise ValueError(f"{path} is named for two outputs; give each a name of its own")
        seen.add(path.resolve())


def _numbered(path: Path, suffix: str, numbers: Sequence[int]) -> list[Path]:
    if len(numbers) > _MOST_FILES:
        raise MapError(f"{path}: each sample is a file, and the limit is {_MOST_FILES:,}; use .nc")
    stem, ending = path.name[: -len(suffix)], path.name[-len(suffix) :]
    digits = len(str(numbers[-1]))
    return [path.with_name(f"{stem}_{number:0{digits}}{ending}") for number in numbers]


def _stamped(about: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    kind = layout.quantity.name if layout.quantity else "map"
    stamp = {"format_version": MAP_FORMAT_VERSION, "kind": kind}
    return {**stamp, "gumfield_version": gf.__version__, **about}
