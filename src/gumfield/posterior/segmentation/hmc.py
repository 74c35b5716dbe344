"""Chains of Hamiltonian Monte Carlo under a GUM, side by side, and the tuning that they share."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from gumfield.gum import basis
from gumfield.posterior.segmentation import runs, sites
from gumfield.posterior.segmentation.chain import Chain, Trip
from gumfield.posterior.segmentation.layout import Layout
from gumfield.posterior.segmentation.leapfrog import Launch
from gumfield.samplers import threads

N_CHAINS = 2
# The mass allows for this many times the data's mean curvature, which gathers at the borders.
_CURVATURE = 1.5
_LONGEST_STEP, _MOST_STEPS = 0.7, 80
# The errors in energy to aim at: per root of the number of modes that the data hold, and in all.
_ERROR_PER_MODE, _EXACT_ERROR = 0.2, 0.45

Result = TypeVar("Result")


@jax.jit
def _modes(spectrum: Array, slope: float) -> Array:
    return (slope * spectrum / (1 + slope * spectrum)).sum()


class Chains:
    """Set ``spectra`` before the first trajectory.

    Each chain gets a thread, since XLA gives a loop of FFTs only one core.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        likelihood: np.ndarray,
        torus: tuple[int, ...],
        is_shared: bool,
        step: float,
    ) -> None:
        keys = [runs.philox_keys(rng) for _ in range(N_CHAINS)]
        self.rng, self.n_threads = rng, runs.n_threads(keys[0], math.prod(torus))
        one_core = self.n_threads > 1 and threads.is_crowded(N_CHAINS)
        self.layout = Layout(len(likelihood), likelihood.shape[1:], torus, is_shared, one_core)
        self.set_likelihood(likelihood)
        self.set_mean(np.zeros(len(likelihood) - 1))
        self.specks = 0.0
        self.members = [Chain(self.layout, each, self.data) for each in keys]
        self.spectra: list[Array] = []
        #: A factor on the spectra, and one per frequency on the field before its next trajectory.
        self.factor = 1.0
        self.scale = self._ones = jax.device_put(np.ones(torus, np.float32))
        self.step, self.slope = step, 0.0
        self.measure_slope(memory=0.0)

    def set_likelihood(self, likelihood: np.ndarray) -> None:
        self.likelihood = jax.device_put(list(likelihood))

    def set_mean(self, mean: np.ndarray) -> None:
        self.offsets = jax.device_put((basis(self.layout.n_classes) @ mean).astype(np.float32))

    def set_factor(self, factor: float) -> None:
        """Scale the spectra, and the field with them."""
        change = math.sqrt(factor / self.factor)
        self.scale = jax.device_put(np.full(self.layout.torus, change, np.float32))
        self.factor = factor

    @property
    def data(self) -> sites.Data:
        return sites.Data(self.likelihood, self.offsets, self.specks)

    @property
    def n_fields(self) -> int:
        return N_CHAINS * (self.layout.n_classes - 1)

    @property
    def sums(self) -> sites.Sums:
        """Of all chains, at the end of the last trajectory that was looked at."""
        return sites.Sums(*np.sum([each.sums for each in self.members], axis=0).tolist())

    def probabilities(self) -> np.ndarray:
        """Each chain's p, now."""
        return np.array(self._each(lambda chain: np.asarray(chain.probabilities(self.data))))

    def clear(self) -> None:
        for chain in self.members:
            chain.clear()

    def measure_slope(self, memory: float) -> None:
        """The mean of a² per field and cell of the torus, which is also the mean curvature."""
        found = self.sums.slope / (self.n_fields * math.prod(self.layout.torus))
        self.slope = (1 - memory) * found + memory * self.slope

    def move(self, duration: float, look: bool = False) -> None:
        """One trajectory, always accepted."""
        trip = self._trip(duration, exact=False)

        def work(chain: Chain) -> None:
            chain.move(trip)
            if look:
                chain.look(trip.data)

        self._each(work)

    def move_and_tune(self, duration: float, boldness: float) -> None:
        """The same, and a change of the step by the error in energy."""
        trip = self._trip(duration, exact=False)
        error = sum(self._each(lambda chain: chain.move_measured(trip))) / boldness
        modes = self.n_fields * float(_modes(self.spectra[0], self.factor * self.slope))
        excess = abs(error) / (_ERROR_PER_MODE * math.sqrt(modes + 1e-6))
        self.step = min(_LONGEST_STEP, self.step * math.exp(0.15 * max(1 - excess, -2)))

    def move_exactly(self, duration: float, gain: float = 0.0) -> float:
        """One trajectory with a Metropolis test, and the share of the chains that passed it.

        ``gain`` is for tuning the step, which must end before the chains count.
        """
        trip = self._trip(duration, exact=True)
        allowed = dict(zip(self.members, self.rng.exponential(size=N_CHAINS), strict=True))
        errors = np.array(self._each(lambda chain: chain.move_exactly(trip, allowed[chain])))
        sizes = np.nan_to_num(abs(errors), nan=np.inf) + 1e-9
        change = np.clip(math.log(_EXACT_ERROR) - np.log(sizes), -3, 1.5).mean()
        self.step = min(_LONGEST_STEP, self.step * math.exp(gain * change))
        return float(np.mean(errors < list(allowed.values())))

    def _trip(self, duration: float, exact: bool) -> Trip:
        # A fixed duration would bring some frequencies back to where they began.
        step = self.step * self.rng.uniform(0.8, 1)
        n_steps = round(duration * self.rng.uniform(0.6, 1.4) / step)
        launch = Launch(self.factor, self.scale, _CURVATURE * self.slope, step, exact)
        self.scale = self._ones
        return Trip(self.spectra, self.data, launch, min(max(n_steps, 2), _MOST_STEPS))

    def _each(self, work: Callable[[Chain], Result]) -> list[Result]:
        found: dict[int, Result] = {}
        threads.each(lambda i: found.update({i: work(self.members[i])}), N_CHAINS, self.n_threads)
        return [found[index] for index in range(N_CHAINS)]
