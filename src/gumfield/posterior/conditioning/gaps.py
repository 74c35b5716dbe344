"""Cutting the gaps of a map into pieces, so that the work grows with the gaps alone.

A gap is conditioned on a band of known sites round it, which screens it from the rest. Gaps whose
bands do not meet are independent, and run side by side. One whose band is too long is filled part
by part, and each part takes the ones before it as data.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gumfield.posterior.conditioning.observations import MAX_POINTS
from gumfield.posterior.conditioning.parts import evenly_spread
from gumfield.posterior.conditioning.workers import ForEach, checkpoint, one_by_one, side_by_side

#: The width of a band, in sites. A wider one changes nothing that can be measured.
BAND = 4
# A trajectory costs about the square of its number of data, so parts are far cheaper than a whole
# gap, but are an approximation. The sizes below were set by judgement. The tests look for seams
# with far smaller ones, and a change would alter the maps of released seeds.
#: A gap whose band has up to this many sites stays whole.
WHOLE_BAND_SITES = 3072
#: A part has at most this many sites in its own band, and this many from further away.
NEAR_SITES, FAR_SITES = 896, 256
# The search for far sites starts at least this far out.
_LEAST_MARGIN = 16
# A map is taken as points if no more than one site in this many is known. Its parts would have
# more sites along their cuts than data.
_SPARSITY = 16


class Piece(NamedTuple):
    """Sites to fill, and the sites that they are conditioned on, each of shape (N, ndim)."""

    targets: np.ndarray
    data: np.ndarray


class PieceJob(NamedTuple):
    piece: Piece
    #: The number of its gap and that of its part, which choose its random numbers.
    name: tuple[int, int]
    #: Runs on as many threads as this piece may use.
    for_each: ForEach


class Schedule:
    """The pieces that cover the wanted sites of a map. ``scattered`` data all stay in one."""

    def __init__(self, known: np.ndarray, wanted: np.ndarray, scattered: bool) -> None:
        self.n_targets, n_known = int(np.sum(wanted & ~known)), int(known.sum())
        #: The piece, if there is exactly one.
        self.only_piece: Piece | None = None
        self._gaps: list[_Gap] = []
        if not scattered and n_known > min(MAX_POINTS, known.size / _SPARSITY):
            self._gaps = list(_gaps(known, wanted))
        elif self.n_targets:
            masks = wanted & ~known, known
            self.only_piece = Piece(*(np.argwhere(mask).astype(np.int32) for mask in masks))
        if len(self._gaps) == 1 and self._gaps[0].stays_whole:
            (self.only_piece,) = self._gaps.pop().pieces(sequential=False)

    def run(self, work: Callable[[PieceJob], None], sequential: bool) -> None:
        """With ``sequential``, the data of a gap's part include the targets of its earlier ones."""

        def run_piece(piece: Piece, name: tuple[int, int], has_all_cores: bool) -> None:
            in_parallel = partial(side_by_side, n_sites=len(piece.targets))
            work(PieceJob(piece, name, in_parallel if has_all_cores else one_by_one))

        def run_gap(number: int, has_all_cores: bool) -> None:
            for part, piece in enumerate(self._gaps[number].pieces(sequential)):
                run_piece(piece, (number, part), has_all_cores)

        if self.only_piece:
            run_piece(self.only_piece, (0, 0), True)
        sizes = [len(gap.targets) for gap in self._gaps]
        order = sorted(range(len(sizes)), key=lambda number: -sizes[number])
        # On one core, a gap with over a quarter of the work would keep the others waiting.
        while order and 4 * sizes[order[0]] > self.n_targets:
            run_gap(order.pop(0), True)
        if order:
            side_by_side(lambda index: run_gap(order[index], False), len(order), sizes[order[0]])


class _Gap(NamedTuple):
    """Unknown sites whose bands meet, within a box of the map."""

    corner: np.ndarray
    #: Masks on the box: the known sites of the band, and all known sites.
    band: np.ndarray
    known: np.ndarray
    #: The sites to fill, from the corner, of shape (N, ndim).
    targets: np.ndarray

    @property
    def stays_whole(self) -> bool:
        return bool(np.count_nonzero(self.band) <= WHOLE_BAND_SITES)

    def pieces(self, sequential: bool) -> Iterator[Piece]:
        if self.stays_whole:
            yield Piece(self.targets + self.corner, np.argwhere(self.band) + self.corner)
            return
        known, pending = self.known.copy(), [self.targets]
        while pending:
            checkpoint()
            part = pending.pop()
            data = _neighbourhood(part, known)
            if data is None:
                pending += _halves(part)
                continue
            yield Piece(part + self.corner, data + self.corner)
            known[*part.T] = sequential


def _gaps(known: np.ndarray, wanted: np.ndarray) -> Iterator[_Gap]:
    """The independent gaps that hold a wanted site."""
    numbers, _ = ndimage.label(ndimage.maximum_filter(~known, 2 * BAND + 1, mode="constant"))
    for number, box in enumerate(ndimage.find_objects(numbers), 1):
        hidden = ~known[box] & (numbers[box] == number)
        if len(targets := np.argwhere(hidden & wanted[box])):
            corner = np.array([side.start for side in box])
            yield _Gap(corner, known[box] & _within_band(hidden), known[box], targets)


def _neighbourhood(part: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """A part's band and a thinning choice of further sites, or ``None`` if the band is too long."""
    _, in_part, is_known = _box_around(part, BAND, known)
    if np.count_nonzero(is_known & _within_band(in_part)) > NEAR_SITES:
        return None
    margin = max(_LEAST_MARGIN, np.ptp(part, axis=0).max())
    while True:
        corner, in_part, is_known = _box_around(part, margin, known)
        sites = np.argwhere(is_known & _within_band(~is_known))
        if len(sites) >= FAR_SITES or is_known.shape == known.shape:
            break
        margin *= 2
    distances = ndimage.distance_transform_edt(~in_part)[*sites.T]
    # Beyond the band, the density of the chosen sites falls as 1/distance³.
    ranks = np.where(distances <= BAND, -1, distances**3 * evenly_spread(len(sites)))
    count = np.count_nonzero(distances <= BAND) + FAR_SITES
    return sites[np.sort(np.argsort(ranks, kind="stable")[:count])] + corner


def _box_around(part: np.ndarray, margin: int, known: np.ndarray) -> tuple[np.ndarray, ...]:
    """The box's corner, and masks on it of the part and of the known sites."""
    corner = np.maximum(part.min(axis=0) - margin, 0)
    is_known = known[*map(slice, corner, part.max(axis=0) + margin + 1)]
    in_part = np.zeros_like(is_known)
    in_part[*(part - corner).T] = True
    return corner, in_part, is_known


def _within_band(mask: np.ndarray) -> np.ndarray:
    """Where a site of the mask is at most a band's width away."""
    offsets = np.indices((2 * BAND + 1,) * mask.ndim) - BAND
    return ndimage.binary_dilation(mask, (offsets**2).sum(axis=0) <= BAND**2)


def _halves(sites: np.ndarray) -> list[np.ndarray]:
    axis = np.ptp(sites, axis=0).argmax()
    lower = sites[:, axis] <= (sites[:, axis].min() + sites[:, axis].max()) / 2
    return [sites[~lower], sites[lower]]
