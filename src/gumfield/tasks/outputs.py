"""The files that a task writes. All are checked before the work starts, so that none is lost."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import gumfield as gf
from gumfield._support import checks
from gumfield._support.atomic import atomic_path, check_outputs
from gumfield.io.formats import vtk
from gumfield.io.raster import MapSpec, Metadata, Quantity, slabs
from gumfield.io.write import MapWriter, prepare
from gumfield.tasks.arguments import File

_PROBABILITY = Quantity("probability", "probability of the class", "1")
_ENTROPY = Quantity("entropy", "entropy of the class probabilities", "bit")


class Outputs:
    """Plans the files of one task. None may take the place of an input or of another."""

    def __init__(self, overwrite: bool, inputs: Iterable[Path | None] = ()) -> None:
        self.files: list[Path] = []
        self._overwrite = overwrite
        self._inputs = [path for path in inputs if path and path.exists()]

    def map(self, path: File, spec: MapSpec) -> MapWriter:
        """Plan a map, which takes several numbered files if its format cannot hold a batch."""
        self._check_distinct([Path(path)])
        writer = prepare(Path(path), spec, self._overwrite)
        self._check_distinct(writer.files)
        self.files += writer.files
        return writer

    def uncertainty(
        self, probabilities: File | None, entropy: File | None, spec: MapSpec
    ) -> "UncertaintyWriter":
        """Plan whichever of the two is named, for the grid and the classes of one map."""
        place = spec.place.for_samples(True)
        stack = replace(
            spec,
            shape=(len(spec.classes), *spec.grid),
            place=replace(place, dims=("class", *place.dims[1:])),
            nodata=None,
            colours={},
            quantity=_PROBABILITY,
        )
        layer = MapSpec(spec.grid, spec.place, (), quantity=_ENTROPY)
        return UncertaintyWriter(
            None if probabilities is None else self.map(probabilities, stack),
            None if entropy is None else self.map(entropy, layer),
        )

    def picture(self, path: File | None) -> Path | None:
        if path is not None and Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"plot {path}: the name must end in .png, .pdf or .svg")
        return None if path is None else self.file(path)

    def file(self, path: File) -> Path:
        path = Path(path)
        self._check_distinct([path])
        check_outputs([path], self._overwrite)
        self.files.append(path)
        return path

    def _check_distinct(self, paths: Iterable[Path]) -> None:
        # Windows and macOS take names that differ only in case for one file.
        planned = {str(path.resolve()).casefold() for path in self.files}
        for path in paths:
            if path.exists() and any(map(path.samefile, self._inputs)):
                raise ValueError(
                    f"{path} is an input, and would be overwritten; choose another name"
                )
            if str(path.resolve()).casefold() in planned:
                raise ValueError(f"{path} is named for two outputs; give each a name of its own")


@dataclass(frozen=True)
class UncertaintyWriter:
    """Writes the probabilities of the classes and their entropy, as far as they were asked for."""

    probabilities: MapWriter | None
    entropy: MapWriter | None

    def write(self, probabilities: np.ndarray, holes: np.ndarray, metadata: Metadata) -> None:
        """``probabilities`` is (K, *grid), in the order of the codes. ``holes`` become NaN."""
        # A writer widens float16 as it goes.
        stack = np.asarray(probabilities, None if probabilities.dtype == np.float16 else np.float32)
        if holes.any():
            stack = np.where(holes, np.float32(np.nan), stack)
        if self.probabilities:
            codes = list(self.probabilities.spec.classes)
            self.probabilities.write(stack, {**metadata, "class_codes": codes})
        if self.entropy:
            self.entropy.write(entropy_of(stack), metadata)


def write_with_uncertainty(
    writer: MapWriter,
    maps: np.ma.MaskedArray,
    most_likely: np.ma.MaskedArray,
    probabilities: np.ndarray,
    metadata: Metadata,
) -> None:
    """Write a VTK file that has, beside the maps, all that tells how sure they are."""
    spec, holes = writer.spec, np.ma.getmaskarray(most_likely)
    stack = np.where(holes, np.float32(np.nan), probabilities)
    others = {"most_likely": spec.filled(most_likely), "entropy": entropy_of(stack)}
    others |= dict(zip(vtk.probability_names(spec), stack, strict=True))
    turn = writer.format.orientation(spec.place.for_samples(False), spec.grid)
    turned = {name: turn.apply(values) for name, values in others.items()}
    codes = writer.reorientation.apply(spec.filled(maps))
    with atomic_path(writer.files[0]) as partial:
        stamped = {"gumfield_version": gf.__version__, **metadata}
        vtk.write(partial, writer.file_spec, codes, stamped, turned)


def entropy_of(probabilities: np.ndarray) -> np.ndarray:
    """In bits, over the first axis."""
    from scipy import special  # Slow to load, and describing a map does without it.

    bits = np.empty(probabilities.shape[1:], np.float32)
    for window in slabs(bits.shape):  # So that a large stack is not copied.
        nats = sum(special.entr(np.clip(layer[window], 0, 1)) for layer in probabilities)
        bits[window] = nats / np.log(2)
    return bits


def recorded_seed(seed: int | None) -> int:
    """The user's seed or else a random one, which every format can store as a signed integer."""
    seed = secrets.randbelow(2**32) if seed is None else seed
    return checks.whole_number("seed", seed, 0, 2**63 - 1)
