"""Too few waves for the covariance."""

import re

import jax
import numpy as np
import pytest

import gumfield as gf
from gumfield.messages import spelled_as
from gumfield.samplers.gaussian import spectral
from helpers import assert_mean, seeded

LONG = gf.DGUM(2, gf.Matern(0.002, 0.5))


def spread(step, nu):
    (along_the_line,) = spectral.variogram_spreads(gf.Matern(step, nu), [1.0])
    return along_the_line


@pytest.mark.parametrize(("step", "nu"), [(0.002, 0.5), (0.1, 1), (0.3, 4), (5, 0.1)])
def test_the_spread_follows_from_the_covariance_at_one_and_two_steps(step, nu):
    one, two = gf.Matern(step, nu)([1, 2])
    assert spread(step, nu) == pytest.approx(((1 + two) / 2 - one**2) ** 0.5 / (1 - one), 1e-4)


def test_a_smooth_field_keeps_its_spread_at_any_length():
    # As κ → 0 it is that of a squared Student variable with 2ν degrees of freedom.
    assert spread(1e-9, 5) == pytest.approx((2 + 6 / (10 - 4)) ** 0.5, 1e-6)


def test_the_predicted_spread_is_that_of_single_fields():
    with pytest.warns(gf.CovarianceWarning, match="varies by 58%"):
        fields = LONG.sample_latent(seeded(0), (4000,), method="spectral", n_samples=300)
    ratios = np.mean(np.diff(fields[:, 0]) ** 2, axis=1) / 2 / (1 - LONG.covariance(1))
    assert_mean((ratios - 1) ** 2, spread(0.002, 0.5) ** 2 / 1500)


@pytest.mark.parametrize(
    "call",
    [
        lambda **n: jax.eval_shape(lambda: LONG.sample(0, (9, 9), method="spectral", **n)),
        lambda **n: LONG.realize(0, **n),
        lambda **n: gf.DGUM(2, gf.Matern(0.2, 0.5)).realize(0, **n).window((0, 0), (9, 9), 0.01),
    ],
    ids=["sample", "realize", "zoom"],
)
def test_the_warning_names_a_cure_that_works(call):
    with pytest.warns(gf.CovarianceWarning, match="weave") as caught:
        call()
    assert len(caught) == 1 and caught[0].filename == __file__
    cure = int(re.search(r"n_bands=(\d+)", str(caught[0].message))[1])
    assert cure == pytest.approx(1 / (0.002 * 0.1**2), rel=0.05)
    call(n_bands=cure)


def test_a_stored_warning_takes_the_spelling_of_each_caller():
    with pytest.warns(gf.CovarianceWarning, match="n_bands=5"):
        LONG.sample(0, (9, 9), method="spectral")
    with spelled_as(lambda name, value: f"<{name}>"), pytest.warns(match="<n_bands> brings"):
        LONG.sample(0, (9, 9), method="spectral")


def test_streaming_warns_too(tmp_path, monkeypatch):
    monkeypatch.setattr("gumfield.tasks.sample.STREAMED_SITES", 10)
    with pytest.warns(gf.CovarianceWarning, match="weave"):
        gf.maps.sample_to_file(tmp_path / "a.nc", LONG, (9, 9))
