"""Sample spatially correlated class maps, fit them to real ones, and infer them from data.

Start with ``DGUM`` or ``Plurigaussian`` to draw maps, ``fit_dgum`` and ``fit_points`` to learn a
model from data, a model's ``condition`` to honour known sites, and ``segment_image`` to label an
image. ``gumfield.maps`` does the same tasks from file to file, as the command does.

The public API is the names of this package, ``gumfield.maps`` and ``gumfield.stats``. Other modules
may change. ``__init__.pyi`` lists the names. Each loads on first use, so that the command and the
plots start without JAX. The examples in their docstrings assume these two imports::

    import gumfield as gf
    import numpy as np
"""

# tifffile imports this, which Python refuses in a thread that has outlived the main one.
import concurrent.futures.thread as _thread_pool  # noqa: F401

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
