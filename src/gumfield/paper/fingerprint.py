"""A hash of the code that a job runs. Snakemake itself does not see edits to imported modules."""

import ast
import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import gumfield

_ROOT = Path(gumfield.__file__).parent
# The models import every sampler, so imports alone would tie each job to all of them. These are
# the modules through which a job would reach code that only the named sampler runs.
_ENTRIES = {
    "fourier": {"covariance", "dgum", "gaussian", "embedding", "samplers.fourier"},
    "spectral": {"covariance", "dgum", "gaussian", "samplers.spectral", "samplers.nufft"},
    "gibbs": {"potts"},
    "synchronous": {"potts", "paper.experiments.synchronous"},
}
# The DGUM imports these for methods that no job calls.
_UNUSED_IMPORTS = {"dgum": {"realization", "theory"}}


def modules(step: str, samplers: Iterable[str] | None = None) -> set[str]:
    """The gumfield modules behind ``step``, when it runs only these samplers."""
    skipped: set[str] = set()
    if samplers is not None:
        skipped = set().union(*_ENTRIES.values()).difference(*(_ENTRIES[s] for s in samplers))
    found, pending = set(), {f"paper.{step.partition(':')[0]}"}
    while pending:
        name = pending.pop()
        found.add(name)
        pending |= _imports(name) - found - skipped - _UNUSED_IMPORTS.get(name, set())
    return found


@cache
def code_hash(step: str, samplers: tuple[str, ...] | None = None) -> str:
    digest = hashlib.sha256()
    for name in sorted(modules(step, samplers)):
        digest.update(_source(name).encode())
    return digest.hexdigest()[:16]


def _path(name: str) -> Path:
    return _ROOT.joinpath(*name.split(".")).with_suffix(".py")


def _source(name: str) -> str:
    return _path(name).read_text(encoding="utf-8")


@cache
def _imports(name: str) -> set[str]:
    names = set()
    for node in ast.walk(ast.parse(_source(name))):
        if isinstance(node, ast.ImportFrom) and node.module:
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    inner = {each.removeprefix("gumfield.") for each in names if each.startswith("gumfield.")}
    return {each for each in inner if _path(each).is_file()}
