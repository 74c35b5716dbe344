"""One way of timing, for every sampler."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax

from gumfield.paper.measure.energy import EnergyWindow, Meters

#: Takes an integer seed to one field, or to a tuple of arrays.
Draw = Callable[[int], Any]
#: A wrap of a counter spoils two windows in a row.
_SPARE_WINDOWS = 2
#: Only a meter needs long windows. Without one, this is enough to read the CPU time.
_UNMETERED_SECONDS = 0.02
#: Caches and idle cores take a few calls to come up to speed. Those are not timed.
_WARMING_SECONDS, _WARMING_SHARE = 0.02, 0.25


class Start(NamedTuple):
    setup_time: float
    compile_time: float


class Turn(NamedTuple):
    seconds: list[float]
    #: What each call returned beside its field.
    logs: list[tuple[Any, ...]]
    busy_cores: float


@contextmanager
def _compiler_spans() -> Iterator[list[tuple[float, float]]]:
    spans = []

    def listen(event: str, start_time: float, end_time: float, **kwargs: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


def _covered(spans: list[tuple[float, float]]) -> float:
    """The length of the union of the spans, which nest."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


def warm_up(draw: Draw, seed: int) -> Start:
    """Do all that is done only once, and time it: what the first call takes beyond the second."""
    with _compiler_spans() as spans:
        first, _ = _timed(draw, seed)
    compile_time = _covered(spans)
    return Start(max(0.0, first - compile_time - _timed(draw, seed)[0]), compile_time)


def _timed(draw: Draw, seed: int) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(draw(seed))
    return time.perf_counter() - start, result


def keep_busy(draw: Draw, seed: int, seconds: float = _WARMING_SECONDS) -> None:
    """Draw at least once, and for this long."""
    while (seconds := seconds - _timed(draw, seed)[0]) > 0:
        pass


def turn(draw: Draw, warm: Draw, seeds: Iterator[int], seconds: float) -> Turn:
    """Warm up again after the other samplers, then time fields until the turn is over."""
    keep_busy(warm, next(seeds), _WARMING_SHARE * seconds)
    times: list[float] = []
    logs, opened, cpu_opened = [], time.perf_counter(), time.process_time()
    while not times or sum(times) < (1 - _WARMING_SHARE) * seconds:
        elapsed, result = _timed(draw, next(seeds))
        times.append(elapsed)
        logs.append(result[1:])
    return Turn(times, logs, (time.process_time() - cpu_opened) / (time.perf_counter() - opened))


def repeat(
    draw: Draw,
    seed: int,
    repetitions: int,
    keep: Callable[[int, Any], None],
    meters: Meters,
    n_windows: int,
    min_seconds: float,
) -> tuple[list[float], list[EnergyWindow]]:
    """Time the seeds ``seed + i``, spread over the energy windows.

    A window that is too short for the counters goes on with more seeds, which are not timed. A
    window with a faulty reading is made up for.
    """
    seconds: list[float] = []
    windows: list[EnergyWindow] = []
    spare_seed = seed + repetitions
    min_seconds = min_seconds if meters.parts else min(min_seconds, _UNMETERED_SECONDS)
    for number in range(1, n_windows + _SPARE_WINDOWS + 1):
        if sum(meters.parts <= set(window.joules) for window in windows) == n_windows:
            break
        n_fields, share = 0, min(repetitions, -(-repetitions * number // n_windows))
        meters.begin()
        opened, cpu_opened = time.perf_counter(), time.process_time()
        while len(seconds) < share:
            elapsed, result = _timed(draw, seed + len(seconds))
            seconds.append(elapsed)
            keep(len(seconds) - 1, result)
            n_fields += 1
        while not n_fields or time.perf_counter() - opened < min_seconds:
            jax.block_until_ready(draw(spare_seed))
            spare_seed, n_fields = spare_seed + 1, n_fields + 1
        elapsed, cpu_seconds = time.perf_counter() - opened, time.process_time() - cpu_opened
        windows.append(EnergyWindow(n_fields, elapsed, cpu_seconds, meters.end()))
    return seconds, windows
