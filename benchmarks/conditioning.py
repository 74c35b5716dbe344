"""Conditioning: against the release, gstlearn and geone, and the time and memory of large cases.

``python -m benchmarks.conditioning FOLDER`` races the probabilities of two real volumes, from the
folder's ``bungendore-points.csv`` and ``kimberlina-logs.csv``.
"""

import argparse
import json
import os
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gumfield as gf
from benchmarks import cold, released
from benchmarks.race import Row, race

#: Conditions a model on data that are ready.
Case = Callable[[], gf.Conditioned]
KAPPA, SIDE = 0.1, 256
# Each call draws this many maps, over which a peer spreads its set-up.
_MAPS = 4
# Probabilities are judged at this many cells, which are kriged exactly, against so many draws.
_JUDGED_CELLS, _REFERENCE_DRAWS = 256, 2048
_FIRST_CALL = """
import time
from benchmarks import conditioning
from gumfield.paper.measure import resident
make = conditioning.{case}
start = time.perf_counter()
make().{call}.block_until_ready()
print(time.perf_counter() - start, resident.peak_bytes() / 1e9)
"""


def _model() -> gf.DGUM:
    return gf.DGUM(3, gf.Matern(KAPPA))


def _scattered(count: int, side: int = SIDE) -> tuple[np.ndarray, np.ndarray]:
    sites = np.indices((side, side)).reshape(2, -1).T
    sites = np.random.default_rng(0).choice(sites, count, replace=False)
    # From waves, so that a first call finds none of its own programs compiled.
    return sites, np.asarray(_model().realize(0).at(sites))


def points(count: int, side: int = SIDE) -> Case:
    sites, labels = _scattered(count, side)
    return lambda: _model().condition(points=sites, labels=labels, shape=(side, side))


def wells() -> Case:
    drilled = np.zeros((64, 64, 64), bool)
    drilled.reshape(64, -1)[:, np.random.default_rng(0).choice(64**2, 20, replace=False)] = True
    sites = np.argwhere(drilled)
    labels = np.asarray(_model().realize(0, 3).at(sites))
    return lambda: _model().condition(points=sites, labels=labels, shape=drilled.shape)


def clouds(side: int, hidden: float, source: str | None = None) -> Case:
    """Ragged clouds over a simulated map, or over a real one, mirrored to this size."""
    shape = (side, side)
    if source:
        codes = gf.read_map(source).codes.filled()
        fit = gf.fit_dgum(codes)
        model, labels = fit.model, np.searchsorted(fit.classes, codes).astype(np.uint8)
        labels = np.pad(labels, [(0, side)] * 2, "symmetric")[:side, :side]
    else:
        model = gf.DGUM(8, gf.Matern(KAPPA))
        labels = np.asarray(model.sample(0, shape))
    sky = gf.DGUM(2, gf.Matern(0.08, 2), proportions=[1 - hidden, hidden])
    known = np.ma.masked_array(labels, np.asarray(sky.sample(1, shape)))
    return lambda: model.condition(known)


def cold_rows(
    name: str, case: str, times: int = 1, what: str = "the first map", call: str = "sample(0)"
) -> Iterator[Row]:
    seconds, peak = cold.run(_FIRST_CALL.format(case=case, call=call), times).T
    yield Row(f"{name}: seconds for {what}", seconds)
    yield Row("the same: peak memory of the process, in GB", peak, at_most=2)


def conditioning(rounds: int) -> Iterator[Row]:
    for count in (100, 1000):
        given = points(count)()
        seconds = race(rounds, one=given.sample)["one"]
        yield Row(f"{count:,} points on 256²: ms per map, warm", 1e3 * seconds)
        yield from cold_rows("the same", f"points({count})", 3)
    yield from cold_rows("8,000 points on 256²", "points(8000)")
    yield from cold_rows("20 wells in 64³", "wells()")
    for side, hidden in [(1024, 0.1), (2048, 0.025), (2048, 0.1)]:
        name = f"{side}², K = 8, {hidden:.1%} under clouds"
        yield from cold_rows(name, f"clouds({side}, {hidden})")


