"""`--axes`, from the command line to the files that are written."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

from denoise_cli import formats
from tests.batch.helpers import image, nifti, rewritten, scene, table, versions
from tests.formats.helpers import dicom, noise
from tests.report.helpers import Report, frames


def stack(path, shape, **options):
    pixels = scene(shape=(*shape, 32, 40))
    tifffile.imwrite(path, pixels, photometric="minisblack", **options)
    return pixels


@pytest.mark.parametrize(
    ("letters", "order", "roles"),
    [
        ("TYX", (0,), ("time",)),
        ("ZYX", (0,), ("space",)),
        ("CYX", (0,), ("channel",)),
        ("TCYX", (0, 1), ("time", "channel")),
        ("ZTYX", (1, 0), ("time", "space")),
        ("TZCYX", (0, 2, 1), ("time", "channel", "space")),
    ],
)
def test_the_letters_give_the_roles_and_depth_comes_last(tmp_path, letters, order, roles):
    pixels = stack(path := tmp_path / "a.tif", (2, 3, 5)[: len(order)])
    header, parts = formats.probe(path, axes=letters), list(formats.read_parts(path, axes=letters))
    assert header.axes == (*roles, "space", "space") and len(parts) == header.parts
    assert all(part.header == header for part in parts)
    read = np.reshape([part.pixels for part in parts], header.shape)
    assert np.array_equal(read, pixels.transpose(*order, -2, -1))


def test_the_letters_follow_the_order_in_which_a_hyperstack_is_stored(tmp_path):
    stack(path := tmp_path / "a.tif", (2, 3, 5), imagej=True, metadata={"axes": "TZCYX"})
    assert np.array_equal(formats.read(path, axes="TZCYX").pixels, formats.read(path).pixels)
    assert formats.probe(path, axes="ZTCYX").shape[:3] == (3, 5, 2)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("letters", ["ZTYX", "TCYX"])
def test_a_tiff_keeps_its_own_axes_and_order(denoise, letters, options):
    pixels = stack("a.tif", (2, 3), metadata={"axes": "TZYX"}, **options)
    denoise(f"laplace-map a.tif -o b.tif --axes {letters} --strength 0 --report r.html")
    with tifffile.TiffFile("b.tif") as written:
        assert written.series[0].axes == "TZYX" and np.array_equal(written.asarray(), pixels)
    views = Report("r.html").only["views"]
    assert views and all(np.array_equal(frames(view, "before"), frames(view, "after")) for view in views)


def test_a_mask_and_a_reference_are_read_in_the_same_order(denoise):
    pixels = stack("a.tif", (3, 3))
    mask = np.zeros_like(pixels)
    mask[0] = 1
    tifffile.imwrite("m.tif", mask, photometric="minisblack")
    denoise("laplace-map a.tif -o b.tif --axes ztyx --mask m.tif")
    assert (tifffile.imread("b.tif") != pixels).any(axis=(2, 3)).tolist() == mask[..., 0, 0].tolist()
    tifffile.imwrite("m.tif", mask[0, 0])
    denoise("laplace-map a.tif -o c.tif --axes ZTYX --strength 0 --reference a.tif --mask m.tif")
    assert float(table("c.csv")["a.tif"]["rmse"]) == 0


def test_a_nifti_keeps_its_header_and_a_conversion_states_the_roles(denoise):
    nifti("a.nii", scene(shape=(5, 32, 40)))
    denoise("laplace-map a.nii -o b.nii --axes TYX --strength 0")
    assert nibabel.load("b.nii").shape == (40, 32, 5)
    denoise("laplace-map a.nii -o b.tif --axes TYX --strength 0")
    assert formats.probe(Path("b.tif")).axes[0] == "time"


def test_a_file_that_the_letters_do_not_fit_fails_alone(denoise):
    image("in/flat.png")
    stack("in/fits.tif", (2, 3))
    nifti("in/series.nii", scene(shape=(2, 3, 32, 40)))
    denoise("laplace-map in -o out --axes ZTYX --strength 0", status=1)
    rows = table()
    assert rows["in/fits.tif"]["status"] == "ok"
    assert "--axes ZTYX names 4 axes, but its shape is 32x40" in rows["in/flat.png"]["message"]
    assert "must have Z just before YX" in rows["in/series.nii"]["message"]
    assert "but it is grey" in denoise("inspect in/flat.png --axes YXC", status=1).stderr


@pytest.mark.parametrize("letters", ["TXY", "TTYX", "YXT", "QYX", "CYXC"])
def test_other_letters_are_wrong_usage(denoise, letters):
    image("a.png")
    assert "is not like TYX" in denoise(f"auto a.png --axes {letters}", status=2).stderr


def test_other_axes_are_other_options_for_a_rerun_and_for_dicom(denoise):
    dicom(Path("a.dcm"), noise((3, 16, 16)))
    Path("c.toml").write_text('axes = "tyx"')
    made = []
    for words in ("", "--axes TYX", "--config c.toml"):
        before = versions()
        denoise(f"laplace-map a.dcm -o out --strength 0 {words}")
        made.append((rewritten(before), pydicom.dcmread("out/a.dcm")))
    (_, plain), (again, stated), (idle, _) = made
    assert (again, idle) == (["a.dcm"], [])
    assert "axes" not in plain.DerivationDescription and "axes=TYX" in stated.DerivationDescription
    assert plain.SeriesInstanceUID != stated.SeriesInstanceUID


def test_inspect_and_compare_go_by_the_letters(denoise):
    stack("a.tif", (2, 3))
    (found,) = json.loads(denoise("inspect a.tif --axes ZTYX --json").stdout)
    assert found["shape"] == [3, 2, 32, 40]
    assert "names 3 axes" in denoise("compare a.tif --axes TYX", status=1).stderr
