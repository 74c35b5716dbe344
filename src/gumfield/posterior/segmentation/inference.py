"""From the evidence at each site to the posterior of the class map, on a grid of any size.

Two chains run apart from start to end, and each learns its own prior. So the spread between them is
what a second run would show. If one tile holds all the data, a chain learns as it warms up there.
Otherwise it learns on a mosaic first, and then takes its prior from tile to tile. A tile is reduced
to its probabilities and a few sums as soon as both chains have left it.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from gumfield import gum
from gumfield._support import memory, progress
from gumfield._support.machine import cores
from gumfield.dgum import DGUM
from gumfield.messages import keyword
from gumfield.posterior.segmentation import tiling
from gumfield.posterior.segmentation.chains import UNKNOWN, Chain, ChainOutput, ChainSettings, Refit
from gumfield.posterior.segmentation.gum_learning import Hyperparameters
from gumfield.posterior.segmentation.gum_sampler import GumChain, reach
from gumfield.posterior.segmentation.potts_sampler import PottsChain
from gumfield.posterior.segmentation.tiling import Mosaic, Tile, Window, shape_of
from gumfield.potts import Potts
from gumfield.samplers import threads

#: ``None`` learns a GUM, and ``"potts"`` a β.
ChainPrior = DGUM | Potts | Hyperparameters | Literal["potts"] | None
#: The fewest that can disagree.
N_CHAINS = 2
#: More probabilities than this, which in float32 take 1 GB, are kept in float16.
MOST_SINGLE_VALUES = 2**28
# No more chains run at once than fit in this many bytes, unless they are those of one tile.
_CHAIN_BYTES = 2**30
# With fewer cells than this, passing a chain to another thread costs more than it saves.
_THREADED_CELLS = 2**13
# The warm-up is about this share of a chain's work. Only the bar of progress uses it.
_WARM_UP_SHARE = 0.5

# Chains that are worth fewer independent maps than this add over 15% to the Brier score.
_FEWEST_MAPS = 6
# The other limits were set by judgement. The expected error may change by this share between the
# halves of a run, and the Metropolis test, which aims at 70%, may pass as few as the second.
_MOST_DRIFT, _LEAST_ACCEPTANCE = 0.2, 0.3
# Doubts that add up to fewer sites than this are too few to judge by.
_FEWEST_SITES = 20


class Evidence(NamedTuple):
    """What is known of each site. Its functions may be called from several threads at once."""

    n_classes: int
    #: Takes a window and a chain's number to (K, *window), up to a term per site. What it gives
    #: at missing and known sites is ignored.
    log_likelihood: Callable[[Window, int], np.ndarray]
    missing: np.ndarray
    #: Each site's class, or ``UNKNOWN``.
    known: np.ndarray
    #: Takes a chain's number, some windows and its probabilities in each, several times while that
    #: chain warms up. It may change what ``log_likelihood`` gives that chain.
    refit: Callable[[int, list[Window], list[np.ndarray]], None] | None = None
    #: Takes a window and the chains' probabilities in it to those that are reported.
    calibrate: Callable[[Window, np.ndarray], np.ndarray] | None = None


class Posterior(NamedTuple):
    """What the chains found, and how well they agree."""

    #: Of shape (K, *grid), in float32, or for a very large grid in float16.
    probabilities: np.ndarray
    labels: np.ndarray
    #: One map from the posterior, for diagnostics, and the maps that were asked for.
    drawn: np.ndarray
    samples: np.ndarray | None
    prior: DGUM | Potts
    #: Both are means over the sites with data, or over all if there are none.
    expected_error: float
    monte_carlo_error: float
    #: What is wrong with the chains, each with its remedy.
    faults: tuple[str, ...]
    n_steps: int
    acceptance: float | None
    torus: tuple[int, ...] | None


def infer(
    rng: np.random.Generator, evidence: Evidence, prior: ChainPrior, settings: ChainSettings
) -> Posterior:
    """Run the chains, and learn the prior unless it is given.

    Raises:
        MemoryError: If the work cannot fit. Nothing large has been allocated then.
        FloatingPointError: If the chains diverge.
    """
    n_classes, grid = evidence.n_classes, evidence.missing.shape
    kind: type[Chain] = PottsChain if isinstance(prior, Potts | str) else GumChain
    start = prior.as_learned(n_classes, len(grid)) if isinstance(prior, Hyperparameters) else prior
    learns = prior is None or isinstance(prior, str) or evidence.refit is not None
    tiles, mosaic = _plan(evidence, prior, learns, settings)
    torus = max((kind.torus_of(start, shape_of(tile.box)) or () for tile in tiles), key=math.prod)
    n_cells = math.prod(torus) if torus else max(math.prod(shape_of(tile.box)) for tile in tiles)
    n_workers = _n_workers(evidence, kind, n_cells, len(tiles), prior, settings)

    work: float = sum(math.prod(shape_of(tile.box)) for tile in tiles)
    if mosaic:
        work += _WARM_UP_SHARE * sum(math.prod(shape_of(window)) for window in mosaic.windows)
    assembly = _Assembly(evidence, tiles, settings.n_samples)
    with progress.shares("segmenting", N_CHAINS * work, settings.progress) as advance:
        n_threads = cores() // n_workers if n_cells >= _THREADED_CELLS else 1
        runner = _ChainRunner(rng, evidence, kind, settings, advance, n_workers, n_threads)
        learned = runner.learn(mosaic, start) if mosaic else []
        priors = [output.prior for output in learned] or [start] * N_CHAINS
        runner.cover(tiles, priors, assembly.add, refits=not mosaic)
    n_steps = assembly.n_steps + sum(output.n_steps for output in learned)
    return assembly.posterior(kind.pooled(assembly.priors), n_steps, torus or None)


def _plan(
    evidence: Evidence, prior: ChainPrior, learns: bool, settings: ChainSettings
) -> tuple[list[Tile], Mosaic | None]:
    """The tiles, and the mosaic if one is needed."""
    n_classes, grid = evidence.n_classes, evidence.missing.shape
    if settings.n_samples:  # Probabilities can be blended, but maps cannot.
        return [Tile.of_whole(grid)], None
    informed = evidence.known != UNKNOWN
    informed |= ~evidence.missing
    distances = reach(prior, grid) if isinstance(prior, DGUM) else [0] * len(grid)
    tiles = tiling.plan_tiles(informed, n_classes, distances)
    if len(tiles) == 1 or not learns:
        return tiles, None

    def shares_in(window: Window) -> np.ndarray:
        likelihood = _likelihood(evidence, window, 0)
        return (likelihood / likelihood.sum(axis=0)).reshape(n_classes, -1).mean(axis=1)

    return tiles, tiling.plan_mosaic(informed, n_classes, shares_in)


def _n_workers(
    evidence: Evidence,
    kind: type[Chain],
    n_cells: int,
    n_tiles: int,
    prior: ChainPrior,
    settings: ChainSettings,
) -> int:
    """How many chains run at once. It refuses what cannot fit."""
    n_classes, grid = evidence.n_classes, evidence.missing.shape
    per_chain = kind.bytes_per_value * n_classes * n_cells
    n_workers = min(cores(), N_CHAINS * n_tiles, max(N_CHAINS, _CHAIN_BYTES // per_chain))
    per_site = (
        n_classes * probability_type(n_classes * math.prod(grid)).itemsize
        + 2
        + 2 * settings.n_samples
    )
    remedy = "Segment a part of it"
    if settings.n_samples:
        remedy += f", or leave out {keyword('n_samples')}, which keeps it from being tiled"
    memory.require(
        max(n_workers, N_CHAINS) * per_chain + per_site * math.prod(grid),
        n_classes * n_cells,
        f"segmenting {grid} sites into {n_classes} classes",
        remedy + ", or give a larger kappa" * isinstance(prior, DGUM) + ".",
    )
    return n_workers if n_cells >= _THREADED_CELLS else 1


def probability_type(n_values: int) -> np.dtype:
    return np.dtype(np.float16 if n_values > MOST_SINGLE_VALUES else np.float32)


def _likelihood(evidence: Evidence, window: Window, chain: int) -> np.ndarray:
    """What a chain takes. A known label overrules the data at its site."""
    logs = np.where(evidence.missing[window], 0, evidence.log_likelihood(window, chain))
    known = evidence.known[window]
    if (is_known := known != UNKNOWN).any():
        logs[:, is_known] = np.where(np.arange(len(logs))[:, None] == known[is_known], 0, -np.inf)
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(logs - logs.max(axis=0), dtype=np.float32, order="C")


class _Stopped(Exception):
    """Ends a chain because another has failed, or the user has interrupted."""


class _ChainRunner:
    """Runs chains side by side. Their results do not depend on the threads that they get."""

    def __init__(
        self,
        rng: np.random.Generator,
        evidence: Evidence,
        kind: type[Chain],
        settings: ChainSettings,
        advance: Callable[[float], None],
        n_workers: int,
        n_threads: int,
    ) -> None:
        self.rng, self.evidence, self.kind, self.settings = rng, evidence, kind, settings
        self.advance, self.n_workers, self.n_threads = advance, n_workers, n_threads
        self.stopped = threading.Event()

    def learn(self, mosaic: Mosaic, prior: Any) -> list[ChainOutput]:
        outputs: dict[int, ChainOutput] = {}
        settings = self.settings._replace(exact=False)

        def work(number: int, rng: np.random.Generator) -> None:
            chain, refit = self._start(rng, mosaic, number, prior, settings)
            outputs[number] = chain.learn(refit, self._reporter(mosaic, _WARM_UP_SHARE))

        self._each(work, N_CHAINS)
        return [outputs[number] for number in range(N_CHAINS)]

    def cover(
        self,
        tiles: list[Tile],
        priors: list[Any],
        deliver: Callable[[int, int, ChainOutput], None],
        refits: bool,
    ) -> None:
        """``deliver`` gets the numbers of a tile and of a chain, and that chain's output."""

        def work(index: int, rng: np.random.Generator) -> None:
            tile, number = divmod(index, N_CHAINS)
            mosaic = Mosaic([tiles[tile].box])
            chain, refit = self._start(rng, mosaic, number, priors[number], self.settings)
            n_maps = len(range(number, max(self.settings.n_samples, 1), N_CHAINS))
            output = chain.run(refit if refits else None, self._reporter(mosaic, 1), n_maps)
            del chain
            deliver(tile, number, output)

        self._each(work, N_CHAINS * len(tiles))

    def _start(
        self,
        rng: np.random.Generator,
        mosaic: Mosaic,
        number: int,
        prior: Any,
        settings: ChainSettings,
    ) -> tuple[Chain, Refit | None]:
        def likelihood() -> np.ndarray:
            return mosaic.assemble([_likelihood(self.evidence, w, number) for w in mosaic.windows])

        def refitted(probabilities: np.ndarray) -> np.ndarray:
            assert self.evidence.refit
            self.evidence.refit(number, mosaic.windows, mosaic.cut(probabilities))
            return likelihood()

        chain = self.kind(rng, likelihood(), prior, settings, self.n_threads)
        return chain, refitted if self.evidence.refit else None

    def _reporter(self, mosaic: Mosaic, weight: float) -> Callable[[float], None]:
        work = weight * sum(math.prod(shape_of(window)) for window in mosaic.windows)

        def report(share: float) -> None:
            if self.stopped.is_set():
                raise _Stopped
            self.advance(share * work)

        return report

    def _each(self, work: Callable[[int, np.random.Generator], None], count: int) -> None:
        seeds = self.rng.integers(2**63, size=count)

        def guarded(index: int) -> None:
            try:
                work(index, np.random.default_rng(seeds[index]))
            except _Stopped:
                pass
            except BaseException:
                self.stopped.set()
                raise

        try:
            threads.each(guarded, count, self.n_workers)
        except BaseException:  # Ctrl-C may come while this thread waits for the others.
            self.stopped.set()
            raise


