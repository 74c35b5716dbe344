"""The samplers that the paper compares. Each is a module of its name, with a ``sampler(job)``."""

import importlib
from collections.abc import Callable
from typing import Any

from gumfield.paper import Settings

#: Takes a seed to (labels,) for a DGUM, and to (labels, sweeps, converged) for a Potts field.
Sampler = Callable[[int], tuple[Any, ...]]


def load(job: Settings) -> Sampler:
    """The job's sampler. No other is imported, so the job does not depend on the others' code."""
    return importlib.import_module(f"{__name__}.{job['sampler']}").sampler(job)


def load_brief(job: Settings) -> Sampler:
    """The same compiled code, to warm up with: a Potts run stops after a few sweeps."""
    return load({**job, "max_sweeps": 3})


def grid(job: Settings) -> dict[str, Any]:
    """The keywords that every sampler takes."""
    return {"shape": (job["side"], job["side"]), "periodic": job["periodic"]}
