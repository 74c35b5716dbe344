"""How the gaps of a map are cut into pieces."""

import itertools

import numpy as np
import pytest

import gumfield as gf
from gumfield.posterior.conditioning import gaps
from gumfield.posterior.conditioning import probabilities as estimation
from helpers import seeded


@pytest.mark.parametrize("shape", [(3000,), (90, 70), (15, 9, 10)])
def test_pieces_cover_each_gap_once_and_read_only_what_is_known(shape, monkeypatch):
    monkeypatch.setattr(gaps, "WHOLE_BAND_SITES", 500)
    monkeypatch.setattr(gaps, "NEAR_SITES", 300)
    known = np.random.default_rng(seeded(0)).random(shape) > 0.1
    known[: shape[0] // 3] = False
    done = known.copy()

    def fill(job):
        targets, data = job.piece
        assert done[*data.T].all() and not done[*targets.T].any()
        assert 0 < len(data) <= gaps.NEAR_SITES + gaps.FAR_SITES
        done[*targets.T] = True

    gaps.Schedule(known, np.ones(shape, bool), scattered=False).run(fill, sequential=True)
    assert done.all()


def test_parts_and_neighbourhoods_barely_change_the_probabilities(monkeypatch):
    model, hidden = gf.DGUM(3, gf.Matern(0.2)), np.zeros((32, 32), bool)
    hidden[10:22, 10:22] = True
    # A gap's errors move together, so that one gap's scatter varies by a third from seed to seed.
    truths = np.asarray(model.sample(seeded(0), hidden.shape, n_samples=4))

    def probabilities(first_key):
        maps = (model.condition(np.ma.masked_array(truth, hidden)) for truth in truths)
        keys = itertools.count(seeded(first_key))
        return np.array([given.probabilities(next(keys))[:, hidden] for given in maps])

    whole, again = probabilities(10), probabilities(20)
    monkeypatch.setattr(gaps, "WHOLE_BAND_SITES", 100)
    monkeypatch.setattr(gaps, "NEAR_SITES", 150)
    monkeypatch.setattr(estimation, "INNER_NEIGHBOURS", 48)
    monkeypatch.setattr(estimation, "OUTER_NEIGHBOURS", 80)
    monkeypatch.setattr(estimation, "FEW_TARGETS", 1)
    # The manual's standard error, which a second run must bear out.
    assert np.std(whole - again) < 0.02 * np.sqrt(2)
    assert np.std(whole - probabilities(30)) < 0.02 * np.sqrt(2)
