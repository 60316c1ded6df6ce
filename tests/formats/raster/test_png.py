import imagecodecs
import numpy as np
from PIL import Image

from denoise_cli import formats
from tests.formats.helpers import rewrite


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
