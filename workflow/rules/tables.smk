# From NetCDF files to tidy tables and verdicts. These light jobs stay on the submitting machine.

for name, step, files in [
    ("cost", "tables.cost:build", plan.cost_files() + plan.paired_files()),
    ("ratios", "tables.ratios:build", [plan.path("tables/cost.csv"), *plan.paired_files()]),
    ("backends", "tables.ratios:build_by_backend", plan.backend_files()),
    ("similarity", "tables.curves:similarity", plan.similarity_files()),
    ("phase", "tables.curves:phase", plan.phase_files()),
]:

    rule:
        name:
            f"{name}_table"
        input:
            files,
        output:
            reported(f"tables/{name}.csv", "Tables"),
        log:
            plan.log(f"tables/{name}.csv"),
        localrule: True
        conda:
            CONDA
        params:
            **step_params(step),
        shell:
            RUN


rule table1:
    input:
        plan.balance_files(),
    output:
        [reported(f"tables/table1_class_balance.{kind}", "Tables") for kind in ("csv", "tex", "md")],
    log:
        plan.log("tables/table1_class_balance.csv"),
    localrule: True
    conda:
        CONDA
    params:
        **step_params("tables.balance:build"),
    shell:
        RUN


rule claims:
    input:
        [
            plan.path(f"tables/{name}.csv")
            for name in ("cost", "ratios", "table1_class_balance", "similarity", "phase")
        ],
    output:
        [reported(f"tables/claims.{kind}", "Verdicts") for kind in ("csv", "md")],
    log:
        plan.log("tables/claims.csv"),
    localrule: True
    conda:
        CONDA
    params:
        **step_params("claims.table:build", plan.similarity_settings),
    shell:
        RUN
