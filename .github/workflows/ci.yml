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
