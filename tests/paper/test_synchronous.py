"""Updating all colours at once must fail the tests that Algorithm 2 passes."""

import numpy as np
import pytest

import gumfield as gf
from gumfield import potts
from gumfield.paper.samplers import synchronous
from helpers import N_ERRORS
from potts_reference import assert_potts_law


def test_it_turns_the_enumeration_test_red(monkeypatch):
    monkeypatch.setitem(potts._SWEEPS, "chromatic", synchronous.sweep)
    model = gf.Potts(2, 0.3)
    fields = model.sample(0, (4, 4), periodic=True, n_sweeps=40, n_samples=4000)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_potts_law(fields, model, True)


@pytest.mark.parametrize("update", ["synchronous", "chromatic"])
def test_only_it_follows_the_published_curve(update):
    published, distances = [0.917, 0.867, 0.705, 0.474, 0.206], [1, 2, 5, 10, 20]
    run = synchronous.run if update == "synchronous" else gf.Potts.run
    runs = [run(gf.Potts(7), s, (150, 150), periodic=True, max_sweeps=1000) for s in range(30)]
    curves = np.array([gf.stats.pairwise_similarity(r.labels, 20)[distances] for r in runs])
    # The published means are of 50 fields, and are rounded.
    error = curves.std(axis=0, ddof=1) * np.sqrt(1 / 30 + 1 / 50) + 0.0005 / N_ERRORS
    close = np.abs(curves.mean(axis=0) - published) < N_ERRORS * error
    assert close.tolist() == [update == "synchronous"] * 5
