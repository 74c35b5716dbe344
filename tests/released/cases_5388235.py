"""The calls whose results commit 5388235 recorded, in ``fixtures/5388235``.

They use only public names and the command. Never change a case that has been recorded: a new
release gets cases and a folder of its own.
"""

import functools
import inspect
import json
import os
import re
from pathlib import Path

import jax
import numpy as np

import gumfield as gf
from released_cases import stored

FIXTURES = Path(__file__).parents[1] / "fixtures" / "5388235"

# Fields. Most share a shape, and so their compiled programs.

LINE, MAP, VOLUME = (61,), (14, 19), (6, 7, 8)
MATERN = gf.Matern(0.9)
SMOOTH = gf.SquaredExponential(2.0)
BEDS = gf.SquaredExponential((1.5, 3.0), 2.0, 0.4)
SUM = gf.SquaredExponential(1.5, 0.5) + gf.Matern((0.9, 0.7), 1.5, angle=0.3)
TURNED_3D = gf.Matern((2.5, 1.5, 1.0), 1.5, angle=(0.3, -0.5, 0.8))
SHARES = [0.4, 0.3, 0.2, 0.1]
DGUM = gf.DGUM(4, MATERN, proportions=SHARES)
MIXED_DGUM = gf.DGUM(3, [BEDS, SUM], [0.2, -0.1])
GUM = gf.GUM(4, MATERN, [0.2, -0.1, 0.3], c=0.3, specks=0.01)
PLURIGAUSSIAN = gf.Plurigaussian(((0, 2, 1), 3), [BEDS, MATERN], SHARES)

_DEEP = np.linspace(0, 0.6, MAP[0])[:, None]
VARYING = {"proportions": [0.6 - _DEEP, 0.3, _DEEP, 0.1]}
EXACT = {"exact_proportions": True}
SPECTRAL = {"method": "spectral"}
# Near the origin, because distance multiplies the rounding of a wave's frequency.
POINTS = np.arange(80).reshape(40, 2) * 1.7


def _field_cases():
    cases = {}

    def add(name, sampler, shape=MAP, **options):
        cases[name] = functools.partial(sampler, 7, shape, **options)

    for name, covariance, shape in [
        ("squared exponential", SMOOTH, MAP),
        ("turned squared exponential", BEDS, MAP),
        ("sum", SUM, MAP),
        ("turned in 3D", TURNED_3D, VOLUME),
    ]:
        sampler = gf.GaussianField(covariance).sample
        add(f"{name}, free", sampler, shape)
        add(f"{name}, torus", sampler, shape, periodic=True)
        add(f"{name}, spectral", sampler, shape, **SPECTRAL)
        add(f"{name}, tile", sampler, shape, padding=0)
    add("squared exponential, 1D", gf.GaussianField(SMOOTH).sample, LINE)
    add("dgum, padding", DGUM.sample, padding=13)
    add("dgum, padding per axis, latent", DGUM.sample_latent, padding=(13, 0))
    add("dgum, mixed covariances", MIXED_DGUM.sample)
    add("dgum, mixed covariances, spectral", MIXED_DGUM.sample, **SPECTRAL)
    add("dgum, varying, latent", DGUM.sample_latent, **VARYING)
    add("gum", GUM.sample)

    for name, model in {"dgum": DGUM, "plurigaussian": PLURIGAUSSIAN}.items():
        add(f"{name}, varying", model.sample, **VARYING)
        add(f"{name}, varying, spectral", model.sample, **VARYING, **SPECTRAL)
        add(f"{name}, exact", model.sample, **EXACT)
        add(f"{name}, exact within", model.sample, **EXACT, within=np.arange(MAP[1]) < 12)
        add(f"{name}, exact and varying", model.sample, **EXACT, **VARYING)
        add(f"{name}, exact, batch", model.sample, **EXACT, n_samples=3)
        realize = functools.partial(model.realize, 4, n_bands=300, sample=2)
        cases[f"{name}, window"] = lambda realize=realize: realize().window(
            (40, -3.5), (9, 8), (0.75, 1.5)
        )
        cases[f"{name}, points"] = lambda realize=realize: realize().at(POINTS)

    add("plurigaussian, free", PLURIGAUSSIAN.sample)
    add("plurigaussian, latent", PLURIGAUSSIAN.sample_latent)
    add("plurigaussian, torus", PLURIGAUSSIAN.sample, periodic=True)
    add("plurigaussian, spectral", PLURIGAUSSIAN.sample, **SPECTRAL)
    add("plurigaussian, tile", PLURIGAUSSIAN.sample, padding=0)
    add("plurigaussian, batch", PLURIGAUSSIAN.sample, n_samples=3)
    add("plurigaussian, one field, 1D", gf.Plurigaussian((2, 0, 1), SUM.terms[0]).sample, LINE)
    regions = gf.Plurigaussian(((0, 1), (2, 3)), TURNED_3D)
    add("plurigaussian, three fields, 3D", regions.sample, VOLUME)
    # A CPU samples grids of over 2¹⁸ cells in stages. Every 23rd site stands for the rest.
    cases["plurigaussian, large"] = lambda: PLURIGAUSSIAN.sample(7, (520, 515))[::23, ::23]
    cases["traced covariance"] = lambda: jax.jit(
        lambda covariance: gf.GaussianField(covariance).sample(7, MAP, padding=13)
    )(SUM)
    return cases


