import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile

from denoise_cli import formats
from tests.formats.helpers import dicom, noise, rewrite, write

AFFINE = np.array([[0, -2, 0, 10], [1.5, 0, 0, -20], [0, 0, 3, 30], [0, 0, 0, 1]])
NOISE_MAP = {"residual": True, "noise_map": True}
RANK_MAP = NOISE_MAP | {"rank_map": True}


def saved(path, voxels):
    header = nibabel.Nifti1Header(endianness=voxels.dtype.str[0])
    nibabel.Nifti1Image(voxels.T, AFFINE, header, dtype=voxels.dtype).to_filename(path)
    return path


def loaded(path):
    return np.asarray(nibabel.load(path).dataobj).T


def waves(shape=(2, 3, 4, 5), dtype="<c8"):
    return (noise(shape, float) - 1j * noise(shape, float, seed=1)).astype(dtype)


@pytest.mark.parametrize("dtype", ["<c8", ">c8", "<c16"])
def test_complex_voxels_are_two_channels_and_come_back(tmp_path, dtype):
    voxels = waves(dtype=dtype)
    scan = formats.read(source := saved(tmp_path / "a_part-phase_bold.nii.gz", voxels))
    assert (scan.header.dtype, scan.header.channels, scan.channel_axis) == (voxels.dtype.name, 2, -1)
    assert (scan.header.is_complex, scan.quantity, scan.modality) == (True, "complex", "MR")
    np.testing.assert_array_equal(scan.pixels, np.stack([voxels.real, voxels.imag], -1))
    rewrite(source, tmp_path / "out.nii", lambda pixels: pixels + np.float32([0.5, 2]))
    np.testing.assert_array_equal(loaded(tmp_path / "out.nii"), voxels + (0.5 + 2j))
    assert nibabel.load(tmp_path / "out.nii").get_data_dtype() == dtype
    for encoding in ("float32", "residual"):
        rewrite(source, tmp_path / "narrow.nii", **{encoding: True})
        assert loaded(tmp_path / "narrow.nii").dtype.name == "complex64"
        np.testing.assert_array_equal(loaded(tmp_path / "narrow.nii"), voxels)


def test_the_scaling_applies_to_both_parts_and_a_sidecar_names_the_modality(tmp_path):
    source = saved(tmp_path / "in.nii", voxels := waves())
    with source.open("r+b") as file:
        file.seek(112)
        file.write(np.array([2, 3], "<f4").tobytes())
    (tmp_path / "in.json").write_text('{"Modality": "CT"}')
    scan = formats.read(source)
    np.testing.assert_array_equal(scan.pixels, 2 * np.stack([voxels.real, voxels.imag], -1) + 3)
    assert (scan.modality, scan.quantity) == ("CT", "complex")
    rewrite(source, tmp_path / "out.nii")
    np.testing.assert_array_equal(formats.read(tmp_path / "out.nii").stored, scan.stored)


def test_only_real_images_of_complex_data_go_into_other_formats(tmp_path):
    source = saved(tmp_path / "in.nii", voxels := waves((3, 4, 5)))
    with pytest.raises(formats.FormatError, match="complex data are not written as TIFF"):
        rewrite(source, tmp_path / "out.tif")
    rewrite(source, tmp_path / "view.png", picture=True)
    rewrite(saved(tmp_path / "size.nii", abs(voxels)), tmp_path / "size.png", picture=True)
    np.testing.assert_array_equal(iio.imread(tmp_path / "view.png"), iio.imread(tmp_path / "size.png"))
    for name, load in (("map.nii", loaded), ("map.tif", tifffile.imread)):
        rewrite(source, tmp_path / name, lambda pixels: pixels[..., [0, 0]], **NOISE_MAP)
        np.testing.assert_array_equal(load(tmp_path / name), voxels.real, strict=True)


@pytest.mark.parametrize("held", [".nii", ".nrrd", ".mgz"])
@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".mgz"])
def test_a_series_has_one_rank_map(tmp_path, held, suffix):
    first = saved(tmp_path / "first.nii", noise((4, 3, 5, 6), "<i2"))
    (tmp_path / "first.bval").write_text("0 1000 1000 1000")
    rewrite(first, source := tmp_path / f"in{held}")
    ranks, output = noise((3, 5, 6), np.float32) / 4, tmp_path / f"rank{suffix}"
    target = formats.plan_output(formats.probe(source), output, formats.Encoding(**RANK_MAP), named=True)
    for scans in (formats.read_parts(source), [formats.read(source)]):
        write(target, [(scan, np.broadcast_to(ranks, scan.pixels.shape)) for scan in scans])
        result = formats.read(output)
        np.testing.assert_array_equal(result.stored, ranks, strict=True)
        assert result.header.geometry == target.header.geometry
        assert target.files == (output,)


def test_elsewhere_the_rank_map_is_repeated(tmp_path):
    source = saved(tmp_path / "in.nii", waves())
    rewrite(source, tmp_path / "rank.tif", np.ones_like, **RANK_MAP)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "rank.tif"), np.ones((2, 3, 4, 5)))
    rewrite(source, tmp_path / "rank.nii", np.ones_like, **RANK_MAP)
    np.testing.assert_array_equal(loaded(tmp_path / "rank.nii"), np.ones((3, 4, 5), "f4"), strict=True)


def test_a_dicom_rank_map_is_a_series_of_its_own(tmp_path):
    source = dicom(tmp_path / "in.dcm", noise((4, 5)))
    rewrite(source, tmp_path / "noise.dcm", **NOISE_MAP)
    rewrite(source, tmp_path / "rank.dcm", **RANK_MAP)
    assert len({formats.probe(tmp_path / name).series.key for name in ("noise.dcm", "rank.dcm")}) == 2
