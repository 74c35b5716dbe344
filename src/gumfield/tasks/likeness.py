"""How like a map its model is: by run lengths and contacts, and in words."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gumfield import stats
from gumfield._support import arrays, pairs
from gumfield.io.class_map import ClassMap
from gumfield.messages import excerpt

#: Rarer classes have too few patches to be compared.
LEAST_SHARE = 0.01
# What counts as large: a factor in length, and a share of the borders or of the sites.
_LARGE_STRETCH, _LARGE_FACTOR, _LARGE_CONTACTS, _LARGE_SHARE = 1.5, 1.7, 0.15, 0.1
# Of forbidden contacts: a share of the borders, and a number of them.
_LARGE_FORBIDDEN, _MANY_FORBIDDEN = 0.02, 5
# Zones show in the pairs that lie this part of the map apart, between classes of this share.
_ZONE_LAG, _ZONE_SHARE = 1 / 8, 0.03
_PLURIGAUSSIAN = "--model plurigaussian"


class Texture(NamedTuple):
    """As the functions of ``stats`` give them."""

    shares: np.ndarray
    run_lengths: np.ndarray
    contacts: np.ndarray

    def run_error(self, other: "Texture") -> float:
        """The geometric mean factor by which the other's runs are off, over classes and axes."""
        gaps = np.abs(np.log(other.run_lengths / self.run_lengths))[self.shares > LEAST_SHARE]
        return math.exp(gaps.mean()) if gaps.size else math.nan

    def contact_error(self, other: "Texture") -> float:
        """The share of the borders that lies between the wrong classes."""
        return float(np.abs(self.contacts - other.contacts).sum() / 4)


def texture_of(codes: np.ndarray, classes: Sequence[int], ndim: int) -> Texture:
    found, counts = arrays.count_classes(*arrays.sites_of(codes)[:2])
    shares = np.bincount(np.searchsorted(classes, found), counts / counts.sum(), len(classes))
    runs = stats.run_lengths(codes, classes, ndim=ndim)
    return Texture(shares, runs, stats.contacts(codes, classes, ndim=ndim))


