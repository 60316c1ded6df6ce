from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import Row
from denoise_cli.batch.results import html_report, plane_reader
from tests.batch.helpers import nifti
from tests.formats.helpers import noise, rewrite
from tests.report.helpers import Report, frames


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pictures(source, output, **options):
    results = [(InputFile(source, source, source), Row(source, output, "evaluate", status="ok"))]
    html_report.write_report("r.html", ProcessingOptions("evaluate", **options), results)
    return Report("r.html").only


def as_large(monkeypatch):
    monkeypatch.setattr(plane_reader, "_LARGE_PART", 1)
    whole = plane_reader.load_samples

    def only_pictures(options, source, method):
        assert source.path.endswith(".png")
        return whole(options, source, method)

    monkeypatch.setattr(plane_reader, "load_samples", only_pictures)


@pytest.mark.parametrize(("output", "picture"), [("out.tif", False), ("out.png", True)])
def test_a_file_read_by_boxes_gives_the_same_page(monkeypatch, output, picture):
    nifti("in.nii.gz", noise((3, 7, 20, 24), np.int16))
    rewrite(Path("in.nii.gz"), Path(output), lambda pixels: pixels // 2, picture=picture)
    expected = pictures("in.nii.gz", output, picture=picture)
    as_large(monkeypatch)
    assert expected["views"] and pictures("in.nii.gz", output, picture=picture) == expected


def test_a_slide_is_shown_by_its_middle_and_thinned(monkeypatch):
    monkeypatch.setattr("denoise_cli.formats.boxes.SLAB_SAMPLES", 50_000)
    tifffile.imwrite(
        "in.tif", pixels := noise((40, 1500, 3), np.uint8), tile=(16, 64), extratags=[(274, "H", 1, 6, True)]
    )
    rewrite(Path("in.tif"), Path("out.tif"), lambda pixels: pixels + 1)
    as_large(monkeypatch)
    page, upright = pictures("in.tif", "out.tif"), lambda array: np.rot90(array, -1)
    middle, whole = page["views"]
    assert (middle["title"], whole["title"], whole["skip"]) == ("Middle, every pixel", "Whole image", 3)
    assert page["facts"]["size"] == [1500, 40]
    np.testing.assert_array_equal(frames(middle, "before")[0], upright(pixels[:, 238:1262]))
    np.testing.assert_array_equal(frames(whole, "after")[0], upright(pixels[::3, ::3]) + 1)


@pytest.mark.parametrize("large", [False, True])
def test_complex_data_are_shown_as_their_magnitude(monkeypatch, large):
    sizes = noise((20, 24), np.float32)
    nibabel.Nifti1Image((sizes * (3 + 4j)).astype("c8").T, None).to_filename("in.nii")
    rewrite(Path("in.nii"), Path("out.nii"), lambda pixels: 2 * pixels)
    if large:
        as_large(monkeypatch)
    (view,) = pictures("in.nii", "out.nii")["views"]
    np.testing.assert_allclose(frames(view, "after")[0], 10 * sizes[::-1], atol=view["frames"][0]["step"])