def many_points(rounds: int) -> Iterator[Row]:
    """Four times the points, on four times the area, should take four times as long."""
    mesh = "sample(0, at=conditioning.np.random.default_rng(0).uniform(0, {0}, ({0}**2, 2)))"
    for what, call in [
        ("a map", "sample(0)"),
        ("a map at as many points as cells", mesh),
        ("probabilities", "probabilities(0)"),
    ]:
        seconds = []
        for count, side in [(25_000, 512), (100_000, 1024)]:
            name, case = f"{count:,} points on {side}²", f"points({count}, {side})"
            rows = list(cold_rows(name, case, 1, what, call.format(side)))
            seconds.append(rows[0].values)
            yield from rows
        yield Row(f"{what}: 100,000 points over 25,000", seconds[1] / seconds[0], at_most=5)


def probabilities(rounds: int) -> Iterator[Row]:
    def dgum(n_classes: int, kappa: Any = KAPPA) -> Callable[[Any], Any]:
        return lambda package: package.DGUM(n_classes, package.Matern(kappa))

    def ruled(package: Any) -> Any:
        return package.Plurigaussian(((0, 1), (2, 3, 4)), package.Matern(KAPPA))

    def chosen(count: int, side: int) -> np.ndarray:
        return np.random.default_rng(0).permutation(side**2).reshape(side, side) < count

    drilled, sky = np.broadcast_to(chosen(20, 32), (50, 32, 32)), gf.Matern(0.08, 2)
    clear = np.asarray(gf.DGUM(2, sky, proportions=[0.9, 0.1]).sample(1, (160, 160))) == 0
    for name, model, known in [
        ("100 points on 256², K = 3", dgum(3), chosen(100, SIDE)),
        ("300 points on 256², K = 2", dgum(2), chosen(300, SIDE)),
        ("1,000 points on 256², K = 3", dgum(3), chosen(1000, SIDE)),
        ("400 points on 256², plurigaussian, K = 5", ruled, chosen(400, SIDE)),
        ("a tenth of 160² under clouds, K = 8", dgum(8), clear),
        ("20 wells in 50 × 32², K = 13", dgum(13, (0.2, 0.05, 0.05)), drilled),
    ]:
        truth = np.ma.masked_array(np.asarray(model(gf).sample(0, known.shape)), ~known)
        yield from _race_probabilities(name, model, {"known": truth}, max(1, rounds // 2))
    sites, labels = _scattered(2000)
    at = np.random.default_rng(0).uniform(0, SIDE, (_JUDGED_CELLS, 2))
    name, data = "2,000 points, at 256 others, K = 3", {"points": sites, "labels": labels}
    yield from _race_probabilities(name, dgum(3), data, max(1, rounds // 2), at)


def real_volumes(folder: Path, n_cells: float, rounds: int) -> Iterator[Row]:
    """With the fitted model, whose nugget both versions take as errors in the data."""
    bungendore = pd.read_csv(folder / "bungendore-points.csv")
    logs = pd.read_csv(folder / "kimberlina-logs.csv")
    depths = [np.arange(-(-top // 50) * 50, base, 50) for top, base in logs[["top", "base"]].values]
    kimberlina = logs.loc[logs.index.repeat(list(map(len, depths)))]
    kimberlina = kimberlina.assign(z=kimberlina["altitude"] - np.concatenate(depths))
    for name, table, column in [
        ("Bungendore", bungendore, "lithology"),
        ("Kimberlina", kimberlina, "formation"),
    ]:
        table = table.drop_duplicates(["z", "y", "x"])
        places = table[["z", "y", "x"]].to_numpy()
        fit = gf.fit_points(places, table[column].to_numpy(str), form="auto")
        shape = (100, *[round((n_cells / 100) ** 0.5)] * 2)
        data = {
            "points": places,
            "labels": np.searchsorted(fit.classes, table[column].to_numpy(str)),
        }
        data |= {
            "origin": places.min(axis=0),
            "spacing": np.ptp(places, axis=0) / np.subtract(shape, 1),
        }
        data |= {"shape": shape, "nugget": float(fit.nugget)}

        def model(package: Any, fitted: Any = fit.model) -> Any:
            terms = [package.Matern(*term) for term in fitted.covariance.materns]
            return package.DGUM(fitted.n_classes, sum(terms), fitted.mean)

        title = f"{name}, {len(places):,} points, {np.prod(shape):,} cells, K = {len(fit.classes)}"
        yield from _race_probabilities(title, model, data, rounds)


def _race_probabilities(
    name: str, model: Callable[[Any], Any], data: dict[str, Any], rounds: int, at: Any = None
) -> Iterator[Row]:
    """CPU time from the data to the result, and the error. ``model`` takes either package."""
    judged: tuple[Any, ...] = (...,)
    given = model(gf).condition(**data)
    if at is None:
        unknown = data["known"].mask if "known" in data else np.ones(given.shape, bool)
        cells = np.random.default_rng(0).choice(np.argwhere(unknown), _JUDGED_CELLS, replace=False)
        where, judged = np.zeros(unknown.shape, bool), (..., *cells.T)
        where[judged] = True
        given = model(gf).condition(**data, where=where)
    reference = np.asarray(given.probabilities(0, at, n_draws=_REFERENCE_DRAWS))[judged]
    seconds, errors = np.zeros((2, 2, rounds))
    for version, package in enumerate([released.package(), gf]):
        if rounds > 1:  # A case that is too long to repeat is timed with its compilation.
            model(package).condition(**data).probabilities(0, at)
        for round_ in range(rounds):
            start = time.process_time()
            result = np.asarray(model(package).condition(**data).probabilities(1 + round_, at))
            seconds[version, round_] = time.process_time() - start
            errors[version, round_] = np.sqrt(np.mean((result[judged] - reference) ** 2))
    (before, now), (old, new) = np.median(seconds, axis=1), np.sqrt(np.mean(errors**2, axis=1))
    title = f"times less CPU: probabilities, {name} ({before:.2f} → {now:.2f} s)"
    yield Row(title, seconds[0] / seconds[1], at_least=5)
    yield Row(f"the same: RMS error over the release's ({old:.4f} → {new:.4f})", errors[1] / old)


def geostatistics(rounds: int) -> Iterator[Row]:
    python = os.environ.get("GUMFIELD_PEERS")
    if not python:
        raise ImportError(name="GUMFIELD_PEERS, the Python that has gstlearn and geone,")
    command = [python, "-P", str(Path(__file__).with_name("geostatistics.py"))]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as side:
        assert side.stdin and side.stdout
        for peer, count, target in [
            ("geone_plurigaussian", 100, 100),
            ("gstlearn_plurigaussian", 100, 100),
            ("geone_indicator", 1000, 5),
        ]:
            (sites, labels), given = _scattered(count), points(count)()
            task: dict[str, Any] = {
                "peer": peer,
                "sites": sites.tolist(),
                "labels": labels.tolist(),
            }
            task |= {"side": SIDE, "kappa": KAPPA, "count": _MAPS}
            task["vertices"], results = _model().vertices.tolist(), []
            for seed in range(max(3, rounds // 4)):
                print(json.dumps(task | {"seed": seed}), file=side.stdin, flush=True)
                seconds, honoured = map(float, side.stdout.readline().split())
                ours = race(1, ours=partial(given.sample, n_samples=_MAPS))["ours"][0]
                results.append((seconds, seconds / ours * _MAPS, honoured))
            theirs, ratios, shares = np.transpose(results)
            name = f"{peer.replace('_', ' ')}, {count:,} points, 256²"
            figures = f"{np.median(theirs):.2f} s per map, {shares.mean():.1%} of the data honoured"
            yield Row(f"{name} ({figures})", ratios, at_least=target)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.conditioning", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cells", type=float, default=1e6)
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # Of classes that share a cell, in both versions.
    print("| what | median | quartiles | target | met |\n| --- | --- | --- | --- | --- |")
    for row in real_volumes(arguments.folder, arguments.cells, arguments.rounds):
        print(row.markdown(), flush=True)


if __name__ == "__main__":
    main()
