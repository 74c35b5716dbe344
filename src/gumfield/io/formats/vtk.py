"""VTK's image data, ``.vti``, for ParaView. It is only written.

Each map is an array of the cells, with z upwards. Cells without data are marked as hidden, so that
a viewer leaves them out. The legend and the CRS are in the field data.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from gumfield.io import legend
from gumfield.io.georeference import SPACE
from gumfield.io.raster import FilePlan, MapSpec, Metadata

#: VTK's flag for a cell that is not drawn.
_HIDDEN_CELL = 32
#: VTK unpacks a whole block for every kilobyte of text that it reads, so they are small.
_BLOCK_BYTES = 2**15
#: A name in each cell takes a viewer 32 bytes or more, so a larger grid has only its codes.
_MOST_NAMED_CELLS = 10**7


def plan(path: Path, spec: MapSpec) -> FilePlan:
    is_affine = spec.place.is_affine()
    return FilePlan([] if is_affine else ["coordinates"])


def write(
    path: Path,
    spec: MapSpec,
    values: np.ndarray,
    metadata: Metadata,
    others: Mapping[str, np.ndarray] = {},
) -> None:
    """``others`` are more arrays on the same cells. Those of whole numbers hold class codes."""
    maps = values if spec.place.batch else values[None]
    if spec.quantity and spec.place.batch:
        names = probability_names(spec)
    elif spec.quantity:
        names = [spec.quantity.name]
    else:
        names = ["class", *(f"class_{number}" for number in range(1, len(maps)))]
    arrays = dict(zip(names, maps, strict=True)) | dict(others)
    holes = np.isnan(maps[0]) if spec.quantity else maps[0] == spec.nodata
    cell_data = [_numbers(name, array) for name, array in arrays.items()]
    if holes.any():
        cell_data.append(_numbers("vtkGhostType", holes * np.uint8(_HIDDEN_CELL)))
    if spec.names and holes.size <= _MOST_NAMED_CELLS:
        named = [name for name in ("class", *others) if name in arrays]
        cell_data += [
            _texts(f"{name}_name", _titles_of(spec, arrays[name]))
            for name in named
            if arrays[name].dtype.kind != "f"
        ]

    field_data = [_texts("gumfield", [json.dumps(metadata)])]
    if spec.place.crs:
        field_data.append(_texts("crs", [spec.place.crs]))
    if spec.classes:
        field_data += [
            _numbers("class_codes", np.array(spec.classes, np.int64)),
            _texts("class_names", spec.titles()),
            _texts("class_colours", [spec.palette()[code] for code in spec.classes]),
        ]
    _write_file(path, spec, names[0], field_data, cell_data)


def probability_names(spec: MapSpec) -> list[str]:
    """By the name of each class, or by its code if two would be alike."""
    titles = [" ".join(title.split()) for title in spec.titles()]
    titles = titles if len(set(titles)) == len(titles) else [*map(str, spec.classes)]
    return [f"probability_{title}" for title in titles]


#: The attributes of an array's element, and its compressed bytes.
_Array = tuple[str, bytes]


def _write_file(
    path: Path, spec: MapSpec, scalars: str, field_data: list[_Array], cell_data: list[_Array]
) -> None:
    place = spec.place.for_samples(False)
    affine, sides = place.filled_affine(spec.grid), dict(zip(place.space, spec.grid, strict=True))
    steps, origin = affine[:, :3].copy(), affine[:, 3]
    for axis, role in enumerate(SPACE):
        if role not in sides:
            steps[:, axis] = np.eye(3)[axis]
        elif not place.is_regular(role):  # The rows were turned to ascend.
            steps[axis, axis], origin[axis] = abs(steps[axis, axis]), 0
    spacing = np.linalg.norm(steps, axis=0)
    extent = " ".join(f"0 {sides.get(role, 0)}" for role in SPACE)
    offsets = iter(np.cumsum([0, *(len(data) for _, data in field_data + cell_data)]))

    def elements(arrays: list[_Array]) -> Iterator[str]:
        for attributes, _ in arrays:
            yield f'<DataArray {attributes} format="appended" offset="{next(offsets)}"/>'

    def listed(numbers: np.ndarray) -> str:
        return " ".join(map(repr, (numbers.ravel() + 0.0).tolist()))

    header = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64" '
        'compressor="vtkZLibDataCompressor">',
        f'<ImageData WholeExtent="{extent}" Origin="{listed(origin)}" Spacing="{listed(spacing)}" '
        f'Direction="{listed(steps / spacing)}">',
        *("<FieldData>", *elements(field_data), "</FieldData>"),
        f'<Piece Extent="{extent}">',
        *(f"<CellData Scalars={quoteattr(scalars)}>", *elements(cell_data), "</CellData>"),
        "</Piece>",
        "</ImageData>",
        '<AppendedData encoding="raw">',
        "_",
    ]
    with path.open("wb") as file:
        file.write("\n".join(header).encode())
        file.writelines(data for _, data in field_data + cell_data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _numbers(name: str, values: np.ndarray) -> _Array:
    kind = {"u": "UInt", "i": "Int", "f": "Float"}[values.dtype.kind]
    data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    return _array(name, f"{kind}{8 * values.itemsize}", values.size, data)


def _texts(name: str, texts: Iterable[str]) -> _Array:
    texts = list(texts)
    return _array(name, "String", len(texts), "\0".join([*texts, ""]).encode(errors="replace"))


def _array(name: str, kind: str, count: int, data: bytes) -> _Array:
    starts = range(0, len(data), _BLOCK_BYTES)
    blocks = [zlib.compress(data[start : start + _BLOCK_BYTES], 3) for start in starts]
    sizes = np.array(
        [len(blocks), _BLOCK_BYTES, len(data) % _BLOCK_BYTES, *map(len, blocks)], "<u8"
    )
    attributes = (
        f'type="{kind}" Name={quoteattr(legend.as_xml_text(name))} NumberOfTuples="{count}"'
    )
    return attributes, b"".join([sizes.tobytes(), *blocks])


def _titles_of(spec: MapSpec, codes: np.ndarray) -> np.ndarray:
    """A hidden cell gets the name of some class, so that a viewer's legend has no empty entry."""
    index = np.searchsorted(spec.classes, codes.ravel()).clip(max=len(spec.classes) - 1)
    return np.array(spec.titles(), object)[index]
