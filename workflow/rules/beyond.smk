# `make beyond`: segmentation with a GUM prior. No target of the paper needs these rules.

from gumfield.paper.beyond import names as beyond_names
from gumfield.paper.beyond import plan as beyond_jobs

beyond = beyond_jobs.Beyond(plan)
TRUTH = plan.path(beyond_jobs.TRUTH_FILE)
OTSU = plan.path(beyond_jobs.IMAGE_FILE.replace("{method}", "otsu"))
BEYOND_FIGURES = {
    "comparison": ([plan.path("beyond/tasks.csv")], ["pdf"]),
    "examples": (beyond.truth_files(beyond.truths) + beyond.middle_files(beyond.truths), []),
    "flaws": (beyond.truth_files(beyond.image_truths) + beyond.image_files(), []),
}


rule beyond:
    input:
        plan.path("beyond/report.md"),
        [plan.path(f"beyond/{name}.png") for name in BEYOND_FIGURES],


for name, step, job, file, files in [
    ("truth", "truths:run", beyond.truth_job, beyond_jobs.TRUTH_FILE, []),
    ("memory", "cost:memory", beyond.memory_job, beyond_jobs.MEMORY_FILE, []),
    ("pines", "pines:run", beyond.pines_job, beyond_jobs.PINES_FILE, []),
    *[
        (
            method,
            f"{details.module}:run",
            partial(beyond.noise_job, method),
            beyond_jobs.ACCURACY_FILE.replace("{method}", method),
            [TRUTH],
        )
        for method, details in beyond_names.METHODS.items()
    ],
    *[
        (
            f"image_{method}",
            f"{details.module}:run",
            partial(beyond.image_job, method),
            beyond_jobs.IMAGE_FILE.replace("{method}", method),
            [TRUTH, OTSU] if method == "walker" else [TRUTH],
        )
        for method, details in beyond_names.IMAGE_METHODS.items()
    ],
]:

    rule:
        name:
            f"beyond_{name}"
        input:
            files,
            session.begin,
            beyond_jobs.require_packages,
        output:
            plan.path(file),
        log:
            plan.log(file),
        wildcard_constraints:
            method="|".join(beyond_names.PINES_METHODS),
        # The long jobs go first, and the timing jobs last: for those all cores must fall idle.
        priority: 1 if files else 2
        conda:
            CONDA
        resources:
            **job_resources(job),
        params:
            **step_params(f"beyond.{step}", job),
        shell:
            RUN


rule beyond_time:
    input:
        TRUTH,
        lambda wildcards: beyond.middle_files([wildcards.truth]),
    output:
        plan.path(beyond_jobs.TIME_FILE),
    log:
        plan.log(beyond_jobs.TIME_FILE),
    conda:
        CONDA
    threads: timing_threads
    resources:
        **job_resources(beyond.time_job),
        slurm_extra="--exclusive",
    params:
        **step_params("beyond.cost:turns", beyond.time_job),
    shell:
        RUN


rule beyond_report:
    input:
        beyond.result_files(),
    output:
        tasks=reported("beyond/tasks.csv", "Beyond the paper"),
        targets=reported("beyond/targets.csv", "Beyond the paper"),
        page=plan.path("beyond/report.md"),
        images=reported("beyond/images.csv", "Beyond the paper"),
    log:
        plan.log("beyond/report.md"),
    localrule: True
    conda:
        CONDA
    params:
        **step_params("beyond.tables:build"),
    shell:
        RUN


for name, (files, kinds) in BEYOND_FIGURES.items():

    rule:
        name:
            f"beyond_{name}"
        input:
            files,
        output:
            reported(f"beyond/{name}.png", "Beyond the paper"),
            [plan.path(f"beyond/{name}.{kind}") for kind in kinds],
        log:
            plan.log(f"beyond/{name}.png"),
        localrule: True
        conda:
            CONDA
        params:
            **step_params(f"beyond.figures:{name}"),
        shell:
            RUN
