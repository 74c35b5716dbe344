"""Uneven lighting, or a bias field: a polynomial in space that scales or shifts every band.

The field is fitted by turns with the classes. It could also mimic the classes themselves, where one
is commoner on one side of the image. So each region has its own class proportions, and a field must
make the classes narrower by more than chance would.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gumfield.posterior.segmentation.mixture import Mixture, MixtureFit, typical, whitening
from gumfield.posterior.segmentation.tiling import Window, shape_of

ShadingForm = Literal["gain", "offset"]
# The sample does not reach every corner, so the field may go this far beyond its range there.
_MARGIN = 0.25
# The highest degree of the polynomial, which in a volume is one less; that of its starts; and the
# rounds of EM for each fit.
_HIGHEST_DEGREE, _FIRST_DEGREE, _ROUNDS = 4, 2, 8
# The image is cut into about this many regions.
_REGIONS = 64
# What a field must add to the log-likelihood: per pixel, and for each term and independent pixel.
_LEAST_GAIN, _COST_PER_TERM = 0.01, 2.0
# A field can turn one class into the next over a whole region, and fit about as well. So of those
# that score within this much of the best, the weakest is taken.
_TIE = 0.03
# A second start cuts the field off at this share of the pixels on either side.
_TAMED = 0.2
# A gain needs a true zero, below the mean of each band by at least this many of its spreads.
_LEAST_BRIGHTNESS = 0.25
# No log of a gain is larger.
_LARGEST_GAIN = 3.0


class Shading(NamedTuple):
    form: ShadingForm
    #: The sides of this box are mapped to −1 and 1.
    box: Window
    #: Of Legendre polynomials, with an axis for each of the grid's. The field is the log of the
    #: gain, or the offset.
    coefficients: np.ndarray
    #: The field's least and largest value on the sample, where its mean is 0.
    extremes: tuple[float, float]

    def field(self, window: Window) -> np.ndarray:
        field = self.coefficients
        for side, whole in zip(window, self.box, strict=True):
            places = _unit(np.arange(side.start, side.stop), whole)
            field = np.tensordot(field, legendre.legvander(places, len(field) - 1), (0, 1))
        margin = _MARGIN * (self.extremes[1] - self.extremes[0])
        return field.clip(self.extremes[0] - margin, self.extremes[1] + margin)

    def remove(self, pixels: np.ndarray, window: Window) -> None:
        """Change the (bands, *window) pixels to what they would be in even light."""
        if self.form == "gain":
            pixels *= np.exp(-self.field(window))
        else:
            pixels -= self.field(window)


class NearPairs(NamedTuple):
    """Sites a few steps apart, of which most lie in one class."""

    #: Of shape (2, axes, N), and (2, N) for the smoothed mean of their bands.
    places: np.ndarray
    greys: np.ndarray


class _ShadedFit(NamedTuple):
    form: ShadingForm
    fit: MixtureFit
    #: At the pixels that are fitted.
    field: np.ndarray
    shading: Shading | None = None
    n_terms: int = 0
    #: The mean square by which it moves a class, in spreads. No more than that counts of what it
    #: adds to the score, since a gain can also stand in for noise that varies.
    effect: float = 0.0


class ShadingSearch:
    """Takes pixels, their (axes, N) places, and what makes standard units of their bands.

    The mixture may have smoothed copies of the bands after them. Those help to tell the classes,
    but the field follows the pixels themselves, since smoothing darkens or brightens thin shapes.
    """

    def __init__(
        self,
        mixture: Mixture,
        places: np.ndarray,
        box: Window,
        centre: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        n_axes = max(sum(side > 1 for side in shape_of(box)), 1)
        per_axis = round(_REGIONS ** (1 / n_axes))
        cells = [
            (_unit(row, side) + 1) * per_axis // 2 for row, side in zip(places, box, strict=True)
        ]
        regions = np.ravel_multi_index(np.array(cells, int), [per_axis] * len(box))
        order = np.argsort(regions, kind="stable")
        self.mixture, self.regions = mixture.thinned(order, mixture.weights[order]), regions[order]
        degrees = range(1, _HIGHEST_DEGREE + (n_axes < 3))
        self.polynomials = [_Polynomials(places[:, order], box, degree) for degree in degrees]
        self.bands, self.scale = slice(len(scale)), np.resize(scale, len(mixture.values))
        self.zero = np.resize(-centre / scale, len(mixture.values))

    def best(
        self,
        flat: MixtureFit,
        pairs: NearPairs,
        search: Callable[[Mixture], MixtureFit],
        is_forced: bool,
    ) -> Shading | None:
        """From the fit without shading. ``search`` finds the classes of a mixture afresh."""
        can_scale = (self.zero < -_LEAST_BRIGHTNESS).all()
        form: ShadingForm = "gain" if can_scale else "offset"
        flat = self.mixture.expect(flat.gaussians, flat.proportions)
        unshaded = _ShadedFit(form, flat, np.zeros(len(self.regions)))
        gradual = self._refined(unshaded, 1, is_regional=False)
        gradual = self._refined(gradual, _FIRST_DEGREE, is_regional=False)
        chance = gradual.n_terms / self.mixture.weights.sum()
        gain = min(gradual.fit.score - flat.score, gradual.effect)
        if not is_forced and gain < _LEAST_GAIN + chance:
            return None

        def started(form: ShadingForm, field: np.ndarray) -> _ShadedFit:
            even = self._even(form, field, is_regional=False)
            found = search(replace(even.marginal(slice(-self.bands.stop, None)), separate=0.0))
            start = _ShadedFit(form, even.resumed(found.memberships), field)
            return self._refined(start, _FIRST_DEGREE, is_regional=False)

        starts = [gradual, started(form, self._trend(form))]
        forms: list[ShadingForm] = ["gain", "offset"] if can_scale else ["offset"]
        starts += [started(form, self._trend_of_pairs(form, pairs)) for form in forms]
        if can_scale:
            _, fit, field, *_ = max(starts[:-1], key=lambda start: start.fit.score)
            offsets = -np.mean(self.zero * self.scale) * field
            starts.append(self._refined(_ShadedFit("offset", fit, offsets), _FIRST_DEGREE, False))
        starts = [self._refined(s, _FIRST_DEGREE) for s in (*starts, self._refined(unshaded, 1))]
        first = _weakest_good(starts)
        linear = self._refined(first, 1)
        fits = [linear, _weakest_good([first, self._refined(linear, _FIRST_DEGREE)])]
        for degree in range(_FIRST_DEGREE + 1, len(self.polynomials) + 1):
            usual, tamed = (self._refined(s, degree) for s in (fits[-1], self._tamed(fits[-1])))
            fits.append(tamed if tamed.fit.score > usual.fit.score + _LEAST_GAIN else usual)

        regional = self._even(form, unshaded.field)
        best = fits[0] if is_forced else unshaded._replace(fit=regional.refined(flat, 2 * _ROUNDS))
        for shaded in fits:
            cost = (
                _COST_PER_TERM * (shaded.n_terms - best.n_terms + 2) / self._n_independent(shaded)
            )
            gain = min(shaded.fit.score - best.fit.score, shaded.effect)
            if gain > cost + _LEAST_GAIN * (best.shading is None):
                best = shaded
        return best.shading

    def _even(self, form: ShadingForm, field: np.ndarray, is_regional: bool = True) -> Mixture:
        """The pixels without this field. Its mean is 0, so the likelihood needs no Jacobian."""
        values, zero = self.mixture.values, self.zero[:, None]
        if form == "gain":
            values = zero + (values - zero) * np.exp(-field.clip(-_LARGEST_GAIN, _LARGEST_GAIN))
        else:
            values = values - field / self.scale[:, None]
        return replace(self.mixture, values=values, contexts=self.regions if is_regional else None)

    def _refined(self, start: _ShadedFit, degree: int, is_regional: bool = True) -> _ShadedFit:
        """Rounds of EM, each with a step of Gauss and Newton's method for the field."""
        (form, fit, field), polynomials = start[:3], self.polynomials[degree - 1]
        even = self._even(form, field, is_regional)
        for _ in range(_ROUNDS):
            classes = fit.gaussians.marginal(self.bands)
            # How each class's mean changes with the field.
            if form == "gain":
                slopes = classes.means - self.zero[self.bands]
            else:
                slopes = np.ones_like(classes.means) / self.scale[self.bands]
            pulls = np.linalg.solve(classes.covariances, slopes[:, :, None])[:, :, 0]
            residuals = even.marginal(self.bands).residuals(classes)[0]
            scores = np.einsum("ka,kan,kn->n", pulls, residuals, fit.memberships)
            information = np.sum(pulls * slopes, axis=1) @ fit.memberships + 1e-30
            coefficients = polynomials.fit(field + scores / information, information * even.weights)
            field = polynomials.terms @ coefficients
            even = self._even(form, field, is_regional)
            fit = even.step(fit.memberships, fit.gaussians)
        shading = polynomials.shading(form, coefficients)
        shifts = field - np.average(field, weights=information)
        effect = float(np.mean(information * shifts**2))
        return _ShadedFit(form, fit, field, shading, len(coefficients), effect)

    def _tamed(self, shaded: _ShadedFit) -> _ShadedFit:
        """Without its extremes. A low degree may overshoot in a corner, and mistake its class."""
        field = shaded.field.clip(*np.quantile(shaded.field, [_TAMED, 1 - _TAMED]))
        field -= field.mean()
        fit = self._even(shaded.form, field).expect(shaded.fit.gaussians)
        return _ShadedFit(shaded.form, fit, field)

    def _trend(self, form: ShadingForm) -> np.ndarray:
        """The field of an image whose classes are evenly mixed, as in a page of text."""
        greys = self.scale @ (self.mixture.values - self.zero[:, None]) / len(self.scale)
        polynomials = self.polynomials[_FIRST_DEGREE - 1]
        return polynomials.terms @ polynomials.fit(_additive(form, greys), self.mixture.weights)

    def _trend_of_pairs(self, form: ShadingForm, pairs: NearPairs) -> np.ndarray:
        """The field that explains the small steps between near sites. Large ones are borders."""
        polynomials = self.polynomials[_FIRST_DEGREE]
        terms = polynomials.at(pairs.places[0]) - polynomials.at(pairs.places[1])
        steps = residuals = np.subtract(*_additive(form, pairs.greys))
        for _ in range(_ROUNDS):
            weights = (1 + residuals**2 / (4 * typical(residuals**2) + 1e-30)) ** -2.0
            normal = terms.T * weights @ terms + 1e-3 * np.eye(terms.shape[1])
            coefficients = np.linalg.solve(normal, (weights * steps) @ terms)
            residuals = steps - terms @ coefficients
        return polynomials.terms @ coefficients

    def _n_independent(self, shaded: _ShadedFit) -> float:
        """How many independent pixels the residuals are worth, as their sums over regions show."""
        means, covariances = shaded.fit.gaussians.marginal(self.bands)
        values, weights = self._even(shaded.form, shaded.field).values, self.mixture.weights
        scores = whitening(covariances) @ (values[self.bands] - means[:, :, None])
        residuals = np.einsum("kan,kn->an", scores, shaded.fit.memberships * weights)
        sums = np.array([np.bincount(self.regions, band) for band in residuals])
        # The field has taken up a part of those sums.
        left = max(1 - shaded.n_terms / len(np.unique(self.regions)), 0.25)
        share = left * (np.sum(residuals**2) + 1e-9) / (np.sum(sums**2) + 1e-9)
        return float(weights.sum() * min(share, 1))


