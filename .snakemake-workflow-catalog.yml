usage:
  mandatory-flags:
    desc: >-
      Jobs run in Snakemake's own environment, which must hold this repository's Python package with
      its `paper` extra: run `pip install '.[paper]'` in a clone, or create the environment from
      `envs/conda.yaml`. Give the run all cores, so that each timing job has the machine to itself.
    flags: --cores all
  software-stack-deployment:
    conda: false
    apptainer: false
    apptainer+conda: false
  report: true
