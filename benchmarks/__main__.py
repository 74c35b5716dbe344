"""Print every ratio as a Markdown table."""

import argparse
import platform
import warnings

import jax

import gumfield as gf
from benchmarks import cold, conditioning, cores, peers, segmentation, warm
from gumfield.paper.measure import provenance

GROUPS = [
    *[warm.release, warm.floor, warm.options, warm.models, warm.scaling, cores.cores],
    *[cold.first_call, cold.many_models, cold.memory],
    segmentation.segmentation,
    *[peers.gaussianfft, peers.gstools, peers.finufft, peers.thrml, peers.peapods],
    *[conditioning.conditioning, conditioning.geostatistics],
]


def main() -> None:
    names = [group.__name__ for group in GROUPS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=11)
    arguments = parser.parse_args()
    # A torus of 32² is too small for κ = 0.1. The work is the same.
    warnings.simplefilter("ignore", gf.CovarianceWarning)

    print(f"{provenance.cpu_name()}; Python {platform.python_version()}, JAX {jax.__version__}")
    print(f"JAX runs on: {jax.default_backend()}\n")
    print("| what | median | quartiles | target | met |\n| --- | --- | --- | --- | --- |")
    for group in GROUPS:
        try:
            for row in group(arguments.rounds) if group.__name__ in arguments.only else ():
                print(row.markdown(), flush=True)
        except ImportError as error:
            print(f"| {group.__name__}: not run, {error.name} is missing | | | | |")


if __name__ == "__main__":
    main()
