# The jobs that sample. Each writes one NetCDF file.

from functools import partial
from itertools import product


wildcard_constraints:
    K=r"\d+",
    side=r"\d+",
    process=r"\d+",


# A device that is not in the plan has no rule, so its copied files are taken as they are.
TIMED = [
    ("cost", "cost:run", plan.cost_job, jobs.COST_FILE),
    ("paired", "paired:run", plan.paired_job, jobs.PAIRED_FILE),
]
for device, (kind, step, job, file) in [
    *product(plan.devices if workflow.is_main_process else ["cpu", "gpu"], TIMED),
    ("cpu", ("paired_on_jax", "paired:run", plan.paired_on_jax_job, jobs.PAIRED_ON_JAX_FILE)),
]:
    job, file = partial(job, device), file.replace("{device}", device)

    rule:
        name:
            f"{kind}_{device}"
        input:
            session.begin,
        output:
            plan.path(file),
        log:
            plan.log(file),
        wildcard_constraints:
            sampler="fourier|spectral|gibbs",
        priority: plan.priority
        conda:
            CONDA
        threads: timing_threads
        resources:
            **job_resources(job, device),
            **({"gpu": 1} if device == "gpu" else {}),
            slurm_extra="--exclusive",
        params:
            **step_params(f"experiments.{step}", job, samplers=settings["cost"]["samplers"]),
        shell:
            RUN


for name, step, job, file in [
    ("dgum_statistics", "statistics:run", plan.statistics_job, jobs.STATISTICS_FILE),
    ("potts_statistics", "statistics:run", plan.statistics_job, jobs.POTTS_STATISTICS_FILE),
    ("softness", "phase:softness", plan.softness_job, jobs.SOFTNESS_FILE),
    ("phase", "phase:dgum", plan.phase_job, jobs.PHASE_FILE),
    ("illustration", "illustration:run", plan.illustration_job, jobs.ILLUSTRATION_FILE),
]:

    rule:
        name:
            name
        input:
            session.begin,
        output:
            plan.path(file),
        log:
            plan.log(file),
        priority: plan.priority
        conda:
            CONDA
        resources:
            **job_resources(job),
        params:
            **step_params(f"experiments.{step}", job, samplers=("fourier", "gibbs")),
        shell:
            RUN
