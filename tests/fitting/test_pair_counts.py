"""Which sites a fit counts: no-data, several maps, and masks that hide the borders."""

from functools import partial

import numpy as np
import pytest
from scipy import ndimage

import gumfield as gf
from helpers import seeded
from map_files import patches

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FITS = [gf.fit_dgum, partial(gf.fit_dgum, stretched=True), gf.fit_plurigaussian]


@pytest.fixture
def blocks():
    return np.kron(patches((60, 60), seeded(0)), np.ones((5, 5), int))


def outline(region, width=3):
    return ndimage.maximum_filter(region, width) != ndimage.minimum_filter(region, width)


def test_codes_and_no_data():
    labels = patches((120, 100), seeded(0)) - 1
    coded = np.array([-7, 41, 300])[labels]
    hole = np.zeros(labels.shape, bool)
    hole[:40, 30:] = True
    fit = gf.fit_dgum(np.where(hole, 255, coded), nodata=255)
    assert fit.classes.tolist() == [-7, 41, 300]
    np.testing.assert_allclose(fit.model.proportions, np.bincount(labels[~hole]) / (~hole).sum())
    for class_map in (np.where(hole, np.nan, coded), np.ma.masked_array(labels, hole)):
        assert gf.fit_dgum(class_map).model == fit.model


def test_several_maps_are_pooled_and_never_a_volume():
    labels = patches((120, 100), seeded(0))
    twice = np.stack([labels, labels[::-1]])
    assert gf.fit_dgum(twice, ndim=2).model == gf.fit_dgum(labels).model != gf.fit_dgum(twice).model
    with pytest.raises(ValueError, match="ndim=3 for volumes"):
        gf.fit_dgum(np.stack([twice, twice]))


MASKS = {
    "all": outline,
    "one class": lambda x: outline(x == 2),
    "one direction": lambda x: outline(x, (3, 1)),
    "in parts": lambda x: outline(x) & (np.indices(x.shape)[1] % 100 < 70),
}


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("mask", MASKS)
def test_hidden_borders_never_pass_in_silence(blocks, fit, mask):
    with pytest.warns(gf.FitWarning) as caught:
        model = fit(np.ma.masked_array(blocks, MASKS[mask](blocks))).model
    message = str(caught[0].message)
    assert message.startswith("no-data hides")
    assert caught[0].filename == __file__
    if "too large" in message:
        assert fit is gf.fit_dgum
        assert mask != "all"
    else:
        expected = [gf.stats.neighbor_agreement(blocks, (lag, 0)) for lag in (5, 10, 20)]
        # The largest of these gaps has a mean of 0.022 and a spread of 0.013, over 30 seeds.
        np.testing.assert_allclose(model.similarity([5, 10, 20], (1, 0)), expected, atol=0.08)


def test_closed_gaps_give_the_fit_of_the_whole_map(blocks):
    with pytest.warns(gf.FitWarning, match="hides the borders"):
        model = gf.fit_dgum(np.ma.masked_array(blocks, outline(blocks))).model
    # Over 30 seeds, the largest gap was 0.001.
    expected = gf.fit_dgum(blocks).model.similarity([5, 10, 20])
    np.testing.assert_allclose(model.similarity([5, 10, 20]), expected, atol=0.005)


@pytest.mark.parametrize("fit", FITS)
def test_other_holes_raise_no_alarm(blocks, fit):
    clouds = np.kron(patches((30, 30), seeded(5)), np.ones((10, 10), int)) == 1
    holes = clouds | (np.random.default_rng(seeded(1)).random(blocks.shape) < 0.3)
    counts = np.bincount(blocks[~holes])[1:]
    model = fit(np.ma.masked_array(blocks, holes)).model
    np.testing.assert_allclose(model.proportions, counts / counts.sum())


def test_runs_are_not_compared_where_a_mask_hides_every_border(blocks):
    with pytest.warns(gf.FitWarning, match="hides the borders"):
        described = gf.maps.describe_fit(np.ma.masked_array(blocks, outline(blocks))).as_dict()
    assert described["run_length_error"] is None
    assert {length for row in described["fitted_run_lengths"] for length in row} == {None}
