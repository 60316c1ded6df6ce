"""Conversions, pictures for viewing, JPEG and BMP, and what is drawn over ultrasound."""

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from denoise_cli import formats
from tests.formats.helpers import noise, rewrite

HOUNSFIELD = {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": -1024}


def decoded(path):
    return imagecodecs.png_decode(path.read_bytes())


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