class ChainSums(NamedTuple):
    """Over the sites that count, and over the classes."""

    n_sites: float
    #: The variance of a single map, and that of the chains' mean.
    doubt: float
    variance: float
    #: The latter again, after calibration.
    reported_variance: float
    #: The expected number of errors, by each half of the run.
    early_errors: float
    late_errors: float

    def faults(self, acceptance: float | None) -> tuple[str, ...]:
        """What is wrong with the chains, each with its remedy."""
        remedy = f"Raise {keyword('effort')}, and do without {keyword('fast', True)}."
        faults = []
        if _FEWEST_SITES < self.doubt < _FEWEST_MAPS * self.variance:
            faults.append(
                f"The chains disagree: they are worth only {self.doubt / self.variance:.1f} "
                f"independent maps, so the probabilities are noisy and too sure. {remedy}"
            )
        # Doubtful sites come in patches, so their number varies much more than a Poisson count.
        chance = 10 * math.sqrt(self.doubt + _FEWEST_SITES)
        if abs(self.early_errors - self.late_errors) > _MOST_DRIFT * self.doubt + chance:
            faults.append(
                "The chains are still drifting: the expected number of errors went from "
                f"{self.early_errors:,.0f} to {self.late_errors:,.0f} between the halves of the "
                f"run. {remedy}"
            )
        if acceptance is not None and acceptance < _LEAST_ACCEPTANCE:
            faults.append(f"Only {acceptance:.0%} of the trajectories were accepted. {remedy}")
        return tuple(faults)