class Comparison:
    """A map's texture, and the one that a model has on average within the same mask."""

    def __init__(self, found: ClassMap, model: Any) -> None:
        self.found, self.model, self.ndim = found, model, len(found.grid_shape)
        self.classes = found.classes
        self.labels = pairs.labels_of(*arrays.sites_of(found.codes)[:2], self.classes)
        self.observed = texture_of(found.codes, self.classes.tolist(), self.ndim)
        self.tables = pairs.pair_tables(self.labels, len(self.classes), pairs.axis_steps(self.ndim))
        self.sites = self.observed.shares * found.codes.count()
        steps = model.transitions(np.eye(self.ndim))
        expected = self.tables.sum(axis=2)[..., None] * steps
        runs = self.sites[:, None] / (self.sites[:, None] - np.einsum("akk->ka", expected))
        if np.isnan(self.observed.contacts).all():
            # The mask follows the borders, and would cut the model's runs twice as often.
            runs = np.full_like(runs, np.nan)
        self.expected = Texture(self.observed.shares, runs, pairs.contact_shares(expected))

    def notices(self) -> list[str]:
        """What the model misses by much, with the option that helps."""
        patches = pairs.patch_counts(self.tables, self.sites)
        # Few patches prove little.
        margins = 2 / np.sqrt(np.maximum(np.append(patches, patches.sum()), 1e-9))
        ruled = hasattr(self.model, "rule")
        plain = not ruled and np.ndim(self.model.covariance.kappa) == 0
        stretch = [*self._stretch(margins[-1])] if plain else []
        by_class = [*self._sizes(margins[:-1]), *self._contacts(patches.sum(), margins[-1])]
        if ruled:
            by_class += self._zones(margins[:-1])
            remedy = "Judge the result with fit --plot; another --rule may do better, if any can"
        elif by_class:
            remedy = f"Try {_PLURIGAUSSIAN}"
        else:
            remedy = f"Try --stretched, or {_PLURIGAUSSIAN}"
        misses = "; and ".join(stretch + by_class)
        return [f"look-alikes will differ from the map: {misses}. {remedy}"] if misses else []

    def _stretch(self, margin: float) -> Iterator[str]:
        groups = [pairs.axis_steps(self.ndim), *pairs.diagonal_steps(self.ndim)]
        valid, ratios = self.labels < len(self.classes), [1.0]
        for group in groups:
            counts = [pairs.count_pairs(self.labels, valid, [offset]) for offset in group]
            rates = [(total - equal + 1) / total for equal, total in counts if total]
            ratios.append(max(rates) / min(rates) if rates else 1)
        if math.log(max(ratios) / _LARGE_STRETCH) > margin:
            yield (
                f"its patches are {max(ratios):.1f} times as long in one direction as in another, "
                "but the fit's are round"
            )

    def _sizes(self, margins: np.ndarray) -> Iterator[str]:
        # By borders over all axes, so that a missed direction is not told twice.
        own, fitted = (
            1 / np.mean(1 / t.run_lengths, axis=1) for t in (self.observed, self.expected)
        )
        excess = np.abs(np.log(fitted / own)) - math.log(_LARGE_FACTOR) - margins
        excess[self.observed.shares <= LEAST_SHARE] = 0
        if excess.max() > 0:
            k = int(excess.argmax())
            title = self._title(k)
            yield f"runs of {title} are {own[k]:.1f} sites long, but the fit's are {fitted[k]:.1f}"

    def _contacts(self, n_patches: float, margin: float) -> Iterator[str]:
        own, fitted = self.observed.contacts, self.expected.contacts
        never = pairs.forbidden_contacts(own, fitted, n_patches)
        if never.sum() / 2 > _LARGE_FORBIDDEN and never.sum() / 2 * n_patches > _MANY_FORBIDDEN:
            first, second = (self._title(k) for k in divmod(int(never.argmax()), len(own)))
            yield (
                f"classes that almost never touch, such as {first} and {second}, make up "
                f"{never.sum() / 2:.0%} of the fit's borders"
            )
        error = self.observed.contact_error(self.expected)
        if error > max(_LARGE_CONTACTS + margin / 2, never.sum()):
            yield f"{error:.0%} of the fit's borders lie between the wrong classes"

    def _zones(self, margins: np.ndarray) -> Iterator[str]:
        shares, size = self.observed.shares, len(self.classes)
        offsets = np.diag(np.ceil(_ZONE_LAG * np.array(self.found.grid_shape)).astype(int))
        tables = pairs.pair_tables(self.labels, size, offsets)
        expected = tables.sum(axis=2)[..., None] * self.model.transitions(offsets)
        # A tenth of what chance would give, so that a few pairs weigh little.
        few = 0.2 * np.outer(shares, shares) * max(tables.sum(), 1)
        own, fitted = (each.sum(axis=0) + each.sum(axis=0).T + few for each in (tables, expected))
        excess = np.abs(np.log(fitted / own)) - np.maximum.outer(margins, margins)
        excess[(np.minimum.outer(shares, shares) < _ZONE_SHARE) | np.eye(size, dtype=bool)] = 0
        j, k = divmod(int(excess.argmax()), size)
        if excess[j, k] > math.log(_LARGE_FACTOR):
            more, less = ("fit", "map") if own[j, k] > fitted[j, k] else ("map", "fit")
            yield (
                f"the {more} keeps {self._title(j)} and {self._title(k)} in separate zones, far "
                f"more than the {less} does"
            )

    def _title(self, label: int) -> str:
        code = int(self.classes[label])
        name = self.found.names.get(code)
        return f"class {code}" + (f" ({excerpt(name)})" if name else "")


def share_notice(
    maps: np.ndarray, classes: Sequence[int], shares: np.ndarray, nodata: int | None
) -> str | None:
    """If the shares in one of these maps, along the first axis, are far from the model's."""
    for codes in maps[:16]:
        found, counts = arrays.count_classes(codes, None if nodata is None else codes != nodata)
        # Nobody expects a handful of sites to have the right shares.
        if counts.sum() < 1000:
            continue
        drawn = np.bincount(np.searchsorted(classes, found), counts / counts.sum(), len(classes))
        worst, gone = int(np.abs(drawn - shares).argmax()), drawn == 0
        faults = []
        if abs(drawn[worst] - shares[worst]) > _LARGE_SHARE:
            faults.append(
                f"class {classes[worst]} covers {drawn[worst]:.0%}, not {shares[worst]:.0%}"
            )
        if shares[gone].sum() > LEAST_SHARE or gone.mean() >= 0.25:
            faults.append(f"{gone.sum()} of the {len(classes)} classes did not appear")
        if faults:
            return (
                f"in a map that was drawn, {', and '.join(faults)}: the shares hold only on "
                "average. --exact-proportions makes them hold in each map"
            )
    return None
