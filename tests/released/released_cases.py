"""The calls whose results were recorded with the released code, in ``fixtures/v1/released``.

A new case needs a fixture file of its own. Never change a case that has been recorded.
"""

import functools
import inspect
import itertools

import jax
import numpy as np
import pytest
import typer

import gumfield as gf
from gumfield import cli

#: What counts as rounding in a latent field whose σ is about 1.
ROUNDING = 2e-4
SHAPES = {"1d": (61,), "2d": (14, 19), "2d even": (12, 16), "3d": (6, 7, 8)}
BORDERS = {"free": {}, "torus": {"periodic": True}, "spectral": {"method": "spectral"}}
PLAIN = gf.DGUM(4, gf.Matern(0.9), proportions=[0.4, 0.3, 0.2, 0.1])
SPECIAL = {
    "two classes": gf.DGUM(2, gf.Matern(0.1)),
    "turned": gf.DGUM(3, gf.Matern((0.9, 0.3), 1.5, 2.0, 0.4)),
    "stretched": gf.DGUM(3, gf.Matern((0.9, 0.3), 0.5)),
    "smooth": gf.DGUM(3, gf.Matern(2.0, 30.0)),
    "own covariances": gf.DGUM(3, [gf.Matern(0.5, 2.5), gf.Matern(1.0, 0.3, 0.5)], [0.2, -0.1]),
}
#: Grids of over 2¹⁸ cells, which a CPU samples in stages.
LARGE = {"free": (520, 515), "torus": (520, 515), "spectral": (420, 415)}


def for_each(names, slow=()):
    """Runs a test for each name, and leaves the slow ones to ``make test-slow``."""
    marked = [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]
    return pytest.mark.parametrize("name", marked)


def dgum_cases():
    """For each name: the model, the seed, and the other arguments of ``sample``."""
    cases = {}
    for (border, options), (size, shape) in itertools.product(BORDERS.items(), SHAPES.items()):
        cases[f"{border}, {size}"] = PLAIN, 7, {"shape": shape, **options}
    for border, options in BORDERS.items():
        small = {"shape": SHAPES["2d"], **options}
        cases[f"{border}, batch"] = PLAIN, 2**40 + 3, {**small, "n_samples": 3}
        for name, model in SPECIAL.items():
            cases[f"{border}, {name}"] = model, 1, small
        large = {"shape": LARGE[border], **options, "n_samples": 2}
        cases[f"{border}, large"] = gf.DGUM(3, gf.Matern(0.1, 1.5)), 5, large
    cases["few waves"] = PLAIN, 7, {"shape": SHAPES["2d"], "method": "spectral", "n_bands": 37}
    return cases


def thinned(latent):
    """Every value of a small field, and a regular subset of a large one."""
    latent = np.asarray(latent)
    return latent[..., ::23, ::23] if latent.size > 10**5 else latent


def potts_cases():
    """For each name: the model, the seed, and the other arguments of ``run``."""
    cases = {}
    for method, periodic in itertools.product(("chromatic", "sequential"), (False, True)):
        options = {"method": method, "periodic": periodic}
        name = f"{method}, {'torus' if periodic else 'free'}"
        cases[name] = gf.Potts(3), 7, {"shape": (15, 18), **options}
        fixed = {"shape": (12, 16), "n_sweeps": 6, "n_samples": 3, **options}
        cases[f"{name}, batch"] = gf.Potts(2, 0.7, 4), 2**40 + 3, fixed
    cases["batch under the rule"] = gf.Potts(7), 1, {"shape": (20, 20), "n_samples": 5}
    cases["many classes"] = gf.Potts(11, 2.0), 1, {"shape": (13, 11), "periodic": True}
    cases["capped"] = gf.Potts(5, 0.1), 1, {"shape": (2, 9), "periodic": True, "max_sweeps": 12}
    cases["large"] = gf.Potts(3, 2.0), 5, {"shape": (520, 516), "periodic": True, "n_sweeps": 12}
    return cases


