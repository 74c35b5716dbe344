# From the project's root: conda env create -f envs/conda.yaml
# For a GPU, put cuda.txt in place of cpu.txt.
name: gumfield
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  - pip:
      - -r cpu.txt
      - -e ..
