import numpy as np
import pytest

import gumfield as gf


@pytest.mark.parametrize("shape", [(9, 13), (1, 12), (4, 5, 6)])
def test_similarity_matches_a_count_over_all_pairs(shape):
    rng = np.random.default_rng(0)
    x = np.ma.masked_array(rng.integers(-1, 2, shape), rng.random(shape) < 0.2)
    sites = np.argwhere(~x.mask)
    distances = np.linalg.norm(sites[:, None] - sites, axis=-1)
    equal = x.compressed()[:, None] == x.compressed()
    rings = [equal[np.abs(distances - d) <= 0.1] for d in range(18)]
    expected = [ring.mean() if ring.size else np.nan for ring in rings]
    for form in (x, x.astype(float).filled(np.nan)):
        np.testing.assert_allclose(gf.stats.pairwise_similarity(form, 17, ndim=x.ndim), expected)


def test_agreement_and_proportions_by_hand():
    x = np.array([[0, 0, 1], [2, 0, 0]])
    np.testing.assert_allclose(gf.stats.class_proportions(x, 4), [4 / 6, 1 / 6, 1 / 6, 0])
    assert gf.stats.neighbor_agreement(x, (1, 1)) == 1
    assert gf.stats.neighbor_agreement(x, (1, -1)) == 0
    assert gf.stats.neighbor_agreement(x, (0, 1)) == 2 / 4
    assert gf.stats.neighbor_agreement(x, (0, 1), periodic=True) == 2 / 6
    assert gf.stats.neighbor_agreement(np.stack([x, 0 * x]), (0, 1)) == 6 / 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.stats.class_proportions([0, 3], 3), "0 to 2"),
        (lambda: gf.stats.class_proportions([0.5], 3), "whole numbers"),
        (lambda: gf.stats.neighbor_agreement([[0, 1]], (1, 1)), "no pair"),
        (lambda: gf.stats.pairwise_similarity([np.nan], 3), "no site with data"),
    ],
)
def test_bad_maps(call, message):
    with pytest.raises(ValueError, match=message):
        call()
