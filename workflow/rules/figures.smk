"""The figures and the HTML page. Nothing here samples."""

# For each group: its inputs, the formats beside the PNG, and its settings.
GROUPS = {
    "model": ([plan.path(jobs.ILLUSTRATION_FILE)], ["pdf"], None),
    "cost": ([plan.path("tables/cost.csv")], ["pdf", "csv"], None),
    "similarity": ([plan.path("tables/similarity.csv")], ["pdf", "csv"], plan.similarity_settings),
    "phase": ([plan.path("tables/phase.csv"), *plan.phase_files()], ["pdf", "csv"], None),
}
FIGURES = {
    "fig01_intuition": ("model", "intuition"),
    "fig02_mapping": ("model", "mapping"),
    "fig03_probability_simplex": ("model", "probability_simplex"),
    "fig04_dgum_formation": ("model", "formation"),
    "fig05_unbalanced_anisotropic": ("model", "unbalanced_anisotropic"),
    "fig06_time": ("cost", "time"),
    "fig07_energy": ("cost", "energy"),
    "fig08_improvement": ("cost", "improvement"),
    "fig09_pairwise_similarity": ("similarity", "pairwise"),
    "fig10_cost_other_classes": ("cost", "other_classes"),
    "fig11_phase_transition": ("phase", "transition"),
    "fig12_potts_match": ("similarity", "potts_match"),
}

for name, (group, function) in FIGURES.items():
    files, kinds, job = GROUPS[group]

    rule:
        name:
            name
        input:
            files,
        output:
            reported(f"figures/{name}.png", f"Figures: {group}"),
            [plan.path(f"figures/{name}.{kind}") for kind in kinds],
        log:
            plan.log(f"figures/{name}.png"),
        localrule: True
        conda:
            CONDA
        params:
            **step_params(f"figures.{group}:{function}", job),
        shell:
            RUN


rule page:
    input:
        [plan.path(f"tables/{name}.csv") for name in ("claims", "cost", "table1_class_balance")],
        [plan.path(f"figures/{name}.png") for name in FIGURES],
        [CAPTIONS / f"{name}.rst" for name in FIGURES],
        CAPTIONS / "page.html.jinja",
    output:
        plan.path("report.html"),
    log:
        plan.log("report.html"),
    localrule: True
    conda:
        CONDA
    params:
        **step_params("report:build", lambda wildcards: settings),
    shell:
        RUN
