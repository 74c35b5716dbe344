import warnings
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


def scan(name, values, qform_code, sform_code):
    """As after a registration: the scanner's place in the qform, and an atlas's in the sform."""
    image = nibabel.Nifti1Image(values, None)
    turn = nibabel.eulerangles.euler2mat(0.3, 0.2) * [-0.7, 1.5, 2]
    image.set_qform(nibabel.affines.from_matvec(turn, [9, -20, 4]), qform_code)
    image.set_sform(nibabel.affines.from_matvec(np.diag([0.7, -1.5, 2]), [-5, 30, 7]), sform_code)
    image.header.set_xyzt_units("mm")
    image.to_filename(name)


def as_itk_places(name):
    itk = pytest.importorskip("SimpleITK")
    image = itk.ReadImage(name)
    if image.GetDimension() == 4:
        image = image[:, :, :, 0]
    return image.GetSize(), image.GetOrigin(), image.GetSpacing(), image.GetDirection()


def assert_overlays(name, source):
    made, given = (nibabel.load(file).header for file in (name, source))
    for form in (nibabel.Nifti1Header.get_qform, nibabel.Nifti1Header.get_sform):
        np.testing.assert_equal(form(made, coded=True), form(given, coded=True))
    np.testing.assert_array_equal(made.get_best_affine(), given.get_best_affine())
    assert as_itk_places(name) == as_itk_places(source)


@pytest.mark.parametrize("codes", [(1, 4), (1, 1), (1, 0), (0, 2), (0, 0)])
@pytest.mark.parametrize("values", [VOLUME, VOLUME[..., 0]], ids=["3D", "2D"])
def test_both_forms_and_their_codes_are_kept(codes, values):
    scan("a.nii", values, *codes)
    gf.write_map("b.nii.gz", gf.read_map("a.nii"))
    assert_overlays("b.nii.gz", "a.nii")
    np.testing.assert_array_equal(nibabel.load("b.nii.gz").dataobj, values)


def test_a_window_moves_both_forms_or_says_that_there_is_none():
    window, first = np.s_[1:4, 2:, 3:], [1, 2, 3, 1]
    scan("a.nii", VOLUME, 1, 4)
    gf.write_map("b.nii", gf.read_map("a.nii", window=window))
    made, given = (nibabel.load(name).header for name in ("b.nii", "a.nii"))
    np.testing.assert_allclose(made.get_qform()[:, 3], given.get_qform() @ first, atol=1e-5)
    np.testing.assert_allclose(made.get_sform()[:, 3], given.get_sform() @ first, atol=1e-5)
    scan("a.nii", VOLUME, 0, 0)
    with pytest.warns(gf.DataWarning, match="cannot hold the map's coordinates"):
        gf.write_map("c.nii", gf.read_map("a.nii", window=window))


@pytest.mark.slow
@pytest.mark.parametrize("codes", [(1, 4), (0, 0)])
def test_every_output_of_a_task_overlays_its_input(gumfield, codes):
    truth = patches((12, 10, 8), n_classes=2).astype("f4")
    scan("image.nii", truth + np.random.default_rng(0).normal(0, 0.2, truth.shape), *codes)
    truth[4:7, 4:6, 3:5] = np.nan
    scan("gaps.nii", truth, *codes)
    for task in ("segment image.nii --classes 2 --fast", "fill gaps.nii --kappa 1 --nu 1"):
        with warnings.catch_warnings(action="ignore"):  # The volume is too small to learn from.
            gumfield(f"{task} -o l.nii --probabilities p.nii.gz --entropy e.nii --seed 0 --force")
        for name in ("l.nii", "p.nii.gz", "e.nii"):
            assert_overlays(name, "image.nii")


def test_a_mended_header_is_read_in_silence_and_nibabel_keeps_its_log(caplog):
    image = nibabel.Nifti1Image(VOLUME, None)
    image.header["pixdim"][1] = -2
    image.to_filename("a.nii")
    handlers = list(nibabel.imageglobals.logger.handlers)
    assert_same(gf.read_map("a.nii").codes, VOLUME)
    assert not caplog.records and nibabel.imageglobals.logger.handlers == handlers != []
