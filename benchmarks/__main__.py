"""Print every ratio as a Markdown table."""

import argparse
import dataclasses
import platform
import warnings

import jax

import gumfield as gf
from benchmarks import cold, peers, warm
from gumfield.paper.measure import provenance

PER_CLASS_COUNT = [
    warm.fourier,
    warm.spectral,
    warm.gibbs,
    warm.overhead,
    warm.scaling,
    cold.first_call,
    cold.memory,
]
PEERS = [peers.gaussianfft, peers.gstools, peers.finufft, peers.thrml]


def main() -> None:
    names = [group.__name__ for group in [*PER_CLASS_COUNT, *PEERS]]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=21)
    arguments = parser.parse_args()
    # A torus of 32² is too small for κ = 0.1. The work is the same.
    warnings.simplefilter("ignore", gf.CovarianceWarning)

    print(f"{provenance.cpu_name()}; Python {platform.python_version()}, JAX {jax.__version__}")
    print(f"JAX runs on: {jax.default_backend()}\n")
    print("| what | median | quartiles | target | met |\n| --- | --- | --- | --- | --- |")
    for group in PER_CLASS_COUNT:
        for n_classes in (2, 7) if group.__name__ in arguments.only else ():
            for row in group(n_classes, arguments.rounds):
                named = dataclasses.replace(row, name=f"K = {n_classes}: {row.name}")
                print(named.markdown(), flush=True)
    for peer in PEERS:
        try:
            for row in peer(arguments.rounds) if peer.__name__ in arguments.only else ():
                print(row.markdown(), flush=True)
        except ImportError as error:
            print(f"| {peer.__name__}: not run, {error.name} is not installed | | | | |")


if __name__ == "__main__":
    main()
