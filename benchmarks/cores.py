"""Two cores against one. JAX counts its cores as it starts, so each contender is a process."""

import multiprocessing
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache

import numpy as np

import gumfield as gf
from benchmarks import tasks
from benchmarks.race import Row, Work, race

_NAMES = [
    "Fourier, 1024², K = 3",
    "Fourier, 1024², K = 7",
    "spectral, 1024², K = 7",
    "30 Gibbs sweeps, 1024², K = 7",
    "Fourier, 256 maps of 128², K = 4",
    "20 Gibbs sweeps, 512 maps of 32², K = 4",
]


def _start(cores: list[int]) -> None:
    os.sched_setaffinity(0, cores)
    warnings.simplefilter("ignore", gf.CovarianceWarning)


@cache
def _work(name: str) -> Work:
    return tasks.TARGETS[name][0](gf)


def _turn(name: str) -> float:
    return float(race(1, work=_work(name))["work"][0])


def cores(rounds: int) -> Iterator[Row]:
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        return
    first, second = sorted(os.sched_getaffinity(0))[:2]
    with ExitStack() as stack:
        one, other, both = (
            stack.enter_context(
                ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (own,))
            )
            for own in ([first], [second], [first, second])
        )

        def seconds(name: str, *pools: ProcessPoolExecutor) -> float:
            turns = [pool.submit(_turn, name) for pool in pools]
            return float(np.mean([turn.result() for turn in turns]))

        for name in _NAMES:
            seconds(name, one, other, both)
            alone, shared, apart = np.transpose(
                [
                    [seconds(name, *pools) for pools in ([one], [both], [one, other])]
                    for _ in range(rounds)
                ]
            )
            yield Row(f"two cores / one: {name}", alone / shared, at_least=1.6)
            # Virtual cores may share a real one. No design can beat two unrelated processes.
            yield Row("the same for two processes that share nothing", 2 * alone / apart)
