"""Segmentation: the posterior of a class map, given noisy data at each site.

``api`` checks the arguments and leads through the work. ``class_model`` turns an image into
likelihoods, and ``tuning`` chooses a prior on true labels. ``chains`` drives the Markov chains of
``potts_sampler`` or ``gum_sampler``; the latter computes in ``gum_kernels``, and learns its prior
in ``gum_learning``. ``result`` holds what comes out, and the checks of it.
"""

from gumfield.posterior.segmentation.api import segment, segment_image
from gumfield.posterior.segmentation.result import Diagnostics, Segmentation

__all__ = ["Diagnostics", "Segmentation", "segment", "segment_image"]
