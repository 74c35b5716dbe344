"""From result files to numbers with standard errors."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray

from gumfield.paper import results
from gumfield.paper.beyond import names, tasks

#: A task, as its truth and its level of white noise or its image's flaws.
Key = tuple[str, Any]
#: One number from some of a file's replicates.
Measure = Callable[[xarray.Dataset, np.ndarray], float]


class Estimate(NamedTuple):
    value: float
    se: float
    #: The degrees of freedom of ``se``.
    freedom: float = 0

    def text(self, digits: int = 2, scale: float = 1) -> str:
        if np.isnan(self.value):
            return ""
        error = "" if np.isnan(self.se) else f" ± {scale * self.se:.{digits}f}"
        return f"{scale * self.value:.{digits}f}{error}"


def error(data: xarray.Dataset, kept: np.ndarray) -> float:
    return float(data["error"].to_numpy()[kept].mean())


def brier(data: xarray.Dataset, kept: np.ndarray) -> float:
    """A rival's is the least that it gave: the fewest errors may go with worse probabilities."""
    # Some released files hold NaN where a setting was not tried on every replicate.
    tried = data["tried_brier"].dropna("tried").to_numpy() if "tried" in data.dims else ()
    return float(np.array([data["brier"].to_numpy(), *tried])[:, kept].mean(1).min())


def calibration(data: xarray.Dataset, kept: np.ndarray) -> float:
    counts = (data[f"bin_{name}"].to_numpy()[kept] for name in ("sites", "claimed", "right"))
    return tasks.calibration_error(*counts)


def claimed_error(data: xarray.Dataset, kept: np.ndarray) -> float:
    claimed, sites = (data[f"bin_{name}"].to_numpy()[kept].sum() for name in ("claimed", "sites"))
    return float(1 - claimed / sites)


def cpu_time(data: xarray.Dataset) -> float:
    """The quickest replicate's, since the first one also loads and compiles."""
    return float(data["cpu_time"].min())


def jackknife(statistic: Callable[[np.ndarray], float], n_replicates: int) -> Estimate:
    """``statistic`` takes the numbers of the replicates to use."""
    every = np.arange(n_replicates)
    without = [statistic(np.delete(every, index)) for index in every]
    se = float(np.sqrt((n_replicates - 1) * np.var(without)))
    return Estimate(statistic(every), se, n_replicates - 1)


def mean(values: Iterable[float]) -> Estimate:
    series = pd.Series(list(values), dtype=float)
    return Estimate(float(series.mean()), float(series.sem()), len(series) - 1)


def of_file(measure: Measure, data: xarray.Dataset) -> Estimate:
    return jackknife(lambda kept: measure(data, kept), data.sizes["replicate"])


class Experiment:
    """The result files of one run."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.files: dict[tuple[Key, str], xarray.Dataset] = {}
        self.pines: dict[str, xarray.Dataset] = {}
        self.memory: list[xarray.Dataset] = []
        turns = []
        for data in map(results.read, paths):
            attributes = data.attrs
            if attributes["kind"] == "segmentation_memory":
                self.memory.append(data)
            elif attributes["kind"] == "segmentation_time":
                columns = {name: attributes[name] for name in ("truth", "n_classes", "hardware")}
                turns.append(data.to_dataframe().assign(**columns))
            elif level := attributes.get("flaws") or float(attributes.get("noise", 0)):
                self.files[(attributes["truth"], level), attributes["method"]] = data
            else:
                self.pines[attributes["method"]] = data
        self.turns = pd.concat(turns).set_index(["method", "truth", "noise"]).sort_index()
        keys = {key for key, _ in self.files}
        images = {key for key in keys if key[1] in names.FLAWS}
        self.tasks = sorted(keys - images, key=lambda key: (names.rank(key[0]), key))
        self.images = sorted(
            images, key=lambda key: (names.rank(key[0]), list(names.FLAWS).index(key[1]))
        )
        self.n_replicates = next(iter(self.files.values())).sizes["replicate"]

    def geometric_mean(
        self,
        measure: Measure,
        method: str,
        over: str | Callable[[Key], str] | None = None,
        keys: Sequence[Key] = (),
    ) -> Estimate:
        """Over these tasks or all with white noise, of a measure or its ratio to another method's.

        That method may depend on the task. The tasks of a truth share its maps, so they are left
        out together. The truths are independent.
        """
        keys = keys or self.tasks

        def log(key: Key, kept: np.ndarray) -> float:
            value = self._log(measure, key, method, kept)
            other = over(key) if callable(over) else over
            return value - self._log(measure, key, other, kept) if other else value

        def of_truth(truth: str) -> Estimate:
            levels = [key for key in keys if key[0] == truth]
            return jackknife(lambda kept: sum(log(key, kept) for key in levels), self.n_replicates)

        sums, errors, freedom = np.transpose([of_truth(truth) for truth in dict(keys)])
        value, variance = float(np.exp(sums.sum() / len(keys))), np.sum(errors**2)
        # Welch and Satterthwaite's rule.
        pooled = variance**2 / np.sum(errors**4 / freedom) if variance > 0 else freedom.sum()
        return Estimate(value, value * float(np.sqrt(variance)) / len(keys), float(pooled))

    def _log(self, measure: Measure, key: Key, method: str, kept: np.ndarray) -> float:
        data = self.files[key, method]
        # A perfect map counts as half a wrong site, or it would decide every geometric mean.
        return float(np.log(np.maximum(measure(data, kept), 0.5 / data["labels"].size)))

    def time(self, method: str, over: str | None = None) -> Estimate:
        times = self.turns["time"]
        return between_processes(times[method] / times[over] if over else times[method])

    def floors(self, column: str) -> Estimate:
        """The GUM's whole call, per component and leapfrog step."""
        gum = self.turns.loc["gum"]
        transforms = gum["n_steps"] * (gum["n_classes"] - 1)
        return between_processes(gum["time"] / transforms / gum[column])


def between_processes(values: pd.Series) -> Estimate:
    """A geometric mean. Each truth is timed in one process, so its error is from their scatter."""
    logs = mean(np.log(values))
    return Estimate(float(np.exp(logs.value)), float(np.exp(logs.value) * logs.se), logs.freedom)
