"""A seed gives the field that it gave at the release, apart from rounding at class borders."""

import pickle

import numpy as np
import pytest

import gumfield as gf
import released_cases as cases
from project import RELEASED
from released_cases import ROUNDING, for_each

pytestmark = pytest.mark.filterwarnings("ignore::gumfield.CovarianceWarning")
with np.load(RELEASED / "fields.npz") as archive:
    FIELDS = dict(archive)
#: Each case compiles programs of its own, so ``make test`` leaves out those whose method and
#: options another case has too, here or in ``test_5388235.py``.
SLOW = {
    *("free, 2d even", "free, 3d", "free, stretched", "free, smooth", "torus, 1d", "torus, 2d"),
    *("torus, batch", "torus, two classes", "torus, stretched", "torus, smooth", "torus, large"),
    *("torus, own covariances", "spectral, 2d", "spectral, 2d even", "spectral, 3d"),
    *("spectral, two classes", "spectral, turned", "spectral, stretched", "spectral, smooth"),
    *("spectral, own covariances", "spectral, large"),
    *("chromatic, free, batch", "chromatic, torus", "sequential, free, batch", "sequential, torus"),
    *("many classes", "gaussian batch", "potts under vmap", "window, 1d", "window, 2d"),
    "window, 3d",
}


@for_each(cases.dgum_cases(), SLOW)
def test_dgum_labels(backend, name):
    model, seed, options = cases.dgum_cases()[name]
    labels, released = np.asarray(model.sample(seed, **options)), FIELDS[f"dgum: {name}"]
    assert (labels.shape, labels.dtype) == (released.shape, released.dtype)
    if np.any(changed := labels != released):
        latent = np.asarray(model.sample_latent(seed, **options))
        vectors = np.moveaxis(latent, int("n_samples" in options), -1)[changed]
        sides = model.vertices[labels[changed]] - model.vertices[released[changed]]
        assert np.all(np.abs((vectors * sides).sum(axis=1)) < ROUNDING)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.dgum_cases())
def test_dgum_latent_fields(backend, name):
    model, seed, options = cases.dgum_cases()[name]
    latent = model.sample_latent(seed, **options)
    np.testing.assert_allclose(cases.thinned(latent), FIELDS[f"latent: {name}"], 0, ROUNDING)


@for_each(cases.potts_cases(), SLOW)
def test_potts_fields(backend, name):
    model, seed, options = cases.potts_cases()[name]
    run = model.run(seed, **options)
    for part in ("labels", "n_sweeps", "converged"):
        released = FIELDS[f"potts {part}: {name}"]
        np.testing.assert_array_equal(np.asarray(getattr(run, part)), released, strict=True)


@for_each(cases.other_cases(), SLOW)
def test_keys_transformations_and_realisations(backend, name):
    found, released = np.asarray(cases.other_cases()[name]()), FIELDS[f"other: {name}"]
    np.testing.assert_allclose(found, released, 0, ROUNDING, strict=True)


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((RELEASED / "objects.pickle").read_bytes())


def test_pickled_models_equal_new_ones_and_sample_alike(pickled):
    assert pickled["matern"] == gf.Matern((0.9, 0.3), 1.5, 2.0, 0.4)
    own = [gf.Matern(0.5, 2.5), gf.Matern((1.0, 0.4), angle=0.2)]
    for name, model in {
        "dgum": gf.DGUM(3, gf.Matern(0.9), [0.3, 0.1]),
        "used dgum": gf.DGUM(3, own, [0.2, -0.1]),
        "gaussian": gf.GaussianField(gf.Matern(0.9)),
        "potts": gf.Potts(3, 0.8, 4),
    }.items():
        assert {model: name}[pickled[name]] == name
        options = {"n_sweeps": 3} if name == "potts" else {}
        found = pickled[name].sample(0, (9, 10), **options)
        np.testing.assert_array_equal(found, model.sample(0, (9, 10), **options))


def test_a_pickled_run_fit_and_realisation(pickled):
    np.testing.assert_array_equal(pickled["run"].labels, FIELDS["potts labels: chromatic, free"])
    window = pickled["realization"].window((3, 4), (9, 10))
    np.testing.assert_array_equal(window, FIELDS["pickled: window"])

    old, new = pickled["fit"], gf.fit_dgum(FIELDS["pickled: map"])
    for part in ("classes", "distances", "observed", "error"):
        np.testing.assert_allclose(getattr(old, part), getattr(new, part), 1e-4)
    look_alike = old.classes[old.model.sample(1, (9, 10))]
    np.testing.assert_array_equal(look_alike, new.classes[new.model.sample(1, (9, 10))])
    assert "Fit" in repr(old)
