"""Fitting a plurigaussian model to a class map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gumfield.fitting import axes, laws
from gumfield.fitting.curves import Survey
from gumfield.fitting.result import Fit
from gumfield.fitting.rule_search import find_rule
from gumfield.fitting.sites import sites_to_fit
from gumfield.fitting.trees import Tree
from gumfield.plurigaussian import Plurigaussian
from gumfield.rule import Rule, rule_in_labels

# One squared exponential, a Matérn covariance, or three squared exponentials.
_FAMILIES = (1, 0, 3)
_SMOOTHNESS = (0.25, 0.5, 1.0, 8.0)


def fit_plurigaussian(
    class_map: Any,
    nodata: float | Sequence[float] | None = None,
    *,
    rule: Any = None,
    ndim: int | None = None,
) -> Fit:
    """Fit a rule, and a stretched and turned covariance for each of its fields, to a map.

    ``rule`` fixes the rule, in the map's own codes, such as ``((10, 20, 30), 40)``. The model's
    rule is in labels, which index ``fit.classes``. The other arguments are those of ``fit_dgum``.
    """
    sites = sites_to_fit(class_map, nodata, ndim)
    nested = None if rule is None else rule_in_labels(rule, sites.classes.tolist())
    survey = Survey(sites)
    checked = Rule(nested or _best_rule(survey))
    covariances = []
    for members in checked.groups:
        matrix = laws.membership(members, len(sites.classes))
        law = laws.of_cuts(matrix @ sites.shares)
        form = survey.fit_field(matrix, law, max(*sites.grid, 8), _FAMILIES)
        covariances.append(form.covariance())
    return survey.result(Plurigaussian(checked.nested, covariances, sites.shares.tolist()))


def _best_rule(survey: Survey) -> Tree:
    sites = survey.sites
    lags = axes.lags_within(sites.grid)
    lags = lags[lags <= 64][::2] if len(lags) > 4 else lags
    tables = np.array([survey.tables(lags[:, None] * a) for a in np.eye(sites.ndim, dtype=int)])
    # At lag d, each border is seen by d pairs.
    weights = 1 / lags
    return find_rule(
        tables * weights[..., None, None], lags, sites.shares, _SMOOTHNESS, survey.extent
    )
