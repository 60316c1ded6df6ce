import struct

import pytest
import tifffile

from denoise_cli import formats
from tests.formats.helpers import noise, rewrite


@pytest.mark.parametrize(
    ("code", "kind", "points", "name"),
    [
        (33560, 4, True, "OlympusSIS"),
        (37706, 4, True, "TVIPS"),
        (60001, 13, True, "60001"),
        (60001, 4, True, "60001"),
        (60001, 4, False, None),
    ],
)
def test_a_tag_that_is_a_position_is_dropped_with_a_note(tmp_path, code, kind, points, name):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((32, 32)), metadata=None, byteorder="<", extratags=[(65000, "I", 1, 0)])
    with tifffile.TiffFile(path) as file:
        entry = file.pages[0].tags[65000].offset
    with path.open("r+b") as file:
        block = file.seek(0, 2)
        file.write(b"a vendor's block" * 8)
        file.seek(entry)
        file.write(struct.pack("<HHII", code, kind, 1, block if points else 600))
    assert [note.rpartition(": ")[2] for note in formats.read(path).notes] == [name] * points
    rewrite(path, tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (code in file.pages[0].tags) != points
