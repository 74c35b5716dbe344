from pathlib import Path

import nibabel
import numpy as np
import pytest

import gumfield as gf
from map_files import STRICT, assert_same, patches

pytestmark = STRICT
VOLUME = patches((6, 7, 8))
SAGITTAL = np.array([[0, 0.1, -2, 90], [-1, 0, 0, 120], [0, 1.5, 0.2, -70], [0, 0, 0, 1]])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("dtype", ["u1", ">i2", "f4"])
def test_volumes_as_nibabel_has_them(name, kind, dtype):
    header = kind.header_class(endianness=np.dtype(dtype).byteorder.replace("|", "="))
    kind(VOLUME.astype(dtype), SAGITTAL, header, dtype=dtype).to_filename(name)
    assert_same(gf.read_map(name).codes, VOLUME)
    assert_same(gf.read_map(name, window=np.s_[1:4, 2:, :5]).codes, VOLUME[1:4, 2:, :5])
    Path(name).write_bytes(Path(name).read_bytes()[:-6])
    with pytest.raises(ValueError, match="cut off"):
        gf.read_map(name)


@pytest.mark.parametrize("shape", [(6, 7, 8), (6, 1, 8), (6, 7, 8, 2)])
def test_a_look_alike_has_the_voxels_of_its_source(shape):
    source = nibabel.Nifti1Image(patches(shape), SAGITTAL)
    source.set_sform(SAGITTAL, "mni")
    source.header.set_xyzt_units("mm")
    source.to_filename("a.nii")
    found = gf.read_map("a.nii")
    assert found.batch == (len(shape) == 4)
    gf.write_map("b.nii.gz", found.codes, like=found)
    made = nibabel.load("b.nii.gz")
    np.testing.assert_array_equal(made.dataobj, source.dataobj)
    np.testing.assert_allclose(made.affine, SAGITTAL, atol=1e-5)
    assert (made.header["sform_code"], made.header.get_xyzt_units()[0]) == (4, "mm")


def test_an_oblique_volume_keeps_its_place_through_netcdf():
    nibabel.Nifti1Image(VOLUME, SAGITTAL).to_filename("a.nii")
    gf.write_map("b.nc", gf.read_map("a.nii"))
    gf.write_map("c.nii", gf.read_map("b.nc"))
    source, made = (nibabel.as_closest_canonical(nibabel.load(n)) for n in ("a.nii", "c.nii"))
    np.testing.assert_array_equal(made.dataobj, source.dataobj)
    np.testing.assert_allclose(made.affine, source.affine, atol=1e-4)
