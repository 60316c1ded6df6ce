from itertools import permutations, product
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.system.errors import InputError
from denoise_cli.batch.worker.align import aligned_regions
from denoise_cli.batch.worker.load import load_samples
from denoise_cli.formats import open_regions
from denoise_cli.formats.boxes import tiles
from tests.formats.helpers import dicom, noise, rewrite

AFFINE = np.array([[0, -1.6, 1.8, 10], [1.5, 0, 0, -20], [0, 1.2, 2.4, 30], [0, 0, 0, 1]])
VOXELS = noise((4, 5, 6), np.int16, high=3)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def samples(image, mask="", reference="", **options):
    source = InputFile(image, image, image, mask=mask, reference=reference)
    return list(load_samples(ProcessingOptions("evaluate", folder=str(Path.cwd()), **options), source))


def nifti(name, voxels=VOXELS, affine=AFFINE):
    nibabel.Nifti1Image(voxels, affine).to_filename(name)
    return name


def assert_paired(image, partner):
    (sample,) = samples(image, partner, partner)
    np.testing.assert_array_equal(sample.reference, sample.scan.pixels, strict=True)
    np.testing.assert_array_equal(sample.mask, sample.scan.pixels != 0, strict=True)
    assert_paired_by_boxes(image, partner, "reference")
    return sample


def assert_paired_by_boxes(image, partner, role):
    """For an image that equals its partner, or repeats it along its first axes."""
    with open_regions(Path(image), scratch=None) as ours, open_regions(Path(partner), scratch=None) as theirs:
        under = aligned_regions(theirs, ours.header, role)
        for at in tiles(ours.header.shape, [length // 2 + 1 for length in ours.header.shape]):
            pixels, part = ours.read(at).pixels, under(at).pixels
            np.testing.assert_array_equal(part, pixels[(0,) * (pixels.ndim - part.ndim)], strict=True)
            assert role == "mask" or part.shape == pixels.shape


def test_a_mask_with_fewer_axes_is_cut_by_the_last_axes_of_a_box():
    nifti("series.nii", np.stack([VOXELS] * 3, -1))
    nibabel.load(nifti("a.nii")).as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename("turned.nii")
    assert_paired_by_boxes("series.nii", "turned.nii", "mask")
    tifffile.imwrite("stack.tif", np.stack([VOXELS[0]] * 5))
    tifffile.imwrite("plane.tif", VOXELS[0])
    assert_paired_by_boxes("stack.tif", "plane.tif", "mask")
    nifti("slab.nii", np.repeat(VOXELS[..., :1], 4, -1))
    assert_paired_by_boxes("slab.nii", nifti("slice.nii", VOXELS[..., :1]), "mask")
    for image, partner, role in (
        ("series.nii", "a.nii", "reference"),
        ("plane.tif", "stack.tif", "mask"),
        ("a.nii", "plane.tif", "mask"),
    ):
        with pytest.raises(InputError, match="give one that matches"):
            assert_paired_by_boxes(image, partner, role)


@pytest.mark.parametrize("name", ["b.nii", "b.nrrd", "b.mgz"])
def test_all_48_orientations_pair_across_formats(name):
    image = nibabel.load(nifti("a.nii"))
    for axes, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        image.as_reoriented(np.transpose([axes, signs])).to_filename("turned.nii")
        rewrite(Path("turned.nii"), Path(name))
        assert_paired("a.nii", name)


def test_one_turned_mask_serves_every_volume_and_one_plane_every_slice():
    series = nifti("a.nii", np.stack([VOXELS] * 2, -1))
    turned = nibabel.load(nifti("b.nii")).as_reoriented(np.array([[1, -1], [0, 1], [2, 1]]))
    turned.to_filename("volume.nii")
    turned.slicer[:, :, 2:3].to_filename("plane.nii")
    for name, expected in (("volume.nii", VOXELS.T), ("plane.nii", [VOXELS.T[2]] * 6)):
        np.testing.assert_array_equal([each.mask for each in samples(series, name)], [np.sign(expected)] * 2)
    with pytest.raises(InputError, match="another grid"):
        samples("b.nii", reference="plane.nii")


def test_a_dicom_slice_finds_its_plane_in_a_volume_whose_rows_run_the_other_way():
    affine = np.array([[-0.75, 0, 0, 0], [0, 0.5, 0, -2], [0, 0, 2, 0], [0, 0, 0, 1]])  # As dcm2niix writes.
    nifti("volume.nii", VOXELS[:, ::-1], affine)
    for depth in (0, 6, 7, 12):
        dicom(Path(f"{depth}.dcm"), VOXELS.T[min(depth // 2, 5)].copy(), ImagePositionPatient=[0, 0, depth])
    assert_paired("0.dcm", "volume.nii")
    assert_paired("6.dcm", "volume.nii")
    for image, partner in (("7.dcm", "volume.nii"), ("12.dcm", "volume.nii"), ("0.dcm", "6.dcm")):
        with pytest.raises(InputError, match="another grid"):
            samples(image, partner, partner_folders=("mask",))


@pytest.mark.parametrize(("row", "column", "change"), [(0, 3, 0.5), (2, 3, 1), (1, 1, 0.1), (0, 1, 0.1)])
@pytest.mark.parametrize("role", ["mask", "reference"])
def test_a_shifted_scaled_or_rotated_grid_is_refused(role, row, column, change):
    step = np.eye(4)
    step[row, column] += change
    with pytest.raises(InputError, match=rf"its {role} b\.nii is on another grid"):
        samples(nifti("a.nii"), **{role: nifti("b.nii", affine=AFFINE @ step)})


def test_array_order_pairs_what_has_no_geometry():
    tifffile.imwrite("b.tif", VOXELS.T, photometric="minisblack")
    for name in (
        "b.tif",
        nifti("none.nii", affine=None),
        nifti("rounded.nii", affine=AFFINE + np.eye(4, k=3) / 99),
    ):
        assert assert_paired(nifti("a.nii"), name).scan.notes == ()
    assert "identity affine" in assert_paired("a.nii", nifti("eye.nii", affine=np.eye(4))).scan.notes[0]


def test_a_mask_that_lost_its_images_unit_still_pairs():
    image = nibabel.Nifti1Image(VOXELS, AFFINE)
    image.header.set_xyzt_units("micron")
    image.to_filename("a.nii")
    assert_paired("a.nii", nifti("b.nii"))


def test_pictures_pair_by_their_orientation_tags():
    upright = noise((5, 7), np.uint8, high=3)
    stored = {
        1: upright,
        3: upright[::-1, ::-1],
        5: upright.T,
        6: np.rot90(upright),
        8: np.rot90(upright, -1),
    }
    for orientation, pixels in stored.items():
        tifffile.imwrite(f"{orientation}.tif", pixels, extratags=[(274, "H", 1, orientation, True)])
    for image, partner in permutations(stored, 2):
        assert_paired(f"{image}.tif", f"{partner}.tif")
    for untagged in (upright, stored[6]):
        Image.fromarray(untagged).save("plain.png")
        assert_paired("6.tif", "plain.png")
