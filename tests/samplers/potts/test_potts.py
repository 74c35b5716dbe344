"""Both Gibbs samplers against enumeration, and the stopping rule against a plain version of it."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import gumfield as gf
from gumfield.samplers.potts import conditional
from helpers import assert_mean, seeded
from potts_reference import assert_potts_law, exact_agreement, neighbor_pairs

REFERENCE_CASES = [
    ((4, 4), True, gf.Potts(2, 0.3, 8), 0.714305),
    ((4, 4), True, gf.Potts(2, 0.5, 4), 0.656372),
    ((3, 3), False, gf.Potts(3, 0.5, 8), 0.551021),
]


@pytest.mark.parametrize(("shape", "periodic", "model", "expected"), REFERENCE_CASES)
def test_enumeration_gives_the_reference_values(shape, periodic, model, expected):
    assert exact_agreement(model, shape, periodic).mean() == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize("method", ["chromatic", "sequential"])
@pytest.mark.parametrize(
    ("shape", "periodic", "model"),
    [
        *(case[:3] for case in REFERENCE_CASES),
        ((3, 5), True, gf.Potts(2, 0.3, 8)),
        ((3, 3), True, gf.Potts(3, 0.6, 4)),
        ((2, 5), True, gf.Potts(3, 0.4, 8)),
        ((1, 7), True, gf.Potts(4, 1.2, 4)),
        ((2, 3), False, gf.Potts(9, 0.7, 8)),
    ],
)
def test_law_matches_enumeration(backend, method, shape, periodic, model):
    fields = model.sample(
        seeded(0), shape, method=method, periodic=periodic, n_sweeps=40, n_samples=4000
    )
    assert_potts_law(fields, model, periodic)


def test_onsager(backend):
    coupling = 0.6 / 2
    modulus = 2 * np.sinh(2 * coupling) / np.cosh(2 * coupling) ** 2
    bracket = 1 + 2 / np.pi * (2 * np.tanh(2 * coupling) ** 2 - 1) * special.ellipk(modulus**2)
    exact = (1 + bracket / np.tanh(2 * coupling) / 2) / 2
    assert exact == pytest.approx(0.676125, abs=5e-7)
    fields = gf.Potts(2, 0.6, 4).sample(
        seeded(1), (128, 127), periodic=True, n_sweeps=100, n_samples=60
    )
    pairs = neighbor_pairs((128, 127), True, 4)
    flat = np.asarray(fields).reshape(60, -1)
    assert_mean((flat[:, pairs[:, 0]] == flat[:, pairs[:, 1]]).mean(axis=1), exact)


@pytest.mark.parametrize("n_classes", [2, 5, 8, 9, 255])
@pytest.mark.parametrize("beta", [0, 0.7, 5, 1000])
def test_conditional_is_the_softmax_of_neighbour_counts(n_classes, beta):
    rng, n = np.random.default_rng(seeded(0)), 2**17
    uniform = ((np.arange(n) + 0.5) / n).astype(np.float32)
    choices = [0, 1, n_classes - 1, 255]
    for around in [*rng.choice(choices, (5, 8)), [n_classes - 1] * 8, [255] * 8]:
        neighbors = [np.full(n, label, np.uint8) for label in around]
        drawn = conditional.draw_labels(
            neighbors, uniform, conditional.weight_table(beta), n_classes
        )
        expected = special.softmax(beta * np.bincount(around, minlength=256)[:n_classes])
        np.testing.assert_allclose(
            np.bincount(drawn, minlength=n_classes) / n, expected, atol=3 / n
        )


@pytest.mark.slow
@pytest.mark.parametrize(("n_classes", "notebook"), list(enumerate([31, 60, 89, 118, 144, 172], 2)))
def test_sweep_counts_are_near_the_notebooks(n_classes, notebook):
    # The notebook's means come with no error, and from a different update order: allow 10%.
    run = gf.Potts(n_classes, 1.0).run(seeded(2), (1024, 1024), periodic=True)
    assert run.converged
    assert int(run.n_sweeps) == pytest.approx(notebook, rel=0.1)


@pytest.mark.parametrize(
    ("n_classes", "periodic", "method"),
    [
        (2, True, "chromatic"),
        (4, False, "chromatic"),
        (11, True, "chromatic"),
        (3, True, "sequential"),
    ],
)
def test_rule_stops_where_its_definition_says(backend, n_classes, periodic, method):
    model, options = gf.Potts(n_classes, 1.3), {"periodic": periodic, "method": method}
    images = []
    for sweeps in itertools.count():
        images.append(np.asarray(model.sample(seeded(3), (40, 38), n_sweeps=sweeps, **options)))
        if sweeps >= 10 and np.mean(images[-1] != stats.mode(images[-11:-1]).mode) < 0.05:
            break
    run = model.run(seeded(3), (40, 38), **options)
    assert (int(run.n_sweeps), bool(run.converged)) == (sweeps, True)
    np.testing.assert_array_equal(run.labels, images[-1])


def test_a_run_at_its_cap_says_so(backend):
    model = gf.Potts(7, 0.5)
    run = model.run(seeded(0), (32, 32), max_sweeps=50)
    assert (int(run.n_sweeps), bool(run.converged)) == (50, False)
    with pytest.warns(gf.ConvergenceWarning, match="cap of 50 sweeps"):
        model.sample(seeded(0), (32, 32), max_sweeps=50)
