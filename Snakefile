# The workflow is workflow/Snakefile, where Snakemake's catalog and other workflows look for it.

workflow.include("workflow/Snakefile", overwrite_default_target=True)
