"""What only a new process shows: first calls, compilation and peak memory."""

import compileall
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

import gumfield
from benchmarks import released
from benchmarks.race import Row

_TIMED = """
import sys, time, jax, numpy as np
sys.path.append({folder!r})
start = time.perf_counter()
import {package} as gf
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""
_MODELS = """[
    gf.DGUM(3, gf.Matern(kappa, nu)).sample(seed, (128, 128){more}).block_until_ready().shape
    for seed, (kappa, nu) in enumerate(
        np.random.default_rng(0).uniform((0.03, 0.5), (0.5, 3), (1000, 2))
    )
]"""
# The manual's route: a torus with room for each model, from a short list of sizes.
_FEW_TORI = ", padding=next(p for p in (128, 512) if p * kappa >= 6 + 4.5 * nu**0.5)"
_PEAK = """
import gumfield as gf
from gumfield.paper.measure.resident import peak_bytes as peak
gf.DGUM
before = peak()
result = {call}.block_until_ready()
print(peak() - before - {kept})
"""
_CALLS = {
    "Fourier": "gf.DGUM({k}, gf.Matern()).sample(0, ({side}, {side}){more})",
    "spectral": "gf.DGUM({k}, gf.Matern()).sample(0, ({side}, {side}), method='spectral'{more})",
    "Gibbs, to its stop": "gf.Potts({k}).sample(0, ({side}, {side}){more})",
}


def run(code: str, times: int) -> np.ndarray:
    """The numbers that the code prints, with a row for each new process."""
    command = [sys.executable, "-c", code]
    return np.array([subprocess.check_output(command).split() for _ in range(times)], float)


def _speed_up(old_call: str, new_call: str, times: int) -> np.ndarray:
    folder = str(released.folder())
    for source in (folder, *gumfield.__path__):  # As in an installed package.
        compileall.compile_dir(source, quiet=1)
    old = _TIMED.format(folder=folder, package=released.NAME, call=old_call)
    new = _TIMED.format(folder=folder, package="gumfield", call=new_call)
    return np.concatenate([run(old, 1) / run(new, 1) for _ in range(times)]).ravel()


def first_call(rounds: int) -> Iterator[Row]:
    for name, template in _CALLS.items():
        for k, side in [(2, 1024), (7, 1024), (3, 128)]:
            call = template.format(k=k, side=side, more="")
            what = f"times faster than {released.COMMIT}: first call, {name}, {side}², K = {k}"
            yield Row(what, _speed_up(call, call, max(3, rounds // 4)), at_least=1)


def many_models(rounds: int) -> Iterator[Row]:
    ratio = _speed_up(_MODELS.format(more=""), _MODELS.format(more=_FEW_TORI), 1)
    what = "1,000 models at 128², with compilation (one round)"
    yield Row(f"times faster than {released.COMMIT}: {what}", ratio, at_least=8)


def memory(rounds: int) -> Iterator[Row]:
    if sys.platform != "linux":
        return
    for name in ("Fourier", "spectral"):
        single, batch = (
            run(_PEAK.format(call=_CALLS[name].format(k=7, side=4096, more=more), kept=kept), 1)
            for more, kept in [("", 0), (", n_samples=4", "3 * 4096**2")]
        )
        yield Row(f"peak bytes per site, 4096², K = 7, {name}", single / 4096**2, 64)
        yield Row(f"the same for 4 samples, less the 3 more results, {name}", batch / 4096**2, 64)
