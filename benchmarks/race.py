"""Timing in turn, so that the machine's drift falls on every contender alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from gumfield.paper.measure.floor import planned_fft

#: Takes a seed and does the work once.
Work = Callable[[int], Any]
WORKERS = 2
_TURN_SECONDS = 0.05


@dataclass(frozen=True)
class Row:
    """One line of the result, with one value per round."""

    name: str
    values: np.ndarray
    at_most: float | None = None
    at_least: float | None = None

    def markdown(self) -> str:
        low, median, high = np.quantile(self.values, [0.25, 0.5, 0.75])
        target = verdict = ""
        if self.at_most is not None:
            target, verdict = f"≤ {self.at_most:g}", "yes" if median <= self.at_most else "**no**"
        if self.at_least is not None:
            target, verdict = f"≥ {self.at_least:g}", "yes" if median >= self.at_least else "**no**"
        digits = 2 if median < 10 else 1 if median < 100 else 0
        spread = f"{low:.{digits}f}–{high:.{digits}f}"
        return f"| {self.name} | {median:.{digits}f} | {spread} | {target} | {verdict} |"


def speed_up(name: str, old: np.ndarray, new: np.ndarray, target: float) -> Row:
    """The row for the seconds that the release and this version took in each round."""
    before, now = (f"{1e3 * np.median(seconds):,.2f}" for seconds in (old, new))
    return Row(f"times faster: {name} ({before} → {now} ms)", old / new, at_least=target)


def race(rounds: int, **contenders: Work) -> dict[str, np.ndarray]:
    """Warm seconds per call, per round. A turn is the median of the calls that fit in 50 ms."""
    for work in contenders.values():
        jax.block_until_ready(work(0))
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for round_ in range(rounds):
        for name, work in contenders.items():
            calls: list[float] = []
            while sum(calls) < _TURN_SECONDS:
                start = time.perf_counter()
                jax.block_until_ready(work(10_000 * (round_ + 1) + len(calls)))
                calls.append(time.perf_counter() - start)
            seconds[name].append(float(np.median(calls)))
    return {name: np.array(values) for name, values in seconds.items()}


def floors(side: int) -> dict[str, Work]:
    """Inverse real FFTs of the grid, in single precision. The fastest is the unit of time.

    None allocates its result, or page faults would flatter every ratio to it.
    """
    found = {
        f"planned FFTW on {threads} of {WORKERS} threads": planned_fft(side, threads, 8.0)
        for threads in (1, WORKERS)
    }
    half = np.zeros((side, side // 2 + 1), np.complex64)
    into = jax.jit(lambda _, x: jax.numpy.fft.irfft2(x), donate_argnums=0, keep_unused=True)
    spectrum, field = jax.device_put(half), [jax.numpy.zeros((side, side))]

    def xla(seed: int) -> jax.Array:
        field[0] = into(field[0], spectrum)
        return field[0]

    return {**found, "XLA": xla}
