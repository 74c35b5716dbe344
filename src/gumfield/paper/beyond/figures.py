"""The methods on every task, and what the tasks look like."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from gumfield.paper import Settings, results
from gumfield.paper.beyond import names, tasks
from gumfield.paper.figures import style
from gumfield.paper.tables import formats

_LOOKS = {
    "smoothing": ("#999999", "s"),
    "graph_cut": ("#009E73", "D"),
    "potts": ("#D55E00", "^"),
    "potts_self": ("#E69F00", "v"),
    "gum_fast": ("#56B4E9", "o"),
    "gum": ("#0072B2", "o"),
}
#: For each column of the table: the panel's title, and the factor to its unit.
_PANELS = {
    "error_over_gum": ("Error over the GUM's", 1),
    "brier_over_gum": ("Brier score over the GUM's", 1),
    "calibration": ("Calibration error (points)", 100),
    "time_s": ("Time (s)", 1),
}
_SHOWN = {"graph_cut": "graph cut", "potts": "Potts, best β", "gum": "GUM"}
_SHOWN_FLAWED = {"otsu": "multi-Otsu", "walker": "random walker", "gum": "GUM"}


def comparison(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    table = formats.read_csv(inputs[0])
    keys = table[["truth", "noise"]].drop_duplicates()
    figure = style.new_figure(1.1 + 0.22 * max(len(keys), 6), 8.4)
    panels = figure.subplots(1, len(_PANELS), sharey=True, width_ratios=[3, 3, 2.4, 2])
    for axes, (column, (title, factor)) in zip(panels, _PANELS.items(), strict=True):
        _draw_methods(axes, table, column, factor)
        axes.set(title=title, xscale="log", ylim=(len(keys) - 0.5, -0.5))
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
        axes.tick_params(axis="y", length=0)
        for border in np.flatnonzero(keys["truth"].ne(keys["truth"].shift()))[1:]:
            axes.axhline(border - 0.5, color="0.8", linewidth=0.5)
        if column.endswith("over_gum"):
            _mark_losses(axes)
    panels[2].xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    panels[2].axvline(1, color="0.4", linewidth=0.7, linestyle=":")
    labels = [f"{_title(truth)}, {100 * noise:g}%" for truth, noise in keys.to_numpy()]
    panels[0].set_yticks(range(len(keys)), labels)
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    note = (
        "Each row is a truth, with the share of its pixels that are wrong without a prior. In the "
        "shaded part the self-tuned GUM loses. A best parameter was chosen with the truth. Bars "
        "are one standard error; a time is one warm call, at the middle noise level. "
        "A graph cut gives no probabilities."
    )
    style.footnote(figure, [note])
    style.save(figure, outputs)


def _draw_methods(axes: Axes, table: pd.DataFrame, column: str, factor: float) -> None:
    for shift, (method, (colour, marker)) in zip(
        np.linspace(-0.28, 0.28, len(_LOOKS)), _LOOKS.items(), strict=True
    ):
        rows = table[table["method"] == method]
        if rows[column].isna().all() or (method == "gum" and column.endswith("over_gum")):
            continue
        values = factor * rows[column].to_numpy()
        # On a log axis, a bar of the relative error reaches as far each way.
        reach = np.exp(np.asarray(rows.get(f"{column}_se", 0) / rows[column]))
        axes.errorbar(
            values,
            np.arange(len(rows)) + shift,
            xerr=[values - values / reach, values * reach - values],
            fmt=marker,
            color=colour,
            markersize=3,
            elinewidth=0.7,
            label=names.METHODS[method].title,
        )


def _mark_losses(axes: Axes) -> None:
    axes.axvline(1, color=_LOOKS["gum"][0], linewidth=1)
    low, high = axes.get_xlim()
    low = min(low, 0.9)
    axes.axvspan(low, 1, color="#D55E00", alpha=0.07, linewidth=0)
    fine = [0.6, 0.8, 0.9, 1.2] if high / low < 2.5 else []
    ticks = sorted([0.1, 0.25, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 30, 100, *fine])
    axes.set(xticks=ticks, xlim=(low, high))


def examples(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    _show_answers(inputs, outputs, _SHOWN)


def flaws(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    """Each truth's image with the last of its flaws, which by default is all of them."""
    order = list(names.FLAWS)
    ranks = {path: order.index(path.parent.name) for path in inputs if path.parent.name in order}
    last = max(ranks.values())
    _show_answers(
        [path for path in inputs if ranks.get(path, last) == last], outputs, _SHOWN_FLAWED
    )


def _show_answers(inputs: list[Path], outputs: list[Path], methods: dict[str, str]) -> None:
    """The first replicate. Wrong pixels are white."""
    files = {path: results.read(path) for path in inputs}
    truths = {data.truth: path for path, data in files.items() if data.kind == "truth"}
    answers = {(d.truth, d.attrs["method"]): d for d in files.values() if d.kind != "truth"}
    figure = style.new_figure(1.3 * (2 + len(methods)), 0.3 + 1.15 * max(len(truths), 2))
    grid = figure.subplots(2 + len(methods), len(truths), squeeze=False)
    for column, truth in zip(grid.T, sorted(truths, key=names.rank), strict=True):
        job = answers[truth, "gum"].attrs
        task = tasks.load(truths[truth], job)[0]
        colours = style.class_colours(job["n_classes"])
        colours["cmap"] = colours["cmap"].with_extremes(bad="white")
        style.show_field(column[0], task.truth, _title(truth), ticks=False, **colours)
        level = names.FLAWS[job["flaws"]].title if "flaws" in job else f"{job['noise']:.0%}"
        style.show_field(column[1], task.image, level, ticks=False, cmap="gray")
        for axes, method in zip(column[2:], methods, strict=True):
            labels = answers[truth, method]["labels"].to_numpy()[0]
            wrong = labels != task.truth
            shown = np.ma.masked_array(labels, wrong)
            style.show_field(axes, shown, f"{wrong.mean():.1%}", ticks=False, **colours)
    for axes, name in zip(grid[:, 0], ["truth", "image", *methods.values()], strict=True):
        axes.set_ylabel(name)
    style.save(figure, outputs)


def _title(truth: str) -> str:
    parts = names.truth(truth)
    if parts["family"] == "dgum":
        return f"DGUM {parts['n_classes']}, κ {parts['kappa']:g}"
    return f"Potts {parts['n_classes']}, β {parts['beta']:g}" if "beta" in parts else truth
