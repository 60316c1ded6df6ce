"""`--picture` shows an image the same way up however it is stored."""

import nibabel
import numpy as np
import pytest
from PIL import Image, ImageOps

from tests.formats.helpers import noise, rewrite

AS_IT_IS = {"picture": True, "window": (127.5, 255)}


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg", "a.webp"])
def test_a_picture_follows_the_orientation_tag(tmp_path, name, orientation):
    tags, pixels = Image.Exif(), noise((6, 9), np.uint8)
    tags[274] = orientation
    Image.fromarray(pixels).save(tmp_path / name, exif=tags)
    rewrite(tmp_path / name, tmp_path / "b.png", **AS_IT_IS)
    with Image.open(tmp_path / name) as source, Image.open(tmp_path / "b.png") as shown:
        if name == "a.tif":  # Pillow turns a TIFF as it loads it.
            source = Image.fromarray(pixels)
            source.getexif()[274] = orientation
        assert 274 not in shown.getexif()
        np.testing.assert_array_equal(shown.convert("RGB"), ImageOps.exif_transpose(source).convert("RGB"))


@pytest.mark.parametrize("turn", [[(0, 1), (1, 1)], [(0, -1), (1, -1)], [(1, -1), (0, 1)], [(1, 1), (0, -1)]])
def test_a_picture_of_a_volume_has_the_front_at_the_top_and_the_right_on_the_right(tmp_path, turn):
    voxels = noise((4, 5, 3), np.uint8)
    nibabel.Nifti1Image(voxels, np.eye(4)).as_reoriented(np.array([*turn, (2, 1)])).to_filename(
        tmp_path / "a.nii"
    )
    rewrite(tmp_path / "a.nii", tmp_path / "b.png", **AS_IT_IS)
    with Image.open(tmp_path / "b.png") as shown:
        np.testing.assert_array_equal(shown, voxels[:, ::-1, 1].T)
