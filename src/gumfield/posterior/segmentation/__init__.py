"""Segmentation: the posterior of a class map, given noisy data at each site.

``api`` checks the arguments and leads through the work. ``result`` holds what comes out, and
``tuning`` chooses a prior on true labels.

From an image to likelihoods: ``class_model`` gives them in any window, by what ``class_search``
learns on some ``patches``. That reads ``pixels``, and fits a ``mixture`` of Gaussians, the
``shading`` and the blurred ``borders``.

From likelihoods to the posterior: ``inference`` runs the ``chains`` of ``potts_sampler`` or
``gum_sampler`` on the tiles of ``tiling``. The GUM's chain learns its prior in ``gum_learning``,
and ``gum_trajectory`` is its inner loop.
"""

from gumfield.posterior.segmentation.api import segment, segment_image
from gumfield.posterior.segmentation.result import Appearance, Diagnostics, Segmentation

__all__ = ["Appearance", "Diagnostics", "Segmentation", "segment", "segment_image"]
