"""The likelihood of "same class or not" over pairs of points, and how much it can tell.

A parameter vector holds log κ for each axis, then log ν.
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from gumfield.fitting.laws import Law
from gumfield.matern import correlation

# The similarity is tabulated against log κd, so that no pair costs a Bessel function.
_LOGS, _STEP = np.linspace(-14, 4.5, 2048, retstep=True)
_NU_BOUNDS = np.log([0.1, 5.0])
# A pull towards a plain guess. It only matters where the likelihood is flat.
_PULL = 0.05

#: The entries of the vector that are free. Those within a group are equal.
Groups = Sequence[Sequence[int]]


class PairLikelihood:
    def __init__(
        self,
        places: np.ndarray,
        labels: np.ndarray,
        pairs: np.ndarray,
        guess: np.ndarray,
        law: Law,
        pull: float = _PULL,
    ) -> None:
        self.law, self.pull = law, pull
        self.places, self.pairs, self.guess = places, pairs, guess
        self.squares = np.ascontiguousarray((places[pairs[:, 0]] - places[pairs[:, 1]]).T ** 2)
        self.same = labels[pairs[:, 0]] == labels[pairs[:, 1]]

    def scaled_distances(self, logs: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("a,ap->p", np.exp(2 * logs[:-1]), self.squares))

    def similarity(self, logs: np.ndarray) -> np.ndarray:
        """The probability that each pair has one class."""
        return np.interp(np.log(self.scaled_distances(logs)), _LOGS, self._table(logs[-1]))

    def loss(self, logs: np.ndarray, with_nu: bool = False) -> tuple[float, np.ndarray]:
        """Minus the log-likelihood, and its gradient."""
        rates = np.exp(2 * logs[:-1])
        # By einsum, since waking the threads of BLAS takes longer than these products.
        squares = np.einsum("a,ap->p", rates, self.squares)
        place = np.clip((np.log(squares) / 2 - _LOGS[0]) / _STEP, 0, len(_LOGS) - 1.001)
        cell = place.astype(np.intp)
        part, cell = place - cell, cell + len(_LOGS) * self.same

        def read(log_nu: float) -> tuple[float, np.ndarray]:
            same = self._table(log_nu)
            table = -np.log(np.concatenate([1 - same, same]))
            slopes = np.diff(table)[cell]
            return np.sum(table[cell] + part * slopes), slopes / _STEP

        total, slopes = read(logs[-1])
        by_nu = (read(logs[-1] + 1e-4)[0] - total) / 1e-4 if with_nu else 0.0
        gradient = np.append(np.einsum("p,ap->a", slopes / squares, self.squares) * rates, by_nu)
        away = logs - self.guess
        return total + self.pull * away @ away, gradient + 2 * self.pull * away

    def best(self, start: np.ndarray, groups: Groups) -> np.ndarray:
        """The optimum nearest to ``start``, over these groups."""
        if not groups:
            return start
        spread = np.array([np.isin(range(len(start)), group) for group in groups], float)
        fixed, with_nu = start * (1 - spread.sum(axis=0)), bool(spread[:, -1].any())
        scale = np.sqrt(len(self.pairs) + 1)

        def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.loss(fixed + free @ spread, with_nu)
            return value / scale, spread @ gradient / scale

        centres = [self.guess[list(group)].mean() for group in groups]
        bounds = [
            tuple(_NU_BOUNDS) if row[-1] else (centre - 7, centre + 18)
            for row, centre in zip(spread, centres, strict=True)
        ]
        free = [start[list(group)].mean() for group in groups]
        found = optimize.minimize(
            loss, free, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8}
        )
        return fixed + found.x @ spread

    def scanned(self, start: np.ndarray, groups: Groups) -> np.ndarray:
        """A start off the plateaus: each group of κ in turn takes the best of many values."""
        for group in [*groups, *groups[:-1]]:
            trials = np.tile(start, (10, 1))
            trials[:, group] = self.guess[list(group)].mean() + np.arange(-1.5, 13, 1.5)[:, None]
            start = min(trials, key=lambda logs: self.loss(logs)[0])
        return start

    def evidence(self, best: np.ndarray, other: np.ndarray) -> float:
        """About how many standard errors ``other`` lies from the optimum.

        Pairs overlap and are correlated, so their likelihood overstates what is known. The noise
        of the gain is taken from its sums over cells of about one correlation length.
        """
        gain = self.loss(other)[0] - self.loss(best)[0]
        if gain <= 0:
            return 0.0
        own = self.similarity(best)
        noise = (self.same - own) * (special.logit(own) - special.logit(self.similarity(other)))
        corners = np.floor(self.places * np.exp(best[:-1] - best[-1] / 2))
        first, second = np.unique(corners, axis=0, return_inverse=True)[1].ravel()[self.pairs.T]
        sums = np.bincount(np.append(first, second), np.append(noise, noise * (first != second)))
        # Independent pairs would give a variance of twice the gain.
        return float(2 * gain / np.sqrt(max(float(sums @ sums), 2 * gain)))

    def _table(self, log_nu: float) -> np.ndarray:
        angles = np.arccos(correlation(np.exp(_LOGS), np.exp(log_nu)))
        return 1 - np.maximum(self.law(angles), 1e-7)
