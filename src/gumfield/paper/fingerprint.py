"""A hash of the code that a job runs. Snakemake itself does not see edits to imported modules.

A job's code is what its step imports, and what ``paper/samplers/<name>.py`` imports for each of
its samplers. Two things are left out. Where a folder of ``samplers/`` holds a module per sampler,
as ``gaussian/`` does, a job does not depend on the other samplers' modules in that folder. Nor
does it depend on what a model's ``condition`` imports, since no job calls that.
"""

import ast
import hashlib
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import gumfield

_ROOT = Path(gumfield.__file__).parent


def modules(step: str, samplers: Iterable[str] = ()) -> set[str]:
    """The gumfield modules behind ``step``, when it runs these samplers."""
    used = set(samplers)
    pending = {f"paper.{step.partition(':')[0]}", *(f"paper.samplers.{name}" for name in used)}
    found, skipped = set(), _alternatives(used) | {"posterior.conditioning.conditioned"}
    while pending:
        name = pending.pop()
        found.add(name)
        pending |= _imports(name) - found - skipped
    return found


@cache
def code_hash(step: str, samplers: tuple[str, ...] = ()) -> str:
    digest = hashlib.sha256()
    for name in sorted(modules(step, samplers)):
        digest.update(_source(name).encode())
    return digest.hexdigest()[:16]


def _alternatives(used: set[str]) -> set[str]:
    """The modules of other samplers that share a folder with one in use."""
    others = {path.stem for path in _ROOT.glob("paper/samplers/[!_]*.py")} - used
    folders = {path.parent.name for name in used for path in _ROOT.glob(f"samplers/*/{name}.py")}
    return {f"samplers.{folder}.{other}" for folder in folders for other in others}


def _path(name: str) -> Path:
    place = _ROOT.joinpath(*name.split("."))
    return place / "__init__.py" if place.is_dir() else place.with_suffix(".py")


def _source(name: str) -> str:
    return _path(name).read_text(encoding="utf-8")


@cache
def _imports(name: str) -> set[str]:
    """The modules that this one needs: what it imports, and its own package."""
    named = {each.removeprefix("gumfield.") for each in _mentions(ast.parse(_source(name)))}
    # The top package loads its names on first use, so only those that are used count.
    named = {_public_names().get(each, each) for each in named} | {name.rpartition(".")[0]}
    return {each for each in named if each and _path(each).is_file()}


@cache
def _public_names() -> dict[str, str]:
    """The module of each name in the top package."""
    stub = ast.parse((_ROOT / "__init__.pyi").read_text(encoding="utf-8"))
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    return {alias.name: node.module or alias.name for node in imports for alias in node.names}


def _mentions(tree: ast.AST) -> Iterator[str]:
    """The full names of all that a module takes from gumfield. Ruff bans relative imports."""
    nodes, top = list(ast.walk(tree)), set()
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and str(node.module).split(".")[0] == "gumfield":
            yield from [str(node.module), *(f"{node.module}.{each.name}" for each in node.names)]
        for each in node.names if isinstance(node, ast.Import) else ():
            if each.name.split(".")[0] == "gumfield":
                top.add(each.asname or "gumfield")
                yield each.name
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in top:
            yield f"gumfield.{node.attr}"
