import numpy as np
import pytest
import tifffile

from denoise_cli import formats
from tests.formats.helpers import write
from tests.formats.raster.flir_files import flir_jpeg

flyr = pytest.importorskip("flyr")
CELSIUS = np.linspace(-10, 60, 24 * 32).reshape(24, 32)


@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (6, -1)])
def test_temperatures_take_the_place_of_the_picture(tmp_path, orientation, turns):
    path = flir_jpeg(tmp_path / "a.jpg", CELSIUS, orientation)
    scan = formats.read(path, radiometric=True)
    assert scan.pixels == pytest.approx(np.rot90(CELSIUS, turns), abs=0.01)
    assert (scan.modality, scan.notes, scan.header) == ("TG", (), formats.probe(path, radiometric=True))
    write(formats.plan_output(scan.header, path, formats.Encoding()), [(scan, scan.pixels)])
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert np.array_equal(file.asarray(), scan.pixels) and file.pages[0].tags["Model"].value == "E6"


def test_a_file_that_is_cut_or_too_large_fails(tmp_path):
    content = (path := flir_jpeg(tmp_path / "a.jpg", CELSIUS)).read_bytes()
    with pytest.raises(formats.FormatError, match="24x32 pixels are over the limit"):
        formats.read(path, radiometric=True, limit=CELSIUS.size - 1)
    for length in range(100, len(content) - 20, 300):
        path.write_bytes(content[:length])
        with pytest.raises(formats.FormatError):
            formats.read(path, radiometric=True)
