"""The samplers take turns in one process, so that whatever slows the machine slows them alike."""

import itertools
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gumfield.paper import Settings, results, samplers
from gumfield.paper.experiments import common
from gumfield.paper.measure import (
    agreement,
    compiled,
    devices,
    disturbance,
    provenance,
    steady,
    timing,
)
from gumfield.paper.results import Variable

#: How far fields may outlast their turns before the schedule allows for it.
_OVERRUN = 4
_VARIABLES = {
    "sampler": ("sampler", "1"),
    "K": ("number of classes", "1"),
    "model": ("the sampler's parameters", "1"),
    "round": ("round of the turn", "1"),
    "turn_fields": ("fields timed in the turn", "1"),
    "units": ("mean units of work in a field: sweeps for Gibbs, components for a DGUM", "1"),
    "unit_time": ("median wall time of a field over its units", "s"),
    "busy_cores": ("process CPU time over wall time", "1"),
}


class Contender:
    """One sampler at one K. Every field that it draws has a new seed."""

    def __init__(self, cell: Settings) -> None:
        self.cell, self.seeds = cell, itertools.count(cell["seed"])
        self.draw, self.warm = samplers.load(cell), samplers.load_brief(cell)

    def take_turn(self, seconds: float) -> dict[str, Any]:
        turn = timing.turn(self.draw, self.warm, self.seeds, seconds)
        units = [int(log[0]) if log else self.cell["n_classes"] - 1 for log in turn.logs]
        return {
            "sampler": self.cell["sampler"],
            "K": self.cell["n_classes"],
            "model": results.model_text(self.cell),
            "turn_fields": len(units),
            "units": np.mean(units),
            "unit_time": np.median(np.divide(turn.seconds, units)),
            "busy_cores": turn.busy_cores,
        }


def run(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    steady.settle(job["device"])
    hardware = provenance.hardware(devices.confirm(job["device"]))
    compiled.reuse(compiled.store(outputs[0].parents[2], hardware))
    contenders = [Contender(cell) for cell in job["cells"]]
    with warnings.catch_warnings(action="ignore"):  # The lone jobs record them.
        if job["device"] == "gpu":
            agreement.check(job["cells"], [contender.draw for contender in contenders])
        for contender in contenders:
            jax.block_until_ready(contender.warm(next(contender.seeds)))
        turns, conditions = disturbance.least_disturbed(
            lambda: list(take_turns(contenders, job["rounds"], job["turn_seconds"])),
            job["most_attempts"],
        )
    variables = {
        name: Variable(("turn",), [turn[name] for turn in turns], *described)
        for name, described in _VARIABLES.items()
    }
    attributes = {name: value for name, value in job.items() if name != "cells"}
    common.save(outputs[0], "paired", attributes, variables, hardware=hardware, **conditions)


def take_turns(
    contenders: list[Contender], rounds: int, seconds: float
) -> Iterator[dict[str, Any]]:
    """Each round goes through every K, so that a K's turns are spread over the process's life."""
    spent = dict.fromkeys((rival.cell["n_classes"] for rival in contenders), 0.0)
    for number, n_classes in itertools.product(range(rounds), spent):
        rivals = [rival for rival in contenders if rival.cell["n_classes"] == n_classes]
        if spent[n_classes] > _OVERRUN * rounds * len(rivals) * seconds:
            continue  # Its long fields have already given it several times its share.
        start = time.perf_counter()
        # No sampler always follows the same other one.
        taken = {rival: rival.take_turn(seconds) for rival in rivals[:: -1 if number % 2 else 1]}
        turns = list(taken.values())
        lengths = {rival: turn["unit_time"] * turn["units"] for rival, turn in taken.items()}
        slowest = max(lengths, key=lengths.__getitem__)
        if lengths[slowest] > _OVERRUN * seconds:
            # One long field averages over more noise than a short turn, so the others get two.
            turns += [rival.take_turn(seconds) for rival in taken if rival is not slowest]
        spent[n_classes] += time.perf_counter() - start
        yield from ({"round": number, **turn} for turn in turns)
