"""Class maps in files: reading, describing, imitating and writing them.

The names below are public, and are all that the command line calls.
"""

from gumfield.maps.look_alike import sample_like
from gumfield.maps.sampling import sample_to_file
from gumfield.maps.summary import describe, describe_fit

__all__ = ["describe", "describe_fit", "sample_like", "sample_to_file"]
