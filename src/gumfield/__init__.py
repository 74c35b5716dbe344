"""Sample spatially correlated class maps, fit them to real ones, and infer them from data.

The public API is the names of this package, ``gumfield.maps`` and ``gumfield.stats``. Other modules
may change. ``__init__.pyi`` lists the names. Each loads on first use, so that the command and the
plots start without JAX.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
