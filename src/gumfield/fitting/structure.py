"""The structure of a latent covariance, from labelled points: its scales, smoothness and nugget.

A model implies a covariance for the classes' indicators. With it, each point's indicators are
kriged from some of its neighbours at other sites, which gives a squared error e, and a variance v
that the model claims for it. The loss is the sum of √v + e/√v. Like a Gaussian likelihood, it is
least on average at the true covariance; but a surprise at a short distance, as between twin wells
that disagree, weighs far less. Along wells, the loss is that of how often the class changes at each
lag, which gives the model the logs' own bed thicknesses.

Forms are tried from the simplest on, and a richer one must earn its parameters.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from gumfield import matern
from gumfield.covariance import Covariance, Matern
from gumfield.fitting.neighbours import ABSENT, Layout, NeighbourSets, shuffled
from gumfield.fitting.two_point import Disagreement

#: The indices of the parameters that are free. Those within a group are held equal.
Groups = Sequence[Sequence[int]]
#: A length is determined if values this many times larger and smaller fit clearly worse.
RIVAL_FACTOR = 4

# Losses are in units of about one log-likelihood.

#: Below ν = 1 the borders of a map dissolve into specks, so roughness is left to a short scale or
#: to the nugget. Above 2, points cannot tell the difference, and conditioning becomes slow.
_NU_BOUNDS = (1.0, 2.0)
#: At this nugget, nine tenths of what is observed is noise.
_NUGGET_BOUNDS = (1e-3, 9.0)
#: A length is at least this part of the distance between sites. What is shorter cannot be mapped,
#: and would be drawn as salt and pepper, or between wells as pillars, so it counts as the nugget.
_SHORTEST, _SHORTEST_ACROSS_WELLS = 0.3, 0.4
#: A length is at most so many times the points' extent, as for beds that run through all wells.
_LONGEST = 30.0
#: The spreads of weak normal priors: on a log length, a term's log weight, log ν and a log nugget.
_LENGTH_SPREAD, _WEIGHT_SPREAD, _NU_SPREAD, _NUGGET_SPREAD = 2.5, 1.0, 0.3, 3.0
#: The same for the shape of each term about their common one. Two terms whose ratios of width to
#: height differ by a factor of 2.5 lie one spread apart.
_SHAPE_SPREAD = 0.45
#: What the nugget and ν must gain, and then each further scale: among points, and among wells. In
#: made-up wells, leaving a doubtful scale out cost more than taking it.
_PRICE, _PRICE_OF_A_TERM = 1.0, (2.5, 1.0)
#: What a length for each horizontal axis must gain between wells. Few wells overstate it.
_PRICE_OF_ELONGATION = 5.0
#: A rival length fits clearly worse if it loses this much, which is about two standard errors.
_CLEAR_LOSS = 2.0
#: Added to v and e, which bounds the weight of the closest pairs.
_VARIANCE_FLOOR = 0.01


class Structure(NamedTuple):
    """A sum of Matérn terms with a variance of 1, and noise."""

    #: Of shape (terms, ndim). A length is √ν / κ, so that ν changes the range little.
    lengths: np.ndarray
    #: Each term's share of the variance.
    weights: np.ndarray
    nu: float = 1.0
    nugget: float = 0.0

    @property
    def kappas(self) -> np.ndarray:
        return math.sqrt(self.nu) / self.lengths

    def covariance(self, stretched: bool) -> Covariance:
        """With the shortest term first."""
        terms: list[Covariance] = []
        for kappas, weight in zip(self.kappas, self.weights, strict=True):
            nu, sigma, *kappa = map(rounded, (self.nu, math.sqrt(weight), *kappas))
            terms.append(Matern(kappa if stretched else kappa[0], nu, sigma))
        first, *others = (terms[term] for term in np.argsort(self.lengths.prod(axis=1)))
        return sum(others, first)

    def scaled(self, axes: Sequence[int], factor: float) -> "Structure":
        """With all lengths along these axes so many times as long."""
        is_scaled = np.isin(range(self.lengths.shape[1]), axes)
        return self._replace(lengths=self.lengths * np.where(is_scaled, factor, 1))

    def along_first_axis(self, offsets: np.ndarray) -> np.ndarray:
        """For each offset, the distance along the first axis that is as correlated."""
        # By einsum, so that equal distances stay equal: BLAS may fuse one product and not another.
        squares = np.ascontiguousarray(offsets.T**2)
        scaled = np.sqrt([np.einsum("a,ap->p", kappas**2, squares) for kappas in self.kappas])
        if len(self.weights) == 1:
            return scaled[0] / self.kappas[0, 0]

        def log_correlation(scaled: np.ndarray) -> np.ndarray:
            return np.log(self.weights @ matern.correlation(scaled, self.nu) + 1e-300)

        distances = np.geomspace(1e-4 / self.kappas[:, 0].max(), 30 / self.kappas[:, 0].min(), 512)
        curve = log_correlation(np.outer(self.kappas[:, 0], distances))
        return np.interp(-log_correlation(scaled), -curve, distances)

    def declustered_shares(self, places: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The class shares, with each point divided by the sum of its correlations with all.

        The structure must have one term.
        """
        scaled = places * self.kappas[0]
        # Of many points a sample stands for all, so that about 20 million distances are taken.
        others = scaled[shuffled(places)[: max(500, 2 * 10**7 // len(places))]]
        # Labels decorrelate as the arcsine of the latent correlation: exactly so for two equal
        # classes.
        nodes = np.linspace(0, 12 * max(1, math.sqrt(self.nu)), 1024)
        table = np.arcsin(matern.correlation(nodes, self.nu) / (1 + self.nugget)) * 2 / np.pi
        cluster_sizes = []
        for part in np.array_split(scaled, len(scaled) * len(others) // 10**6 + 1):
            distances = cdist(part, others)
            nearest_node = np.minimum(distances / nodes[1] + 0.5, len(table) - 1).astype(np.intp)
            correlated = (table[nearest_node] * (distances > 0)).sum(axis=1)
            cluster_sizes.append(1 + correlated * len(scaled) / len(others))
        totals = np.bincount(labels, 1 / np.concatenate(cluster_sizes))
        return totals / totals.sum()


def rounded(value: float) -> float:
    """To the seven digits of a model file, so that a saved fit is the very same."""
    return float(f"{value:.7g}")


def open_length(
    structure: Structure, axes: Sequence[int], places: np.ndarray, shorter: bool, longer: bool
) -> str | None:
    """Why a length is open, if it is, given whether ``shorter`` and ``longer`` ones fit too."""
    length = structure.lengths[structure.weights.argmax(), axes[0]]
    lengths_covered = np.linalg.norm(np.ptp(places, axis=0)[list(axes)]) / length
    # Data within one correlation length are a single patch, whatever their pairs say.
    if not shorter and lengths_covered < (RIVAL_FACTOR if longer else 1):
        return "patches may be larger than the area that they cover. Add points farther apart"
    if longer:
        return f"they are too few to rule out patches {RIVAL_FACTOR} times as large. Add points"
    if shorter:
        return "patches may be smaller than the gaps between them. Add points closer together"
    return None


class Form(NamedTuple):
    """What of a structure is free, beside its lengths and weights."""

    #: The axes that share each length.
    axes: Groups
    fits_nu: bool = False
    fits_nugget: bool = False
    #: Whether the last two axes that share a length differ by one factor in all terms.
    is_elongated: bool = False


class StructureSearch:
    """Finds the structure that predicts some residuals best.

    Args:
        layout: The points.
        nu: The smoothness, if it is not to be fitted. There is then only one scale.
        nugget: The nugget, if it is not to be fitted.
    """

    def __init__(self, layout: Layout, nu: float | None, nugget: float | None) -> None:
        self._layout, self._nu, self._nugget = layout, nu, nugget
        every_axis = range(layout.places.shape[1])
        self.axes = [[axis] for axis in every_axis] if layout.stretched else [list(every_axis)]
        shortest = np.full(len(every_axis), _SHORTEST)
        if (along := layout.well_axis) is not None:
            self.axes = [[along], [axis for axis in every_axis if axis != along]]
            shortest[self.axes[1]] = _SHORTEST_ACROSS_WELLS
        self._shortest = np.log(shortest * layout.spacings)
        self._longest = np.maximum(np.log(_LONGEST * layout.extents), self._shortest + 1)
        self._usual = np.log(layout.spacings * layout.extents) / 2

    def plain(self, loss: "KrigingLoss") -> Structure:
        """The best single scale."""
        start = Structure(np.exp(self._usual)[None], np.ones(1), self._nu or 1, self._nugget or 0)
        for group in self.axes:
            trials = [start.scaled(group, factor) for factor in (1 / 16, 1 / 4, 1, 4)]
            start = min(trials, key=loss)
        return self._minimise(loss, start, Form(self.axes))[0]

    def best(self, loss: "KrigingLoss", plain: Structure) -> Structure:
        """The structure that the data support, searched from the ``plain`` one."""
        form = Form(self.axes, self._nu is None, self._nugget is None)
        best, least = self._minimise(loss, plain, Form(self.axes))
        has_wells = self._layout.well_axis is not None
        trial = best._replace(nugget=0.1) if form.fits_nugget else best
        for n_terms in range(1, (1 if self._nu else 3 if has_wells else 2) + 1):
            if n_terms > 1:
                trial = min(self._with_another_term(trial), key=loss)
            trial, value = self._minimise(loss, trial, form)
            if (value := value + _PRICE + _PRICE_OF_A_TERM[has_wells] * (n_terms - 1)) < least:
                best, least = trial, value
            elif n_terms > 1:
                break
        if form.fits_nugget and loss(quiet := best._replace(nugget=0.0)) < loss(best) + _PRICE / 4:
            best = quiet
        if has_wells and len(self.axes[1]) == 2:
            form = Form(self.axes, is_elongated=True)
            elongated = self._minimise(loss, best, form)[0]
            if loss(elongated) < loss(best) - _PRICE_OF_ELONGATION:
                return elongated
        return best

    def richest(self, loss: "KrigingLoss", plain: Structure) -> Structure:
        """Two scales and a nugget, from one start: a quick rival to a single scale."""
        start = min(self._with_another_term(plain._replace(nugget=0.05)), key=loss)
        return self._minimise(loss, start, Form(self.axes, fits_nugget=True), most_steps=8)[0]

    def open_lengths(
        self, loss: "KrigingLoss", structure: Structure
    ) -> Iterator[tuple[Sequence[int], str]]:
        """Each group of axes whose lengths the points leave open, and why."""
        limit = loss(structure) + _CLEAR_LOSS
        for group in self.axes:
            factors = 1 / RIVAL_FACTOR, RIVAL_FACTOR
            shorter, longer = (loss(structure.scaled(group, f)) < limit for f in factors)
            if cause := open_length(structure, group, self._layout.places, shorter, longer):
                yield group, cause

    def _with_another_term(self, structure: Structure) -> list[Structure]:
        """Starts: the heaviest term split into a shorter and a longer one, in several ways."""
        heaviest, ndim = int(structure.weights.argmax()), structure.lengths.shape[1]
        splits = [np.full(ndim, 2.5)]
        if (along := self._layout.well_axis) is not None:
            is_along = np.arange(ndim) == along
            splits += [np.where(is_along, 1, 4), np.where(is_along, 3, 1)]
            splits += [np.where(is_along, 3, 1 / 3)]
        starts = []
        for split in splits:
            for factors in ([1 / split, split], [split**0, split**2]):
                lengths = np.vstack([structure.lengths, structure.lengths[heaviest] * factors[1]])
                lengths[heaviest] *= factors[0]
                weights = np.append(structure.weights, structure.weights[heaviest] / 2)
                weights[heaviest] /= 2
                starts.append(structure._replace(lengths=lengths, weights=weights))
        return starts

    def _minimise(
        self, loss: "KrigingLoss", start: Structure, form: Form, most_steps: int = 50
    ) -> tuple[Structure, float]:
        """The optimum nearest to ``start``, and its loss with the prior on the terms' shapes.

        The parameters are the log lengths, the log weights, log ν, the log nugget, and the log of
        the elongation.
        """
        n_terms, ndim = start.lengths.shape
        design = np.array([np.isin(range(ndim), group) for group in form.axes], float)
        leaders, elongation = [group[0] for group in form.axes], np.zeros(ndim)
        if form.is_elongated:
            elongation[list(form.axes[-1])] = 1, -1

        def per_length(values: np.ndarray) -> np.ndarray:
            return np.tile(values[leaders], n_terms)

        # Each row: the start, the bounds, and the mean and spread of the prior.
        lengths = np.log(start.lengths[:, leaders]).ravel()
        columns = map(per_length, (self._shortest, self._longest, self._usual))
        rows = [(*row, _LENGTH_SPREAD) for row in zip(lengths, *columns, strict=True)]
        log_weights = np.log(start.weights) - np.log(start.weights).mean()
        rows += [(weight, -4, 4, 0, _WEIGHT_SPREAD) for weight in log_weights]
        rows.append((math.log(start.nu), *np.log(_NU_BOUNDS), 0, _NU_SPREAD))
        nugget = math.log(start.nugget or 1)
        rows.append((nugget, *np.log(_NUGGET_BOUNDS), math.log(0.1), _NUGGET_SPREAD))
        rows.append((0, -1.5, 1.5, 0, 1))
        is_free = [True] * len(lengths) + [n_terms > 1] * n_terms
        free = np.flatnonzero([*is_free, form.fits_nu, form.fits_nugget, form.is_elongated])
        values, low, high, mean, spread = np.array(rows).T

        def structure_of(free_values: np.ndarray) -> Structure:
            values[free] = free_values
            log_lengths = values[: len(lengths)].reshape(n_terms, -1) @ design
            weights = np.exp(values[len(lengths) : -3])
            return Structure(
                np.exp(log_lengths + values[-1] * elongation),
                weights / weights.sum(),
                math.exp(values[-3]) if form.fits_nu else start.nu,
                math.exp(values[-2]) if form.fits_nugget else start.nugget,
            )

        def shape_scores() -> np.ndarray:
            shapes = values[: len(lengths)].reshape(n_terms, -1)
            shapes = shapes - shapes.mean(axis=1, keepdims=True)
            return (shapes - shapes.mean(axis=0)) / _SHAPE_SPREAD

        def objective(free_values: np.ndarray) -> tuple[float, np.ndarray]:
            value, by = loss.with_gradient(structure_of(free_values), form.fits_nu)
            by_lengths, by_elongation = by.lengths @ design.T, np.sum(by.lengths @ elongation)
            gradient = np.array([*by_lengths.flat, *by.weights, by.nu, by.nugget, by_elongation])
            scores = (free_values - mean[free]) / spread[free]
            gradient[: len(lengths)] += shape_scores().ravel() / _SHAPE_SPREAD
            value += (scores @ scores + np.sum(shape_scores() ** 2)) / 2
            return (value - offset) / scale, (gradient[free] + scores / spread[free]) / scale

        first = np.clip(values, low, high)[free]
        # So that the first step is modest, and the search ends when a step gains under 0.01.
        offset, scale = loss(start), 20.0
        solution = optimize.minimize(
            objective,
            first,
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([low, high])[free],
            options={"ftol": 0.01 / scale, "gtol": 0.02 / scale, "maxfun": most_steps},
        )
        structure = structure_of(solution.x)
        return structure, loss(structure) + np.sum(shape_scores() ** 2) / 2


# The loss

# Functions are tabulated, so that no pair costs a Bessel function or an integral: 1 − ρ against
# log κd, and the indicators' variogram against √(1 − ρ), in which it starts out straight.
_LOG_DISTANCES, _LOG_STEP = np.linspace(-10, 4, 701, retstep=True)
_ROOTS, _ROOT_STEP = np.linspace(0, 1, 257, retstep=True)
#: Takes a loss's derivative in the variogram at each offset to its gradient, as a ``Structure`` of
#: derivatives in the logarithms.
Pullback = Callable[[np.ndarray], Structure]


class Offsets(NamedTuple):
    """Those of M pairs of different points."""

    #: Of shape (ndim, M).
    squares: np.ndarray
    #: Within a well, the nugget's noise is as correlated as the field, and so changes nothing.
    between_sites: np.ndarray | bool


class IndicatorVariogram:
    """The variogram of a model's class indicators, as a share of its sill."""

    def __init__(self, disagreement: Disagreement) -> None:
        table = disagreement(np.arccos(1 - _ROOTS**2))
        self._table = table / table[-1]

    def at(
        self, structure: Structure, offsets: Offsets, fits_nu: bool = False
    ) -> tuple[np.ndarray, Pullback]:
        squared_kappas, weights = structure.kappas**2, structure.weights
        squared_offsets, nugget = offsets.squares, structure.nugget * offsets.between_sites
        # By einsum, since waking the threads of BLAS takes longer than these products.
        squares = np.einsum("ta,am->tm", squared_kappas, squared_offsets)
        nodes = _nodes((np.log(squares) / 2 - _LOG_DISTANCES[0]) / _LOG_STEP, len(_LOG_DISTANCES))
        falls, rises = _interpolated(_latent_variogram(structure.nu), *nodes)
        latent = np.einsum("t,tm->m", weights, falls)
        roots = np.sqrt((latent + nugget) / (1 + nugget)) + 1e-12
        values, slopes = _interpolated(self._table, *_nodes(roots / _ROOT_STEP, len(_ROOTS)))

        def pullback(by_values: np.ndarray) -> Structure:
            by_latent = by_values * slopes / (2 * _ROOT_STEP * (1 + nugget) * roots)
            by_squares = np.einsum("tm,am->ta", by_latent * rises / squares, squared_offsets)
            by_lengths = -by_squares * squared_kappas * weights[:, None] / _LOG_STEP
            by_weights, by_nu = np.einsum("tm,m->t", falls, by_latent), 0.0
            if fits_nu:
                change = _latent_variogram(structure.nu * 1.001) - _latent_variogram(structure.nu)
                changes = _interpolated(change / math.log(1.001), *nodes)[0]
                by_nu = np.einsum("tm,m->t", changes, by_latent) @ weights - by_lengths.sum() / 2
            by_nugget = np.sum(by_latent * (1 - latent) * nugget / (1 + nugget))
            by_weights = weights * (by_weights - weights @ by_weights)
            return Structure(by_lengths, by_weights, by_nu, by_nugget)

        return values, pullback


def _latent_variogram(nu: float) -> np.ndarray:
    return 1 - matern.correlation(np.exp(_LOG_DISTANCES), nu)


def _nodes(positions: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The node of a table below each position, and the way from there to the next."""
    positions = np.clip(positions, 0, size - 1.000001)
    nodes = positions.astype(np.intp)
    return nodes, positions - nodes


def _interpolated(
    table: np.ndarray, nodes: np.ndarray, fractions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and their rise from one node to the next."""
    rises = np.diff(table).take(nodes)
    return table.take(nodes) + fractions * rises, rises


class SetKriging:
    """Simple kriging of the indicators of each set's target from its neighbours."""

    def __init__(self, layout: Layout, members: np.ndarray) -> None:
        # Sets overlap, so each pair of points is listed once. The two entries after the pairs
        # stand for a point with itself, and for an absent one with any other.
        size, n_points = members.shape[1], len(layout.places)
        rows, columns = np.triu_indices(size, 1)
        first, second = np.sort([members[:, rows], members[:, columns]], axis=0)
        is_pair = first != ABSENT
        pairs, listed = np.unique((first * n_points + second)[is_pair], return_inverse=True)
        upper = np.full(first.shape, len(pairs) + 1)
        upper[is_pair] = listed
        self.entries = np.full((len(members), size, size), len(pairs))
        self.entries[:, rows, columns] = self.entries[:, columns, rows] = upper
        first, second = np.divmod(pairs, n_points)
        squares = np.ascontiguousarray((layout.places[first] - layout.places[second]).T ** 2)
        self.offsets = Offsets(squares, layout.site[first] != layout.site[second])

    def matrices(self, variogram: np.ndarray) -> np.ndarray:
        """Each set's correlations, from the variogram at the ``offsets``."""
        # The little more on the diagonal covers the error of the tables.
        return np.append(1 - variogram, [1 + 1e-4, 0]).take(self.entries)

    @staticmethod
    def contrasts(matrices: np.ndarray) -> np.ndarray:
        """1 for the target, and minus its weight for each neighbour: they give the error."""
        weights = np.linalg.solve(matrices[:, 1:, 1:], matrices[:, 1:, :1])[..., 0]
        return np.column_stack([np.ones(len(weights)), -weights])


class KrigingLoss:
    """The loss of a structure, as the module explains it.

    Args:
        layout: The points.
        sets: Their targets and neighbours.
        labels: Each point's class, from 0 to K − 1.
        shares: The class shares that are expected, of shape (K,), or (N, K) if they vary.
        variogram: That of the model's indicators.
    """

    def __init__(
        self,
        layout: Layout,
        sets: NeighbourSets,
        labels: np.ndarray,
        shares: np.ndarray,
        variogram: IndicatorVariogram,
    ) -> None:
        self._kriging, self._variogram = SetKriging(layout, sets.members), variogram
        members, mean_shares = sets.members, np.atleast_2d(shares).mean(axis=0)
        shares = np.broadcast_to(shares, (len(labels), len(mean_shares)))
        own_shares = shares[np.arange(len(labels)), labels]
        squares = 1 - 2 * own_shares + np.einsum("nk,nk->n", shares, shares)
        sill = np.average(squares, weights=layout.crowd_weights[layout.site])

        def residuals(points: np.ndarray) -> np.ndarray:
            return (labels[points, None] == np.arange(shares.shape[1])) - shares[points]

        in_sets = residuals(members) * (members != ABSENT)[..., None]
        self._products = in_sets @ in_sets.transpose(0, 2, 1) / sill
        # A point tells about as much as this many Gaussian values.
        n_values = min(max(1 / (mean_shares @ mean_shares) - 1, 0.7), 2)
        self._weights = sets.weights * layout.independence(labels, len(members)) * n_values / 2
        self._lags = None if layout.well_axis is None else _Lags.of(layout, residuals, sill)

    def __call__(self, structure: Structure) -> float:
        return self._evaluate(structure, False)[0]

    def with_gradient(self, structure: Structure, fits_nu: bool) -> tuple[float, Structure]:
        """The loss, and its derivatives in the logarithms of the parameters."""
        value, gradient = self._evaluate(structure, fits_nu)
        return value, gradient()

    def _evaluate(
        self, structure: Structure, fits_nu: bool
    ) -> tuple[float, Callable[[], Structure]]:
        kriging = self._kriging
        variogram, pullback = self._variogram.at(structure, kriging.offsets, fits_nu)
        matrices = kriging.matrices(variogram)
        contrasts = kriging.contrasts(matrices)
        with_error = np.einsum("sij,sj->si", self._products, contrasts)
        errors = np.einsum("si,si->s", with_error, contrasts) + _VARIANCE_FLOOR
        variances = np.einsum("si,si->s", matrices[:, 0], contrasts).clip(0) + _VARIANCE_FLOOR
        roots = np.sqrt(variances)
        value = np.sum(self._weights * (roots + errors / roots))
        if self._lags:
            along, pull_along = self._variogram.at(structure, self._lags.offsets, fits_nu)
            along_value, by_along = self._lags.loss(along)
            value += along_value

        def gradient() -> Structure:
            # With contrasts c and matrices C: dv = c·dC·c, and de = −2 a·dC·c, where a solves the
            # neighbours' system for their products with the error.
            adjoints = np.zeros_like(contrasts)
            adjoints[:, 1:] = np.linalg.solve(matrices[:, 1:, 1:], with_error[:, 1:, None])[..., 0]
            by_variances = self._weights * (1 - errors / variances) / (2 * roots)
            by_errors = self._weights / roots
            left = by_variances[:, None] * contrasts - 2 * by_errors[:, None] * adjoints
            by_entries = np.einsum("si,sj->sij", left, contrasts)
            by_pairs = np.bincount(kriging.entries.ravel(), by_entries.ravel(), len(variogram) + 2)
            across = pullback(-by_pairs[:-2])
            if not self._lags:
                return across
            parts: list[Any] = [across, pull_along(by_along)]
            return Structure(*map(np.add, *parts))

        return float(value), gradient


class _Lags(NamedTuple):
    """The variogram along wells, in bins of distance."""

    offsets: Offsets
    observed: np.ndarray
    #: How many independent pairs each bin is worth.
    counts: np.ndarray

    @classmethod
    def of(
        cls, layout: Layout, residuals: Callable[[np.ndarray], np.ndarray], sill: float
    ) -> "_Lags":
        axis, bins, lag = layout.well_axis, [], 1
        while len((pairs := layout.pairs_along_wells(lag))[0]):
            # So many pairs give a share to about 1%, and bound the work.
            first, second = (ends[:: len(ends) // 20_000 + 1] for ends in pairs)
            squares = (layout.places[first] - layout.places[second]) ** 2
            halves = np.sum((residuals(first) - residuals(second)) ** 2, axis=1) / (2 * sill)
            steps = np.sqrt(squares.sum(axis=1)) / layout.spacings[axis]
            group = np.unique(np.rint(2 * np.log2(steps)), return_inverse=True)[1]
            counts = np.bincount(group)
            means = [np.bincount(group, column) / counts for column in (*squares.T, halves)]
            # Longer lags cross the same contacts again, and overlap with each other.
            bins.append(np.array([*means, counts * sill / lag / (1 if lag == 1 else 4)]))
            lag *= 2
        table = np.hstack([np.zeros((layout.places.shape[1] + 2, 0)), *bins])
        return cls(Offsets(table[:-2], False), table[-2], table[-1])

    def loss(self, expected: np.ndarray) -> tuple[float, np.ndarray]:
        """Poisson's, for the pairs that differ; and its derivative in each expected value."""
        value = np.sum(self.counts * (expected - self.observed * np.log(expected)))
        return value, self.counts * (1 - self.observed / expected)
