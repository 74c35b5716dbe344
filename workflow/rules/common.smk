# The plan, and what the rules share.

from gumfield.paper import plan as jobs
from gumfield.paper.fingerprint import code_hash
from gumfield.paper.running import resources as needs
from gumfield.paper.running.session import Session

# A module's prefix moves its files.
plan = jobs.JobPlan(settings, workflow.modifier.path_modifier.replace_prefix)
results_folder = plan.on_disk(plan.path("report.html")).parent
session = Session(workflow, results_folder, INSTALLED, settings["backend"])
if workflow.is_main_process:
    for note in plan.notes():
        logger.warning(note)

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
        return code_hash(step, (sampler,) if sampler else tuple(samplers))

    return {"step": step, "settings": lambda wildcards: json.dumps(job(wildcards)), "code": code}


def job_resources(job, device="cpu"):
    return {
        "mem_mb": lambda wildcards, attempt: needs.memory_mb(job(wildcards), attempt),
        "runtime": lambda wildcards, attempt: needs.runtime_minutes(job(wildcards), attempt),
        **needs.placement(settings["cluster"], device),
    }


def timing_threads(wildcards):
    """Every local core, so that the job runs alone. On a cluster it has its node to itself."""
    if workflow.is_main_process and workflow.local_exec:
        return workflow.cores
    return settings["cluster"]["timing_cores"]


def caption_file(path):
    return f"../report/{Path(path).stem}.rst"


def reported(path, category):
    return report(plan.path(path), caption=caption_file(path), category=category)
