"""Where released pickles look for ``GUM``."""

from gumfield.gum import GUM

__all__ = ["GUM"]
