"""A hash of the code that a job runs. Snakemake itself does not see edits to imported modules.

A job's code is what its step imports, and what ``paper/samplers/<name>.py`` imports for each of
its samplers. Two things are left out. Where a folder of ``samplers/`` holds a module per sampler,
as ``gaussian/`` does, a job does not depend on the other samplers' modules in that folder. Nor
does it depend on what a model's ``condition`` imports, since no job calls that.

The core's C++ counts in the same way. For each folder of ``samplers/`` that a job uses, it is the
bindings of that name and all that they include, but for the other samplers' files.
"""

import ast
import hashlib
import re
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import gumfield

_ROOT = Path(gumfield.__file__).parent
_NATIVE = _ROOT.parent / "native"


def modules(step: str, samplers: Iterable[str] = ()) -> set[str]:
    """The gumfield modules behind ``step``, when it runs these samplers."""
    used = set(samplers)
    pending = {f"paper.{step.partition(':')[0]}", *(f"paper.samplers.{name}" for name in used)}
    reached, skipped = set(), _alternatives(used) | {"posterior.conditioning.conditioned"}
    while pending:
        name = pending.pop()
        reached.add(name)
        pending |= _imports(name) - reached - skipped
    return reached


def native_files(step: str, samplers: Iterable[str] = ()) -> set[Path]:
    """The source files of the core behind ``step``. An installed package has the core alone."""
    used = set(samplers)
    names = modules(step, used)
    if "samplers.native" not in names:
        return set()
    if not (_NATIVE / "CMakeLists.txt").is_file():
        return set(_built_cores())
    families = [path.name for path in _ROOT.glob("samplers/*") if f"samplers.{path.name}" in names]
    pending = {_NATIVE / "bindings" / f"{name}.cpp" for name in ("python", *families)}
    others = {name.removeprefix("samplers.").replace(".", "/") for name in _alternatives(used)}
    reached = {_NATIVE / "CMakeLists.txt"}
    while pending:
        path = pending.pop()
        reached.add(path)
        headers = set(re.findall(r'#include "(.+)\.hpp"', path.read_text(encoding="utf-8")))
        included = {
            _NATIVE / f"{name}.{end}" for name in headers - others for end in ("hpp", "cpp")
        }
        pending |= set(filter(Path.is_file, included)) - reached
    return reached


@cache
def code_hash(step: str, samplers: tuple[str, ...] = ()) -> str:
    digest = hashlib.sha256()
    for name in sorted(modules(step, samplers)):
        digest.update(_source(name).encode())
    for path in sorted(native_files(step, samplers)):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def is_core_stale() -> bool:
    """Whether the C++ was edited after the core was built, so that its hash would mislead."""
    edits = [path.stat().st_mtime for path in _NATIVE.rglob("*.[ch]pp")]
    return any(core.stat().st_mtime < edit for core in _built_cores() for edit in edits)


def _built_cores() -> list[Path]:
    spec = find_spec("gumfield._core")
    return [Path(spec.origin)] if spec and spec.origin else []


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
    named = {full.removeprefix("gumfield.") for full in _mentions(ast.parse(_source(name)))}
    # The top package loads its names on first use, so only those that are used count.
    named = {_public_names().get(short, short) for short in named} | {name.rpartition(".")[0]}
    return {module for module in named if module and _path(module).is_file()}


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
            yield from [str(node.module), *(f"{node.module}.{alias.name}" for alias in node.names)]
        for alias in node.names if isinstance(node, ast.Import) else ():
            if alias.name.split(".")[0] == "gumfield":
                top.add(alias.asname or "gumfield")
                yield alias.name
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in top:
            yield f"gumfield.{node.attr}"
