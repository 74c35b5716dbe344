"""What only a new process shows: the first call, and peak memory."""

import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from benchmarks.race import Row

_FIRST_CALL = """
import time
start = time.perf_counter()
import jax
imported = time.perf_counter()
import gumfield as gf
{call}.block_until_ready()
print((time.perf_counter() - imported) / (imported - start))
"""
# Not getrusage: on Linux a child inherits its parent's peak.
_PEAK = """
import re, pathlib, jax, gumfield as gf
def peak():
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status)[1])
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


def _run(code: str, times: int) -> np.ndarray:
    command = [sys.executable, "-c", code]
    return np.array([float(subprocess.check_output(command)) for _ in range(times)])


def first_call(n_classes: int, rounds: int) -> Iterator[Row]:
    for name, call in _CALLS.items():
        code = _FIRST_CALL.format(call=call.format(k=n_classes, side=1024, more=""))
        yield Row(f"first call / `import jax`, 1024², {name}", _run(code, max(3, rounds // 3)), 3)


def memory(n_classes: int, rounds: int) -> Iterator[Row]:
    if sys.platform != "linux" or n_classes != 7:
        return
    for name in ("Fourier", "spectral"):
        single, batch = (
            _run(_PEAK.format(call=_CALLS[name].format(k=7, side=4096, more=more), kept=kept), 2)
            for more, kept in [("", 0), (", n_samples=4", "3 * 4096**2")]
        )
        yield Row(f"peak bytes per site, 4096², {name}", single / 4096**2, 64)
        yield Row(f"the same for 4 samples, less the 3 more results, {name}", batch / 4096**2, 64)
