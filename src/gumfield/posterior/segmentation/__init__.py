"""Segmentation: the posterior of a class map, given noisy data at each site."""

from gumfield.gum import GUM
from gumfield.posterior.segmentation.api import segment
from gumfield.posterior.segmentation.image import segment_image
from gumfield.posterior.segmentation.result import CalibrationWarning, Segmentation

__all__ = ["GUM", "CalibrationWarning", "Segmentation", "segment", "segment_image"]
