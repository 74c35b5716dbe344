"""The public calls from four threads at once, and then from one. ``test_threads.py`` runs this.

It is a process of its own, so that the threads meet in the first imports and the empty caches too,
and so that a crash is one failed test.
"""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import gumfield as gf

N_THREADS, SHAPE = 4, (40, 48)
FORMATS = ["nc", "tif", "png", "asc", "gslib", "nii.gz", "npy"]


def model():
    return gf.DGUM(3, gf.Matern(0.4))


def truth(seed):
    return np.asarray(model().sample(seed, SHAPE))


def with_gap(seed):
    gap = np.zeros(SHAPE, bool)
    gap[5:9, 5:9] = gap[25:29, 30:34] = True
    return np.ma.masked_array(truth(seed), gap)


def survey(seed):
    sites = np.random.default_rng(0).choice(np.prod(SHAPE), 150, replace=False)
    return np.transpose(np.unravel_index(sites, SHAPE)), truth(seed).ravel()[sites]


def image(seed):
    return truth(seed) + np.random.default_rng(seed).normal(0, 0.4, SHAPE)


def sampling(seed, folder):
    plurigaussian = gf.Plurigaussian(((0, 1), 2), gf.Matern((0.3, 0.5, 1), angle=(0.1, 0.2, 0.3)))
    return [
        model().sample(seed, SHAPE, n_samples=3, exact_proportions=True),
        model().sample(seed, SHAPE, method="spectral"),
        model().realize(seed).window((5, 7), SHAPE),
        plurigaussian.sample(seed, (6, 7, 8)),
        gf.GaussianField(gf.Matern(0.4)).sample(seed, SHAPE),
        gf.Potts(3).sample(seed, SHAPE, n_sweeps=9),
    ]


def files(seed, folder):
    results = []
    for suffix in FORMATS:
        gf.write_map(folder / f"map.{suffix}", truth(seed))
        results.append(gf.read_map(folder / f"map.{suffix}").codes)
    gf.write_map(folder / "map.vti", truth(seed))
    results.append(np.fromfile(folder / "map.vti", np.uint8))
    gf.maps.write_model(folder / "model.toml", model())
    saved = gf.maps.read_model(folder / "model.toml")
    gf.maps.sample_to_file(folder / "drawn.nc", saved, SHAPE, seed=seed, progress=True)
    rows = [f"{x},{y},{label}" for (y, x), label in zip(*survey(seed), strict=True)]
    (folder / "survey.csv").write_text("\n".join(["x,y,class", *rows]))
    table = gf.maps.read_points(folder / "survey.csv")
    return [*results, gf.read_map(folder / "drawn.nc").codes, table.points]


def statistics(seed, folder):
    summary = gf.maps.describe(truth(seed), 5, plot=folder / "stats.png")
    picture = np.frombuffer((folder / "stats.png").read_bytes(), np.uint8)
    return [gf.stats.pairwise_similarity(truth(seed), 5), summary.similarity, picture]


def fitting(seed, folder):
    fits = [
        gf.fit_dgum(truth(seed)),
        gf.fit_plurigaussian(truth(seed)),
        gf.fit_points(*survey(seed)),
    ]
    gf.maps.sample_like(folder / "like.tif", truth(seed), seed=seed)
    return [
        *(fit.model.transitions((1, 2)) for fit in fits),
        gf.read_map(folder / "like.tif").codes,
    ]


def conditioning(seed, folder):
    gf.maps.fill(with_gap(seed), folder / "filled.tif", kappa=0.4, seed=seed)
    return [
        model().condition(with_gap(seed)).sample(seed),
        gf.read_map(folder / "filled.tif").codes,
    ]


def segmenting(seed, folder):
    scan = folder / "scan.npy"
    np.save(scan, image(seed))
    gf.maps.segment_to_file(folder / "labels.tif", scan, 3, gf.Potts(3), seed=seed, fast=True)
    segmented = gf.segment_image(seed, image(seed), 3, model(), fast=True)
    return [segmented.labels, gf.read_map(folder / "labels.tif").codes]


def in_folder(calls, seed, name):
    folder = Path(name, calls.__name__, str(seed))
    folder.mkdir(parents=True)
    return calls(seed, folder)


def blas_threads():
    return {library["filepath"]: library["num_threads"] for library in threadpool_info()}


def main():
    # Often enough for a race to show in so few calls.
    sys.setswitchinterval(1e-4)
    warnings.simplefilter("ignore", gf.GumfieldWarning)
    before, together = blas_threads(), threading.Barrier(N_THREADS)

    def at_once(calls, seed):
        together.wait()
        return in_folder(calls, seed, "at once")

    for calls in (sampling, files, statistics, fitting, conditioning, segmenting):
        with ThreadPoolExecutor(N_THREADS) as pool:
            results = list(pool.map(at_once, [calls] * N_THREADS, range(N_THREADS)))
        for seed in (0, N_THREADS - 1):
            alone = in_folder(calls, seed, "alone")
            for number, pair in enumerate(zip(results[seed], alone, strict=True)):
                # A sum may round otherwise with another number of BLAS threads.
                np.testing.assert_allclose(*pair, 1e-5, err_msg=f"{calls.__name__} {number}")

    assert before.items() <= blas_threads().items()
    import matplotlib

    assert matplotlib.rcParams["svg.fonttype"] == matplotlib.rcParamsOrig["svg.fonttype"]
    shown = []
    warnings.showwarning = lambda message, *_: shown.append(str(message))
    warnings.warn("the program's own", stacklevel=1)
    assert shown == ["the program's own"]


if __name__ == "__main__":
    main()