#: For each name, a function that gives a field.
FIELDS = _field_cases()

# Conditioned draws. A chain amplifies rounding at each bounce off a class border, so only cases
# with a handful of data are the same on all processors.

_PITS = {"points": [[2, 3], [11, 5], [6, 15]], "labels": [0, 3, 1], "shape": MAP}
_SPARSE_MAP = np.full(MAP, 255)
_SPARSE_MAP[[1, 8, 12], [4, 9, 16]] = 2, 0, 1

#: For each name, a function that gives maps or probabilities.
CONDITIONED = {
    "dgum, points": lambda: DGUM.condition(**_PITS).sample(7, 2),
    "plurigaussian, points": lambda: PLURIGAUSSIAN.condition(**_PITS).sample(7),
    "map": lambda: DGUM.condition(_SPARSE_MAP, nodata=255, where=np.indices(MAP)[1] > 2).sample(7),
    "nugget, on a placed grid": lambda: DGUM.condition(
        **_PITS, origin=(1, 2), spacing=(1.0, 0.75), nugget=0.01, rows=[5, 6, 7]
    ).sample(7),
    "varying": lambda: DGUM.condition(**_PITS, **VARYING).sample(7),
    "probabilities": lambda: DGUM.condition(**_PITS).probabilities(7, [[2.5, 3], [9, 9]]),
}

# Numbers. The functions run in a copy of ``fixtures/5388235/files``.


def members(result, names):
    """The named attributes of a result."""
    return {name: getattr(result, name) for name in names.split()}


def parameters(model):
    """What defines a covariance or a model, by its public members."""
    if isinstance(model, list | tuple):
        return [parameters(part) for part in model]
    if isinstance(model, gf.Potts):
        return members(model, "n_classes beta neighbors")
    if isinstance(model, gf.Matern):
        return members(model, "kappa nu sigma angle")
    if isinstance(model, gf.SquaredExponential):
        return members(model, "length sigma angle")
    if isinstance(model, gf.Plurigaussian):
        names = "rule n_classes n_fields proportions thresholds"
    elif isinstance(model, gf.DGUM):
        names = "n_classes mean proportions" + " c specks" * isinstance(model, gf.GUM)
    else:
        return {"sigma": model.sigma, "terms": parameters(model.terms)}
    return members(model, names) | {"covariance": parameters(model.covariance)}


def of_fit(fit):
    curves = members(fit, "classes error distances observed expected directions")
    return curves | {"model": parameters(fit.model)}


def of_saved_model(saved):
    legend = members(saved, "classes rule names colours axes cell_size")
    return legend | {"model": parameters(saved.model)}


def of_class_map(class_map):
    legend = members(class_map, "classes names colours batch grid_shape nodata rgb path")
    labelled = class_map.to_xarray()
    return legend | {
        "corner": class_map.codes[..., :3, :4],
        "holes": np.ma.count_masked(class_map.codes),
        "has_crs": class_map.crs is not None,
        "transform": class_map.transform and tuple(class_map.transform)[:6],
        "xarray": {name: labelled[name].to_numpy()[:2] for name in labelled.dims[-2:]},
    }


def of_point_table(table):
    return members(table, "points labels axes wells rows columns path")


def of_segmentation(result):
    checks = "trusted warnings monte_carlo_error residual_correlation held_out_error acceptance"
    return members(result, "expected_error weight means covariances spreads") | {
        "prior": parameters(result.prior),
        "diagnostics": members(result.diagnostics, f"{checks} n_steps torus"),
        "arrays": {
            name: None if array is None else [array.shape, str(array.dtype)]
            for name, array in members(result, "labels probabilities samples").items()
        },
    }


