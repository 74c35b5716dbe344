"""What the sampling jobs share."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import gumfield
from gumfield.paper import Settings, results
from gumfield.paper.measure import provenance
from gumfield.paper.results import Variable


@contextmanager
def recorded_warnings() -> Iterator[dict[str, str]]:
    """Turns warnings, such as a torus too small for the covariance, into a file attribute."""
    attributes: dict[str, str] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        yield attributes
    if caught:
        attributes["warning"] = " ".join(dict.fromkeys(str(warning.message) for warning in caught))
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
    if "backend" in job:  # What ran, in place of what was asked for.
        described["backend"] = gumfield.backend()
    results.write(path, kind, variables, described)
