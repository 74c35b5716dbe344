"""Print the ratios as a Markdown table. By default they are those against the release."""

import argparse
import os
import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext

import jax

import gumfield as gf
from benchmarks import cold, conditioning, cores, peers, released, segmentation, warm
from benchmarks.race import Row
from gumfield.paper.measure import provenance
from gumfield.samplers import native

#: Takes the number of rounds.
Group = Callable[[int], Iterator[Row]]
WARM_RACES: list[Group] = [warm.gaussian, warm.gibbs, warm.batches, warm.rare]
TARGETS: list[Group] = [*WARM_RACES, cold.first_calls, cold.many_models, cores.cores, cold.memory]
OTHERS: list[Group] = [
    *[warm.floor, warm.options, warm.models, warm.scaling, segmentation.segmentation],
    *[peers.gaussianfft, peers.gstools, peers.finufft, peers.thrml, peers.peapods],
    *[conditioning.conditioning, conditioning.probabilities, conditioning.many_points],
    conditioning.geostatistics,
]


def main() -> None:
    by_name = {group.__name__: group for group in TARGETS + OTHERS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    selection = parser.add_mutually_exclusive_group()
    selection.add_argument("--only", nargs="+", choices=by_name, help="run these groups")
    selection.add_argument("--all", action="store_true", help="run every group")
    parser.add_argument("--avx2", action="store_true", help="hold XLA and the core to AVX2")
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()

    default = WARM_RACES if arguments.avx2 else TARGETS
    groups = [by_name[name] for name in (by_name if arguments.all else arguments.only or ())]
    if arguments.avx2:
        if "AVX2" not in native.backends():
            parser.error("--avx2 needs the core, and a processor with AVX2")
        if not set(groups) <= set(WARM_RACES):
            parser.error(f"--avx2 serves only {', '.join(group.__name__ for group in WARM_RACES)}")
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_max_isa=AVX2"
    with native.using("AVX2") if arguments.avx2 else nullcontext():
        _print_table(groups or default, arguments.rounds)


def _print_table(groups: list[Group], rounds: int) -> None:
    # A torus of 32² is too small for κ = 0.1. The work is the same.
    warnings.simplefilter("ignore", gf.CovarianceWarning)
    print(f"{provenance.cpu_name()}; Python {platform.python_version()}, JAX {jax.__version__}")
    print(f"Device: {jax.default_backend()}. Back end: {native.backend()}.")
    print(f"The release is commit {released.COMMIT}.\n")
    print("| what | median | quartiles | target | met |\n| --- | --- | --- | --- | --- |")
    for group in groups:
        try:
            for row in group(rounds):
                print(row.markdown(), flush=True)
        except ImportError as error:
            print(f"| {group.__name__}: not run, {error.name} is missing | | | | |")


if __name__ == "__main__":
    main()
