# The figures and the HTML page. Nothing here samples.

# For each module of gumfield.paper.figures: what it reads, and its settings.
MODULES = {
    "model": ([plan.path(jobs.ILLUSTRATION_FILE)], None),
    "cost": ([plan.path("tables/cost.csv")], None),
    "ratios": ([plan.path("tables/cost.csv"), plan.path("tables/ratios.csv")], None),
    "similarity": ([plan.path("tables/similarity.csv")], plan.similarity_settings),
    "phase": ([plan.path("tables/phase.csv"), *plan.phase_files()], None),
}
# For each figure: the function that draws it, and its formats beside the PNG.
FIGURES = {
    "fig01_intuition": ("model:intuition", ["pdf"]),
    "fig02_mapping": ("model:mapping", ["pdf"]),
    "fig03_probability_simplex": ("model:probability_simplex", ["pdf", "csv"]),
    "fig04_dgum_formation": ("model:formation", ["pdf"]),
    "fig05_unbalanced_anisotropic": ("model:unbalanced_anisotropic", ["pdf", "csv"]),
    "fig06_time": ("cost:time", ["pdf", "csv"]),
    "fig07_energy": ("cost:energy", ["pdf", "csv"]),
    "fig08_improvement": ("ratios:improvement", ["pdf", "csv"]),
    "fig09_pairwise_similarity": ("similarity:pairwise", ["pdf", "csv"]),
    "fig10_cost_other_classes": ("cost:other_classes", ["pdf", "csv"]),
    "fig11_phase_transition": ("phase:transition", ["pdf", "csv"]),
    "fig12_potts_match": ("similarity:potts_match", ["pdf", "csv"]),
    "fig13_ratio_factors": ("ratios:factors", ["pdf", "csv"]),
}

for name, (step, kinds) in FIGURES.items():
    group = step.partition(":")[0]
    files, job = MODULES[group]

    rule:
        name:
            name
        input:
            files,
        output:
            reported(f"figures/{name}.png", f"{group.capitalize()} figures"),
            [plan.path(f"figures/{name}.{kind}") for kind in kinds],
        log:
            plan.log(f"figures/{name}.png"),
        localrule: True
        conda:
            CONDA
        params:
            **step_params(f"figures.{step}", job),
        shell:
            RUN


paper_settings = {name: value for name, value in settings.items() if name != "beyond"}


rule page:
    input:
        [plan.path(f"tables/{name}.csv") for name in ("claims", "cost", "ratios", "backends")],
        plan.path("tables/table1_class_balance.csv"),
        [plan.path(f"figures/{name}.png") for name in FIGURES],
        [workflow.source_path(caption_file(name)) for name in FIGURES],
        workflow.source_path("../report/page.html.jinja"),
    output:
        plan.path("report.html"),
    log:
        plan.log("report.html"),
    localrule: True
    conda:
        CONDA
    params:
        **step_params("report:build", lambda wildcards: paper_settings),
    shell:
        RUN
