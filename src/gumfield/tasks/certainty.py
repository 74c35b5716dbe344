"""How sure each site is, in files: the probability of each class, and their entropy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from gumfield.io.raster import MapSpec, Quantity
from gumfield.io.write import MapWriter, prepare

_PROBABILITY = Quantity("probability", "probability of the class", "1")
_ENTROPY = Quantity("entropy", "entropy of the class probabilities", "bit")


def entropy_of(probabilities: np.ndarray) -> np.ndarray:
    """In bits, over the first axis."""
    # Class by class, so that a large stack is not copied.
    nats = sum(special.entr(np.clip(layer, 0, 1)) for layer in probabilities)
    return np.asarray(nats / np.log(2), np.float32)


@dataclass(frozen=True)
class Certainty:
    """The files that were asked for, checked and ready to be written."""

    probabilities: MapWriter | None
    entropy: MapWriter | None

    @property
    def files(self) -> list[Path]:
        return [file for each in (self.probabilities, self.entropy) if each for file in each.files]

    def write(
        self, probabilities: np.ndarray, holes: np.ndarray | None, about: Mapping[str, Any]
    ) -> None:
        """From (K, *grid), in the order of the layout's classes. ``holes`` become NaN."""
        stack = np.asarray(probabilities, np.float32)
        if holes is not None and holes.any():
            stack = np.where(holes, np.float32(np.nan), stack)
        if self.probabilities:
            layout = self.probabilities.spec
            legend = {"class_codes": list(layout.classes)}
            self.probabilities.write(stack, {**about, **legend})
        if self.entropy:
            self.entropy.write(entropy_of(stack), about)


def prepare_certainty(
    layout: MapSpec, probabilities: str | Path | None, entropy: str | Path | None, overwrite: bool
) -> Certainty:
    """For the grid and the classes of a map's layout. Fails before the work, not after it."""
    single = layout.place.for_samples(False) if layout.place.batch else layout.place
    stacked = single.for_samples(True)
    stacked = replace(stacked, dims=("class", *stacked.dims[1:]))
    shape = (len(layout.classes), *layout.grid)
    stack = MapSpec(
        shape, stacked, layout.classes, None, layout.names, {}, layout.rgb, _PROBABILITY
    )
    layer = MapSpec(layout.grid, single, (), quantity=_ENTROPY)
    return Certainty(
        None if probabilities is None else prepare(Path(probabilities), stack, overwrite),
        None if entropy is None else prepare(Path(entropy), layer, overwrite),
    )
