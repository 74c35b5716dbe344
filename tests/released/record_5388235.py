"""Writes ``fixtures/5388235``. It shows how those files came about, and never replaces them.

With that commit unpacked in RELEASE, it was run as

    PYTHONPATH=RELEASE/src python tests/released/record_5388235.py tests/fixtures/5388235
"""

import contextlib
import io
import json
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import rasterio
import typer
import xarray as xr

import cases_5388235 as cases
import gumfield as gf
from gumfield import cli

RELEASE = Path(gf.__file__).parents[2]


def record(folder):
    if folder.exists():
        sys.exit(f"{folder} exists, and a released fixture is never written again")
    files = folder / "files"
    files.mkdir(parents=True)
    with contextlib.chdir(files):
        write_maps_and_points()
        write_model_files()

    arrays = {f"field: {name}": draw() for name, draw in cases.FIELDS.items()}
    arrays |= {f"conditioned: {name}": draw() for name, draw in cases.CONDITIONED.items()}
    results = {"library": {}, "commands": {}, "pickles": {}}
    for name, call in cases.RESULTS.items():
        with in_a_copy(files):
            results["library"][name] = call()
    for name, line in cases.COMMANDS.items():
        with in_a_copy(files):
            results["commands"][name], codes = cases.outcome(line, run(line))
        if codes is not None:
            arrays[f"command: {name}"] = codes

    (folder / "pickles").mkdir()
    with in_a_copy(files):
        for name, pickled in objects_to_pickle().items():
            (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(pickled))
            results["pickles"][name] = cases.use(pickled)

    np.savez_compressed(folder / "fields.npz", **arrays)
    write_json(folder / "results.json", results)
    write_json(folder / "interface.json", interface())
    shutil.copy(RELEASE / "config" / "config.yaml", folder)
    write_json(folder / "workflow.json", workflow())


def write_maps_and_points():
    rng = np.random.default_rng(0)
    patches = [gf.SquaredExponential((2.0, 4.0), angle=0.5), gf.SquaredExponential(2.5)]
    truth = gf.Plurigaussian(((0, 1), 2), patches, [0.4, 0.35, 0.25])
    labels, later = np.asarray(truth.sample(0, (40, 48), n_samples=2))
    codes = np.array([10, 20, 30], np.uint8)
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 0, 0, -10, 400)}
    with tempfile.TemporaryDirectory() as scratch:
        placed = Path(scratch, "placed.tif")
        with rasterio.open(placed, "w", "GTiff", 48, 40, 1, dtype="uint8", **place) as file:
            file.write(codes[labels], 1)
        legend = {"names": {10: "clay", 20: "sand", 30: "forêt"}, "colours": {30: "#228833"}}
        gf.write_map("cover.tif", codes[labels], like=placed, **legend)

    cloudy = codes[labels]
    cloudy[12:15, 20:24] = cloudy[:2, :3] = 255
    gf.write_map("cloudy.tif", cloudy, like="cover.tif", nodata=255)
    years = codes[np.stack([labels, later])]
    years[0, 33:36, 38:41] = 254
    gf.write_map("years.nc", years, like="cover.tif", ndim=2)

    small = labels[:20, :24]
    scan = (small + 0.12 * rng.normal(size=small.shape)).astype(np.float32)
    with rasterio.open("scan.tif", "w", "GTiff", 24, 20, 1, dtype="float32", **place) as file:
        file.write(scan, 1)
    likelihood = np.exp(-((scan - np.arange(3)[:, None, None]) ** 2) / (2 * 0.25**2)) + 1e-4
    np.save("classifier.npy", (likelihood / likelihood.sum(axis=0)).astype(np.float32))
    np.save("labels.npy", codes[small] * (rng.random(small.shape) < 0.3))
    scan[:2, :2] = -99
    xr.Dataset({"grey": (("y", "x"), scan), "other": (("y", "x"), -scan)}).to_netcdf("scan.nc")

    Path("pits.csv").write_text("x,y,class\n32,113,clay\n57,26,sand\n153,77,clay\n")
    Path("wells.csv").write_text(
        "bore;x;y;z;class\nA;3;4;0,5;clay\nA;3;4;4,5;sand\nB;54;45;2,5;sand\nB;54;45;3,5;lost\n"
    )
    sites = rng.choice(np.indices(labels.shape).reshape(2, -1).T, 240, replace=False)
    rows = [f"{10 * j + 5},{395 - 10 * i},{codes[labels[i, j]]}\n" for i, j in sites]
    Path("survey.csv").write_text("x,y,class\n" + "".join(rows))


