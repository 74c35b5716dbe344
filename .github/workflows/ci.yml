name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 50
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"] # They get different versions of JAX; 3.13 gets the newest.
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Keep the test Slurm on loopback
        run: |
          { echo "127.0.0.1 $(hostname)"; grep -vw "$(hostname)" /etc/hosts; } > "$RUNNER_TEMP/hosts"
          sudo cp "$RUNNER_TEMP/hosts" /etc/hosts
      - run: bash .ci/run

  # The library and the command as a user installs them. The paper's workflow is left out.
  other-systems:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 50
    strategy:
      fail-fast: false
      matrix:
        include:
          - { system: macos-15, backend: native }
          - { system: windows-2025, backend: jax }
    env:
      GUMFIELD_BACKEND: ${{ matrix.backend }} # "native" fails if the core was not built.
    steps:
      - run: git config --global core.autocrlf false # The released files must keep their bytes.
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install --upgrade "pip>=25.1"
      - run: python -m pip install -c envs/cpu.txt -c envs/dev.txt ".[paper,tables]" --group test
      - run: gumfield sample --classes 3 --shape 64x96 -o map.tif
      - run: >
          python -m pytest --numprocesses auto --dist loadgroup
          --ignore tests/paper --ignore tests/released/test_released_workflow.py
