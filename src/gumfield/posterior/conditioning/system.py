"""The latent fields at a set of data sites, given their labels."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from gumfield.errors import RoughDataError
from gumfield.posterior.conditioning import billiard, covariances
from gumfield.posterior.conditioning.regions import OUT_OF_REACH, Boxes, Prior

#: The trajectories behind each map. What is left of the start falls threefold with each.
TRAJECTORIES = 8
# The durations, as tan(t/2), of the trajectories that let a chain settle in the prior's far tail.
_SETTLING = 0.4 + 0.6 * (np.arange(32) * 0.618034 % 1)
#: Keeps the covariance matrix positive definite in floating point, as a share of σ².
LEAST_NUGGET = 1e-6
# Data from the model cause about one impact per site and trajectory, and rough data hundreds.
_IMPACTS_PER_SITE, _LEAST_IMPACTS = 50, 100_000
# A latent field may be this far past a wall by rounding, in standard deviations.
_ROUNDING = 2e-3
# Each size costs a compilation. Past the last, sizes go in steps of 512.
_SIZES = (64, 128, 256, 384, 512, 768, 1024, 1280, 1536)


class Draw(NamedTuple):
    """Latent fields as ``velocity + C·weights``. The last axes run over fields and sites."""

    velocity: np.ndarray
    weights: np.ndarray


class System:
    """What depends on the places of the data alone: their covariances, factorised."""

    def __init__(self, prior: Prior, points: np.ndarray, nugget: float) -> None:
        self.prior, self.points, self.nugget = prior, points, max(nugget, LEAST_NUGGET)
        self.sigmas = np.sqrt([covariances.variance(each) for each in prior.covariances])
        # The kernel works in this unit, so that its constants need no scale.
        self._unit, count = self.sigmas.max(), len(points)
        self._size = next((size for size in _SIZES if size >= count), -(-count // 512) * 512)
        #: For each covariance: its fields, and its matrix's lower Cholesky factor.
        self.factors, self._matrices = {}, []
        for covariance, fields in prior.groups.items():
            matrix = self.matrix(covariance, points)
            padded = np.eye(self._size, dtype=np.float32)
            np.divide(matrix, self._unit**2, out=padded[:count, :count])
            self._matrices.append(jax.device_put(padded))
            del padded
            self.factors[covariance] = fields, cholesky(matrix)

    def matrix(self, covariance: covariances.MaternSum, points: np.ndarray) -> np.ndarray:
        """The covariance of data at these points, with the nugget."""
        matrix = covariances.between(covariance, points, points)
        matrix.flat[:: len(points) + 1] += self.nugget * covariances.variance(covariance)
        return matrix

    def velocities(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Centred draws from the prior."""
        draws = rng.standard_normal((count, len(self.sigmas), len(self.points)))
        for fields, factor in self.factors.values():
            draws[:, fields] = np.tensordot(draws[:, fields], factor, (2, 1))
        return draws

    def kriging_weights(self, draws: Draw) -> np.ndarray:
        """``C⁻¹`` times the latent fields of several draws."""
        weights = draws.weights.copy()
        for fields, factor in self.factors.values():
            own = draws.velocity[:, fields]
            flat = own.reshape(len(own) * len(fields), -1).T
            solved = linalg.cho_solve((factor, True), flat, check_finite=False)
            weights[:, fields] += solved.T.reshape(own.shape)
        return weights

    def chain(
        self, labels: np.ndarray, levels: np.ndarray, velocities: np.ndarray
    ) -> Iterator[Draw]:
        """The end of one trajectory for each velocity, from a cold start."""
        regions = self.prior.regions
        offsets, start = regions.offsets(labels, levels), regions.inside(labels, levels)
        # An impact costs time for every wall in play, so independent fields fly apart.
        parts = [
            self._weights(labels, regions.rival[walls], offsets[walls], start, velocities)
            for walls in regions.parts
        ]
        for velocity, first, *others in zip(velocities, *parts, strict=True):
            yield Draw(velocity, sum(others, first))

    def _weights(
        self,
        labels: np.ndarray,
        rival: np.ndarray,
        offsets: np.ndarray,
        start: np.ndarray,
        velocities: np.ndarray,
    ) -> Iterator[np.ndarray]:
        """What the walls of one part add to each trajectory's weights."""
        regions, count = self.prior.regions, len(labels)
        own, vectors = regions.own[labels].T, np.vstack([regions.own, rival])
        groups = tuple(
            billiard.Group(
                matrix,
                self._padded(vectors[:, fields] @ own[fields]),
                np.float32(vectors[:, fields] @ rival[:, fields].T),
            )
            for matrix, (fields, _) in zip(self._matrices, self.factors.values(), strict=True)
            if rival[:, fields].any()
        )
        offsets = self._padded(offsets / self._unit, OUT_OF_REACH)
        walls = billiard.Walls(self._padded(labels).astype(np.uint32), offsets, groups)
        most = np.int32(max(_IMPACTS_PER_SITE * count, _LEAST_IMPACTS))
        height = self._padded(self._heights(labels, rival, start))

        def fly(velocity: np.ndarray, duration: float = 1) -> tuple[np.ndarray, float]:
            """The weights, and the energy ``y·C⁻¹y`` that the end has more than the velocity."""
            nonlocal height
            speed = self._padded(self._heights(labels, rival, velocity))
            flight = billiard.fly(walls, height, speed, np.float32(duration), most)
            height, impulses = np.asarray(flight.height), np.asarray(flight.weights)
            if np.asarray(flight.time_left) != 0 or not (height + offsets).min() > -_ROUNDING:
                raise self._too_rough()
            along_walls = impulses[:, :count]
            weights = own * along_walls.sum(axis=0, dtype=float) - rival.T @ along_walls
            return weights / self._unit, np.sum(impulses * (height + speed), dtype=float)

        ends, energies = zip(*map(fly, velocities[:TRAJECTORIES]), strict=True)
        # Data from the model add no energy on average; this is four standard deviations. Classes
        # that meet against a rule add far more. The fields then bounce like a ball under gravity,
        # which loses its energy slowly, and not at all if it keeps time with the trajectories.
        if energies[-1] > 10 * np.sqrt(count * rival.any(axis=0).sum()) + 20:
            for velocity, duration in zip(itertools.cycle(velocities), _SETTLING):
                fly(velocity, duration)
            ends = tuple(fly(velocity)[0] for velocity in velocities[:TRAJECTORIES])
        yield from ends
        yield from (fly(velocity)[0] for velocity in velocities[TRAJECTORIES:])

    def verify(self, labels: np.ndarray, levels: np.ndarray, fields: np.ndarray) -> None:
        """Refuse latent fields that do not give the labels."""
        regions = self.prior.regions
        offsets = regions.offsets(labels, levels) / self._unit
        if not (self._heights(labels, regions.rival, fields) + offsets > -_ROUNDING).all():
            raise self._too_rough()

    def _heights(self, labels: np.ndarray, rival: np.ndarray, fields: np.ndarray) -> np.ndarray:
        own = self.prior.regions.own[labels].T
        return ((own * fields).sum(axis=0) - rival @ fields) / self._unit

    def _padded(self, array: np.ndarray, value: float = 0) -> np.ndarray:
        padded = np.full((*array.shape[:-1], self._size), value, np.float32)
        padded[..., : array.shape[-1]] = array
        return padded

    def _too_rough(self) -> RoughDataError:
        nugget = 1e-3 if self.nugget < 1e-3 else 10 * self.nugget
        regions = self.prior.regions
        ordered = isinstance(regions, Boxes) and max(map(len, regions.rule.groups)) > 2
        contact = ", or classes meet that the rule keeps apart" * ordered
        return RoughDataError(
            f"the known classes change too often for so smooth a covariance{contact}. Allow for "
            f"noise in them with nugget={nugget:g} (--nugget), or give the model a rougher or "
            "shorter covariance"
        )


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor, in the matrix's own memory."""
    return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
