# Rebuilds every figure and table of the paper. config/README.md explains the settings.


configfile: workflow.current_basedir.join("config/config.yaml").get_path_or_uri(secret_free=True)


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"


rule all:
    default_target: True
    input:
        plan.path("report.html"),


include: "workflow/rules/sampling.smk"
include: "workflow/rules/tables.smk"
include: "workflow/rules/figures.smk"
