# The jobs that sample. Each writes one NetCDF file.

from functools import partial


wildcard_constraints:
    K=r"\d+",
    side=r"\d+",


# A device that is not in the plan has no rule, so its copied files are taken as they are.
for device in plan.devices if workflow.is_main_process else ["cpu", "gpu"]:
    cost_job = partial(plan.cost_job, device)
    cost_file = jobs.COST_FILE.replace("{device}", device)

    rule:
        name:
            f"cost_{device}"
        output:
            plan.path(cost_file),
        log:
            plan.log(cost_file),
        wildcard_constraints:
            sampler="fourier|spectral|gibbs",
        conda:
            CONDA
        threads: timing_threads
        resources:
            **job_resources(cost_job, device),
            **({"gpu": 1} if device == "gpu" else {}),
            slurm_extra="--exclusive",
        params:
            **step_params("experiments.cost:run", cost_job),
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
        output:
            plan.path(file),
        log:
            plan.log(file),
        conda:
            CONDA
        resources:
            **job_resources(job),
        params:
            **step_params(f"experiments.{step}", job, samplers=("fourier", "gibbs")),
        shell:
            RUN
