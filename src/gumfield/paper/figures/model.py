"""Figs. 1 to 5: how a DGUM is made."""

from pathlib import Path
from typing import Any

import mpltern  # noqa: F401  Registers the ternary projection.
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from gumfield.paper import Settings, results
from gumfield.paper.figures import style

_HEXAGONS = 24


def intuition(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    data, figure = results.read(inputs[0]), style.new_figure(2.25)
    axes = figure.subplots(1, 3)
    _signed_field(axes[0], data["gaussian"], f"(a) Gaussian field z, κ = {data.kappa:g}")
    style.show_field(axes[1], data["gaussian"] > 0, "(b) Its sign", **style.class_colours(2))
    title = f"(c) Potts field, K = 2, β = {data.beta:g}"
    style.show_field(axes[2], data["potts"], title, **style.class_colours(2))
    style.save(figure, outputs)


def mapping(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    data, figure = _balanced(inputs), style.new_figure(4.2)
    top, bottom = figure.subplots(2, 3)
    for index, letter in enumerate("ab"):
        _signed_field(top[index], data["latent"][index], f"({letter}) $z_{index}$")
    _latent_plane(top[2], data, "(c) z and the vertices", by_class=False)
    for label, letter in enumerate("def"):
        title = rf"({letter}) $\pi_{label}$, c = 1"
        field = data["probability"].sel(c=1)[label]
        _colour_bar(style.show_field(bottom[label], field, title, cmap="cividis", vmin=0, vmax=1))
    style.save(figure, outputs)


def probability_simplex(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    data, figure = _balanced(inputs), style.new_figure(2.6)
    triangles = figure.subplots(1, 3, subplot_kw={"projection": "ternary"})
    numbers = _densities(data, triangles, "abc")
    for axes in triangles:
        for axis in (axes.taxis, axes.laxis, axes.raxis):
            axis.set_ticks([0.2, 0.4, 0.6, 0.8])
    _density_bar(figure, triangles)
    style.save(figure, outputs, numbers)


def formation(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    data, figure = _balanced(inputs), style.new_figure(4.2)
    axes = figure.subplot_mosaic("abc;de.")
    ramp = LinearSegmentedColormap.from_list("classes", style.CLASS_COLOURS[:3])
    for letter, c in zip("abc", data["c"].to_numpy(), strict=True):
        field, title = data["soft_labels"].sel(c=c), rf"({letter}) GUM $\phi$, c = {c:g}"
        _colour_bar(style.show_field(axes[letter], field, title, cmap=ramp, vmin=0, vmax=2))
    image = style.show_field(axes["d"], data["labels"], "(d) DGUM", **style.class_colours(3))
    _colour_bar(image, ticks=range(3), label="class")
    _latent_plane(axes["e"], data, "(e) z, coloured by class")
    style.save(figure, outputs)


def unbalanced_anisotropic(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    everything, figure = results.read(inputs[0]), style.new_figure(4.5, width=9.0)
    # Placed by hand: the automatic layout shrinks rows that mix squares and triangles.
    figure.set_layout_engine("none")
    grid = figure.add_gridspec(
        2, 5, left=0.06, right=0.99, bottom=0.19, top=0.9, wspace=0.36, hspace=0.75
    )
    numbers = []
    for row, (model, letters) in enumerate([("unbalanced", "abcde"), ("anisotropic", "fghij")]):
        data = everything.sel(model=model)
        mean, sigma = (
            ", ".join(f"{value:g}".replace("-", "−") for value in data[name].to_numpy())
            for name in ("component_mean", "component_sigma")
        )
        heading = f"{model.capitalize()}: mean ({mean}), σ ({sigma})"
        figure.text(0.01, grid[row, 0].get_position(figure).y1 + 0.07, heading, weight="bold")
        _latent_plane(figure.add_subplot(grid[row, 0]), data, f"({letters[0]}) z, by class")
        triangles = [figure.add_subplot(grid[row, i], projection="ternary") for i in (1, 2, 3)]
        numbers.append(_densities(data, triangles, letters[1:4]))
        field, title = figure.add_subplot(grid[row, 4]), f"({letters[4]}) DGUM"
        style.show_field(field, data["labels"], title, **style.class_colours(3))
    _density_bar(figure, triangles, cax=figure.add_axes((0.37, 0.09, 0.3, 0.02)))
    style.save(figure, outputs, pd.concat(numbers))


def _balanced(inputs: list[Path]) -> xr.Dataset:
    return results.read(inputs[0]).sel(model="balanced")


def _colour_bar(image: Any, **options: Any) -> None:
    image.figure.colorbar(image, cax=image.axes.inset_axes((1.04, 0, 0.05, 1)), **options)


def _signed_field(axes: Axes, field: xr.DataArray, title: str) -> None:
    limit = float(abs(field).max())
    _colour_bar(style.show_field(axes, field, title, cmap="RdBu_r", vmin=-limit, vmax=limit))


def _latent_plane(axes: Axes, data: xr.Dataset, title: str, by_class: bool = True) -> None:
    z = data["latent"].to_numpy().reshape(2, -1)
    colours = (
        np.array(style.CLASS_COLOURS)[data["labels"].to_numpy().ravel()] if by_class else "0.6"
    )
    axes.scatter(z[0], z[1], c=colours, s=0.6, alpha=0.35, linewidths=0, rasterized=True)
    for label, vertex in enumerate(data["vertex"].to_numpy()):
        axes.plot(*vertex, "o", color="white", markeredgecolor="black", markersize=4.5)
        axes.annotate(
            f"$v_{label}$",
            vertex,
            xytext=12 * vertex,
            textcoords="offset points",
            ha="center",
            va="center",
            bbox={"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.8, "linewidth": 0},
        )
    limit = 1.05 * max(np.abs(z).max(), 1.5)
    axes.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
    axes.set(title=title, xlabel="$z_0$", ylabel="$z_1$")


def _densities(data: xr.Dataset, triangles: Any, letters: str) -> pd.DataFrame:
    """The share of the sites per hexagon. A kernel estimate would smear the mass at the corners."""
    numbers = []
    for axes, letter, c in zip(triangles, letters, data["c"].to_numpy(), strict=True):
        pi = data["probability"].sel(c=c).to_numpy().reshape(3, -1).astype(float)
        cells = axes.hexbin(
            *pi,
            C=np.full(pi.shape[1], 1 / pi.shape[1]),
            reduce_C_function=np.sum,
            gridsize=_HEXAGONS,
            norm=LogNorm(1e-5, 1),
            cmap="mako_r",
            edgecolors="face",
            linewidths=0.1,
        )
        for label, axis in enumerate((axes.taxis, axes.laxis, axes.raxis)):
            axis.set_label_text(rf"$\pi_{label}$")
            axis.set_label_rotation_mode("horizontal")
            axis.set_ticks([])
        axes.spines[:].set_visible(True)
        axes.set_title(f"({letter}) c = {c:g}", pad=18)
        centres = axes.transProjection.inverted().transform(cells.get_offsets()).round(6)
        table = pd.DataFrame(centres, columns=["pi0", "pi1", "pi2"])
        numbers.append(table.assign(share=cells.get_array(), c=c, model=data["model"].item()))
    return pd.concat(numbers)


def _density_bar(figure: Figure, triangles: Any, cax: Axes | None = None) -> None:
    place: dict[str, Any] = {"cax": cax} if cax else {"ax": triangles, "shrink": 0.4, "aspect": 30}
    label = "share of the sites per cell"
    figure.colorbar(triangles[0].collections[0], orientation="horizontal", label=label, **place)
