"""The files of a fill: checked before the work, and written after it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gumfield._support.atomic import check_outputs
from gumfield.io.raster import MapSpec
from gumfield.io.write import MapWriter, check_picture_name, prepare
from gumfield.tasks.certainty import Certainty, prepare_certainty
from gumfield.tasks.fill.observations import Observations


class Paths(NamedTuple):
    """Each is ``None`` unless it is asked for."""

    output: Path | None
    most_likely: Path | None
    probabilities: Path | None
    entropy: Path | None
    plot: Path | None


@dataclass(frozen=True)
class Results:
    #: Of one map.
    layout: MapSpec
    samples: MapWriter | None
    most_likely: MapWriter | None
    certainty: Certainty
    plot: Path | None

    @classmethod
    def prepare(
        cls, paths: Paths, layout: MapSpec, n_samples: int | None, overwrite: bool
    ) -> "Results":
        batch = layout
        if n_samples is not None:
            place = layout.place.for_samples(True)
            batch = replace(layout, shape=(n_samples, *layout.shape), place=place)
        if paths.plot:
            check_picture_name(paths.plot)
            check_outputs([paths.plot], overwrite)
        return cls(
            layout,
            prepare(paths.output, batch, overwrite) if paths.output else None,
            prepare(paths.most_likely, layout, overwrite) if paths.most_likely else None,
            prepare_certainty(layout, paths.probabilities, paths.entropy, overwrite),
            paths.plot,
        )

    @property
    def files(self) -> list[Path]:
        maps = [file for each in (self.samples, self.most_likely) if each for file in each.files]
        return [*maps, *self.certainty.files, *filter(None, [self.plot])]

    def write(
        self,
        data: Observations,
        sample: Callable[[], Any],
        probabilities: Callable[[], Any],
        about: Mapping[str, Any],
    ) -> None:
        """Make only what is asked for. The realisations are safe before the slower part starts."""

        def coded(labels: Any) -> np.ma.MaskedArray:
            # The holes may have any label.
            codes = np.resize(np.array(self.layout.classes, self.layout.dtype), 256)[labels]
            return np.ma.masked_array(codes, np.broadcast_to(data.holes, codes.shape))

        if self.samples or self.plot:
            maps = coded(np.asarray(sample()))
        if self.samples:
            self.samples.write(self.samples.spec.filled(maps), about)
        if not (self.most_likely or self.certainty.files or self.plot):
            return
        shares = np.asarray(probabilities())
        likeliest = coded(shares.argmax(axis=0))
        if self.most_likely:
            told = {**about, "content": "the most likely class"}
            self.most_likely.write(self.most_likely.spec.filled(likeliest), told)
        self.certainty.write(shares, data.holes, about)
        if self.plot:
            from gumfield.plots.maps import Classes, certainty_panels, draw_panels

            first = maps.reshape(-1, *self.layout.grid)[0]
            panels = [Classes("a realisation", first), Classes("most likely class", likeliest)]
            shades = certainty_panels(self.layout, shares, data.holes)
            draw_panels(self.plot, self.layout, [*panels, *shades], **data.overlay())
