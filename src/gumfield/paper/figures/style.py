"""One look for every figure."""

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from gumfield._support.atomic import atomic_path
from gumfield._support.colours import CLASS_COLOURS
from gumfield.paper.tables import formats

#: A journal's full text width, in inches.
WIDTH = 7.2
# Okabe and Ito's colours are colour-blind-safe.
SAMPLER_COLOURS = {
    "fourier": "#0072B2",
    "spectral": "#009E73",
    "gibbs": "#D55E00",
    "synchronous": "#CC79A7",
}
SAMPLER_MARKERS = {"fourier": "o", "spectral": "s", "gibbs": "^", "synchronous": "v"}
DEVICE_LINES: dict[str, Any] = {"cpu": "-", "gpu": "--"}
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}


def new_figure(height: float, width: float = WIDTH) -> Figure:
    sns.set_theme(
        context="paper",
        style="ticks",
        font="DejaVu Sans",
        rc={
            **dict.fromkeys(["font.size", "axes.labelsize", "axes.titlesize"], 8),
            **dict.fromkeys(["xtick.labelsize", "ytick.labelsize", "legend.fontsize"], 7),
            **dict.fromkeys(["axes.spines.top", "axes.spines.right", "legend.frameon"], False),
            **dict.fromkeys(["xtick.major.size", "ytick.major.size"], 3.5),
            **dict.fromkeys(["xtick.minor.size", "ytick.minor.size"], 2),
            **dict.fromkeys(["axes.linewidth", "xtick.major.width", "ytick.major.width"], 0.7),
            **dict.fromkeys(["xtick.minor.width", "ytick.minor.width"], 0.5),
            "lines.markersize": 3.5,
            "grid.color": "0.92",
            "pdf.fonttype": 42,
        },
    )
    return Figure(figsize=(width, height), layout="constrained")


def ordered_colours(values: Iterable[Any]) -> dict[Any, Any]:
    """Colours for an ordered parameter, such as K."""
    levels = sorted(set(values))
    return dict(
        zip(levels, mpl.colormaps["plasma"](np.linspace(0, 0.85, len(levels))), strict=True)
    )


def show_field(axes: Axes, field: Any, title: str, ticks: bool = True, **colours: Any) -> AxesImage:
    image = axes.imshow(field, interpolation="nearest", **colours)
    axes.set_title(title)
    axes.spines[:].set_visible(True)
    if ticks:
        axes.set(xlabel="x (sites)", ylabel="y (sites)")
        axes.locator_params(nbins=4)
    else:
        axes.set(xticks=[], yticks=[])
    return image


def class_colours(n_classes: int) -> dict[str, Any]:
    """Arguments for ``show_field`` that give each class its colour."""
    colours = (
        CLASS_COLOURS if n_classes <= len(CLASS_COLOURS) else sns.color_palette("husl", n_classes)
    )
    return {"cmap": ListedColormap(colours[:n_classes]), "vmin": -0.5, "vmax": n_classes - 0.5}


def footnote(figure: Figure, notes: Sequence[str]) -> None:
    """Plain text under the figure, which grows to make room for it."""
    width, height = figure.get_size_inches()
    lines = [line for note in notes for line in textwrap.wrap(note, int(width * 19))]
    room = 0.115 * len(lines) + 0.08
    figure.set_size_inches(width, height + room)
    share = room / (height + room)
    figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))
    # A hardware name may hold dollar signs, which must not start a formula.
    figure.text(0.01, 0.04 / height, "\n".join(lines), size=6.3, va="bottom", parse_math=False)


def save(figure: Figure, outputs: Sequence[Path], numbers: pd.DataFrame | None = None) -> None:
    for path in outputs:
        if path.suffix == ".csv":
            formats.write_csv(path, numbers)
            continue
        undated = {"CreationDate": None} if path.suffix == ".pdf" else None
        with atomic_path(path) as partial:
            figure.savefig(partial, format=path.suffix[1:], dpi=220, metadata=undated)
