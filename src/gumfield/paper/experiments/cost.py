"""Time and energy of one sampler, at one K and size, on one device."""

from pathlib import Path
from typing import Any

from gumfield.paper import Settings, samplers
from gumfield.paper.experiments import common
from gumfield.paper.measure import (
    agreement,
    compiled,
    devices,
    disturbance,
    energy,
    provenance,
    steady,
    timing,
)
from gumfield.paper.measure.energy import Meters
from gumfield.paper.results import Variable


def run(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    steady.settle(job["device"])
    hardware = provenance.hardware(devices.confirm(job["device"]))
    draw, brief = samplers.load(job), samplers.load_brief(job)
    meters = Meters(job["device"])

    def measure() -> tuple[list[Any], list[Any], list[float], list[energy.EnergyWindow]]:
        fields, logs = [], []

        def keep(repetition: int, result: tuple[Any, ...]) -> None:
            logs.append(result[1:])
            if repetition < job["kept_fields"]:
                fields.append(result[0])

        timing.keep_busy(brief, job["seed"] - 1)
        windows = job["energy_windows"], job["energy_min_seconds"]
        return (
            fields,
            logs,
            *timing.repeat(draw, job["seed"], job["n_fields"], keep, meters, *windows),
        )

    shared = compiled.store(outputs[0].parents[3], hardware)
    with common.recorded_warnings() as warned, compiled.contribute(shared):
        start = timing.warm_up(brief, job["seed"] - 1)
        if job["device"] == "gpu":
            agreement.check([job], [draw])
        measured, conditions = disturbance.least_disturbed(measure, job["most_attempts"])
    fields, logs, seconds, windows = measured
    joules, source = energy.summarise(windows, job["device"], job["energy_watts_per_core"])
    variables = {
        "labels": common.label_variable(fields),
        "time": Variable(("repetition",), seconds, "wall time of one field", "s"),
        "compile_time": Variable((), start.compile_time, "tracing and compilation", "s"),
        "setup_time": Variable((), start.setup_time, "set-up of the sampler's tables", "s"),
        **common.sweep_variables(logs, "repetition"),
        **joules,
    }
    common.save(
        outputs[0], "cost", job, variables, hardware=hardware, **source, **conditions, **warned
    )
