"""The Potts field."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gumfield._support import checks, keys, memory, pytrees
from gumfield._support.keys import Key
from gumfield.errors import ConvergenceWarning
from gumfield.samplers.potts import gibbs
from gumfield.samplers.potts.sublattices import Lattice

DEFAULT_MAX_SWEEPS = 1000
_SWEEPS = {"chromatic": gibbs.chromatic_sweep, "sequential": gibbs.sequential_sweep}


class PottsRun(NamedTuple):
    """A Gibbs run. With ``n_samples``, each field gains a first axis."""

    labels: Array
    n_sweeps: Array
    #: Whether the stopping rule ended the run: false at the cap, and for a fixed ``n_sweeps``.
    converged: Array


@pytrees.model("n_classes", "neighbors")
@dataclass(frozen=True)
class Potts:
    """The field with ``p(x) ∝ exp(β · number of equal neighbour pairs)``, each pair counted once.

    Args:
        n_classes: K, from 2 to 255.
        beta: The coupling, 0 or more.
        neighbors: 4 or 8.
    """

    n_classes: int
    beta: float = 1.0
    neighbors: int = 8

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_classes", checks.n_classes(self.n_classes))
        object.__setattr__(self, "beta", pytrees.parameter("beta", self.beta, _coupling))
        object.__setattr__(
            self, "neighbors", int(checks.choice("neighbors", self.neighbors, (4, 8)))
        )

    def run(
        self,
        key: Key,
        shape: Sequence[int],
        *,
        method: str = "chromatic",
        periodic: bool = False,
        n_sweeps: int | None = None,
        max_sweeps: int = DEFAULT_MAX_SWEEPS,
        n_samples: int | None = None,
    ) -> PottsRun:
        """Run a Gibbs sampler from independent uniform labels.

        Args:
            key: A JAX key or an integer seed.
            shape: The two sides of the grid.
            method: ``"chromatic"`` (Algorithm 2) or ``"sequential"`` (Algorithm 1).
            periodic: Whether the grid is a torus.
            n_sweeps: A fixed number of sweeps, or ``None`` for the paper's rule: stop when under
                5% of the sites differ from their most frequent class in the previous 10 images.
                The rule gives a snapshot of growing domains, not a field at equilibrium.
            max_sweeps: The cap on sweeps under that rule.
            n_samples: If given, that many independent runs along a new first axis.

        Returns:
            The uint8 labels, the number of sweeps made, and whether the rule ended the run.

        Raises:
            TypeError, ValueError: An argument has the wrong type, or is out of its range.
            MemoryError: The run would not fit in memory.
        """
        key_array = keys.as_array(key)
        sides = checks.shape(shape, (2,))
        sweep = _SWEEPS[checks.choice("method", method, _SWEEPS)]
        lattice = Lattice(sides, checks.flag("periodic", periodic), self.neighbors)
        sweeps = checks.whole_number("max_sweeps", max_sweeps, 1)
        if n_sweeps is not None:
            sweeps = checks.whole_number("n_sweeps", n_sweeps, 0)
        n_samples = checks.n_samples(n_samples)
        beta = pytrees.parameter("beta", self.beta, _coupling)

        sampler = gibbs.GibbsSampler(lattice, self.n_classes, sweep, n_sweeps is None, n_samples)
        needed = sampler.working_bytes(key_array, beta) + math.prod(sides) * (n_samples or 1)
        request = f"shape {sides}" + (f" with n_samples={n_samples}" if n_samples else "")
        cells = math.prod(lattice.planes_shape)
        memory.require(needed, cells, request, "Ask for fewer sites or samples.")
        return PottsRun(*sampler.run(key_array, beta, sweeps))

    def sample(
        self,
        key: Key,
        shape: Sequence[int],
        *,
        method: str = "chromatic",
        periodic: bool = False,
        n_sweeps: int | None = None,
        max_sweeps: int = DEFAULT_MAX_SWEEPS,
        n_samples: int | None = None,
    ) -> Array:
        """The uint8 labels of ``run``, which takes the same arguments and raises the same errors.

        A run that reaches its cap gives a ``ConvergenceWarning``. Under ``jax.jit`` no warning
        is possible: there, call ``run`` and read ``converged``.
        """
        run = self.run(
            key,
            shape,
            method=method,
            periodic=periodic,
            n_sweeps=n_sweeps,
            max_sweeps=max_sweeps,
            n_samples=n_samples,
        )
        can_warn = n_sweeps is None and not isinstance(run.converged, jax.core.Tracer)
        if can_warn and (capped := np.sum(~np.asarray(run.converged))):
            warnings.warn(
                f"{capped} of {n_samples or 1} runs reached the cap of {max_sweeps} sweeps before "
                "the stopping rule fired; it never does in a disordered field (small beta). "
                "Pass n_sweeps, or raise max_sweeps.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return run.labels


def _coupling(name: str, value: object) -> float:
    beta = checks.number(name, value)
    if beta < 0:
        raise ValueError(f"{name} must be 0 or more, not {beta}")
    return beta
