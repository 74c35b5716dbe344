"""Conditional maps: against gstlearn and geone, and the time and memory of large cases."""

import json
import os
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gumfield as gf
from benchmarks import cold
from benchmarks.race import Row, race

#: Conditions a model on data that are ready.
Case = Callable[[], gf.Conditioned]
KAPPA, SIDE = 0.1, 256
# Each call draws this many maps, over which a peer spreads its set-up.
_MAPS = 4
_FIRST_CALL = """
import time
from benchmarks import conditioning
from gumfield.paper.measure import resident
make = conditioning.{case}
start = time.perf_counter()
make().sample(0).block_until_ready()
print(time.perf_counter() - start, resident.peak_bytes() / 1e9)
"""


def _model() -> gf.DGUM:
    return gf.DGUM(3, gf.Matern(KAPPA))


def _scattered(count: int) -> tuple[np.ndarray, np.ndarray]:
    sites = np.indices((SIDE, SIDE)).reshape(2, -1).T
    sites = np.random.default_rng(0).choice(sites, count, replace=False)
    # From waves, so that a first call finds none of its own programs compiled.
    return sites, np.asarray(_model().realize(0).at(sites))


def points(count: int) -> Case:
    sites, labels = _scattered(count)
    return lambda: _model().condition(points=sites, labels=labels, shape=(SIDE, SIDE))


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


def cold_rows(name: str, case: str, times: int = 1) -> Iterator[Row]:
    seconds, peak = cold.run(_FIRST_CALL.format(case=case), times).T
    yield Row(f"{name}: seconds for the first map", seconds)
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