def _weakest_good(fits: list[_ShadedFit]) -> _ShadedFit:
    best = max(fits, key=lambda shaded: shaded.fit.score)
    good = [s for s in fits if s.form == best.form and s.fit.score > best.fit.score - _TIE]
    return min(good, key=lambda shaded: float(shaded.field.std()))


def _additive(form: ShadingForm, greys: np.ndarray) -> np.ndarray:
    """On a scale on which the field is added."""
    if form == "offset" or not greys.size:
        return greys
    return np.log(np.maximum(greys, 0.05 * abs(greys).mean() + 1e-30))


class _Polynomials:
    """The terms up to a total degree, at some sites. Each has a mean of 0 there."""

    def __init__(self, sites: np.ndarray, box: Window, degree: int) -> None:
        self.box, self.degree = box, degree
        highest = [min(degree, side.stop - side.start - 1) for side in box]
        powers = itertools.product(*(range(power + 1) for power in highest))
        self.powers = np.array([power for power in powers if 0 < sum(power) <= degree]).T
        terms = self.at(sites)
        self.averages = terms.mean(axis=0)
        self.terms = terms - self.averages

    def at(self, sites: np.ndarray) -> np.ndarray:
        terms = np.ones((sites.shape[1], self.powers.shape[1]))
        for indices, side, powers in zip(sites, self.box, self.powers, strict=True):
            terms *= legendre.legvander(_unit(indices, side), self.degree)[:, powers]
        return terms

    def fit(self, field: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The coefficients of weighted least squares. A constant is fitted too, and left out."""
        centred = self.terms - weights @ self.terms / weights.sum()
        normal = centred.T * weights @ centred
        # A mask may leave some terms all but undetermined.
        ridge = 1e-6 * weights.sum() * np.eye(len(normal))
        return np.linalg.solve(normal + ridge, (weights * field) @ centred)

    def shading(self, form: ShadingForm, coefficients: np.ndarray) -> Shading:
        tensor = np.zeros((self.degree + 1,) * len(self.box))
        tensor[tuple(self.powers)], tensor.flat[0] = coefficients, -self.averages @ coefficients
        field = self.terms @ coefficients
        return Shading(form, self.box, tensor, (float(field.min()), float(field.max())))


def _unit(indices: np.ndarray, side: slice) -> np.ndarray:
    return 2 * (indices + 0.5 - side.start) / (side.stop - side.start) - 1
