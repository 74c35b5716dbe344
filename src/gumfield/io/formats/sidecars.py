"""The files that GDAL reads beside a raster, and the legend in them."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from gumfield.io import legend
from gumfield.io.raster import MapSpec

# GDAL's lists of names and colours have an entry for every number up to the highest code. They are
# written only up to these codes, for the first band and for the others: the first takes in codes of
# three digits, such as Corine's. The attribute table, which has a row per class, is always there.
_LAST_LISTED, _LAST_LISTED_AGAIN = 1023, 255
# GDAL's numbers for the types and the uses of a column in an attribute table.
_INTEGER, _REAL, _STRING = "0", "1", "2"
_NAME, _MINIMUM, _VALUE, _CHANNELS = "2", "3", "5", ("6", "7", "8")


def auxiliary(path: Path) -> Path:
    return path.with_name(f"{path.name}.aux.xml")


def mask(path: Path) -> Path:
    return path.with_name(f"{path.name}.msk")


def world_file(path: Path) -> Path:
    return path.with_suffix(f"{path.suffix[:2]}{path.suffix[-1:]}w".lower())


def placing(path: Path) -> list[Path]:
    """The text files that may say where a raster lies. Another file of its name may share them."""
    others = [f"{path.suffix}w", ".wld", ".tab", ".prj"]
    return [world_file(path), *map(path.with_suffix, others)] if path.suffix else []


def existing(sidecar: Path) -> Path | None:
    """The sidecar, also if its ending is in the other case."""
    return next(filter(Path.is_file, _spellings(sidecar)), None)


def belonging_to(path: Path) -> list[Path]:
    """The sidecars that would be stale if the raster were written now."""
    suffix = path.suffix.lower()
    if suffix not in (".tif", ".tiff", ".png", ".asc"):
        return []
    exclusive = [auxiliary(path), mask(path), path.with_name(f"{path.name}.ovr")]
    # These may be another raster's, unless this one is there already.
    shared = [path.with_suffix(".prj")] if suffix == ".asc" else placing(path)[:2]
    stale = exclusive + (shared if path.exists() else [])
    return [name for sidecar in stale for name in _spellings(sidecar)]


def read_legend(band: Element) -> tuple[dict[int, str], dict[int, str]]:
    """The names and the colours in GDAL's XML for a band."""
    names, colours = _read_attribute_table(band.find("GDALRasterAttributeTable"))
    for code, category in enumerate(band.iterfind("CategoryNames/Category")):
        if category.text:
            names[code] = category.text
    table = [
        (e.get("c1", 0), e.get("c2", 0), e.get("c3", 0)) for e in band.iterfind("ColorTable/Entry")
    ]
    # A 16-bit table has 65,536 entries, and most are the same padding.
    distinct = {entry: legend.hex_colour(map(int, entry)) for entry in set(table)}
    colours.update(enumerate(map(distinct.__getitem__, table)))
    return names, colours


def describing(
    path: Path, spec: MapSpec, *, has_colours: bool, crs: str | None = None, n_bands: int = 1
) -> dict[Path, str]:
    """The ``.aux.xml`` with what the raster cannot hold itself, if there is any such thing."""
    parts = []
    if crs:
        (system := Element("SRS")).text = crs
        parts.append(tostring(system, "unicode") + "\n")
    if spec.names or (spec.colours and not has_colours):
        first = _legend_xml(spec, has_colours, _LAST_LISTED)
        other = _legend_xml(spec, has_colours, _LAST_LISTED_AGAIN) if n_bands > 1 else ""
        for number, xml in enumerate([first] + [other] * (n_bands - 1), 1):
            parts.append(f'<PAMRasterBand band="{number}">\n{xml}</PAMRasterBand>\n')
    return {auxiliary(path): f"<PAMDataset>\n{''.join(parts)}</PAMDataset>\n"} if parts else {}


def _spellings(sidecar: Path) -> list[Path]:
    endings = dict.fromkeys((sidecar.suffix, sidecar.suffix.lower(), sidecar.suffix.upper()))
    return list(map(sidecar.with_suffix, endings))


def _read_attribute_table(table: Element | None) -> tuple[dict[int, str], dict[int, str]]:
    if table is None:
        return {}, {}
    fields = table.findall("FieldDefn")
    rows = [[cell.text or "" for cell in row] for row in table.iterfind("Row")]

    def column(*clues: tuple[str, str]) -> list[str]:
        """The first whose definition has a tag that matches."""
        for tag, pattern in clues:
            for index, field in enumerate(fields):
                if re.fullmatch(pattern, field.findtext(tag, ""), re.IGNORECASE):
                    return [row[index] for row in rows]
        return []

    first, step = float(table.get("Row0Min", 0)), float(table.get("BinSize", 1))
    values = column(("Usage", _VALUE), ("Name", "value|id"), ("Usage", _MINIMUM))
    codes = [int(float(v)) for v in values] or [int(first + step * i) for i in range(len(rows))]
    names = column(("Usage", _NAME), ("Type", _STRING))
    channels = [
        [float(cell or 0) for cell in column(("Usage", usage), ("Name", name))]
        for usage, name in zip(_CHANNELS, ("red", "green", "blue"), strict=True)
    ]
    colours = map(legend.hex_colour, zip(*channels, strict=False))
    return (
        {code: name for code, name in zip(codes, names, strict=False) if name},
        dict(zip(codes, colours, strict=False)),
    )


def _legend_xml(spec: MapSpec, has_colours: bool, last_listed: int) -> str:
    """What goes inside the element of one band."""
    band = Element("PAMRasterBand")
    names = {code: legend.as_xml_text(name) for code, name in spec.names.items()}
    codes = sorted({*spec.classes, *names})
    listed = codes[0] >= 0 and codes[-1] <= last_listed
    if listed and names:
        categories = SubElement(band, "CategoryNames")
        for code in range(max(names) + 1):
            SubElement(categories, "Category").text = names.get(code, "")
    palette = {}
    if spec.colours and not (spec.rgb and has_colours):
        palette = legend.palette(codes, {}) | spec.palette()
    if listed and palette and not has_colours:
        entries = SubElement(band, "ColorTable")
        for code in range(codes[-1] + 1):
            channels = [*legend.channels_of(palette.get(code, legend.BLACK)), 255]
            SubElement(entries, "Entry", {f"c{i}": str(c) for i, c in enumerate(channels, 1)})
    # An attribute table takes any code, and GDAL reads it for every format.
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    is_int32 = max(map(abs, codes)) < 2**31
    fields = [("Value", _INTEGER if is_int32 else _REAL, _VALUE), ("Name", _STRING, _NAME)]
    if palette:
        fields += zip(("Red", "Green", "Blue"), 3 * [_INTEGER], _CHANNELS, strict=True)
    for index, parts in enumerate(fields):
        definition = SubElement(table, "FieldDefn", index=str(index))
        for tag, text in zip(("Name", "Type", "Usage"), parts, strict=True):
            SubElement(definition, tag).text = text
    for index, code in enumerate(codes):
        row = SubElement(table, "Row", index=str(index))
        for cell in (code, names.get(code, ""), *legend.channels_of(palette.get(code, "#"))):
            SubElement(row, "F").text = str(cell)
    indent(band, space="")
    return "".join(tostring(part, "unicode") for part in band)
