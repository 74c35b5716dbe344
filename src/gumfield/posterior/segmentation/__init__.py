"""Segmentation: the posterior of a class map, given noisy data at each site."""

from gumfield.posterior.segmentation.api import segment
from gumfield.posterior.segmentation.image import segment_image
from gumfield.posterior.segmentation.result import Diagnostics, Segmentation

__all__ = ["Diagnostics", "Segmentation", "segment", "segment_image"]
