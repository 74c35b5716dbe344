# Settings: PYTHON, CUDA=1 for the GPU pins, PROFILE=slurm or generic, CONFIG=site.yaml, and ARGS
# for Snakemake.
PYTHON ?= python3
PINS := $(if $(filter-out 0,$(CUDA))$(filter test-gpu,$(MAKECMDGOALS)),cuda,cpu)
VENV ?= .venv$(if $(filter cuda,$(PINS)),-cuda)
RUN := "$(VENV)/bin/python" -m
WHERE := $(if $(PROFILE),--profile workflow/profiles/$(PROFILE),--cores all --resources gpu=1)
# The greedy scheduler keeps to the order of the timing jobs, and starts each sooner.
SNAKEMAKE := $(RUN) snakemake $(WHERE) --scheduler greedy --rerun-incomplete
LOCK := uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --no-header --no-annotate

# Snakemake does not quote the path of its own Python in a cluster's job scripts.
ifneq ($(and $(PROFILE)$(filter test-cluster,$(MAKECMDGOALS)),$(word 2,$(abspath $(VENV)))),)
$(error On a cluster the environment's path can have no space. Add VENV=/a/path/without/spaces)
endif

.PHONY: paper quick compare test test-slow test-quick test-cluster test-install test-gpu
.PHONY: beyond beyond-quick test-beyond lint bench env env-beyond core lock

# These go through the environment, where no option in ARGS can replace them or be swallowed by
# them. A CONFIG in the caller's environment belongs to some other program.
RUNS := paper quick beyond beyond-quick
$(RUNS): export GUMFIELD_CONFIG := $(if $(filter command,$(origin CONFIG)),$(value CONFIG))
paper beyond: export GUMFIELD_QUICK :=
quick beyond-quick: export GUMFIELD_QUICK := 1

paper quick: env
	$(SNAKEMAKE) $(ARGS)

beyond beyond-quick: env-beyond
	$(SNAKEMAKE) beyond $(ARGS)

compare: env
	$(RUN) gumfield.paper.compare $(ARGS)

test: $(VENV)/dev.done
	$(RUN) pytest --numprocesses 2 --dist loadgroup $(ARGS)

test-slow: $(VENV)/dev.done
	$(RUN) pytest -m slow --numprocesses 2 --dist loadgroup $(ARGS)

test-quick: $(VENV)/dev.done
	$(MAKE) quick ARGS= CONFIG=
	$(RUN) pytest -m quick $(ARGS)

test-beyond: $(VENV)/dev.done
	$(MAKE) beyond-quick ARGS= CONFIG=
	$(RUN) pytest -m beyond $(ARGS)

test-cluster: $(VENV)/dev.done
	$(RUN) pytest -m cluster tests/paper/test_cluster.py $(ARGS)

test-install: $(VENV)/dev.done
	$(RUN) pytest -m install tests/test_install.py $(ARGS)

test-gpu: $(VENV)/dev.done
	$(RUN) pytest -m gpu $(ARGS)

lint: $(VENV)/dev.done
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	"$(VENV)/bin/lint-imports" --no-logo
	PATH="$$(cd "$(VENV)/bin" && pwd):$$PATH" snakefmt --check Snakefile workflow
	$(RUN) snakemake --lint

bench: $(VENV)/bench.done $(VENV)-peers/done
	GUMFIELD_PEERS="$(VENV)-peers/bin/python" $(RUN) benchmarks $(ARGS)

# geone needs an older NumPy than gumfield's.
$(VENV)-peers/done: envs/peers.txt
	$(PYTHON) -m venv --clear "$(VENV)-peers"
	"$(VENV)-peers/bin/python" -m pip install --quiet -r $<
	touch "$@"

env: core

env-beyond: $(VENV)/beyond.done core

test test-slow test-quick test-cluster test-gpu bench: core

# The native core is built beside the Python source, and again after any edit to src/native. Where
# CMake finds no compiler, everything runs on JAX.
core: $(VENV)/$(PINS).done
ifneq ($(GUMFIELD_BACKEND),jax)
	@bin="$$(cd "$(VENV)/bin" && pwd)"; PATH="$$bin:$$PATH"; \
	if [ -f "$(VENV)/core/build.ninja" ] || cmake -S src/native -B "$(VENV)/core" -G Ninja \
		-DPython_EXECUTABLE="$$bin/python" --fresh >"$(VENV)/core.log" 2>&1; \
	then cmake --build "$(VENV)/core" -- --quiet; \
	else rm -f src/gumfield/_core.*.so; \
		echo "No native core, so JAX will sample. Install GCC or Clang; see $(VENV)/core.log."; \
	fi
endif

# Each stamp is written last, so an interrupted install is taken up again.
$(VENV)/$(PINS).done: envs/$(PINS).txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gumfield needs Python 3.11 or newer: set PYTHON=")'
	$(RUN) pip --version >/dev/null 2>&1 || $(PYTHON) -m venv --clear "$(VENV)"
	$(RUN) pip install --quiet -r envs/$(PINS).txt
	$(RUN) pip install --quiet --no-deps --no-build-isolation --editable . \
		--config-settings wheel.cmake=false --config-settings editable.mode=inplace
	touch "$@"

$(VENV)/dev.done: $(VENV)/beyond.done
$(VENV)/beyond.done $(VENV)/dev.done $(VENV)/bench.done: $(VENV)/%.done: envs/%.txt $(VENV)/$(PINS).done
	$(RUN) pip install --quiet -r $<
	touch "$@"

# Needs uv. Add ARGS=--upgrade to move the pins.
lock:
	$(LOCK) $(ARGS) --extra paper --group build -o envs/cpu.txt
	$(LOCK) $(ARGS) --extra paper --extra cuda --group build -c envs/cpu.txt -o envs/cuda.txt
	$(LOCK) $(ARGS) --extra beyond -c envs/cpu.txt -o envs/beyond.txt
	$(LOCK) $(ARGS) --group dev -c envs/cpu.txt -o envs/dev.txt
	$(LOCK) $(ARGS) --group bench -c envs/dev.txt -c envs/beyond.txt -o envs/bench.txt
	$(subst pyproject.toml,,$(LOCK)) $(ARGS) --group peers -o envs/peers.txt
