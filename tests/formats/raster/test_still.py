"""The pictures that imageio reads."""

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from denoise_cli import formats
from tests.formats.helpers import noise, rewrite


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
    assert "not its temperatures, which --radiometric reads" in formats.read(tmp_path / "flir.jpg").notes[0]


@pytest.mark.parametrize("suffix", ["webp", "ppm", "gif", "jp2", "qoi", "pcx", "sgi", "tga"])
def test_other_pictures_come_back_as_they_are_shown(tmp_path, suffix):
    if suffix == "qoi" and Image.registered_extensions() and "QOI" not in Image.SAVE:
        pytest.skip("this Pillow writes no QOI")
    Image.fromarray(noise((9, 12, 3), np.uint8)).save(path := tmp_path / f"a.{suffix}")
    rewrite(path, tmp_path / "out" / path.name, named=False)
    with Image.open(path) as image:
        np.testing.assert_array_equal(decoded(tmp_path / "out/a.png"), image.convert("RGB"))


@pytest.mark.parametrize(("kind", "top"), [(5, 100), (5, 4095), (6, 65535), (3, 1023)])
def test_pnm_values_are_not_rescaled(tmp_path, kind, top):
    values = noise((4, 5) if kind == 5 else (4, 5, 3), ">u2" if top > 255 else "u1", high=top)
    body = values.tobytes() if kind > 3 else " ".join(map(str, values.ravel())).encode() + b"\n"
    (tmp_path / "a.pnm").write_bytes(b"P%d\n# 7 7\n5 4\n%d\n" % (kind, top) + body)
    rewrite(tmp_path / "a.pnm", tmp_path / "b.png")
    np.testing.assert_array_equal(decoded(tmp_path / "b.png"), values)


def test_deep_jpeg_2000_and_pfm_keep_their_values(tmp_path):
    values = noise((8, 9, 3), high=4096)
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(values, reversible=True, bitspersample=12))
    (tmp_path / "a.pfm").write_bytes(b"PF\n9 8\n-1.0\n" + (values[::-1] / 4).astype("<f4").tobytes())
    np.testing.assert_array_equal(formats.read(tmp_path / "a.jp2").pixels, values)
    np.testing.assert_array_equal(formats.read(tmp_path / "a.pfm").pixels, values / 4)


def test_alpha_stays_and_an_animation_is_named(tmp_path):
    first, second = (Image.fromarray(noise((8, 9, 4), np.uint8, low=1, seed=seed)) for seed in (0, 1))
    first.save(tmp_path / "a.webp", lossless=True)
    rewrite(tmp_path / "a.webp", tmp_path / "b.png")
    np.testing.assert_array_equal(decoded(tmp_path / "b.png"), first)
    first.save(tmp_path / "a.gif", save_all=True, append_images=[second])
    with pytest.raises(formats.UnreadFormat, match="animated GIF"):
        formats.probe(tmp_path / "a.gif")


@pytest.mark.parametrize("output", ["b.png", "b.tif"])
@pytest.mark.parametrize(
    ("name", "dpi", "tags", "expected"),
    [
        ("a.jpg", (600, 300), {}, (600, 300)),
        ("a.jpg", (600, 300), {274: 6}, (300, 600)),
        ("a.jpg", None, {282: 100.0, 283: 50.0, 296: 3}, (254, 127)),
        ("a.webp", None, {282: 600.0, 283: 300.0}, (600, 300)),
        ("a.bmp", (600, 300), {}, (600, 300)),
        ("a.jpg", None, {271: "a maker"}, None),
    ],
)
def test_a_picture_keeps_its_resolution(tmp_path, output, name, dpi, tags, expected):
    (exif := Image.Exif()).update(tags)
    Image.fromarray(noise((8, 12), np.uint8)).save(
        tmp_path / name, exif=exif, **({"dpi": dpi} if dpi else {})
    )
    rewrite(tmp_path / name, tmp_path / output)
    spacing = formats.probe(tmp_path / output).spacing
    assert (spacing and (round(25.4 / spacing[1]), round(25.4 / spacing[0]))) == expected
