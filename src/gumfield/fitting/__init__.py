"""Estimating a model from a class map (``from_map``), or from labelled points (``from_points``).

Every fit compares pairs of sites with the model's exact ``two_point`` probabilities. A map's pairs
come from ``pair_counts``, ``anisotropy`` fits a covariance to them, and ``rule_search`` finds a
plurigaussian's rule from either kind of data. For points, ``pair_likelihood`` fits one scale;
``structure`` fits several and a nugget, from the ``neighbours`` of each point; and ``trend`` fits
the effect of covariates.

The tuning constants of this package were set by judgement, unless a comment gives their origin.
"""

from gumfield.fitting.anisotropy import NU_BOUNDS
from gumfield.fitting.from_map import KAPPA_BOUNDS, fit_dgum, fit_matern, fit_plurigaussian
from gumfield.fitting.from_points import fit_points
from gumfield.fitting.result import Fit

__all__ = [
    "KAPPA_BOUNDS",
    "NU_BOUNDS",
    "Fit",
    "fit_dgum",
    "fit_matern",
    "fit_plurigaussian",
    "fit_points",
]
