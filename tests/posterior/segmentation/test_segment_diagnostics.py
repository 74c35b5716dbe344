"""The Monte Carlo error against what other seeds give, and the warnings about the chains."""

import numpy as np
import pytest

import gumfield as gf
from gumfield.posterior.segmentation.chains import ChainOutput
from gumfield.posterior.segmentation.result import PosteriorEstimate, summarise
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
            else gf.segment_image(seed, image, 2, ISING, **short)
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


def run_with(*shares, acceptance=None):
    """Each chain's probability of class 0 at all sites, or a pair for the halves of its run."""
    first_class = np.broadcast_to(np.transpose(shares), (2, len(shares)))
    sums = np.multiply.outer(np.stack([first_class, 1 - first_class], axis=-1), np.ones((64, 64)))
    output = ChainOutput(sums, np.zeros((1, 64, 64), np.uint8), ISING, 7, acceptance, None)
    return PosteriorEstimate(output, np.zeros((2, 64, 64), np.float32))


@pytest.mark.parametrize(
    ("runs", "error", "warning"),
    [
        ([run_with(0.6, 0.8)], 0.1, None),
        ([run_with(0.6, 0.8), run_with(0.7, 0.7)], 0.1 / 2**0.5, None),
        ([run_with(0.6, 0.8), run_with(0.3, 0.5)], 0.3 / 2**0.5, None),
        ([run_with(1.0, 1.0), run_with(0.0, 0.0)], 1 / 2**0.5, "A second run"),
        ([run_with(0.2, 0.8)], 0.3, "worth only 2.8 independent maps"),
        ([run_with((0.6, 0.9), (0.6, 0.9))], 0, "went from 1,638 to 410"),
        ([run_with(0.7, 0.7, acceptance=0.2)], 0, "Only 20%"),
    ],
)
def test_the_error_and_the_warnings_of_known_runs(runs, error, warning, recwarn):
    result = summarise(runs, np.zeros((64, 64), bool), 0)
    assert result.diagnostics.monte_carlo_error == pytest.approx(error)
    assert result.diagnostics.n_steps == 7 * len(runs)
    assert (result.probabilities == runs[0].probabilities()).all()
    assert [caught.category for caught in recwarn] == [gf.ConvergenceWarning] * bool(warning)
    assert all(warning in message for message in result.diagnostics.warnings)


def test_frozen_chains_are_warned_of():
    with pytest.warns(gf.ConvergenceWarning, match="disagree"):
        result = gf.segment(seeded(0), np.zeros((3, 64, 64)), gf.Potts(3, 2.0))
    assert not result.diagnostics.trusted
