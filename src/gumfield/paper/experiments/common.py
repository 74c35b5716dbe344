"""What the sampling jobs share."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gumfield.io import results
from gumfield.io.results import Variable
from gumfield.measure import provenance
from gumfield.paper import Settings


def sampler(job: Settings) -> Callable[[int], tuple[Any, ...]]:
    """The job's public sampler, as a function of the seed.

    It returns (labels,) for a DGUM and (labels, sweeps, converged) for a Potts field.
    """
    name, n_classes = job["sampler"], job["n_classes"]
    options = {"shape": (job["side"], job["side"]), "periodic": job["periodic"]}
    if name in ("gibbs", "synchronous"):
        from gumfield.potts import Potts

        potts = Potts(n_classes, job["beta"], job["neighbors"])
        options["max_sweeps"] = job["max_sweeps"]
        if name == "gibbs":
            return partial(potts.run, **options)
        from gumfield.paper.experiments import synchronous

        return partial(synchronous.run, potts, **options)
    from gumfield.covariance import Matern
    from gumfield.dgum import DGUM

    model = DGUM(n_classes, Matern(job["kappa"], job["nu"], job["sigma"]))
    if name == "spectral":
        options["n_bands"] = job["n_bands"]
    return lambda seed: (model.sample(seed, method=name, **options),)


@contextmanager
def recorded_warnings() -> Iterator[dict[str, str]]:
    """Turns warnings, such as a torus too small for the covariance, into a file attribute."""
    attributes: dict[str, str] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        yield attributes
    if caught:
        attributes["warning"] = " ".join(dict.fromkeys(str(each.message) for each in caught))
        print(f"gumfield: {attributes['warning']}")


def label_variable(fields: Sequence[Any], first_axis: str = "sample") -> Variable:
    return Variable((first_axis, "y", "x"), np.stack(fields), "class label")


def sweep_variables(logs: Sequence[Sequence[Any]], axis: str) -> dict[str, Variable]:
    """From each field's (sweeps, converged), which is empty for a DGUM."""
    if not logs[0]:
        return {}
    n_sweeps, converged = (np.array(column) for column in zip(*logs, strict=True))
    return {
        "n_sweeps": Variable((axis,), n_sweeps, "Gibbs sweeps made"),
        "converged": Variable((axis,), converged, "1 if the stopping rule fired, 0 at the cap"),
    }


def save(
    path: Path, kind: str, job: Settings, variables: dict[str, Variable], **attributes: Any
) -> None:
    described = {"device": "cpu", **job, **provenance.describe(), **attributes}
    results.write(path, kind, variables, described)
