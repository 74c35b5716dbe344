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
.PHONY: beyond beyond-quick test-beyond lint docs bench env env-beyond core lock
.PHONY: test-released test-lowest test-sanitizers test-aarch64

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

# The released fields alone. They need little but the package, so this is the quick way to
# try another Python, and with it another JAX.
test-released: core
	$(RUN) pip install --quiet -c envs/dev.txt pytest
	$(RUN) pytest tests/released -k field -m "not quick" $(ARGS)

# The tests of files, and a sample of the rest, on the oldest version of each dependency that
# pyproject.toml allows. Not all of those have a wheel for a newer Python than 3.11.
ON_LOWEST := tests/io tests/support tests/tasks tests/cli/test_maps.py tests/cli/test_sample.py \
	tests/cli/test_flags.py tests/cli/test_fill_points.py tests/cli/test_segment.py \
	tests/fitting/test_from_map.py tests/models/test_theory.py tests/shares/test_exact_proportions.py \
	tests/paper/test_config.py tests/paper/test_formats.py tests/paper/test_outputs.py
test-lowest: $(VENV)-lowest/done core
	PYTHONPATH="$(CURDIR)/src" "$(VENV)-lowest/bin/python" -m pytest $(ON_LOWEST) $(ARGS)

# Builds tests/native/check.cpp and the kernels in $(CHECKS)/name: (name, compiler, flags, options).
CHECKS := $(VENV)/checks
build-check = PATH="$$(cd "$(VENV)/bin" && pwd):$$PATH" && \
	cmake -S tests/native -B "$(CHECKS)/$1" -G Ninja --log-level=WARNING -DCMAKE_CXX_COMPILER=$2 \
		-DCMAKE_BUILD_TYPE=Check -DCMAKE_CXX_FLAGS="-Werror $3" $4 && \
	cmake --build "$(CHECKS)/$1" -- --quiet
MEMORY_CHECKS := -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all
# Older sanitisers do not start on kernels that randomise more bits of an address.
FIXED_ADDRESSES = $(shell setarch -R true 2>/dev/null && echo setarch -R)

# One build is GCC's and one Clang's, so this also shows that both compile without a warning.
test-sanitizers: $(VENV)/$(PINS).done
	$(call build-check,memory,g++,-O1 -g1 $(MEMORY_CHECKS))
	$(FIXED_ADDRESSES) "$(CHECKS)/memory/check"
	$(call build-check,thread,clang++,-O1 -g1 -fsanitize=thread)
	$(FIXED_ADDRESSES) "$(CHECKS)/thread/check"

# Compares the kernels on aarch64 with this machine's. Needs g++-aarch64-linux-gnu and qemu-user.
FOR_AARCH64 := -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64
test-aarch64: $(VENV)/$(PINS).done
	$(call build-check,host,c++,-O3)
	$(call build-check,aarch64,aarch64-linux-gnu-g++,-O3,$(FOR_AARCH64))
	"$(CHECKS)/host/check" save "$(CHECKS)/host/results"
	qemu-aarch64 -L /usr/aarch64-linux-gnu "$(CHECKS)/aarch64/check" compare "$(CHECKS)/host/results"

CPP := $(shell find src/native tests/native -name '*.cpp')
# Where the bindings find the headers of Python, nanobind and XLA.
INCLUDES := import jaxlib, nanobind, sysconfig; folders = sysconfig.get_path("include"), \
	nanobind.include_dir(), jaxlib.__path__[0] + "/include"; \
	print(*(f"-isystem{folder}" for folder in folders), sep="\n")

lint: $(VENV)/dev.done
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	"$(VENV)/bin/lint-imports" --no-logo
	PATH="$$(cd "$(VENV)/bin" && pwd):$$PATH" snakefmt --check Snakefile workflow
	$(RUN) snakemake --lint
	"$(VENV)/bin/clang-format" --dry-run --Werror $(CPP) $(shell find src/native -name '*.hpp')
	"$(VENV)/bin/python" -c '$(INCLUDES)' >"$(VENV)/includes"
	"$(VENV)/bin/clang-tidy" --quiet $(CPP) -- -std=c++17 -Isrc/native -DGUMFIELD_TARGET=generic \
		@"$(VENV)/includes"

docs: $(VENV)/docs.done
	$(RUN) sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees \
		. build/site

bench: $(VENV)/bench.done $(VENV)-peers/done
	GUMFIELD_PEERS="$(VENV)-peers/bin/python" $(RUN) benchmarks $(ARGS)

# geone needs an older NumPy than gumfield's.
$(VENV)-peers/done: envs/peers.txt
	$(PYTHON) -m venv --clear "$(VENV)-peers"
	"$(VENV)-peers/bin/python" -m pip install --quiet -r $<
	touch "$@"

$(VENV)-lowest/done: envs/lowest.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11) and "The lowest versions need Python 3.11: set PYTHON=")'
	$(PYTHON) -m venv --clear "$(VENV)-lowest"
	"$(VENV)-lowest/bin/python" -m pip install --quiet --no-deps --no-compile -r $<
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

# The editable install adds an import hook that would override PYTHONPATH. A plain path serves.
PLAIN_PATH := import pathlib, sysconfig; site = pathlib.Path(sysconfig.get_path("purelib")); \
	[hook.unlink() for hook in site.glob("_editable_skbc_gumfield.*")]; \
	(site / "gumfield.pth").write_text(str(pathlib.Path("src").resolve()), "utf-8")

# Each stamp is written last, so an interrupted install is taken up again.
$(VENV)/$(PINS).done: envs/$(PINS).txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gumfield needs Python 3.11 or newer: set PYTHON=")'
	$(RUN) pip --version >/dev/null 2>&1 || $(PYTHON) -m venv --clear "$(VENV)"
	$(RUN) pip install --quiet -r envs/$(PINS).txt
	$(RUN) pip install --quiet --no-deps --no-build-isolation --editable . \
		--config-settings wheel.cmake=false --config-settings editable.mode=inplace
	"$(VENV)/bin/python" -c '$(PLAIN_PATH)'
	touch "$@"

$(VENV)/dev.done: $(VENV)/beyond.done
$(patsubst %,$(VENV)/%.done,beyond dev docs bench): $(VENV)/%.done: envs/%.txt $(VENV)/$(PINS).done
	$(RUN) pip install --quiet -r $<
	touch "$@"

# Needs uv. Add ARGS=--upgrade to move the pins. The lowest versions leave out Snakemake's plugin for
# Slurm, which would raise NumPy's and SciPy's.
lock:
	$(LOCK) $(ARGS) --extra paper --extra tables --group build -o envs/cpu.txt
	$(LOCK) $(ARGS) --extra paper --extra tables --extra cuda --group build -c envs/cpu.txt -o envs/cuda.txt
	$(LOCK) $(ARGS) --extra beyond -c envs/cpu.txt -o envs/beyond.txt
	$(LOCK) $(ARGS) --group dev -c envs/cpu.txt -o envs/dev.txt
	$(LOCK) $(ARGS) --group docs -c envs/cpu.txt -c envs/dev.txt -o envs/docs.txt
	$(LOCK) $(ARGS) --group bench -c envs/dev.txt -c envs/beyond.txt -o envs/bench.txt
	$(subst pyproject.toml,,$(LOCK)) $(ARGS) --group peers -o envs/peers.txt
	echo snakemake-executor-plugin-slurm | $(LOCK) --upgrade --resolution lowest-direct --excludes - \
		--extra paper --extra tables --extra beyond --group lowest -o envs/lowest.txt