def chain_sums(
    halves: list[np.ndarray], reported: list[np.ndarray], weights: np.ndarray
) -> ChainSums:
    """From each chain's (2, K, *box) halves and reported probabilities, with a weight per site."""

    def total(values: np.ndarray) -> float:
        return float((values * weights).sum(dtype=np.float64))

    def variance_of_mean(first: np.ndarray, second: np.ndarray) -> float:
        return total(np.square(first - second).sum(axis=0)) / 4

    (first_early, first_late), (second_early, second_late) = halves
    early, late = (first_early + second_early) / 2, (first_late + second_late) / 2
    return ChainSums(
        float(weights.sum(dtype=np.float64)),
        total(1 - np.square(early + late).sum(axis=0) / 4),
        variance_of_mean(first_early + first_late, second_early + second_late) / 4,
        variance_of_mean(*reported),
        total(1 - early.max(axis=0)),
        total(1 - late.max(axis=0)),
    )


class _Assembly:
    """Joins the tiles in their order, so that rounding does not depend on which ends first."""

    def __init__(self, evidence: Evidence, tiles: list[Tile], n_samples: int) -> None:
        self.evidence, self.tiles, self.n_samples = evidence, tiles, n_samples
        grid = evidence.missing.shape
        self.has_data = not evidence.missing.all()
        shape = (evidence.n_classes, *grid)
        self.probabilities = np.zeros(shape, probability_type(math.prod(shape)))
        self.drawn = np.zeros(grid, np.uint8)
        self.samples: np.ndarray | None = None
        self.sums, self.n_steps = np.zeros(len(ChainSums._fields)), 0
        self.priors: list[Any] = []
        self.acceptances: list[float] = []
        self._waiting: dict[tuple[int, int], ChainOutput] = {}
        self._n_joined, self._lock = 0, threading.Lock()

    def add(self, tile: int, chain: int, output: ChainOutput) -> None:
        if not np.isfinite(output.halves).all():
            raise FloatingPointError(
                f"the chains diverged; use {keyword('exact', True)}, or a softer prior"
            )
        with self._lock:
            self._waiting[tile, chain] = output
            while all((self._n_joined, number) in self._waiting for number in range(N_CHAINS)):
                outputs = [self._waiting.pop((self._n_joined, n)) for n in range(N_CHAINS)]
                self._join(self.tiles[self._n_joined], outputs)
                self._n_joined += 1

    def _join(self, tile: Tile, outputs: list[ChainOutput]) -> None:
        chains = [output.halves.mean(axis=0) for output in outputs]
        mean = np.mean(chains, axis=0)
        if calibrate := self.evidence.calibrate:
            mean, *chains = (calibrate(tile.box, each) for each in (mean, *chains))
        weights = tile.weights * self._counted(tile.box)
        self.sums += chain_sums([output.halves for output in outputs], chains, weights)
        drawn = outputs[0].maps[-1]
        tile.add(self.probabilities, mean, drawn)
        tile.paste(self.drawn, drawn)
        if self.n_samples:
            self.samples = np.array([drawn for output in outputs for drawn in output.maps])
        self.priors = [output.prior for output in outputs]
        self.n_steps += sum(output.n_steps for output in outputs)
        self.acceptances += [o.acceptance for o in outputs if o.acceptance is not None]

    def posterior(
        self, prior: DGUM | Potts, n_steps: int, torus: tuple[int, ...] | None
    ) -> Posterior:
        n_classes, missing = self.evidence.n_classes, self.evidence.missing
        labels, shares = np.zeros(missing.shape, np.uint8), None
        n_errors, n_counted = 0.0, 0
        for rows in tiling.slabs(missing.shape):
            part = self.probabilities[:, rows].astype(np.float32, copy=False)
            is_open = missing[rows] & (self.evidence.known[rows] == UNKNOWN)
            if (lacking := is_open * (1 - part.sum(axis=0))).max() > 1e-3:
                shares = _class_shares(prior) if shares is None else shares
                part += np.multiply.outer(shares, lacking.clip(0))
            part /= part.sum(axis=0)
            self.probabilities[:, rows] = part
            # argmax over a first axis takes several times as long.
            top = part[0].copy()
            for label in range(1, n_classes):
                np.copyto(labels[rows], label, where=part[label] > top)
                np.maximum(top, part[label], out=top)
            counted = self._counted(rows)
            n_errors += float(((1 - top) * counted).sum(dtype=np.float64))
            n_counted += int(np.count_nonzero(counted))
        sums = ChainSums(*self.sums.tolist())
        acceptance = float(np.mean(self.acceptances)) if self.acceptances else None
        return Posterior(
            self.probabilities,
            labels,
            self.drawn,
            self.samples,
            prior,
            n_errors / n_counted,
            math.sqrt(sums.reported_variance / (n_classes * sums.n_sites)),
            sums.faults(acceptance),
            n_steps,
            acceptance,
            torus,
        )

    def _counted(self, where: Window | slice) -> np.ndarray:
        missing = self.evidence.missing[where]
        return ~missing if self.has_data else missing


def _class_shares(prior: DGUM | Potts) -> np.ndarray:
    if isinstance(prior, Potts):
        return np.full(prior.n_classes, 1 / prior.n_classes, np.float32)
    return gum.shares(prior).astype(np.float32)
