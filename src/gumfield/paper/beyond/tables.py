"""``beyond/tasks.csv``, ``targets.csv``, and the readable ``report.md``."""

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

## Indian Pines

{pines}"""


def build(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    run = Experiment(inputs)
    judged = list(targets.judge(run))
    tasks = pd.DataFrame(_row(run, key, method) for key in run.tasks for method in names.METHODS)
    formats.write_csv(outputs[0], tasks)
    rows = [(t.name, t.statement, t.limit, *t.estimate, t.verdict) for t in judged]
    columns = ["id", "target", "limit", "value", "standard_error", "degrees_of_freedom", "verdict"]
    formats.write_csv(outputs[1], pd.DataFrame(rows, columns=columns))

    at_edge = int((tasks["inside_grid"] == 0).sum())
    readable = [(t.statement, f"{t.limit:g}", t.estimate.text(3), t.verdict) for t in judged]
    page = _PAGE.format(
        n_tasks=len(run.tasks),
        side=run.files[run.tasks[0], "gum"].attrs["side"],
        n_replicates=run.n_replicates,
        hardware=" and ".join(run.turns["hardware"].unique()),
        edges=f"The best value lay at the end of the grid in {at_edge} of those searches.",
        targets=formats.markdown(
            pd.DataFrame(readable, columns=["target", "at most", "measured", "verdict"])
        ),
        summary=formats.markdown(_summary(run)),
        errors=formats.markdown(_errors(run)),
        best_of=_best_of(run),
        pines=formats.markdown(_pines(run)),
    )
    write_text(outputs[2], page)


def _row(run: Experiment, key: Key, method: str) -> Settings:
    data = run.files[key, method]
    estimates = {name: measures.of_file(measure, data) for name, measure in _MEASURES.items()}
    for name in ("error", "brier"):
        estimates[f"{name}_over_gum"] = run.geometric_mean(_MEASURES[name], method, "gum", [key])
    row = {"truth": key[0], "K": data.attrs["n_classes"], "noise": key[1], "method": method}
    for name, estimate in estimates.items():
        row |= {name: estimate.value, f"{name}_se": estimate.se}
    learned = {name: data.get(name, np.nan) for name in ("prior_kappa", "prior_beta")}
    return {
        **row,
        "time_s": run.turns["time"].get((method, *key)),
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
        errors = {
            m: measures.of_file(measures.error, run.files[key, m]).value for m in names.METHODS
        }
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
    errors = pd.Series({key: float(data["error"].mean()) for key, data in run.files.items()})
    table = errors.unstack().clip(lower=1e-9)

    def over(rivals: list[str]) -> float:
        return float(np.exp(np.log(table["gum"] / table[rivals].min(axis=1)).mean()))

    rivals = [method for method in names.METHODS if not method.startswith("gum")]
    return (
        f"Self-tuned Potts beat the search for a best β on "
        f"{np.sum(table['potts_self'] < table['potts'])} tasks. As a geometric mean, the GUM's "
        f"error is {over(['potts', 'potts_self']):.3f} of the better of those two, and "
        f"{over(rivals):.3f} of the best rival's."
    )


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
