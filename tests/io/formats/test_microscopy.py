"""The voxel size of ImageJ and OME goes with a map, or a warning says that it does not."""

from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr

import gumfield as gf
from gumfield.io.class_map import spec_like
from gumfield.tasks.outputs import Outputs
from map_files import COLOURS, MAP, STRICT, assert_same, patches

pytestmark = STRICT
VOLUME = patches((5, 24, 30))
#: Both are 0.25 × 0.5 × 2 µm.
IMAGEJ = {"unit": "micron", "zunit": "nm", "spacing": 2000.0}
OME = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2000.0}
OME |= {"PhysicalSizeXUnit": "µm", "PhysicalSizeZUnit": "nm"}


def stack(kind, values=VOLUME):
    metadata = {"axes": "ZYX"[-values.ndim :], **(IMAGEJ if kind == "imagej" else OME)}
    tifffile.imwrite("a.tif", values, resolution=(4, 2), metadata=metadata, **{kind: True})
    return gf.read_map("a.tif")


def assert_calibrated(name, kind, axes):
    with tifffile.TiffFile(name) as file:
        if kind == "imagej":
            assert IMAGEJ.items() <= file.imagej_metadata.items()
        else:
            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            assert OME.items() <= pixels.items()
        assert file.pages.first.resolution == (4, 2) and file.series[0].axes == axes
        return file.asarray()


@pytest.mark.parametrize("kind", ["imagej", "ome"])
@pytest.mark.parametrize(
    ("codes", "axes"),
    [
        (VOLUME, "ZYX"),
        (VOLUME[0], "YX"),
        (VOLUME, "TYX"),
        (np.int32([0, 10**6, 2, 3])[VOLUME], "ZYX"),
    ],
)
def test_a_tiff_keeps_the_fields_of_its_source(kind, codes, axes):
    source = stack(kind, VOLUME if "Z" in axes else VOLUME[0])
    gf.write_map("b.tif", codes, like=source, colours=COLOURS)
    assert_same(assert_calibrated("b.tif", kind, axes), codes)
    found = gf.read_map("b.tif")
    assert_same(found.codes, codes)
    assert (found.batch, found.transform, found.colours[2]) == ("T" in axes, None, COLOURS[2])


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_probabilities_are_named_channels(kind):
    source = replace(stack(kind, MAP.data), names={1: "pore\uffff<é>"})
    spec = spec_like(source, [1, 2, 3], MAP.shape, source.place)
    probabilities = np.float32([code == MAP.data for code in spec.classes])
    Outputs(False).uncertainty("p.tif", "e.tif", spec).write(probabilities, ~MAP.data.any(), {})
    assert_same(assert_calibrated("p.tif", kind, "CYX"), probabilities)
    assert_calibrated("e.tif", kind, "YX")
    with tifffile.TiffFile("p.tif") as file:
        labels = file.imagej_metadata["Labels"] if kind == "imagej" else file.ome_metadata
    assert ("pore <é>" if kind == "imagej" else "pore &lt;é&gt;") in labels


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_other_formats_take_the_voxel_size_or_warn(kind):
    source = stack(kind)
    gf.write_map("b.nii", source)
    header = nibabel.load("b.nii").header
    assert header.get_zooms() == (2, 0.5, 0.25) and header.get_xyzt_units()[0] == "micron"
    gf.write_map("b.nc", source)
    array = xr.load_dataset("b.nc")["labels"]
    assert [float(array[dim].diff(dim)[0]) for dim in "zyx"] == pytest.approx([2, -0.5, 0.25])
    assert {array[dim].units for dim in "zyx"} == {"micron"}
    with pytest.warns(gf.DataWarning, match="cannot hold the map's voxel size"):
        gf.write_map("b.npy", source)
    gf.write_map("once.tif", source)
    gf.write_map("again.tif", source)
    assert Path("once.tif").read_bytes() == Path("again.tif").read_bytes()


def test_a_window_moves_imagejs_origin():
    stack("imagej")
    gf.write_map("b.tif", gf.read_map("a.tif", window=np.s_[1:, 2:, 3:]))
    with tifffile.TiffFile("b.tif") as file:
        assert [file.imagej_metadata[f"{axis}origin"] for axis in "zyx"] == [-1, -2, -3]


def test_a_plain_resolution_is_kept_for_itk():
    itk = pytest.importorskip("SimpleITK")
    tifffile.imwrite("a.tif", MAP.data, resolution=(400, 200), resolutionunit="centimeter")
    gf.write_map("b.tif", gf.read_map("a.tif"))
    assert itk.ReadImage("b.tif").GetSpacing() == itk.ReadImage("a.tif").GetSpacing() != (1, 1)
    gf.write_map("b.png", gf.read_map("a.tif"))  # Dots per inch may be no more than a default.
