"""The picture of ``gumfield stats`` and ``gumfield fit``."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gumfield.io.atomic import atomic_path

_MOST_NAMES = 24


def draw(path: Path, result: dict[str, Any], names: list[str]) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.bar(range(len(names)), result["proportions"], color="#0072B2")
    step = -(-len(names) // _MOST_NAMES)
    crowded = sum(map(len, names[::step])) > 24
    left.set_xticks(range(0, len(names), step), names[::step], rotation=90 * crowded)
    left.set(xlabel="class", ylabel="share of the sites")

    observed = np.array(result["similarity"], float)
    right.plot(result["distances"], observed, "o", color="#0072B2", markersize=3.5, label="map")
    if "fitted_similarity" in result:
        label = f"DGUM, κ = {result['kappa']:.3g}, ν = {result['nu']:.3g}"
        right.plot(result["distances"], result["fitted_similarity"], color="#D55E00", label=label)
    independent = np.sum(np.square(result["proportions"]))
    right.axhline(independent, color="0.4", linestyle=":", label="independent sites")
    right.set(xlabel="distance (sites)", ylabel="P(same class)", ylim=(0, 1.02))
    right.legend(frameon=False)
    with atomic_path(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=150)
