"""``beyond/tasks.csv``, ``images.csv``, ``targets.csv``, and the readable ``report.md``."""

from pathlib import Path

import numpy as np
import pandas as pd

from gumfield._support.atomic import write_text
from gumfield.paper import Settings
from gumfield.paper.beyond import measures, names, targets
from gumfield.paper.beyond.measures import Estimate, Experiment, Key
from gumfield.paper.tables import formats

_MEASURES = {
    "error": measures.error,
    "brier": measures.brier,
    "calibration": measures.calibration,
    "claimed_error": measures.claimed_error,
}
_CHOICE = ("parameter", "variant", "value", "inside_grid")
_PAGE = """# Segmentation with a GUM prior

{n_tasks} tasks of {side}² pixels, each with {n_replicates} replicates, timed on {hardware}. \
Each ± is one standard error.

Smoothing, the graph cut and Potts Gibbs at its best β had their parameter **chosen with the \
truth**, for each task. {edges} The self-tuned methods never saw the truth.

## Targets

A target is too close to call if its limit lies in the 95% interval.

{targets}
## Geometric means over the tasks

Times are those of the middle noise level.

{summary}
![Error, Brier score, calibration and time of each method on each task](comparison.png)

## Errors on each task, in %

The last two columns are the GUM's error over that of Potts Gibbs at its best β, and over that of \
the best of the four rivals.

{errors}
{best_of}

![The truths, their noisy images and three segmentations](examples.png)

## Flawed images

Here a method gets only the image and the number of classes. Otsu's denoising and the random \
walker's β were chosen with the truth. Errors are in %, and the last column is the GUM's over that \
of the better of those two rivals. First come geometric means over the truths:

{flaws}
{image_summary}
{images}
![The most flawed images, and their segmentations](flaws.png)

## Indian Pines

{pines}"""


