"""``.vti`` files, as VTK's own reader and filters see them."""

import json
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr
from affine import Affine
from scipy import stats
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkCellCenters, vtkThreshold
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import gumfield as gf
from helpers import seeded
from map_files import HOLES, MAP, NAMES, STRICT, UTM, YEARS, patches, raster

pytestmark = STRICT


def image(path):
    reader, errors = vtkXMLImageDataReader(), []
    reader.AddObserver("ErrorEvent", lambda *event: errors.append(event))
    reader.SetFileName(path)
    reader.Update()
    assert not errors
    return reader.GetOutput()


def shown(path):
    """The centres of the cells that a filter lets through, and their arrays."""
    everything, centres = vtkThreshold(), vtkCellCenters()
    everything.SetInputData(data := image(path))
    everything.SetInputArrayToProcess(0, 0, 0, 1, data.GetCellData().GetScalars().GetName())
    everything.SetOutputPointsPrecision(1)  # Double.
    centres.SetInputConnection(everything.GetOutputPort())
    centres.Update()
    points = centres.GetOutput()
    return vtk_to_numpy(points.GetPoints().GetData()), arrays_of(points.GetPointData())


def arrays_of(data):
    arrays = map(data.GetAbstractArray, range(data.GetNumberOfArrays()))
    return {
        array.GetName(): np.array([array.GetValue(i) for i in range(array.GetNumberOfValues())])
        for array in arrays
    }


@pytest.mark.parametrize(
    "transform",
    [UTM["transform"], Affine(-30, 0, 5e5, 0, 45, 52e5), UTM["transform"] @ Affine.rotation(25)],
    ids=["north up", "mirrored", "turned"],
)
def test_a_map_lies_in_its_place_without_its_holes(transform):
    like = raster("a.tif", MAP.data, crs=UTM["crs"], transform=transform)
    gf.write_map("a.vti", MAP, like=like, names=NAMES)
    centres, arrays = shown("a.vti")
    columns, rows = np.subtract(~transform @ centres[:, :2].T, 0.5)
    np.testing.assert_allclose([rows, columns], np.rint([rows, columns]), atol=0.02)
    assert len(centres) == (~HOLES).sum()
    codes = MAP.filled(0)[np.rint(rows).astype(int), np.rint(columns).astype(int)]
    np.testing.assert_array_equal(arrays["class"], codes)
    assert arrays["class_name"].tolist() == [NAMES[code] for code in codes]
    legend = arrays_of(image("a.vti").GetFieldData())
    assert dict(zip(legend["class_codes"], legend["class_names"], strict=True)) == NAMES
    assert pyproj.CRS(str(legend["crs"][0])).to_epsg() == 32632


def test_depths_lie_below_zero():
    codes = patches((40, 30, 50))  # More than one block.
    axes = {"depth": 1 + 2.0 * np.arange(40), "y": 100.0 - np.arange(30), "x": 3.0 * np.arange(50)}
    gf.write_map("a.vti", xr.DataArray(codes, axes))
    volume = image("a.vti")
    assert volume.GetBounds() == (-1.5, 148.5, 70.5, 100.5, -80, 0)
    found = vtk_to_numpy(volume.GetCellData().GetArray("class")).reshape(codes.shape)
    np.testing.assert_array_equal(found, codes[::-1, ::-1])


def test_bare_maps_have_their_first_row_at_the_top_and_an_array_each():
    gf.write_map("a.vti", YEARS, ndim=2)
    centres, arrays = shown("a.vti")
    rows, columns = (24 - centres[:, 1]).astype(int), centres[:, 0].astype(int)
    found = [arrays[name] for name in ("class", "class_1", "class_2", "class_3")]
    np.testing.assert_array_equal(found, YEARS.filled(0)[:, rows, columns])


def test_a_fill_has_its_uncertainty_in_the_same_file_and_no_air(gumfield):
    raster("ground.tif", np.array([[10.0, 10, 6, 6]] * 2), transform=Affine(10, 0, 0, 0, -10, 20))

    Path("t.csv").write_text("x,y,from,to,rock\n5,5,0,2,top soil\n5,5,2,9,slate\n35,15,0,5,slate\n")
    gumfield(
        f"fill t.csv --ground ground.tif --grid ground.tif --cell-size 1 --kappa 0.5,0.1,0.1 "
        f"--seed {seeded(1)} --n-draws 8 -o a.vti --probabilities p.vti --entropy h.vti"
    )
    (x, y, z), arrays = (found := shown("a.vti"))[0].T, found[1]
    assert len(z) == 4 * 9 + 4 * 5 and (z < np.where(x < 20, 10, 6)).all()
    well = (x == 5) & (y == 5)
    for name in ("class_name", "most_likely_name"):
        assert arrays[name][well].tolist() == np.where(z[well] > 8, "top soil", "slate").tolist()
    shares = np.stack([arrays["probability_slate"], arrays["probability_top soil"]])
    np.testing.assert_array_equal(arrays["most_likely"], shares.argmax(axis=0))
    np.testing.assert_allclose(arrays["entropy"], stats.entropy(shares, base=2), atol=1e-5)
    np.testing.assert_array_equal(shown("p.vti")[1]["probability_slate"], shares[0])
    np.testing.assert_array_equal(shown("h.vti")[1]["entropy"], arrays["entropy"])
    recorded = arrays_of(image("a.vti").GetFieldData())["gumfield"]
    assert json.loads(recorded[0])["seed"] == seeded(1)
