import numpy as np
from scipy import special, stats

from gumfield.fitting import two_point

PROPORTIONS = np.array([0.2, 0.001, 0.499, 0.3])


def exact_joint(angle):
    edges = np.array([-9, *special.ndtri(PROPORTIONS.cumsum()[:-1]), 9])
    normal = stats.multivariate_normal(cov=[[1, np.cos(angle)], [np.cos(angle), 1]])
    return np.diff(np.diff(normal.cdf(np.stack(np.meshgrid(edges, edges), axis=-1)), axis=0))


def test_the_joint_probabilities_of_a_cut_field():
    expected = [exact_joint(angle) for angle in two_point.ANGLES[9::10]]
    joint = two_point.joint_probabilities(PROPORTIONS)[9::10]
    np.testing.assert_allclose(joint, expected, atol=1e-7)


def test_the_disagreement_between_the_tabulated_angles():
    angles = np.array([0.003, 0.1, 0.75, 1.4])
    expected = [1 - np.trace(exact_joint(angle)) for angle in angles]
    # The members of an inner tuple hold only a part of the map.
    disagreement = two_point.cut_field_disagreement(0.4 * PROPORTIONS)
    np.testing.assert_allclose(disagreement(angles), expected, rtol=1e-3)
