"""Conversions, pictures for viewing, JPEG and BMP, and what is drawn over ultrasound."""

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image
from scipy.ndimage import gaussian_filter

from denoise_cli import formats
from tests.formats.helpers import dicom, item, noise, rewrite

HOUNSFIELD = {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": -1024}


def decoded(path):
    return imagecodecs.png_decode(path.read_bytes())


def tissue():
    return gaussian_filter(noise((48, 48), float), 1.5).astype(np.uint8)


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
    ("name", "mode"), [("A.JPG", "RGB"), ("A.JPG", "L"), ("A.bmp", "P"), ("A.bmp", "RGB")]
)
def test_jpeg_and_bmp_are_written_as_png(tmp_path, name, mode):
    Image.fromarray(noise((9, 11, 3), np.uint8)).convert(mode).save(tmp_path / name)
    rewrite(tmp_path / name, tmp_path / "out" / name, named=False)
    with Image.open(tmp_path / name) as image:
        np.testing.assert_array_equal(
            decoded(tmp_path / "out/A.png"), image.convert("L" if mode == "L" else "RGB")
        )


def test_a_turned_jpeg_is_turned_once(tmp_path):
    tags = Image.Exif()
    tags[0x0112] = 6
    Image.fromarray(noise((8, 16), np.uint8)).save(tmp_path / "in.jpg", exif=tags)
    rewrite(tmp_path / "in.jpg", tmp_path / "out.png")
    with Image.open(tmp_path / "out.png") as image:
        assert image.size == (8, 16) and 0x0112 not in image.getexif()


def test_a_radiometric_jpeg_is_called_a_picture(tmp_path):
    plain = imagecodecs.jpeg8_encode(noise((8, 8), np.uint8))
    (tmp_path / "plain.jpg").write_bytes(plain)
    (tmp_path / "flir.jpg").write_bytes(plain[:2] + b"\xff\xe1\0\x0aFLIR\0\1\0\0" + plain[2:])
    assert formats.read(tmp_path / "plain.jpg").notes == ()
    assert "not its temperatures" in formats.read(tmp_path / "flir.jpg").notes[0]


@pytest.mark.parametrize("tint", [(1, 1, 1), (1.2, 0.9, 0.5)])
def test_flow_text_and_margins_are_left_alone_in_doppler(tmp_path, tint):
    picture = (tissue()[..., np.newaxis] * np.array(tint)).astype(np.uint8)
    picture[10:16, 10:16] = 20, 40, 220
    picture[30:32, 5:25] = 255
    corners = {"MinX0": 0, "MinY0": 4, "MaxX1": 47, "MaxY1": 47}
    region = item(RegionSpatialFormat=1, **{f"RegionLocation{end}": at for end, at in corners.items()})
    path = dicom(
        tmp_path / "in", picture, Modality="US", SamplesPerPixel=3, SequenceOfUltrasoundRegions=[region]
    )
    rewrite(path, tmp_path / "out.dcm", lambda pixels: pixels - 5)
    changed = (pydicom.dcmread(tmp_path / "out.dcm").pixel_array != picture).any(axis=-1)
    assert not (changed[10:16, 10:16].any() or changed[30:32, 5:25].any() or changed[:4].any())
    assert changed[4:, 30:].all()


def test_speckle_with_no_blur_is_not_taken_for_text(tmp_path):
    speckled = tissue() * np.random.default_rng(0).gamma(4, 1 / 4, (48, 48))
    assert (
        formats.read(dicom(tmp_path / "in", speckled.clip(0, 255).astype("u1"), Modality="US")).valid is None
    )


def test_a_colour_photograph_is_not_taken_for_flow(tmp_path):
    Image.fromarray(noise((32, 32, 3), np.uint8)).save(tmp_path / "in.png")
    scan = formats.read(tmp_path / "in.png", ultrasound=True)
    assert (scan.valid, scan.channel_axis) == (None, -1)
