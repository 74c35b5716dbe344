"""Fig. 11: the passage from patches to noise."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from gumfield.paper import Settings, results
from gumfield.paper.figures import style
from gumfield.paper.tables import formats

_EXAMPLE_KAPPA, _EXAMPLE_CLASSES = 0.2, 4
_NOTABLE_ERROR = 0.01


def transition(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    table, figure = formats.read_csv(inputs[0]), style.new_figure(4.5)
    files = [results.read(path) for path in inputs[1:]]
    top, bottom = figure.subfigures(2, height_ratios=[3.1, 1.4], squeeze=False)[:, 0]
    left, right = top.subplots(1, 2)

    _curves(left, table[table["varied"] == "c"], "c", "kappa", "κ")
    left.set(title=r"(a) Binary field drawn from $\pi_0$, K = 3", xlabel="c")
    left.legend()

    by_kappa = table[table["varied"] == "kappa"]
    _curves(right, by_kappa, "kappa", "K", "K")
    for index, (_, curve) in enumerate(by_kappa.groupby("K")):
        right.plot(curve["kappa"], curve["exact"], "k--", lw=0.6, label=None if index else "exact")
    first = table.iloc[0]
    notes = [
        f"Means and 1st to 9th deciles over {first['n_fields']} fields on a torus of "
        f"{first['side']}², ν = {first['nu']:g}. The neighbour is the diagonal one."
    ]
    clipped = by_kappa.loc[by_kappa["covariance_error"] > _NOTABLE_ERROR, "kappa"]
    if len(clipped):
        right.axvspan(by_kappa["kappa"].min(), clipped.max(), color="0.93", zorder=0)
        notes.append(
            "Grey: the torus is too small for this κ, and the covariance is off by over 1%."
        )
    right.set(title="(b) DGUM", xlabel="κ (1/site)", xscale="log", ylim=(0, 1.02))
    right.margins(x=0)
    right.legend(loc="lower left")

    examples = bottom.subplots(1, 6)
    soft = _nearest(files, "softness", "kappa", _EXAMPLE_KAPPA)
    _examples(examples[:3], "cde", soft, f"c = {{:g}}\nκ = {soft.attrs['kappa']:g}", 2)
    hard = _nearest(files, "phase", "n_classes", _EXAMPLE_CLASSES)
    _examples(examples[3:], "fgh", hard, f"κ = {{:g}}\nK = {hard.n_classes}", hard.n_classes)
    style.footnote(figure, notes)
    style.save(figure, outputs, table)


def _curves(axes: Axes, table: pd.DataFrame, varied: str, group: str, symbol: str) -> None:
    colours = style.ordered_colours(table[group])
    for value, curve in table.groupby(group):
        axes.plot(curve[varied], curve["mean"], color=colours[value], label=f"{symbol} = {value:g}")
        axes.fill_between(
            curve[varied], curve["q10"], curve["q90"], color=colours[value], **style.BAND
        )
    axes.set_ylabel("share of sites equal to their neighbour")


def _nearest(files: list[xr.Dataset], kind: str, attribute: str, value: float) -> xr.Dataset:
    of_kind = [file for file in files if file.attrs["kind"] == kind]
    return min(of_kind, key=lambda file: abs(file.attrs[attribute] - value))


def _examples(panels: Any, letters: str, data: xr.Dataset, title: str, n_classes: int) -> None:
    for axes, letter, field in zip(panels, letters, data["labels"], strict=True):
        text = f"({letter}) {title.format(float(field['example']))}"
        style.show_field(axes, field, text, ticks=False, **style.class_colours(n_classes))
