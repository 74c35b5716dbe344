"""One way of timing, for every sampler."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax

from gumfield.paper.measure.energy import Window
from gumfield.paper.measure.meters import Meters

#: Takes an integer seed to one field, or to a tuple of arrays.
Draw = Callable[[int], Any]
_SPARE_WINDOWS = 2


class Start(NamedTuple):
    setup_time: float
    compile_time: float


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
    """Do all that is done only once, and time it."""
    with _compiler_spans() as spans:
        start = time.time()  # The clock of JAX's spans.
        jax.eval_shape(lambda: draw(seed))  # Makes the sampler's tables, and draws nothing.
        setup_time = time.time() - start - _covered(spans)
        jax.block_until_ready(draw(seed))
    return Start(setup_time, _covered(spans))


def repeat(
    draw: Draw,
    seed: int,
    repetitions: int,
    keep: Callable[[int, Any], None],
    meters: Meters,
    n_windows: int,
    min_seconds: float,
) -> tuple[list[float], list[Window]]:
    """Time the seeds ``seed + i``, spread over the energy windows.

    A window that is too short for the counters goes on with more seeds, which are not timed. A
    window with a faulty reading is made up for.
    """
    seconds: list[float] = []
    windows: list[Window] = []
    spare_seed = seed + repetitions
    for number in range(1, n_windows + _SPARE_WINDOWS + 1):
        if sum(meters.parts <= set(window.joules) for window in windows) == n_windows:
            break
        n_fields, share = 0, min(repetitions, -(-repetitions * number // n_windows))
        meters.begin()
        opened, cpu_opened = time.perf_counter(), time.process_time()
        while len(seconds) < share:
            start = time.perf_counter()
            result = jax.block_until_ready(draw(seed + len(seconds)))
            seconds.append(time.perf_counter() - start)
            keep(len(seconds) - 1, result)
            n_fields += 1
        while not n_fields or time.perf_counter() - opened < min_seconds:
            jax.block_until_ready(draw(spare_seed))
            spare_seed, n_fields = spare_seed + 1, n_fields + 1
        elapsed, cpu_seconds = time.perf_counter() - opened, time.process_time() - cpu_opened
        windows.append(Window(n_fields, elapsed, cpu_seconds, meters.end()))
    return seconds, windows