def build(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    run = Experiment(inputs)
    judged = list(targets.judge(run))
    tasks = pd.DataFrame(_row(run, key, method) for key in run.tasks for method in names.METHODS)
    images = pd.DataFrame(_row(run, key, m) for key in run.images for m in names.IMAGE_METHODS)
    formats.write_csv(outputs[0], tasks)
    formats.write_csv(outputs[3], images)
    rows = [(t.name, t.statement, t.limit, *t.estimate, t.verdict) for t in judged]
    columns = ["id", "target", "limit", "value", "standard_error", "degrees_of_freedom", "verdict"]
    formats.write_csv(outputs[1], pd.DataFrame(rows, columns=columns))

    at_edge = sum(int((table["inside_grid"] == 0).sum()) for table in (tasks, images))
    readable = [(t.statement, f"{t.limit:g}", t.estimate.text(3), t.verdict) for t in judged]
    page = _PAGE.format(
        n_tasks=len(run.tasks),
        side=run.files[run.tasks[0], "gum"].attrs["side"],
        n_replicates=run.n_replicates,
        hardware=" and ".join(run.turns["hardware"].unique()),
        edges=f"The best value lay at the end of the grid in {at_edge} of all searches.",
        targets=formats.markdown(
            pd.DataFrame(readable, columns=["target", "at most", "measured", "verdict"])
        ),
        summary=formats.markdown(_summary(run)),
        errors=formats.markdown(_errors(run)),
        best_of=_best_of(run),
        flaws=formats.markdown(_by_flaws(run)),
        image_summary=formats.markdown(_image_summary(run)),
        images=formats.markdown(_by_image(run)),
        pines=formats.markdown(_pines(run)),
    )
    write_text(outputs[2], page)


def _row(run: Experiment, key: Key, method: str) -> Settings:
    data = run.files[key, method]
    estimates = {name: measures.of_file(measure, data) for name, measure in _MEASURES.items()}
    for name in ("error", "brier"):
        estimates[f"{name}_over_gum"] = run.geometric_mean(_MEASURES[name], method, "gum", [key])
    if key in run.images:
        level, time = {"flaws": key[1]}, {"cpu_time_s": measures.cpu_time(data)}
    else:
        level, time = {"noise": key[1]}, {"time_s": run.turns["time"].get((method, *key))}
    row = {"truth": key[0], "K": data.attrs["n_classes"], **level, "method": method}
    for name, estimate in estimates.items():
        row |= {name: estimate.value, f"{name}_se": estimate.se}
    learned = {name: data.get(name, np.nan) for name in ("prior_kappa", "prior_beta")}
    return {
        **row,
        **time,
        "warned": int(data["warned"].sum()),
        **{name: data.attrs.get(name) for name in _CHOICE},
        **{name: float(np.mean(values)) for name, values in learned.items()},
    }


def _summary(run: Experiment) -> pd.DataFrame:
    def over_gum(measure: measures.Measure, method: str) -> str:
        return "1" if method == "gum" else run.geometric_mean(measure, method, "gum").text(3)

    def row(method: str) -> dict[str, str]:
        files = [run.files[key, method] for key in run.tasks]
        worst = np.max([measures.of_file(measures.calibration, data).value for data in files])
        warned = sum(int(data["warned"].sum()) for data in files)
        return {
            "method": names.METHODS[method].title,
            "error, %": run.geometric_mean(measures.error, method).text(2, 100),
            "error over the GUM's": over_gum(measures.error, method),
            "Brier score over the GUM's": over_gum(measures.brier, method),
            "calibration error, points": run.geometric_mean(measures.calibration, method).text(
                2, 100
            ),
            "on its worst task": Estimate(worst, np.nan).text(1, 100),
            "time over the GUM's": "1" if method == "gum" else run.time(method, "gum").text(3),
            "time, s": f"{run.time(method).value:.2g}",
            "runs that warned": f"{warned} of {len(files) * run.n_replicates}"
            * ("n_steps" in files[0]),
        }

    return pd.DataFrame(map(row, names.METHODS))


def _errors(run: Experiment) -> pd.DataFrame:
    def row(key: Key) -> dict[str, str]:
        errors = {method: _mean_error(run, key, method) for method in names.METHODS}
        best = min((m for m in errors if not m.startswith("gum")), key=errors.__getitem__)
        return {
            "truth": key[0],
            "noise": f"{100 * key[1]:g}",
            **{
                names.METHODS[method].title: f"{100 * value:.2f}"
                for method, value in errors.items()
            },
            "over Potts": run.geometric_mean(measures.error, "gum", "potts", [key]).text(),
            "over the best": run.geometric_mean(measures.error, "gum", best, [key]).text(),
        }

    return pd.DataFrame(map(row, run.tasks))


def _best_of(run: Experiment) -> str:
    """A search can end in a local minimum, which a self-tuned run may show up."""
    table = pd.DataFrame(
        {method: _mean_error(run, key, method) for method in names.METHODS} for key in run.tasks
    ).clip(lower=1e-9)

    def over(rivals: list[str]) -> float:
        return float(np.exp(np.log(table["gum"] / table[rivals].min(axis=1)).mean()))

    rivals = [method for method in names.METHODS if not method.startswith("gum")]
    return (
        f"Self-tuned Potts beat the search for a best β on "
        f"{np.sum(table['potts_self'] < table['potts'])} tasks. As a geometric mean, the GUM's "
        f"error is {over(['potts', 'potts_self']):.3f} of the better of those two, and "
        f"{over(rivals):.3f} of the best rival's."
    )


def _mean_error(run: Experiment, key: Key, method: str) -> float:
    return float(run.files[key, method]["error"].mean())


def _image_errors(run: Experiment, keys: list[Key]) -> dict[str, str]:
    def rival(key: Key) -> str:
        return min(("otsu", "walker"), key=lambda method: _mean_error(run, key, method))

    errors = {
        details.title: f"{100 * run.geometric_mean(measures.error, method, keys=keys).value:.2f}"
        for method, details in names.IMAGE_METHODS.items()
    }
    over_best = run.geometric_mean(measures.error, "gum", rival, keys)
    return errors | {"over the better rival": over_best.text()}


def _by_flaws(run: Experiment) -> pd.DataFrame:
    groups = {
        flaws.title: [key for key in run.images if key[1] == name]
        for name, flaws in names.FLAWS.items()
    } | {"every image": run.images}
    return pd.DataFrame(
        {"flaws": title, **_image_errors(run, keys)} for title, keys in groups.items() if keys
    )


def _by_image(run: Experiment) -> pd.DataFrame:
    return pd.DataFrame(
        {"truth": key[0], "flaws": names.FLAWS[key[1]].title, **_image_errors(run, [key])}
        for key in run.images
    )


def _image_summary(run: Experiment) -> pd.DataFrame:
    def row(method: str) -> dict[str, str]:
        files = [run.files[key, method] for key in run.images]
        seconds = np.exp(np.mean([np.log(measures.cpu_time(data)) for data in files]))
        cells = {"method": names.IMAGE_METHODS[method].title, "processor time, s": f"{seconds:.2g}"}
        if "n_steps" not in files[0]:
            return cells
        warned = np.concatenate([data["warned"] for data in files]).astype(bool)
        excess = np.array(
            [
                measures.error(data, kept) / measures.claimed_error(data, kept)
                for data in files
                for kept in np.arange(run.n_replicates)[:, None]
            ]
        )
        return cells | {
            "true over claimed error, median": f"{np.median(excess):.2f}",
            "runs that warned": f"{warned.sum()} of {len(warned)}",
            "runs over twice their claim, unwarned": str(np.sum((excess > 2) & ~warned)),
        }

    return pd.DataFrame(map(row, names.IMAGE_METHODS)).fillna("")


def _pines(run: Experiment) -> pd.DataFrame:
    def row(method: str) -> dict[str, str]:
        data = run.pines[method]
        estimates = {name: measures.of_file(measure, data) for name, measure in _MEASURES.items()}
        return {
            "prior": names.PINES_METHODS[method],
            "error, %": estimates["error"].text(1, 100),
            "error by its own probabilities, %": estimates["claimed_error"].text(1, 100),
            "Brier score": estimates["brier"].text(3),
            "calibration error, points": estimates["calibration"].text(1, 100),
            "runs that warned": f"{int(data['warned'].sum())} of {data.sizes['replicate']}"
            * ("n_steps" in data),
        }

    return pd.DataFrame(map(row, names.PINES_METHODS))