def other_cases():
    """For each name, a function that gives an array."""
    field = functools.partial(gf.GaussianField(gf.Matern(0.9, sigma=2)).sample, shape=(9, 10))
    keys = functools.partial(jax.random.split, jax.random.key(3))
    potts = functools.partial(gf.Potts(3).sample, shape=(9, 10))
    cases = {
        "typed key": lambda: field(keys()[0]),
        "raw key": lambda: field(jax.random.PRNGKey(11)),
        "rbg key": lambda: field(jax.random.key(11, impl="rbg")),
        "gaussian batch": lambda: field(0, method="spectral", n_samples=2),
        "jit and vmap": lambda: jax.jit(jax.vmap(field))(keys()),
        "potts under vmap": lambda: jax.vmap(potts)(keys()),
        "points": lambda: PLAIN.realize(4).at(np.arange(80).reshape(40, 2) * 1.7e5),
    }
    for ndim in (1, 2, 3):
        cases[f"window, {ndim}d"] = lambda ndim=ndim: PLAIN.realize(4, ndim).window(
            (4e7, -3.5, 0)[:ndim], (9, 8, 7)[:ndim], 0.75
        )
    return cases


def signatures():
    """For each documented callable, its parameters as (name, kind, default)."""
    dgum = ["sample", "sample_latent", "realize", "labels", "probabilities", "soft_labels"]
    owners = [
        (gf, ["Matern", "DGUM", "GaussianField", "Potts", "fit_dgum"]),
        (gf.stats, ["class_proportions", "neighbor_agreement", "pairwise_similarity"]),
        (gf.Matern, ["__call__"]),
        (gf.DGUM, [*dgum, "similarity"]),
        (gf.GaussianField, ["sample"]),
        (gf.Potts, ["run", "sample"]),
        (type(PLAIN.realize(0)), ["at", "window"]),
    ]
    return {
        f"{owner.__name__}.{name}": [
            [each.name, each.kind.name, repr(each.default)]
            for each in inspect.signature(getattr(owner, name)).parameters.values()
        ]
        for owner, names in owners
        for name in names
    }


def flags():
    """For each command, its options."""
    main = typer.main.get_command(cli.app)
    return {
        name: sorted(flag for each in command.params for flag in each.opts if flag[0] == "-")
        for name, command in {"": main, **main.commands}.items()
    }


#: Commands in order, each reading what an earlier one wrote. Together they use every flag.
COMMANDS = [
    "sample --classes 3 --shape 24x30 --kappa 0.6 --nu 1.5 --sigma 2 --seed 0 -o a.tif",
    "sample --proportions 0.6,0.3,0.1 --kappa 0.9,0.3 --angle 0.3 --shape 24x30 --seed 1 -o b.png",
    "sample --mean 0.2,0 --method spectral --n-bands 99 --shape 24x30 --seed 2 --output c.nc",
    "sample --model dgum --periodic --kappa 2 --shape 6x7x8 --n-samples 2 --seed 3 -o d.nc",
    "sample --model potts --beta 0.8 --neighbors 4 --n-sweeps 5 --shape 24x30 --seed 4 -o e.nc",
    "sample --model potts --method sequential --max-sweeps 99 --shape 9x9 --seed 5 -o f.npy",
    "sample --like a.tif --nodata 2 --seed 6 -o g.tif --force",
    "sample --like c.nc --variable labels --kappa 0.5 --nu 2 --shape 10x12 --seed 7 -o h.nc",
    "stats c.nc --variable labels --nodata 1 --max-distance 4 --json --plot i.svg --force",
    "stats d.nc --json",
    "fit a.tif --json --plot j.png --force",
    "fit e.nc --variable labels --nodata 9 --json",
]


def stored(path):
    """The codes and the parameters in a file of ``gumfield sample``, by ordinary readers."""
    import json

    import netCDF4
    import tifffile
    from PIL import Image

    if path.endswith(".nc"):
        with netCDF4.Dataset(path) as file:
            about = {name: np.asarray(value).tolist() for name, value in vars(file).items()}
            return np.asarray(file["labels"][...]), about
    if path.endswith(".png"):
        with Image.open(path) as image:
            return np.asarray(image), json.loads(image.text["gumfield"])
    if path.endswith(".tif"):
        return tifffile.imread(path), json.loads(tifffile.tiffcomment(path))
    return np.load(path), {}
