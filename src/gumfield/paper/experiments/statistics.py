"""Class frequencies and pairwise similarity of one sampler, for Table 1 and Fig. 9."""

import time
from pathlib import Path

import numpy as np

from gumfield import stats
from gumfield.paper import Settings, samplers
from gumfield.paper.experiments import common
from gumfield.paper.results import Variable


def run(job: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    draw, start = samplers.load(job), time.perf_counter()
    with common.recorded_warnings() as warned:
        drawn = [draw(job["seed"] + index) for index in range(job["n_fields"])]
    fields = [np.asarray(result[0]) for result in drawn]
    elapsed = time.perf_counter() - start
    frequency = [stats.class_proportions(field, job["n_classes"]) for field in fields]
    similarity = [stats.pairwise_similarity(field, job["max_distance"]) for field in fields]
    variables = {
        "labels": common.label_variable(fields[: job["kept_fields"]]),
        "distance": Variable(
            ("distance",), np.arange(job["max_distance"] + 1), "distance", "sites"
        ),
        "frequency": Variable(("field", "class"), frequency, "share of the sites in the class"),
        "similarity": Variable(("field", "distance"), similarity, "share of pairs that agree"),
        "elapsed": Variable((), elapsed, "all sampling, with compilation, on shared cores", "s"),
        **common.sweep_variables([result[1:] for result in drawn], "field"),
    }
    common.save(outputs[0], "statistics", job, variables, **warned)
