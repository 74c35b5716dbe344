"""What only a new process shows: first calls, compilation and peak memory."""

import compileall
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import cache

import numpy as np

import gumfield
from benchmarks import released
from benchmarks.race import Row, speed_up

_START = """
import sys, time, warnings, jax, numpy as np
sys.path.append({folder!r})
warnings.simplefilter("ignore")
"""
# The second map differs from the first in its shape alone.
_FIRST_CALLS = """
start = time.perf_counter()
import {package} as gf
for shape in [(128, 128), (120, 144)]:
    ({call}).block_until_ready()
    print(time.perf_counter() - start)
    start = time.perf_counter()
"""
_MODELS = """
start = time.perf_counter()
import {package} as gf
parameters = np.random.default_rng(0).uniform((0.03, 0.5), (0.5, 3), (1000, 2))
for seed, (kappa, nu) in enumerate(parameters):
    gf.DGUM(3, gf.Matern(kappa, nu)).sample(seed, (128, 128)).block_until_ready()
print(time.perf_counter() - start)
"""
_PEAK = """
import {package} as gf
from {package}.paper.measure.resident import peak_bytes
gf.DGUM, gf.Potts, jax.devices()
shape, before = {shape}, peak_bytes()
({call}).block_until_ready()
print(peak_bytes() - before)
"""
_CALLS = {
    "Fourier": "gf.DGUM({k}, gf.Matern()).sample(0, shape{more})",
    "spectral": "gf.DGUM({k}, gf.Matern()).sample(0, shape, method='spectral'{more})",
    "Gibbs": "gf.Potts({k}).sample(0, shape{more})",
}


def run(code: str, times: int) -> np.ndarray:
    """The numbers that the code prints, with a row for each new process."""
    command = [sys.executable, "-c", code]
    uncached = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    outputs = [subprocess.check_output(command, env=uncached) for _ in range(times)]
    return np.array([output.split() for output in outputs], float)


def first_calls(rounds: int) -> Iterator[Row]:
    """The first map includes the import of the package, but not that of JAX."""
    for name, template in _CALLS.items():
        old, new = _in_turn(_FIRST_CALLS, max(1, rounds // 2), call=template.format(k=3, more=""))
        yield speed_up(f"a first map, {name}, 128², K = 3", old[:, 0], new[:, 0], 10)
        yield speed_up(f"a map of a new shape, {name}", old[:, 1], new[:, 1], 30)


def many_models(rounds: int) -> Iterator[Row]:
    old, new = _in_turn(_MODELS, 1)
    yield speed_up("1,000 models at 128² with default padding, one round", old, new, 10)


def memory(rounds: int) -> Iterator[Row]:
    """The peak above the imports, with the result."""
    if sys.platform != "linux":
        return
    for name, template in _CALLS.items():
        for side, n_samples in [(4096, None), (4096, 4), (128, 1024)]:
            # The rule's history is full after ten sweeps.
            more = f", n_samples={n_samples}" + (", max_sweeps=12" if name == "Gibbs" else "")
            old, new = _in_turn(_PEAK, 1, shape=(side, side), call=template.format(k=7, more=more))
            sizes = f"{old.item() / 1e6:,.0f} → {new.item() / 1e6:,.0f} MB"
            what = f"{name}, {n_samples or 1:,} of {side}², K = 7 ({sizes})"
            yield Row(f"peak memory / the release's: {what}", new / old, at_most=1)


def _in_turn(script: str, times: int, **fields: object) -> tuple[np.ndarray, np.ndarray]:
    """What ``run`` gives for the release and for this version."""
    old, new = (
        (_START + script).format(folder=compiled_release(), package=package, **fields)
        for package in (released.NAME, "gumfield")
    )
    turns = np.array([[run(old, 1)[0], run(new, 1)[0]] for _ in range(times)])
    return turns[:, 0], turns[:, 1]


@cache
def compiled_release() -> str:
    """The release's folder. Both versions get their bytecode, as installed packages do."""
    folder = str(released.folder())
    for source in (folder, *gumfield.__path__):
        compileall.compile_dir(source, quiet=1)
    return folder
