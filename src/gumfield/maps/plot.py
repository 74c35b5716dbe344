"""The picture of a map's class shares and similarity curve."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gumfield._support.atomic import atomic_path

_MOST_NAMES = 24


def draw(
    path: Path,
    names: list[str],
    proportions: list[float],
    distances: list[float],
    observed: np.ndarray,
    fitted: tuple[str, list[float]] | None = None,
) -> None:
    """``fitted`` is the label and the values of a second curve."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.bar(range(len(names)), proportions, color="#0072B2")
    step = -(-len(names) // _MOST_NAMES)
    crowded = sum(map(len, names[::step])) > 24
    left.set_xticks(range(0, len(names), step), names[::step], rotation=90 * crowded)
    left.set(xlabel="class", ylabel="share of the sites")

    right.plot(distances, observed, "o", color="#0072B2", markersize=3.5, label="map")
    if fitted is not None:
        right.plot(distances, fitted[1], color="#D55E00", label=fitted[0])
    independent = np.sum(np.square(proportions))
    right.axhline(independent, color="0.4", linestyle=":", label="independent sites")
    right.set(xlabel="distance (sites)", ylabel="P(same class)", ylim=(0, 1.02))
    right.legend(frameon=False)
    with atomic_path(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=150)
