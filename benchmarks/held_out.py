"""Class probabilities on real data that the fit never saw, beside indicator kriging's.

The folder holds gstat's Jura samples (jura_train.csv, jura_validation.csv), spMC's boreholes
(acm_boreholes.csv), the Walker Lake image and its samples (walker-lake.sgems,
walker-lake-samples.sgems), and an NLCD land-cover map (nlcd.tif).
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import gumfield as gf
from benchmarks import conditioning

_N_FOLDS = 4
# This share of the uniform law is mixed into every prediction, so that no log loss is infinite.
_UNIFORM = 0.01


class Split(NamedTuple):
    """Points, labels and the number of each one's well; then the same for the held-out points."""

    points: np.ndarray
    labels: np.ndarray
    wells: np.ndarray
    at: np.ndarray
    truth: np.ndarray
    #: Scores within a block are correlated, so the standard error is taken over blocks.
    blocks: np.ndarray


def cases(folder: Path) -> Iterator[tuple[str, list[Split]]]:
    def table(name: str, axes: str, column: str) -> gf.maps.PointTable:
        return gf.maps.read_points(folder / name, axes.split(), column)

    for column in ("Rock", "Landuse"):
        train, test = (table(f"jura_{n}.csv", "Xloc Yloc", column) for n in ("train", "validation"))
        split = Split(train.points, train.labels, train.rows, test.points, test.labels, test.rows)
        yield f"Jura, {column.lower()}", [split]

    # The samples file does not agree with the image everywhere, so it gives only the places.
    image = np.loadtxt(folder / "walker-lake.sgems", int, skiprows=3).reshape(300, 260).T
    sites = table("walker-lake-samples.sgems", "X Y", "var").points.astype(int)
    at = np.indices((52, 60)).reshape(2, -1).T * 5 + 2
    blocks = at // 52 @ [10, 1]
    wells = np.arange(len(sites))
    yield "Walker Lake", [Split(sites, image[*sites.T], wells, at, image[*at.T], blocks)]

    logs = table("acm_boreholes.csv", "X Y Z", "MAT3")
    wells = np.unique(np.asarray(logs.wells), return_inverse=True)[1]
    whole, folds = (logs.points, logs.labels, wells), wells % _N_FOLDS
    yield "ACM boreholes, four folds by well", [
        Split(*(each[side] for side in (folds != fold, folds == fold) for each in whole))
        for fold in range(_N_FOLDS)
    ]  # fmt: skip


def ours(split: Split, classes: np.ndarray) -> np.ndarray:
    fit = gf.fit_points(split.points, split.labels, stretched=split.points.shape[1] == 3)
    given = fit.model.condition(points=split.points, labels=fit.classes.searchsorted(split.labels))
    return (classes[:, None] == fit.classes) @ np.asarray(given.probabilities(0, split.at))


def indicator_kriging(split: Split, classes: np.ndarray) -> np.ndarray:
    """Simple kriging of all data, with an exponential covariance and a nugget.

    Its ranges and nugget minimise the Brier score on the training data, leaving one well out.
    """
    indicators = (split.labels[:, None] == classes).astype(float)
    shares, ndim = indicators.mean(axis=0), split.points.shape[1]
    wells = [np.flatnonzero(split.wells == well) for well in np.unique(split.wells)]

    def covariance(logs: np.ndarray, at: np.ndarray) -> np.ndarray:
        ranges = np.exp(logs[[1, 1, -1][:ndim]])
        return np.exp(-cdist(at / ranges, split.points / ranges))

    def precision(logs: np.ndarray) -> np.ndarray:
        nugget = np.exp(logs[0]) * np.eye(len(indicators))
        factor = linalg.cholesky(covariance(logs, split.points) + nugget, check_finite=False)
        upper = linalg.lapack.dpotri(factor)[0]
        return upper + np.triu(upper, 1).T

    def left_out(logs: np.ndarray) -> float:
        inverse, misses = precision(logs), np.empty_like(indicators)
        weights = inverse @ (indicators - shares)
        for own in wells:
            misses[own] = np.linalg.solve(inverse[np.ix_(own, own)], weights[own])
        return np.mean((_valid(indicators - misses) - indicators) ** 2)

    extents = np.ptp(split.points, axis=0)[[0, -1][: ndim - 1]]
    starts = np.log(list(itertools.product([0.1], *np.outer(extents, [0.02, 0.1, 0.5]))))
    start = min(starts, key=left_out)
    corners = np.vstack([start, start + np.eye(len(start))])
    options = {"maxfev": 40, "xatol": 0.1, "fatol": 1e-4, "initial_simplex": corners}
    logs = optimize.minimize(left_out, start, method="Nelder-Mead", options=options).x
    return _valid(shares + covariance(logs, split.at) @ precision(logs) @ (indicators - shares)).T


def nearest_neighbour(split: Split, classes: np.ndarray) -> np.ndarray:
    return classes[:, None] == split.labels[KDTree(split.points).query(split.at)[1]]


def _valid(estimates: np.ndarray) -> np.ndarray:
    clipped = estimates.clip(1e-9, 1)
    return clipped / clipped.sum(axis=1, keepdims=True)


def scores(chances: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The Brier score, log loss and error at each point. ``truth`` is one-hot."""
    chances = (1 - _UNIFORM) * chances + _UNIFORM / len(chances)
    brier, loss = ((chances - truth) ** 2).sum(axis=0), -np.log((chances * truth).sum(axis=0))
    return np.array([brier, loss, chances.argmax(axis=0) != truth.argmax(axis=0)])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.held_out", description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    print("| Brier score / log loss / error | gumfield | indicator kriging | nearest neighbour "
          "| Brier score, ours less kriging's |\n| --- | --- | --- | --- | --- |")  # fmt: skip
    for name, splits in cases(folder):
        classes = np.unique(np.concatenate([splits[0].labels, splits[0].truth]))
        results = [
            np.hstack([scores(method(s, classes), classes[:, None] == s.truth) for s in splits])
            for method in (ours, indicator_kriging, nearest_neighbour)
        ]
        gaps = results[0][0] - results[1][0]
        blocks = np.unique(np.concatenate([s.blocks for s in splits]), return_inverse=True)[1]
        totals = np.bincount(blocks, gaps - gaps.mean())
        error = np.sqrt(len(totals) * totals.var(ddof=1)) / len(gaps)
        cells = ["{:.3f} / {:.2f} / {:.0%}".format(*each.mean(axis=1)) for each in results]
        print(f"| {name} | {' | '.join(cells)} | {gaps.mean():+.3f} ± {error:.3f} |", flush=True)
    case = f"clouds(2048, 0.1, {str(folder / 'nlcd.tif')!r})"
    for row in conditioning.cold_rows("NLCD, mirrored to 2048², 10% under clouds", case):
        print(row.markdown())


if __name__ == "__main__":
    main()
