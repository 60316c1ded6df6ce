"""Conversions, pictures for viewing, JPEG and BMP, and what is drawn over ultrasound."""

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from denoise_cli import formats
from tests.formats.helpers import dicom, noise, rewrite

HOUNSFIELD = {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": -1024}


def decoded(path):
    return imagecodecs.png_decode(path.read_bytes())


def test_hounsfield_units_fit_a_tiff_but_not_a_png(tmp_path):
    path = dicom(tmp_path / "in", noise((4, 4)), **HOUNSFIELD)
    rewrite(path, tmp_path / "out.tif")
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "out.tif"), noise((4, 4), np.int16) - 1024, strict=True
    )
    with pytest.raises(formats.FormatError, match=r"TIFF.*--picture"):
        rewrite(path, tmp_path / "out.png")


@pytest.mark.parametrize(
    ("attributes", "window", "levels"),
    [
        ({}, None, [0, 51, 255]),
        ({"WindowCenter": 10, "WindowWidth": 20}, None, [0, 255, 255]),
        ({"WindowCenter": 10, "WindowWidth": 20}, (60, 80), [0, 0, 255]),
        ({"PhotometricInterpretation": "MONOCHROME1"}, None, [255, 204, 0]),
    ],
)
def test_a_picture_takes_the_given_window_else_the_files_else_the_range(tmp_path, attributes, window, levels):
    path = dicom(tmp_path / "in", np.array([[0, 20, 100]], np.uint16), **attributes)
    rewrite(path, tmp_path / "out.png", picture=True, window=window)
    assert decoded(tmp_path / "out.png").tolist() == [levels]


@pytest.mark.parametrize(
    ("name", "encoding", "reason"),
    [
        ("out.dcm", {}, "only from DICOM"),
        ("out.jpg", {}, "not written"),
        ("out.png", {}, "cannot hold 2 images"),
        ("out.png", {"float32": True}, "float32"),
    ],
)
def test_an_impossible_conversion_is_refused_from_the_header(tmp_path, name, encoding, reason):
    tifffile.imwrite(tmp_path / "in.tif", noise((2, 5, 5)))
    header = formats.probe(tmp_path / "in.tif")
    with pytest.raises(formats.FormatError, match=reason):
        formats.plan_output(header, tmp_path / name, formats.Encoding(**encoding), named=True)


def test_a_series_of_volumes_goes_from_nifti_to_tiff_and_back(tmp_path):
    voxels = noise((5, 6, 3, 2), np.int16)
    nibabel.Nifti1Image(voxels, np.diag([0.5, 2, 3, 1])).to_filename(tmp_path / "in.nii")
    rewrite(tmp_path / "in.nii", tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), voxels.T, strict=True)
    rewrite(tmp_path / "out.tif", tmp_path / "out.nii")
    image = nibabel.load(tmp_path / "out.nii")
    np.testing.assert_array_equal(image.dataobj, voxels, strict=True)
    assert image.header.get_zooms()[:3] == (0.5, 2, 3)


def test_only_a_stamped_file_is_ours_to_replace(tmp_path):
    path = dicom(tmp_path / "in", noise((4, 4)))
    for name in ("out.dcm", "out.png", "out.tif", "out.nii.gz", "out.hdr"):
        target = formats.plan_output(formats.probe(path), tmp_path / name, formats.Encoding(), named=True)
        target.path.write_bytes(path.read_bytes())
        assert formats.foreign_files(target) == [target.path]
        rewrite(path, target.path)
        assert formats.foreign_files(target) == []


@pytest.mark.parametrize(
    ("source", "world", "output", "copies"),
    [
        ("a.tif", "a.TFW", "b.tif", ["b.TFW", "b.prj"]),
        ("a.tif", "a.tifw", "b.tiff", ["b.prj", "b.tfw"]),
        ("a.jpg", "a.jgw", "b.png", ["b.pgw", "b.prj"]),
        ("a.png", "a.wld", "b.tif", ["b.prj", "b.wld"]),
        ("a.png", "a.pgw", "b.nii", []),
    ],
)
def test_a_world_file_follows_its_picture(tmp_path, source, world, output, copies):
    Image.fromarray(noise((4, 4), np.uint8)).save(tmp_path / source)
    for name in (world, "a.prj"):
        (tmp_path / name).write_text("placed")
    rewrite(tmp_path / source, tmp_path / "out" / output)
    beside = sorted(path for path in (tmp_path / "out").iterdir() if path.name != output)
    assert [(path.name, path.read_text()) for path in beside] == [(name, "placed") for name in copies]


@pytest.mark.parametrize("value", [1e39, -1e300, 1e-60])
@pytest.mark.parametrize(("name", "encoding"), [("b.nii", {"float32": True}), ("b.mgz", {})])
def test_values_that_float32_cannot_hold_are_refused(tmp_path, value, name, encoding):
    nibabel.Nifti1Image(np.full((4, 4, 4), value), np.eye(4)).to_filename(tmp_path / "a.nii")
    assert (rewrite(tmp_path / "a.nii", tmp_path / "same.nii") == value).all()
    with pytest.raises(formats.FormatError, match="range of float32"):
        rewrite(tmp_path / "a.nii", tmp_path / name, **encoding)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_a_slope_that_takes_values_past_float32_loses_nothing(tmp_path, dtype):
    image = nibabel.Nifti1Image(noise((4, 4, 4), dtype), np.eye(4))
    image.header.set_slope_inter(2.0**125, 0)
    image.to_filename(tmp_path / "a.nii")
    scan = formats.read(tmp_path / "a.nii")
    assert scan.valid is None and (scan.pixels == noise((4, 4, 4)).T * 2.0**125).all()


@pytest.mark.parametrize("result", [np.nan, np.inf])
def test_a_result_that_overflowed_is_never_written(tmp_path, result):
    with pytest.raises(formats.FormatError, match="too large"):
        rewrite(dicom(tmp_path / "a", noise((4, 4))), tmp_path / "b.dcm", lambda pixels: pixels + result)