def _exact_statistics(model):
    latent = np.linspace(-1.5, 2, 6 * 3).reshape(3, 6)[: getattr(model, "n_fields", 3)]
    return parameters(model) | {
        "transitions": model.transitions(offset=[(0, 1), (2, -3)]),
        "similarity": model.similarity(distance=[1, 4], direction=(1, 0)),
        "labels": model.labels(z=latent),
        "probabilities": model.probabilities(z=latent, c=0.5),
        "soft_labels": model.soft_labels(z=latent, c=0.5),
    }


def _observed_statistics():
    cloudy = gf.read_map("cloudy.tif")
    return {
        "transitions": gf.stats.transitions(x=cloudy, offset=(1, -2), classes=[30, 10, 20]),
        "run_lengths": gf.stats.run_lengths(x=cloudy, classes=None),
        "contacts": gf.stats.contacts(x=cloudy.codes, classes=None, offset=None, ndim=2),
        "similarity": gf.stats.pairwise_similarity(cloudy, 5),
    }


def _fit_points(name, **options):
    table = gf.maps.read_points(name)
    return of_fit(gf.fit_points(table.points, table.labels, **options))


# The calls on files name each argument that has, or may get, a second spelling.
_LOUD = {"overwrite": True, "show_progress": True}


def _written_files():
    cover = gf.read_map(path="cover.tif")
    options = {"seed": 3, **_LOUD}
    sampled = gf.maps.sample_to_file(path="a.nc", model=DGUM, shape=MAP, padding=13, **options)
    saved = gf.maps.read_model(path="dgum.toml")
    alike = gf.maps.sample_like(path="b.tif", source=cover, shape=MAP, model=saved, **options)
    gf.maps.write_model(path="c.toml", model=PLURIGAUSSIAN, like=None, overwrite=True)
    return {
        "sample_to_file": members(sampled, "files seed method"),
        "as a tuple": tuple(sampled),
        "sample_like": members(alike, "files seed method"),
        "write_map": gf.write_map(path="d.npy", codes=cover.codes, overwrite=True),
        "write_model": of_saved_model(gf.maps.read_model("c.toml")),
    }


def _filled():
    pits = gf.maps.read_points(path="pits.csv")
    model = gf.DGUM(2, gf.Matern(0.09))
    filled = gf.maps.fill(source=pits, output="a.tif", cell_size=10, model=model, seed=0, **_LOUD)
    names = "files seed data fitted nugget axes unit classes names validation"
    return members(filled, names) | {"model": parameters(filled.model), "dict": filled.as_dict()}


def _options_as_dictionaries():
    covariance = {"kappa": 0.09, "nu": 1.5}
    reading = {"coordinates": ["y", "x"], "nodata": ["loam"]}
    filled = gf.maps.fill(
        "pits.csv", "a.tif", reading=reading, covariance=covariance, cell_size=10, seed=0
    )
    gf.maps.sample_like("b.nc", "cover.tif", MAP, covariance={"kappa": 0.9, "nu": 2}, seed=0)
    return [filled.as_dict(), gf.read_map("a.tif").grid_shape, _stored_parameters("b.nc")]


def _segmented():
    options = {"n_classes": 3, "prior": gf.Potts(3), "seed": 0, "fast": True, "exact": False}
    done = gf.maps.segment_to_file(path="a.npy", source="scan.tif", **options, **_LOUD)
    return members(done, "files seed classes") | {
        "result": of_segmentation(done.result),
        "dict": done.as_dict(),
    }


def _segmentation():
    scores = np.log(np.load("classifier.npy"))
    return of_segmentation(gf.segment(key=0, log_likelihood=scores, fast=True, n_samples=2))


MODEL_FILES = {
    "dgum.toml": gf.DGUM(3, gf.Matern(0.6, 1.5), proportions=[0.5, 0.3, 0.2]),
    "dgum-3d.toml": gf.DGUM(2, TURNED_3D),
    "dgum-per-component.toml": gf.DGUM(3, [SMOOTH, gf.Matern((0.9, 0.3), angle=0.4)]),
    "plurigaussian.toml": gf.Plurigaussian(((0, 2), 1), [SUM, BEDS], [0.5, 0.3, 0.2]),
    "plurigaussian-shared.toml": gf.Plurigaussian((1, (0, 2)), MATERN),
}

