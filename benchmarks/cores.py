"""The throughput of two cores in one process, against that of two processes with a core each."""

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

_TASKS = {
    "Fourier, 1024², K = 2": tasks.fourier(2, 1024),
    "Fourier, 1024², K = 7": tasks.fourier(7, 1024),
    "spectral, 1024², K = 7": tasks.spectral(7, 1024),
    "Gibbs to its stop, 1024², K = 2": tasks.gibbs(2, 1024),
    "30 Gibbs sweeps, 1024², K = 7": tasks.gibbs(7, 1024, n_sweeps=30),
    "Fourier, 256 maps of 128², K = 4": tasks.fourier(4, 128, n_samples=256),
    "20 Gibbs sweeps, 512 maps of 32², K = 4": tasks.gibbs(4, 32, n_samples=512, n_sweeps=20),
}


def _start(cores: list[int]) -> None:
    os.sched_setaffinity(0, cores)
    warnings.simplefilter("ignore", gf.CovarianceWarning)


@cache
def _work(name: str) -> Work:
    return _TASKS[name](gf)


def _turn(name: str) -> float:
    return float(race(1, work=_work(name))["work"][0])


def cores(rounds: int) -> Iterator[Row]:
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        return
    first, second = sorted(os.sched_getaffinity(0))[:2]
    with ExitStack() as stack:
        one, other, both = (
            stack.enter_context(
                ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (cpus,))
            )
            for cpus in ([first], [second], [first, second])
        )

        def seconds(name: str, *pools: ProcessPoolExecutor) -> float:
            turns = [pool.submit(_turn, name) for pool in pools]
            return float(np.mean([turn.result() for turn in turns]))

        for name in _TASKS:
            seconds(name, one, other, both)
            alone, shared, apart = np.transpose(
                [
                    [seconds(name, *pools) for pools in ([one], [both], [one, other])]
                    for _ in range(rounds)
                ]
            )
            # Virtual cores may share a real one. No design can beat two unrelated processes.
            gain = f"{np.median(alone / shared):.2f} times one core"
            what = f"two cores / two separate processes: {name} ({gain})"
            yield Row(what, apart / (2 * shared), at_least=0.85)
