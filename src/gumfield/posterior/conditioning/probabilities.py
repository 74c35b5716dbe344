"""Class probabilities, averaged over draws of the latent fields at the data.

Given a draw, the fields at any other point are Gaussian, with the kriging mean and variance. That
Gaussian is integrated over the class regions with Sobol points. Only the draws are then random, so
the result is much less noisy than a count over as many maps (it is Rao-Blackwellised).

Kriging every draw from all data would be most of the work. So only the draws' mean is kriged in
that way. Their departures from it just widen the law at a target, and are kriged from its
neighbourhood, through the few combinations of those data that a block of targets depends on.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg, special
from scipy.stats import qmc

from gumfield.posterior.conditioning import kriging, parts, truncated_hmc
from gumfield.posterior.conditioning.kriging import KrigingSystem, Survey
from gumfield.posterior.conditioning.regions import Regions
from gumfield.posterior.conditioning.workers import Advance, ForEach, checkpoint, one_by_one
from gumfield.samplers import native

#: Takes the numbers that name a step of the work to its own random numbers, so that neither the
#: order of the steps nor the number of threads matters.
Generators = Callable[..., np.random.Generator]

#: Up to this many data are taken together. From about there on, parts are quicker.
WHOLE_DATA = 4096
#: A block of targets has at most this many data in and round its box, and this many further out.
#: On wells and surveys, the probabilities then lay within 0.0015, as RMS, of those from all data.
INNER_NEIGHBOURS, OUTER_NEIGHBOURS = 128, 160
#: So few targets are kriged one by one, which is exact. Many are taken in blocks up to this size.
FEW_TARGETS, BLOCK_TARGETS = 256, 3072
# The combinations that a block keeps leave out at most this share of the kriging variance at its
# probes. By the slope of the normal law, that moves a probability by about a tenth as much.
_LEFT_OUT = 0.01
# The probes are the target that is nearest to each datum, and this many spread over the block.
_SPREAD_PROBES = 32
# A chain gives up to this many draws, which makes its burn-in an eighth more work, and gives the
# default of 256 draws four chains to run side by side.
_DRAWS_PER_CHAIN = 64
# More draws than this are made in rounds, so that memory does not grow with them.
_DRAWS_PER_ROUND = 1024
# With 256 draws these resolve a probability to 1/4096, far below the draws' own scatter.
_SOBOL_POINTS_PER_DRAW = 16
# The core counts multiples of this many sites, and is given about this many means at a time, which
# stay in a core's cache. JAX is given one size, since each costs a compilation.
_CORE_SITES, _CORE_MEANS, _JAX_SITES = 16, 2**18, 1024


class ProbabilityEstimator:
    """What all pieces of one call share: the number of draws, and each draw's Sobol points."""

    def __init__(self, n_fields: int, n_draws: int, generators: Generators) -> None:
        self._generators, self._n_draws, self._n_fields = generators, n_draws, n_fields
        self._noise = lru_cache(maxsize=8)(self._sobol_noise)

    def estimate(
        self,
        survey: Survey,
        targets: np.ndarray,
        levels: np.ndarray,
        name: tuple[int, ...],
        for_each: ForEach,
        advance: Advance,
    ) -> np.ndarray:
        """The probabilities at N targets with these levels, of shape (K, N).

        ``name`` chooses the random numbers. ``advance`` is told of steps that add up to N.
        """
        if len(survey.points) <= WHOLE_DATA:
            return self._from_all_data(survey, targets, levels, name, for_each, advance)
        pieces = parts.overlapping(survey.prior, targets, survey.points)

        def of_part(number: int) -> np.ndarray:
            members, weights, data = pieces[number]
            share = float(weights.mean())
            return self._from_all_data(
                survey.subset(data),
                targets[members],
                levels[:, members],
                (*name, number),
                one_by_one,
                lambda amount: advance(share * amount),
            )

        result = np.zeros((survey.prior.regions.n_classes, len(targets)), np.float32)
        parts.blend(pieces, of_part, result)
        return np.minimum(result, 1, out=result)

    def _from_all_data(
        self,
        survey: Survey,
        targets: np.ndarray,
        levels: np.ndarray,
        name: tuple[int, ...],
        for_each: ForEach,
        advance: Advance,
    ) -> np.ndarray:
        system, regions, blocks = survey.system, survey.prior.regions, _blocks(survey, targets)
        counts = np.zeros((regions.n_classes, len(targets)), np.int32)
        # For the progress bar, a datum is guessed to cost as much as 20 targets.
        chain_share = 20 * len(survey.points) / (20 * len(survey.points) + len(targets))

        def count_round(first_draw: int) -> None:
            noise = self._noise(first_draw)
            draws = np.zeros((len(noise), self._n_fields, len(survey.points)), np.float32)
            chains = np.array_split(draws, -(-len(draws) // _DRAWS_PER_CHAIN))

            def run_chain(number: int) -> None:
                rng = self._generators(*name, first_draw // _DRAWS_PER_CHAIN + number)
                data_levels, count = survey.observed(survey.levels), len(chains[number])
                velocities = system.quick_draws(rng, truncated_hmc.BURN_IN + count)
                ends = truncated_hmc.draws(system, survey.labels, data_levels, velocities)
                chains[number][:] = ends[-count:]
                advance(chain_share * len(targets) * count / self._n_draws)

            if len(survey.points):
                for_each(run_chain, len(chains))
            mean = draws.mean(axis=0, keepdims=True, dtype=np.float64)
            weights, departures = system.solve(mean), (draws - mean.astype(np.float32)).T.copy()

            def count_block(number: int) -> None:
                block, near = blocks[number]
                means = system.predict(weights, targets[block])[0]
                centred = regions.about(means, survey.observed(levels[:, block]))
                spreads = _spreads(system, departures, near, targets[block], survey.microscale)
                counts[:, block] += _count_classes(regions, spreads, noise, centred)
                advance((1 - chain_share) * len(block) * len(noise) / self._n_draws)

            for_each(count_block, len(blocks))

        for first_draw in range(0, self._n_draws, _DRAWS_PER_ROUND):
            count_round(first_draw)
        return np.divide(counts, self._n_draws * _SOBOL_POINTS_PER_DRAW, dtype=np.float32)

    def _sobol_noise(self, first_draw: int) -> np.ndarray:
        """Standard normal points for one round, of shape (draws, fields, points)."""
        n_draws = min(_DRAWS_PER_ROUND, self._n_draws - first_draw)
        # The first round has no number, as released seeds expect.
        rng = self._generators(first_draw) if first_draw else self._generators()
        count = n_draws * _SOBOL_POINTS_PER_DRAW
        sobol = qmc.Sobol(self._n_fields, seed=rng).random_base2((count - 1).bit_length())
        # The points have 30 bits. Half a step keeps them off 0, whose quantile is infinite.
        normal = special.ndtri(sobol[:count] + 2.0**-31).reshape(n_draws, -1, self._n_fields)
        return np.ascontiguousarray(normal.swapaxes(1, 2), np.float32)


def _blocks(survey: Survey, targets: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The indices of compact blocks of targets, and of each block's neighbourhood."""
    everything = np.arange(len(survey.points))
    if len(targets) <= FEW_TARGETS:
        return [(np.arange(len(targets)), everything)]
    sizes = INNER_NEIGHBOURS, OUTER_NEIGHBOURS, BLOCK_TARGETS
    groups = parts.groups(survey.prior, targets, survey.points, *sizes)
    # Few data have their factor already.
    are_few = len(everything) <= INNER_NEIGHBOURS + OUTER_NEIGHBOURS
    return [(group.targets, everything if are_few else group.data) for group in groups]


class _Spread(NamedTuple):
    """One field about its mean at a block.

    Given draw d, it is ``coefficients[d] @ loadings`` plus noise of the standard ``deviation``.
    """

    coefficients: np.ndarray
    loadings: np.ndarray
    deviation: np.ndarray


def _spreads(
    system: KrigingSystem,
    departures: np.ndarray,
    near: np.ndarray,
    targets: np.ndarray,
    microscale: float,
) -> list[_Spread]:
    """For each field, from the draws' departures of shape (data, fields, draws)."""
    spreads, points = {}, system.points[near]
    for fields, covariance, factor, _ in system.matrices:
        if len(near) < len(system.points):
            factor = kriging.cholesky(system.matrix(covariance, points, kriging.quick_covariance))
        cross = kriging.quick_covariance(covariance, points, targets)
        variance, combinations = kriging.variance(covariance) * (1 + microscale), None
        if len(targets) <= FEW_TARGETS:
            explained = kriging.whitened(factor, cross)
            loadings = kriging.whitened(factor, explained, transposed=True)
        else:
            combinations = _combinations(factor, cross, variance)
            loadings = explained = combinations @ cross
        left = np.maximum(variance - np.einsum("ij,ij->j", explained, explained), 0)
        shared = _in_float32(loadings), np.sqrt(left).astype(np.float32)
        for field in fields:
            values = departures[near, field]
            values = values if combinations is None else _in_float32(combinations) @ values
            spreads[field] = _Spread(values.T, *shared)
    return [spreads[field] for field in sorted(spreads)]


def _combinations(factor: np.ndarray, cross: np.ndarray, variance: float) -> np.ndarray:
    """Rows that combine the data to independent standard values, and say nearly all about a block.

    They span the kriging weights of some of its targets, which a pivoted Cholesky factorisation
    picks from the probes. Kriging from them alone is still kriging, only from fewer data.
    """
    spread = np.linspace(0, cross.shape[1] - 1, _SPREAD_PROBES).astype(np.intp)
    probes = kriging.whitened(factor, cross[:, np.union1d(cross.argmax(axis=1), spread)])
    left = variance - np.einsum("ij,ij->j", probes, probes)
    probes /= np.sqrt(np.maximum(left, kriging.LEAST_NUGGET * variance))
    gram = probes.T @ probes
    if gram.diagonal().max() <= _LEFT_OUT:
        return np.zeros((0, len(cross)))
    root, pivots, rank, _ = linalg.lapack.dpstrf(gram, _LEFT_OUT, lower=True)
    basis = kriging.whitened(root[:rank, :rank], probes[:, pivots[:rank] - 1].T)
    return kriging.whitened(factor, basis.T, transposed=True).T


def _in_float32(values: np.ndarray) -> np.ndarray:
    """Without denormal numbers, which would slow a product down."""
    return values.astype(np.float32, order="C") + np.float32(1e-25)


def _count_classes(
    regions: Regions, spreads: list[_Spread], noise: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """How many Sobol points of all draws fall in each class, at each target of a block."""
    n_targets, n_means, in_core = levels.shape[1], len(noise) * len(spreads), native.is_enabled()
    step = _JAX_SITES
    if in_core:
        step = -(-min(n_targets, 1 + _CORE_MEANS // n_means) // _CORE_SITES) * _CORE_SITES
    padding = [(0, 0), (0, -n_targets % step)]
    levels = np.pad(levels.astype(np.float32), padding)
    deviations = np.pad([spread.deviation for spread in spreads], padding)
    counts = np.empty((regions.n_classes, levels.shape[1]), np.int32)
    means = np.zeros((len(spreads), len(noise), step), np.float32)
    results, cuts = [((len(counts), step), np.int32)], regions.cuts
    for start in range(0, n_targets, step):
        checkpoint()
        sites = slice(start, start + step)
        for spread, of_field in zip(spreads, means, strict=True):
            loadings = spread.loadings[:, sites]
            np.matmul(spread.coefficients, loadings, out=of_field[:, : loadings.shape[1]])
        operands = means, deviations[:, sites].copy(), noise, levels[:, sites].copy()
        if in_core:
            counts[:, sites] = native.run("class counts", (*operands, cuts), results, 1)[0]
        else:
            counts[:, sites] = _count_in_jax(regions, *operands)
    return counts[:, :n_targets]


@partial(jax.jit, static_argnums=0)
def _count_in_jax(
    regions: Regions, means: Array, deviations: Array, noise: Array, levels: Array
) -> Array:
    classes = jnp.arange(regions.n_classes, dtype=np.uint8)[:, None]

    def add(counts: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
        mean, normals = draw
        fields = mean[:, None] + normals[:, :, None] * deviations[:, None]
        labels = regions.classify(fields, levels[:, None])
        return counts + sum((row[None] == classes).astype(np.int32) for row in labels), None

    start = jnp.zeros((len(classes), levels.shape[1]), np.int32)
    return lax.scan(add, start, (means.swapaxes(0, 1), noise))[0]
