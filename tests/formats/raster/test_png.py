import re
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from denoise_cli import formats
from tests.formats.helpers import noise, rewrite


def test_every_kind_of_png_comes_back_the_same(data, tmp_path):
    for source in sorted((data / "zoo/png").iterdir()):
        output = tmp_path / source.name
        rewrite(source, output)
        assert np.array_equal(np.array(Image.open(source)), np.array(Image.open(output))), source.name
        assert formats.read_stamp(output).endswith("laplace-map")


def test_every_kind_of_png_holds_what_was_reported_and_keeps_its_alpha(data, tmp_path):
    for source in sorted((data / "zoo/png").iterdir()):
        output = tmp_path / source.name
        written = rewrite(source, output, lambda pixels: pixels * 0.4 + 20)
        before, after = (imagecodecs.png_decode(path.read_bytes()) for path in (source, output))
        assert (before.shape, before.dtype) == (after.shape, after.dtype), source.name
        if before.ndim == 3 and before.shape[-1] in (2, 4):
            assert np.array_equal(before[..., -1], after[..., -1]), source.name
        assert np.array_equal(formats.read(output).pixels, written), source.name


def chunk(kind, body):
    return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)


@pytest.mark.parametrize(
    ("residual", "kinds"), [(False, b"sBIT pCAL prVa IDAT prVb"), (True, b"prVa IDAT prVb")]
)
def test_chunks_keep_their_side_of_the_pixels(tmp_path, residual, kinds):
    coded = imagecodecs.png_encode(noise((4, 4), np.uint8))
    before = chunk(b"sBIT", b"\7") + chunk(b"pCAL", b"depth") + chunk(b"prVa", b"") + chunk(b"prVX", b"")
    (tmp_path / "in.png").write_bytes(coded[:33] + before + coded[33:-12] + chunk(b"prVb", b"") + coded[-12:])
    rewrite(tmp_path / "in.png", tmp_path / "out.png", lambda pixels: pixels / 2, residual=residual)
    assert re.findall(rb"sBIT|pCAL|prV.|IDAT", (tmp_path / "out.png").read_bytes()) == kinds.split()


@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_what_is_transparent_is_left_alone(tmp_path, mode):
    pixels = noise((4, 4, len(mode)), np.uint8, high=3)
    Image.fromarray(pixels).save(tmp_path / "in.png")
    rewrite(tmp_path / "in.png", tmp_path / "out.png", lambda colours: colours + 1)
    pixels[pixels[..., -1] > 0, :-1] += 1
    np.testing.assert_array_equal(Image.open(tmp_path / "out.png"), pixels)


def test_a_colour_profile_passes_into_a_tiff(tmp_path):
    Image.fromarray(noise((4, 4, 3), np.uint8)).save(tmp_path / "in.png", icc_profile=b"a profile")
    rewrite(tmp_path / "in.png", tmp_path / "out.tif")
    with Image.open(tmp_path / "out.tif") as image:
        assert image.info["icc_profile"] == b"a profile"