#: For each name, a function that gives numbers, names and such.
RESULTS = {
    "covariances": lambda: [
        [parameters(covariance), covariance.at(offsets=[(0, 1), (2, -3)]), covariance(2, (1, 1))]
        for covariance in (SMOOTH, BEDS, SUM)
    ],
    "covariance turned in 3D": lambda: TURNED_3D.at(np.eye(3) + 0.3),
    "dgum": lambda: _exact_statistics(DGUM),
    "plurigaussian": lambda: _exact_statistics(PLURIGAUSSIAN),
    "conditioned": lambda: {
        "shape": DGUM.condition(**_PITS).shape,
        "model": parameters(DGUM.condition(**_PITS).model),
    },
    "stats": _observed_statistics,
    "read_map": lambda: [of_class_map(gf.read_map(name)) for name in ("cloudy.tif", "years.nc")],
    "read_points": lambda: [
        of_point_table(gf.maps.read_points(name)) for name in ("pits.csv", "wells.csv")
    ],
    "read_model": lambda: {name: of_saved_model(gf.maps.read_model(name)) for name in MODEL_FILES},
    "written files": _written_files,
    "describe": lambda: gf.maps.describe(source="cloudy.tif", max_distance=4, **_LOUD).as_dict(),
    "describe_fit": lambda: gf.maps.describe_fit(
        source="cover.tif", save="a.toml", **_LOUD
    ).as_dict(),
    "fit_dgum": lambda: of_fit(gf.fit_dgum(gf.read_map("cloudy.tif"))),
    "fit_dgum, stretched": lambda: of_fit(gf.fit_dgum(gf.read_map("cover.tif"), stretched=True)),
    "fit_plurigaussian": lambda: of_fit(gf.fit_plurigaussian(gf.read_map("cover.tif"))),
    "fit_points": lambda: _fit_points("survey.csv"),
    "fit_points, stretched": lambda: _fit_points("survey.csv", nu=2.0, stretched=True),
    "fit_points, plurigaussian": lambda: _fit_points("survey.csv", model="plurigaussian"),
    "fill": _filled,
    "options as dictionaries": _options_as_dictionaries,
    "segment_to_file": _segmented,
    "segment": _segmentation,
}

# Commands, which run in such a copy too. With those of ``released_cases`` they use every flag.

COMMANDS = {
    "sample a tile": "sample --classes 4 --kappa 0.9 --shape 14x19 --tileable --seed 1 -o a.png",
    "sample a rule": "sample --model plurigaussian --rule ((0,1),2) --proportions 6:3:1 "
    "--kappa 0.9,0.7 --angle 30deg --exact-proportions --shape 14x19 --seed 2 -o a.nc",
    "sample a model file": "sample --model-file plurigaussian.toml --shape 14x19 --seed 3 -o a.tif",
    "sample like": "sample --like cloudy.tif --seed 4 -o a.tif",
    "sample like, stretched": "sample --like cover.tif --stretched --seed 5 -o a.tif",
    "sample like, by a rule": "sample --like cover.tif --model plurigaussian --rule ((10,20),30) "
    "--seed 6 -o a.tif",
    "sample like a stack": "sample --like years.nc --layers maps --window 0:20,4:30 --seed 7 "
    "-o a.nc",
    "stats": "stats years.nc --layers maps --window 2:20,0:24 --max-distance 3 --json",
    "fit": "fit years.nc --layers maps --window 0:30,0:36 --json",
    "fit, stretched": "fit cover.tif --stretched --json --output a.toml",
    "fit a rule": "fit cover.tif --model plurigaussian --rule ((10,20),30) --seed 1 "
    "--exact-proportions --plot b.png --json -o a.toml",
    "fill points": "fill pits.csv --cell-size 10 --bounds 0,0,190,140 --crs EPSG:32632 "
    "--kappa 0.09,0.06 --angle 0.3 --nu 1.5 --proportions 0.6,0.4 --n-samples 2 --seed 0 --json "
    "-o a.tif",
    "fill a grid": "fill pits.csv --grid cover.tif --window 26:40,0:19 --model-file soils.toml "
    "--nugget 0.01 --seed 1 --json --output a.nc --force",
    "fill wells": "fill wells.csv --coordinates x,y,z --class-column 5 --well-column bore "
    "--vertical depth --decimal comma --nodata lost --cell-size 10,1 --kappa 1,0.1,0.2 "
    "--seed 2 --json -o a.nc",
    "fill a map": "fill cloudy.tif --enclosed --isotropic --seed 3 --json -o a.tif "
    "--most-likely b.tif --probabilities c.tif --entropy d.nc --n-draws 32 --plot e.png",
    "fill one code": "fill years.nc --variable labels --layers maps --window 0:1,:,: --gap 254 "
    "--model plurigaussian --rule ((10,20),30) --seed 4 --json -o a.tif",
    "fill, cross-validated": "fill survey.csv --stretched --cross-validate --folds 2 --seed 5 "
    "--json",
    "segment under Potts": "segment scan.tif --classes 3 --prior potts --beta 0.8 --neighbors 4 "
    "--fast --seed 0 --json -o a.tif --probabilities b.tif --entropy c.tif",
    "segment under a GUM": "segment scan.tif --classes 3 --prior gum --fast --seed 1 --json "
    "--output a.nc --plot b.png --force",
    "segment under a DGUM": "segment scan.nc --variable grey --nodata -99 --window 0:16,0:18 "
    "--classes 3 --kappa 0.3 --nu 2 --exact --effort 0.25 --seed 2 --json -o a.npy",
    "segment probabilities": "segment classifier.npy --kind probabilities --layers bands "
    "--prior potts --true-labels labels.npy --known labels.npy --unlabelled 0 --fast --seed 3 "
    "--json -o a.npy",
}


