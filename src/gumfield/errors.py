"""The errors and the categories of warnings that gumfield has beside Python's own."""


class MapError(ValueError):
    """A map, an image, a table or a model file cannot be read or written, as one line explains."""


class RoughDataError(ValueError):
    """The known classes change too often for the model's covariance."""


class GumfieldWarning(UserWarning):
    """The base of every warning of gumfield's, by which all can be filtered at once."""


class DataWarning(GumfieldWarning):
    """The input looks suspicious, was read by an assumption, or does not fit the output whole."""


class FitWarning(GumfieldWarning):
    """The data do not determine a model well, or the model misses something in them."""


class CovarianceWarning(GumfieldWarning):
    """The sampled covariance differs noticeably from the one asked for."""


class ConvergenceWarning(GumfieldWarning):
    """A chain or a search reached its limit before it had settled."""


class CalibrationWarning(GumfieldWarning):
    """A segmentation's probabilities and expected error are not to be trusted."""
