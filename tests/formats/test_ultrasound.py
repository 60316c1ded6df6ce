"""Conversions, pictures for viewing, JPEG and BMP, and what is drawn over ultrasound."""

import numpy as np
import pydicom
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from denoise_cli import formats
from tests.formats.helpers import dicom, item, noise, rewrite

HOUNSFIELD = {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": -1024}


def tissue():
    return gaussian_filter(noise((48, 48), float), 1.5).astype(np.uint8)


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
