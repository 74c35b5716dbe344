"""The Monte Carlo error against what other seeds give, and the warnings about the chains."""

import numpy as np
import pytest

import gumfield as gf
from helpers import N_ERRORS, seeded

SHAPE = (24, 24)
ISING = gf.Potts(2, 0.3)


def two_halves(spread=1.0):
    """An image, and its log-likelihood."""
    noise = np.random.default_rng(seeded(0)).normal(size=SHAPE)
    image = (np.indices(SHAPE)[1] >= 12) + spread * noise
    return image, -((image - np.arange(2)[:, None, None]) ** 2) / (2 * spread**2)


def log_of_seen_over_claimed(results):
    seen = np.var([result.probabilities for result in results], axis=0, ddof=1).mean()
    return np.log(seen / np.mean([r.diagnostics.monte_carlo_error**2 for r in results])) / 2


@pytest.mark.filterwarnings("ignore::gumfield.errors.GumfieldWarning")
@pytest.mark.parametrize(
    "learned", ["gum", pytest.param("beta", marks=pytest.mark.slow), "classes"]
)
def test_the_monte_carlo_error_counts_what_was_learned(learned):
    """A short warm-up and the long run that many samples need leave little other error."""
    (image, logs), seeds = two_halves(), [seeded(number) for number in range(32)]
    if learned == "gum":
        results = [gf.segment(seed, logs, fast=True, effort=0.5, n_samples=60) for seed in seeds]
    else:
        short = {"fast": True, "effort": 0.3, "n_samples": 100}
        results = [
            gf.segment(seed, logs, "potts", **short)
            if learned == "beta"
            else gf.segment_image(seed, image, 2, ISING, spreads="shared", shading=False, **short)
            for seed in seeds
        ]
    # Its standard deviation is up to 0.12. From the chains alone it would be 0.65 to 1.7.
    assert abs(log_of_seen_over_claimed(results)) < N_ERRORS * 0.12


@pytest.mark.parametrize("prior", [ISING, gf.GUM(2, gf.Matern(1.5), c=0.8)])
def test_the_monte_carlo_error_under_a_given_prior(prior):
    logs, seeds = two_halves()[1], [seeded(number) for number in range(24)]
    results = [gf.segment(seed, logs, prior, fast=True, effort=2) for seed in seeds]
    # These priors are weak, so each run gives at least 30 degrees of freedom.
    assert abs(log_of_seen_over_claimed(results)) < N_ERRORS / np.sqrt(30 * (len(seeds) - 1))


def test_frozen_chains_are_warned_of():
    with pytest.warns(gf.ConvergenceWarning, match="disagree"):
        result = gf.segment(seeded(0), np.zeros((3, 64, 64)), gf.Potts(3, 2.0))
    assert not result.diagnostics.trusted