def write_model_files():
    cover = gf.read_map("cover.tif")
    for name, model in cases.MODEL_FILES.items():
        if name == "dgum.toml":
            saved = gf.maps.SavedModel(model, [10, 20, 30])
            gf.maps.write_model(name, saved, like=cover)
        else:
            gf.maps.write_model(name, model)
    soils = gf.DGUM(2, gf.Matern(0.9)), [10, 20], {10: "clay", 20: "sand"}, {10: "#44546a"}
    gf.maps.write_model("soils.toml", gf.maps.SavedModel(*soils, ("-y", "x"), (10, 10)))


def objects_to_pickle():
    cover, survey = gf.read_map("cover.tif"), gf.maps.read_points("survey.csv")
    # The models have been sampled by now, so their pickles hold whatever they cache.
    return {
        "squared-exponential": cases.BEDS,
        "sum": cases.SUM,
        "dgum": cases.MIXED_DGUM,
        "gum": cases.GUM,
        "plurigaussian": cases.PLURIGAUSSIAN,
        "dgum-realization": cases.MIXED_DGUM.realize(4, n_bands=50),
        "plurigaussian-realization": cases.PLURIGAUSSIAN.realize(4, n_bands=50),
        "dgum-fit": gf.fit_dgum(cover, stretched=True),
        "plurigaussian-fit": gf.fit_plurigaussian(cover),
        "points-fit": gf.fit_points(survey.points, survey.labels),
    }


def interface():
    commands = typer.main.get_command(cli.app).commands
    errors = ["CalibrationWarning", "ConvergenceWarning", "CovarianceWarning", "RoughDataError"]
    return {
        "names": {"gumfield": gf.__all__, "gumfield.maps": gf.maps.__all__},
        "bases": {name: getattr(gf, name).__base__.__name__ for name in errors},
        "signatures": cases.signatures(),
        "flags": {
            name: {
                flag: "switch" if option.is_flag else "value"
                for option in command.params
                for flag in option.opts + option.secondary_opts
                if flag.startswith("-")
            }
            for name, command in commands.items()
        },
    }


def workflow():
    """The rules, the make targets, and the files of a quick run of the paper and of ``beyond``."""

    def snakemake(*arguments):
        command = [sys.executable, "-m", "snakemake", "--cores", "2", *arguments]
        command += ["--configfile", "config/quick.yaml"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    with in_a_copy(RELEASE):
        rules, summary = snakemake("--list-rules"), snakemake("all", "beyond", "--summary")
    targets = re.findall(r"^([\w -]+):(?!=)", (RELEASE / "Makefile").read_text(), re.M)
    names = {
        "rules": sorted(re.findall(r"^\w+$", rules, re.M)),
        "make": sorted(set(" ".join(targets).split())),
        "files": sorted(re.findall(r"^results/quick/(\S+)", summary, re.M)),
    }
    return {"names": names}


@contextlib.contextmanager
def in_a_copy(files):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(files, scratch, dirs_exist_ok=True)
        yield


def run(line):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        cli.app(line.split(), standalone_mode=False)
    return printed.getvalue()


def write_json(path, sections):
    """One line for each entry of each section, which keeps the file short and searchable."""
    blocks = [
        f'"{title}": {{\n'
        + ",\n".join(f' "{name}": {json.dumps(entry)}' for name, entry in entries.items())
        + "\n}"
        for title, entries in cases.plain(sections).items()
    ]
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]).resolve())
