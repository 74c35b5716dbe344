"""One chain of Hamiltonian Monte Carlo under a GUM: its state, and its kinds of trajectory."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from gumfield.posterior.segmentation import leapfrog, sites
from gumfield.posterior.segmentation.layout import Layout
from gumfield.posterior.segmentation.leapfrog import Launch, Plane
from gumfield.samplers import philox


class Trip(NamedTuple):
    """A trajectory, as all chains take it."""

    #: One for all components, or one for each.
    spectra: list[Array]
    data: sites.Data
    launch: Launch
    n_steps: int


def _zeros(shape: tuple[int, ...], dtype: type) -> Array:
    return jax.device_put(np.zeros(shape, dtype))


class Chain:
    """It starts at the prior's mean. It shares no state, so any thread may move it."""

    def __init__(self, layout: Layout, keys: Array, data: sites.Data) -> None:
        self.layout, self.keys, self.planes = layout, keys, []
        for packing in layout.packings:
            position, velocity, gradient = (
                _zeros(packing.frequencies, np.complex64) for _ in range(3)
            )
            field = _zeros(layout.torus, np.complex64 if packing.width == 2 else np.float32)
            self.planes.append(Plane(position, velocity, field, gradient))
        self.n_steps = self.n_trajectories = 0
        self.clear()
        self.look(data)

    def clear(self) -> None:
        """Start the sums of probabilities anew."""
        self.totals = [_zeros(self.layout.shape, np.float32) for _ in range(self.layout.n_classes)]

    def look(self, data: sites.Data) -> None:
        self.sums = sites.sums(self.layout, [plane.field for plane in self.planes], data)

    def probabilities(self, data: sites.Data) -> Array:
        return sites.probabilities(self.layout, [plane.field for plane in self.planes], data)

    def move(self, trip: Trip) -> None:
        """One trajectory, always accepted."""
        self._launch(trip)
        self._advance(trip, trip.n_steps)

    def move_measured(self, trip: Trip) -> float:
        """The same, and its error in energy."""
        self._launch(trip)
        self._advance(trip, 1)
        before = self._energy(trip)
        self._advance(trip, trip.n_steps - 1)
        return self._energy(trip) - before

    def move_exactly(self, trip: Trip, allowed: float) -> float:
        """One trajectory and its error in energy. It is undone unless that is below ``allowed``."""
        old = [plane.position.copy() for plane in self.planes]
        self._launch(trip)
        self._advance(trip, 1, share=0.5)
        before, fields = self._energy(trip), [plane.field.copy() for plane in self.planes]
        self._advance(trip, trip.n_steps)
        error = self._energy(trip) - before
        if not error < allowed:
            self.planes = [
                plane._replace(position=start, field=field)
                for plane, start, field in zip(self.planes, old, fields, strict=True)
            ]
        return error

    def _launch(self, trip: Trip) -> None:
        self.paces = []
        for index, packing in enumerate(self.layout.packings):
            plane, spectrum = self.planes[index], trip.spectra[index % len(trip.spectra)]
            stream = philox.Stream(self.keys, index, self.n_trajectories)
            position, velocity, pace = leapfrog.refreshed(
                self.layout, packing, plane.position, plane.velocity, spectrum, stream, trip.launch
            )
            self.planes[index] = plane._replace(position=position, velocity=velocity)
            self.paces.append(pace)
        self.n_trajectories += 1

    def _advance(self, trip: Trip, n_steps: int, share: float = 1.0) -> None:
        # A call whose input is not ready would be left to a queue, and wait for the other chain.
        given = jax.block_until_ready(self.planes), self.totals, self.paces, trip.data
        found = leapfrog.advance(self.layout, *given, n_steps, share)
        self.planes, self.totals = jax.block_until_ready(found)
        self.n_steps += n_steps

    def _energy(self, trip: Trip) -> float:
        self.look(trip.data)
        planes = zip(self.layout.packings, self.planes, self.paces, strict=True)
        rows = [leapfrog.energy(self.layout, *each) for each in planes]
        return sum(map(sites.total, rows)) - self.sums.log_likelihood