def outcome(line, printed):
    """What a command printed and stored, and the codes that it wrote, if any."""
    results, codes = {}, None
    if "--json" in line:
        results["json"] = json.loads(printed)
    for name in re.findall(r" (?:-o|--output) (\S+)", line):
        if name.endswith(".toml"):
            results["model file"] = of_saved_model(gf.maps.read_model(name))
        else:
            class_map = gf.read_map(name)
            codes = class_map.codes.astype(np.int16).filled(-1)
            results["map"] = of_class_map(class_map)
            del results["map"]["corner"]
            results["stored"] = _stored_parameters(name)
    results["written"] = [
        name for name in re.findall(r" ([a-e]\.\w+)", line) if Path(name).stat().st_size
    ]
    return results, codes


def _stored_parameters(name):
    attributes = stored(name)[1]
    # These say when and by what the file was written.
    return {key: attributes[key] for key in attributes.keys() - {"gumfield_version", "history"}}


def plain(value):
    """The value as JSON holds it."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return Path(value).name
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return value


# The interface.

_MODEL = "sample sample_latent realize condition labels probabilities soft_labels similarity"
#: The documented callables of each owner.
CALLABLES = {
    "gf": (
        gf,
        "Matern SquaredExponential DGUM GUM Plurigaussian GaussianField Potts ClassMap "
        "Segmentation fit_dgum fit_plurigaussian fit_points read_map write_map segment "
        "segment_image",
    ),
    "gf.stats": (
        gf.stats,
        "class_proportions pairwise_similarity neighbor_agreement transitions run_lengths contacts",
    ),
    "gf.maps": (
        gf.maps,
        "ClassMap PointTable SavedModel describe describe_fit fill read_map read_model read_points "
        "sample_like sample_to_file segment_to_file write_map write_model",
    ),
    "Matern": (MATERN, "__call__ at"),
    "SquaredExponential": (SMOOTH, "__call__ at"),
    "sum": (SUM, "__call__ at"),
    "DGUM": (DGUM, f"{_MODEL} transitions"),
    "GUM": (GUM, f"{_MODEL} transitions"),
    "Plurigaussian": (PLURIGAUSSIAN, f"{_MODEL} transitions"),
    "GaussianField": (gf.GaussianField(MATERN), "sample"),
    "Potts": (gf.Potts(3), "run sample"),
}


def signatures():
    """For each documented callable, its parameters as (name, kind, default or None if required)."""
    owners = CALLABLES | {
        "Realization": (DGUM.realize(4, n_bands=300), "at window"),
        "Conditioned": (DGUM.condition(**_PITS), "sample probabilities"),
        "ClassMap": (gf.ClassMap(np.eye(2, dtype=int)), "to_xarray"),
    }
    return {
        f"{title}.{name}": [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(getattr(owner, name)).parameters.values()
        ]
        for title, (owner, names) in owners.items()
        for name in names.split()
    }


def use(unpickled):
    """What a program may ask of a pickled object."""
    if hasattr(unpickled, "window"):
        # Its frequencies are stored, so it is the same on any processor, however far out.
        return [unpickled.window((4e7, -3.5), (9, 8)), unpickled.at(1e5 * POINTS), unpickled.ndim]
    return of_fit(unpickled) if hasattr(unpickled, "observed") else parameters(unpickled)
