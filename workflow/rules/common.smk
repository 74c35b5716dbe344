# The checked config, and what the rules share.

import json
import os
import sys
from pathlib import Path

from snakemake.logging import logger

from gumfield.paper import config as config_reader
from gumfield.paper import plan as jobs
from gumfield.paper import recovery
from gumfield.paper.fingerprint import code_hash

ROOT = Path(workflow.basedir)
CONDA = str(ROOT / "envs" / "conda.yaml")
CAPTIONS = ROOT / "workflow" / "report"

try:
    schema = ROOT / "workflow" / "schemas" / "config.schema.yaml"
    settings = config_reader.load(config, schema, map(Path, workflow.configfiles))
except config_reader.ConfigError as error:
    sys.exit(f"Error in the config. {error}")

plan = jobs.Plan(settings)
if workflow.is_main_process:
    alive = recovery.claim_directory(plan.output_dir)
    for note in plan.notes():
        logger.warning(note)

# Jobs run in Snakemake's own Python. Its path is kept out of the command, or moving the folder
# would count as a change of code and run everything again.
os.environ.update(GUMFIELD_PYTHON=sys.executable)
RUN = (
    '"$GUMFIELD_PYTHON" -m gumfield.paper {params.step} {params.settings:q}'
    " --inputs {input:q} --outputs {output:q} 2>&1 | tee {log:q}"
)


def step_params(step, job=None, samplers=()):
    """A rule's params. A job reruns when its settings or the code that it runs have changed.

    ``job`` gives the settings from the wildcards. Its sampler, if any, narrows down the code.
    """
    job = job or (lambda wildcards: {})

    def code(wildcards):
        sampler = job(wildcards).get("sampler")
        return code_hash(step, (sampler,) if sampler else samplers)

    return {"step": step, "settings": lambda wildcards: json.dumps(job(wildcards)), "code": code}


def job_resources(job, device="cpu"):
    return {
        "mem_mb": lambda wildcards, attempt: jobs.memory_mb(job(wildcards), attempt),
        "runtime": lambda wildcards, attempt: jobs.runtime_minutes(job(wildcards), attempt),
        **plan.cluster_resources(device),
    }


def timing_threads(wildcards):
    """Every local core, so that the job runs alone. On a cluster it has its node to itself."""
    if workflow.is_main_process and workflow.local_exec:
        return workflow.cores
    return settings["cluster"]["timing_cores"]


def reported(path, category):
    caption = CAPTIONS / f"{Path(path).stem}.rst"
    return report(plan.path(path), caption=str(caption), category=category)
