"""How like real maps their look-alikes are: python -m benchmarks.look_alikes FOLDER.

FOLDER holds the maps that docs/fit-maps.md lists. The errors are measured on drawn maps.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gumfield as gf
from gumfield.tasks.describe import Texture, texture_of

#: The name of each file, and the window to read.
MAPS = {
    "corine-250m.tif": None,
    "nlcd.tif": [(0, 400), (0, 500)],
    "concrete.tiff": None,
    "herten.txt": None,
}
#: A fit, and whether its look-alikes get exact proportions. The first is the yardstick.
WAYS: dict[str, tuple[Callable[..., Any], bool]] = {
    "plain DGUM": (gf.fit_dgum, False),
    "stretched DGUM": (partial(gf.fit_dgum, stretched=True), False),
    "plurigaussian": (gf.fit_plurigaussian, False),
    "plurigaussian, exact shares": (gf.fit_plurigaussian, True),
}


def look_alikes(found: Any, fit: Any, exact: bool, seed: int, count: int) -> np.ndarray:
    holes = np.ma.getmaskarray(found.codes)
    options = {"exact_proportions": True, "within": ~holes} if exact else {}
    labels = np.asarray(fit.model.sample(seed, holes.shape, n_samples=count, **options))
    return np.ma.masked_array(fit.classes[labels], np.broadcast_to(holes, labels.shape))


def errors(own: Texture, found: Any, maps: np.ndarray) -> tuple[float, float]:
    """In log run length and in contacts, of the pooled maps."""
    other = texture_of(maps, found.classes.tolist(), len(found.grid_shape))
    return math.log(own.run_length_error(other)), own.contact_error(other)


def with_spread(values: np.ndarray) -> str:
    return f"{values.mean():.3f} ± {values.std(ddof=1) / math.sqrt(len(values)):.3f}"


def draw(path: Path, found: Any, maps: dict[str, np.ndarray]) -> None:
    from gumfield.io.class_map import spec_like
    from gumfield.plots.maps import ClassPanel, draw_panels

    layout = spec_like(found, found.classes.tolist(), found.grid_shape, found.place)
    draw_panels(
        path, layout, [ClassPanel(*each) for each in {"the map": found.codes, **maps}.items()]
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.look_alikes", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--maps", nargs="+", default=list(MAPS), help="other files in the folder")
    parser.add_argument("--pooled", type=int, default=4, help="look-alikes in one measurement")
    parser.add_argument("--rounds", type=int, default=4, help="measurements, 2 or more")
    parser.add_argument("--pictures", type=Path, help="a folder for each map and its look-alikes")
    arguments = parser.parse_args()
    warnings.simplefilter("default")

    print("| map | model | log run length | contacts | fit, CPU seconds |\n" + "| --- " * 5 + "|")
    scores = np.zeros((len(arguments.maps), len(WAYS), arguments.rounds, 2))
    for name, of_map in zip(arguments.maps, scores, strict=True):
        found = gf.read_map(arguments.folder / name, window=MAPS.get(name))
        own = texture_of(found.codes, found.classes.tolist(), len(found.grid_shape))
        fits, shown = {}, dict[str, np.ndarray]()
        for (way, (fitter, exact)), rounds in zip(WAYS.items(), of_map, strict=True):
            if fitter not in fits:
                start = time.process_time()
                fits[fitter] = fitter(found), time.process_time() - start
            fit, seconds = fits[fitter]
            for seed in range(arguments.rounds):
                maps = look_alikes(found, fit, exact, seed, arguments.pooled)
                rounds[seed] = errors(own, found, maps)
                shown.setdefault(way, maps[0])
            cells = " | ".join(map(with_spread, rounds.T))
            print(f"| {name} | {way} | {cells} | {seconds:.1f} |", flush=True)
        if arguments.pictures:
            draw(arguments.pictures / f"{Path(name).stem}.png", found, shown)

    print("\n| mean error over the plain DGUM's | log run length | contacts | maps worse | met |")
    print("| --- " * 5 + "|")
    for index, way in list(enumerate(WAYS))[1:]:
        ratios = scores[:, index].mean(axis=0) / scores[:, 0].mean(axis=0)
        worse = (scores[:, index].mean(axis=1) > scores[:, 0].mean(axis=1)).any(axis=1).sum()
        met = "yes" if (ratios.mean(axis=0) <= 0.5).all() and not worse else "no"
        print(f"| {way} | {' | '.join(map(with_spread, ratios.T))} | {worse} | {met} |")


if __name__ == "__main__":
    main()
