"""Class probabilities, averaged over draws of the latent fields at the data.

Given a draw, the fields at any other point are Gaussian, with the kriging mean and variance. That
Gaussian is integrated over the class regions with Sobol points. Only the draws are then random, so
the result is much less noisy than a count over as many maps (it is Rao-Blackwellised).
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special
from scipy.stats import qmc

from gumfield.posterior.conditioning import truncated_hmc
from gumfield.posterior.conditioning.gaps import PieceJob
from gumfield.posterior.conditioning.kriging import KrigingSystem
from gumfield.posterior.conditioning.regions import RegionPrior, Regions

#: Takes the numbers that name a step of the work to its own random numbers, so that neither the
#: order of the steps nor the number of threads matters.
Generators = Callable[..., np.random.Generator]

# A chain gives up to this many draws, which makes its burn-in an eighth more work, and gives the
# default of 256 draws four chains to run side by side.
_DRAWS_PER_CHAIN = 64
# With 256 draws these resolve a probability to 1/4096, far below the draws' own scatter.
_SOBOL_POINTS_PER_DRAW = 16
# Targets are taken in blocks of this one size, since each size costs a compilation.
_BLOCK = 1024


class ProbabilityEstimator:
    """What all pieces of one call share: the number of draws, and each draw's Sobol points."""

    def __init__(self, prior: RegionPrior, n_draws: int, generators: Generators) -> None:
        self._generators, self._n_draws = generators, n_draws
        count, n_fields = n_draws * _SOBOL_POINTS_PER_DRAW, len(prior.covariances)
        sobol = qmc.Sobol(n_fields, seed=generators()).random_base2((count - 1).bit_length())
        # The points have 30 bits. Half a step keeps them off 0, whose quantile is infinite.
        normal = special.ndtri(sobol[:count] + 2.0**-31).reshape(n_draws, -1, n_fields)
        self._noise = normal.swapaxes(1, 2).astype(np.float32)

    def estimate(
        self,
        job: PieceJob,
        system: KrigingSystem,
        labels: np.ndarray,
        data_levels: np.ndarray,
        target_levels: np.ndarray,
        advance: Callable[[float], None],
    ) -> np.ndarray:
        """The probabilities at the job's N targets, of shape (K, N), given its data's labels.

        ``advance`` is told of the progress, in steps that add up to N.
        """
        targets, regions, burn_in = job.piece.targets, system.prior.regions, truncated_hmc.BURN_IN
        weights = np.zeros((self._n_draws, len(system.sigmas), len(labels)))
        chains = np.array_split(weights, -(-self._n_draws // _DRAWS_PER_CHAIN))
        blocks = list(_blocks(system, targets))
        result = np.empty((regions.n_classes, len(targets)), np.float32)
        # For the progress bar, a target is guessed to cost as much as 100 pairs of data.
        chain_share = 1 / (1 + len(targets) / (1 + len(labels) ** 2 / 100))
        per_trajectory = chain_share * len(targets) / (self._n_draws + burn_in * len(chains))

        def run_chain(number: int) -> None:
            rng, ends = self._generators(*job.name, number), []
            velocities = system.prior_draws(rng, burn_in + len(chains[number]))
            for end in truncated_hmc.chain(system, labels, data_levels, velocities):
                ends.append(end)
                advance(per_trajectory)
            # A draw is v + C·w, so its kriging weights are C⁻¹v + w.
            chains[number][:] = system.solve(velocities[burn_in:]) + ends[burn_in:]

        def integrate_block(number: int) -> None:
            block = blocks[number]
            moments = system.predict(weights, targets[block])
            means, deviations, levels = map(_padded, (*moments, target_levels[:, block]))
            counts = np.asarray(_count_classes(regions, means, deviations, self._noise, levels))
            result[:, block] = counts[:, : len(block)] / (self._n_draws * _SOBOL_POINTS_PER_DRAW)
            advance((1 - chain_share) * len(block))

        if len(labels):
            job.for_each(run_chain, len(chains))
        job.for_each(integrate_block, len(blocks))
        return result


def _blocks(system: KrigingSystem, targets: np.ndarray) -> Iterator[np.ndarray]:
    """The indices of compact groups of targets, found by splitting along the longest axis."""
    pending = [np.arange(len(targets))]
    while pending:
        block = pending.pop()
        if len(block) <= _BLOCK and system.is_compact(targets[block]):
            yield block
            continue
        scaled = targets[block] / system.ranges
        order = scaled[:, np.ptp(scaled, axis=0).argmax()].argsort(kind="stable")
        # Where possible the first half is a whole number of blocks, which then need no padding.
        half = -(-len(block) // (2 * _BLOCK)) * _BLOCK if len(block) > _BLOCK else len(block) // 2
        pending += np.split(block[order], [half])


def _padded(values: np.ndarray) -> np.ndarray:
    padded = np.zeros((*values.shape[:-1], _BLOCK), np.float32)
    padded[..., : values.shape[-1]] = values
    return padded


@partial(jax.jit, static_argnums=0)
def _count_classes(
    regions: Regions, means: Array, deviations: Array, noise: Array, levels: Array
) -> Array:
    """How many Sobol points of all draws fall in each class, at each target of a block."""
    classes = jnp.arange(regions.n_classes, dtype=np.uint8)[:, None]

    def add(counts: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
        mean, normals = draw
        fields = mean[:, None] + normals[:, :, None] * deviations[:, None]
        labels = regions.classify(fields, levels[:, None])
        return counts + sum((row[None] == classes).astype(np.int32) for row in labels), None

    return lax.scan(add, jnp.zeros((len(classes), _BLOCK), np.int32), (means, noise))[0]
