"""A program written against the release: every documented name, argument, flag and JSON key."""

import json
import re

import numpy as np
import pytest

import gumfield as gf
import released_cases as cases
from project import RELEASED

INTERFACE = json.loads((RELEASED / "interface.json").read_text())


def test_parameters_keep_their_names_places_and_defaults():
    for name, now in cases.signatures().items():
        released = INTERFACE["signatures"][name]
        positional = [each for each in released if each[1] != "KEYWORD_ONLY"]
        for old, new in zip(positional, now, strict=False):
            assert old[:2] == new[:2], name
        defaults = {parameter: default for parameter, _, default in now}
        for parameter, _, default in released:
            assert defaults.pop(parameter) == default or "_empty" in default, (name, parameter)
        assert not [new for new, default in defaults.items() if "_empty" in default], name


@pytest.mark.slow
def test_the_library_with_every_argument_named():
    matern = gf.Matern(kappa=(1.0, 2.0), nu=0.5, sigma=2.0, angle=0.0)
    assert (matern.kappa, matern.nu, matern.sigma, matern.angle) == ((1, 2), 0.5, 2, 0)
    assert matern(distance=1, direction=(0, 1)) == pytest.approx(4 * np.exp(-2))

    dgum = gf.DGUM(n_classes=2, covariance=matern, mean=None, proportions=[0.5, 0.5])
    assert (dgum.n_classes, dgum.covariance, dgum.mean) == (2, matern, (0,))
    np.testing.assert_allclose(dgum.proportions, 0.5)
    np.testing.assert_allclose(dgum.vertices, [[1], [-1]])
    arcsine_law = 0.5 + np.arcsin(np.exp(-2)) / np.pi
    assert dgum.similarity(distance=1, direction=(0, 1)) == pytest.approx(arcsine_law)

    grid = {"key": 0, "shape": (24, 30), "periodic": False, "n_samples": None}
    options = {**grid, "method": "spectral", "n_bands": 1500}
    x, z = dgum.sample(**options), dgum.sample_latent(**options)
    np.testing.assert_array_equal(dgum.labels(z=z), x)
    np.testing.assert_allclose(dgum.soft_labels(z=z, c=1), dgum.probabilities(z=z, c=1)[1], 1e-5)
    np.testing.assert_array_equal(gf.GaussianField(covariance=matern).sample(**options), z[0])

    field = dgum.realize(key=0, ndim=2, n_bands=1500)
    assert np.mean(field.window(origin=(0, 0), shape=(24, 30), spacing=1.0) != x) < 0.002
    assert field.at(points=[[3, 4]])[0] == x[3, 4] and field.ndim == 2

    potts = gf.Potts(n_classes=2, beta=0.0, neighbors=4)
    options = {**grid, "method": "chromatic", "n_sweeps": None, "max_sweeps": 11}
    labels, n_sweeps, converged = potts.run(**options)
    assert (n_sweeps, converged, potts.beta, potts.neighbors) == (11, False, 0, 4)
    with pytest.warns(gf.ConvergenceWarning):
        np.testing.assert_array_equal(potts.sample(**options), labels)
    with pytest.warns(gf.CovarianceWarning):
        gf.DGUM(2, gf.Matern()).sample(0, (14, 19), periodic=True)

    assert gf.stats.class_proportions(x=x, n_classes=2)[1] == pytest.approx(np.mean(x))
    assert gf.stats.pairwise_similarity(x=x, max_distance=2, ndim=2)[0] == 1
    assert gf.stats.neighbor_agreement(x=x, offset=(24, 0), periodic=True) == 1
    fit = gf.fit_dgum(class_map=x, nodata=255)
    misfit = fit.observed - fit.model.similarity(fit.distances)
    assert (fit.classes.tolist(), fit.error) == ([0, 1], pytest.approx(np.mean(misfit**2) ** 0.5))
    assert re.match(r"\d+\.\d+", gf.__version__)


def test_every_flag_is_still_there_and_used_below():
    for command, released in INTERFACE["flags"].items():
        assert set(released) <= set(cases.flags()[command])
        used = {
            word for line in cases.COMMANDS if line.startswith(command) for word in line.split()
        }
        assert set(released) <= used | {"--version"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gumfield.CovarianceWarning")
def test_commands_give_the_released_files_and_json(gumfield):
    with np.load(RELEASED / "fields.npz") as fields:
        for line in cases.COMMANDS:
            printed = gumfield(line)
            if written := re.search(r"(?:-o|--output) (\S+)", line):
                codes, found = cases.stored(written[1])
                np.testing.assert_array_equal(codes, fields[f"command: {written[1]}"], strict=True)
            else:
                found = json.loads(printed)
            for key, released in INTERFACE["commands"][line].items():
                if isinstance(released, str):
                    assert found[key] == released or key == "gumfield_version", (line, key)
                elif key != "format_version":
                    assert found[key] == pytest.approx(released, rel=1e-3), (line, key)
