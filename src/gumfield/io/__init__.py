"""Class maps, images, point tables and models in files.

Reading goes from a module of ``formats``, through a ``LazyRaster``, to a ``ClassMap`` (``read``) or
an ``Image`` (``image``). Writing goes from a ``MapSpec``, through a ``MapWriter`` (``write``), back
to a format. Both carry a ``Georeference``, so that any output overlays any source.

Importing these modules loads NumPy alone. GDAL, PROJ, xarray and JAX load when they are needed.
"""
