"""A CRS and a transform as the attributes of a CF grid mapping."""

import warnings
from collections.abc import Mapping
from typing import Any

from gumfield.io import orientation
from gumfield.io.layout import Layout

#: What bare longitudes and latitudes are taken for.
WGS84 = {"grid_mapping_name": "latitude_longitude"}
ANGLES = {"x": ("longitude", "degrees_east"), "y": ("latitude", "degrees_north")}
#: GDAL takes a transform from a file only beside a CRS.
NO_CRS = 'LOCAL_CS["unknown",UNIT["metre",1]]'


def crs_of(mapping: Mapping[str, Any]) -> str | None:
    """As WKT, if PROJ can make sense of these attributes."""
    if not mapping:
        return None
    import pyproj

    # Only WKT, since PROJ's other notations can name a file to read.
    texts = [str(mapping.get(key, "")) for key in ("crs_wkt", "spatial_ref", "wkt")]
    try:
        if wkt := next(filter(pyproj.crs.is_wkt, texts), None):
            return pyproj.CRS.from_wkt(wkt).to_wkt()
        if mapping == WGS84:
            return pyproj.CRS.from_epsg(4326).to_wkt()
        parameters = {k: v for k, v in mapping.items() if k not in ("crs_wkt", "spatial_ref")}
        return pyproj.CRS.from_cf(parameters).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        return None  # NetCDF gets it back as it was. Other formats say that they drop it.


def attributes(layout: Layout) -> dict[str, Any]:
    """The source's own, if it had a grid mapping. Empty if there is nothing to say."""
    place = layout.place
    mapping = dict(place.native.get("cf", {}))
    transform = orientation.transform(place) if place.space[-2:] == ("y", "x") else None
    if place.crs and "grid_mapping_name" not in mapping and (mapping or transform is not None):
        import pyproj

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of parameters that only the WKT can hold.
            derived = pyproj.CRS(place.crs).to_cf()
        mapping = {**derived, "spatial_ref": derived["crs_wkt"], **mapping}
    elif not mapping and transform is not None and place.is_turned():
        mapping = {"spatial_ref": NO_CRS}
    if "spatial_ref" in mapping and transform is not None:
        # Coordinates round the transform, and cannot show the size of a single site.
        left, a, b, top, d, e = transform.to_gdal()
        if e > 0 and not place.is_turned():  # GDAL puts north up first, and then applies this.
            top, e = top + e * layout.shape[-2], -e
        mapping["GeoTransform"] = " ".join(map(repr, (left, a, b, top, d, e)))
    return mapping


def axis_names(crs: str, role: str) -> tuple[str, str]:
    """The standard name and the units of x or y."""
    import pyproj

    system = pyproj.CRS(crs)
    if system.is_geographic:
        name, units = ANGLES[role]
        return (f"grid_{name}", "degrees") if system.is_derived else (name, units)
    metres = system.axis_info[0].unit_conversion_factor
    known = {1.0: "m", 1000.0: "km", 0.3048: "ft", 0.30480061: "US_survey_foot"}
    return f"projection_{role}_coordinate", known.get(round(metres, 9), f"{metres} m")
