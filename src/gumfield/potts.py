"""The Potts field."""

from __future__ import annotations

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
from gumfield.messages import keyword
from gumfield.samplers.potts import gibbs
from gumfield.samplers.potts.sublattices import Lattice

DEFAULT_MAX_SWEEPS = 1000
_SWEEPS = {"chromatic": gibbs.chromatic_sweep, "sequential": gibbs.sequential_sweep}


class PottsRun(NamedTuple):
    """The outcome of ``Potts.run``. With ``n_samples``, each attribute gains a first axis.

    Attributes:
        labels: The uint8 class of each site, from 0 to K − 1.
        n_sweeps: The number of sweeps that were made.
        converged: Whether the stopping rule ended the run. It is false at the cap, and for a fixed
            number of sweeps.
    """

    labels: Array
    n_sweeps: Array
    converged: Array


@pytrees.model("n_classes", "neighbors")
@dataclass(frozen=True)
class Potts:
    """The Potts field: the classical model of a class map, in which neighbours tend to agree.

    A map on a 2D grid has the probability ``p(x) ∝ exp(β · number of equal neighbour pairs)``,
    with each pair counted once. No map can be drawn directly. A Gibbs sampler starts from noise
    and sweeps over the sites many times, which is the cost that a DGUM avoids.

    Args:
        n_classes: The number of classes K, from 2 to 255.
        beta: The coupling β, which is 0 or more. At 0 the sites are independent, and a larger one
            gives larger patches.
        neighbors: How many neighbours a site has: 4, or 8 with the diagonal ones.

    Raises:
        TypeError: If an argument is not a number of the right kind.
        ValueError: If an argument is out of its range.

    Example:
        >>> potts = gf.Potts(n_classes=3, beta=1.0)
        >>> potts.sample(0, (64, 96)).shape
        (64, 96)
        >>> run = potts.run(0, (64, 96), n_sweeps=20)
        >>> int(run.n_sweeps), bool(run.converged)
        (20, False)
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
            method: ``"chromatic"`` (the paper's Algorithm 2) updates many sites at once. The much
                slower ``"sequential"`` (Algorithm 1) updates one after the other.
            periodic: Whether the grid is a torus.
            n_sweeps: A fixed number of sweeps, or ``None`` for the paper's rule: stop when under
                5% of the sites differ from their most frequent class in the previous 10 images.
                The rule gives a snapshot of growing domains, not a field at equilibrium.
            max_sweeps: The cap on sweeps under that rule.
            n_samples: If given, that many independent runs along a new first axis.

        Returns:
            The uint8 labels, the number of sweeps made, and whether the rule ended the run.

        Raises:
            TypeError: If an argument has the wrong type.
            ValueError: If an argument is out of its range.
            MemoryError: If the run cannot fit in memory.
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
        # Each result has its labels, four bytes for its sweeps, and one for how it ended.
        needed = sampler.working_bytes(key_array, beta) + (math.prod(sides) + 5) * (n_samples or 1)
        request = memory.described(sides, n_samples)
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
        """Draw a map: the labels of ``run``, with a warning if the run reaches its cap.

        Args:
            key: A JAX key or an integer seed.
            shape: The two sides of the grid.
            method: ``"chromatic"``, or the much slower ``"sequential"``.
            periodic: Whether the grid is a torus.
            n_sweeps: A fixed number of sweeps, or ``None`` for the stopping rule of ``run``.
            max_sweeps: The cap on sweeps under that rule.
            n_samples: If given, that many independent maps along a new first axis.

        Returns:
            uint8 labels from 0 to K − 1, of shape ``shape`` or ``(n_samples, *shape)``.

        Raises:
            TypeError: If an argument has the wrong type.
            ValueError: If an argument is out of its range.
            MemoryError: If the run cannot fit in memory.

        Warns:
            ConvergenceWarning: If a run reaches its cap. Under ``jax.jit`` no warning is possible:
                there, call ``run`` and read ``converged``.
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
                f"Pass {keyword('n_sweeps')}, or raise {keyword('max_sweeps')}.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return run.labels


def _coupling(name: str, value: object) -> float:
    beta = checks.number(name, value)
    if beta < 0:
        raise ValueError(f"{name} must be 0 or more, not {beta}")
    return beta
