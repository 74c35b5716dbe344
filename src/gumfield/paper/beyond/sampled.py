"""The methods that sample a posterior, each through the public ``segment`` or ``segment_image``."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gumfield as gf
from gumfield.paper import Settings
from gumfield.paper.beyond import accuracy
from gumfield.paper.beyond.search import Search
from gumfield.paper.beyond.tasks import Answer, Setting
from gumfield.paper.measure import compiled, provenance

_NEIGHBOURS = {"4 neighbours": 4, "8 neighbours": 8}
SEARCH = Search("beta", {"4 neighbours": 1.2, "8 neighbours": 0.55})


def solve(method: str, evidence: np.ndarray, seed: int, setting: Setting, **options: Any) -> Answer:
    """With ``n_classes`` among the options, the evidence is an image."""
    if method == "potts":
        potts = gf.Potts(len(evidence), setting.value, _NEIGHBOURS[setting.variant])
        return segment(seed, evidence, potts, **options)
    prior = "potts" if method == "potts_self" else None
    return segment(seed, evidence, prior, fast=method == "gum_fast", **options)


def segment(seed: int, evidence: np.ndarray, prior: Any, **options: Any) -> Answer:
    call: Any = gf.segment_image if "n_classes" in options else gf.segment
    with warnings.catch_warnings():
        # The diagnostics hold them too.
        warnings.simplefilter("ignore", gf.ConvergenceWarning)
        warnings.simplefilter("ignore", gf.CalibrationWarning)
        result = call(seed, evidence, prior=prior, **options)
    used: Any = result.prior
    details = {"n_steps": result.diagnostics.n_steps, "weight": float(result.weight)}
    if isinstance(used, gf.Potts):
        details["prior_beta"] = float(used.beta)
    else:
        details["prior_kappa"] = float(np.exp(np.mean(np.log(used.covariance.kappa))))
        details["torus_side"] = max(result.diagnostics.torus or ())
    probabilities = np.asarray(result.probabilities)
    return Answer(np.asarray(result.labels), probabilities, details, result.diagnostics.warnings)


def share_compiled_code(output: Path) -> None:
    """Most jobs run the same few programs. Call this before anything is compiled."""
    folder = next(parent for parent in output.parents if parent.name == "beyond")
    compiled.reuse(compiled.store(folder, provenance.hardware()))


def run(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    share_compiled_code(outputs[0])
    among = SEARCH if job["method"] == "potts" else None
    told = {"n_classes": job["n_classes"]} if "flaws" in job else {}
    accuracy.run(partial(solve, job["method"], **told), among, job, inputs[0], outputs[0])
