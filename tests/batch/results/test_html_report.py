import os
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pydicom
import pytest

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import Row
from denoise_cli.batch.results import html_report
from denoise_cli.report import page
from tests.batch.helpers import dicom_slice, image, nifti, scene
from tests.report.helpers import pictures


def test_the_page_shows_what_was_written_and_a_rerun_makes_it_again(denoise):
    image("in/<b>.png")
    image(os.fsdecode(b"in/caf\xe9.png"), 1)
    Path("in/broken.png").write_bytes(Path("in/<b>.png").read_bytes()[:60])
    denoise("laplace-map in -o out --report in/r.html", status=1)
    text = Path("in/r.html").read_text("utf-8")
    assert "<b>" not in text and "&lt;b&gt;.png" in text and r"caf\xe9.png" in text
    assert text.index("broken.png") < text.index("&lt;b&gt;.png")
    assert "burned-in names" in text and "how much changed" in text and "://" not in text
    assert np.array_equal(pictures("in/r.html", "before")[0], scene())
    assert np.array_equal(pictures("in/r.html", "after")[0], iio.imread("out/<b>.png"))
    denoise("laplace-map in -o out --report in/r.html", status=1)
    assert Path("in/r.html").read_text("utf-8") == text


def test_dicom_is_shown_in_its_own_window_and_polarity_without_its_identity(denoise):
    dicom_slice("a.dcm", 0, modality="CT")
    dataset = pydicom.dcmread("a.dcm")
    dataset.WindowCenter, dataset.WindowWidth, dataset.PhotometricInterpretation = 125, 50, "MONOCHROME1"
    dataset.save_as("a.dcm")
    denoise("laplace-map a.dcm -o b.dcm --report r.html")
    (after,) = pictures("r.html", "after")
    assert (after[2, 2], after[15, 20]) == (255, 0)
    text = Path("r.html").read_text("utf-8")
    assert "100 to 150 HU" in text and "SECRET" not in text and "Secret" not in text


@pytest.mark.parametrize("output", ["out", "joined.nii.gz"])
def test_a_series_is_one_volume_in_order_of_position(denoise, output):
    for index, name in enumerate("cadb"):
        dicom_slice(f"in/{name}.dcm", index)
    denoise(f"nlm3d in -o {output} --strength 0 --window 127.5 255 --report r.html")
    volume = np.stack([scene(index) for index in range(4)])
    for side in ("before", "after"):
        expected = volume[2], volume[::-1, 16], volume[::-1, :, 20]
        assert [each.tolist() for each in pictures("r.html", side)] == [each.tolist() for each in expected]


@pytest.mark.parametrize("options", ["-o b.tif", "-o b.nii", "-o b.png --picture"])
def test_a_converted_output_lines_up_with_its_input(denoise, options):
    nifti("a.nii", scene(shape=(2, 3, 32, 40)).astype(np.int16))
    denoise(f"laplace-map a.nii {options} --strength 0 --report r.html")
    before, after = (pictures("r.html", side) for side in ("before", "after"))
    assert before and [each.tolist() for each in before] == [each.tolist() for each in after]


def test_the_page_replaces_neither_a_strange_file_nor_an_input(denoise):
    image("in/a.png")
    Path("mine.html").write_text("mine")
    assert "--force" in denoise("laplace-map in --report mine.html", status=2).stderr
    assert Path("mine.html").read_text() == "mine" and not Path("denoised").exists()
    denoise("laplace-map in --report in/a.png --force", status=2)
    assert np.array_equal(iio.imread("in/a.png"), scene())
    denoise("laplace-map in --report mine.html --force")
    assert len(pictures("mine.html", "after")) == 1


def results(folder, count):
    image(path := str(folder / "a.png"))
    return [
        (InputFile(path, str(at), ""), Row(path, path, psnr="5" if at == 777 else "30"))
        for at in range(count)
    ]


def test_a_huge_run_pictures_its_lowest_scores_and_an_even_spread(tmp_path):
    html_report.write_report(str(tmp_path / "r.html"), ProcessingOptions("auto"), results(tmp_path, 10_000))
    text = (tmp_path / "r.html").read_text("utf-8")
    linked = [at for at, row in enumerate(text.split('<tr class="')[1:]) if "<a " in row]
    assert text.count('<tr class="') == 10_000 and len(linked) == page.MOST_CARDS
    assert 777 in linked and np.diff([*linked, 10_000]).max() < 1000


def test_pictures_stop_at_the_cap_on_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_PICTURE_BYTES", 10_000)
    html_report.write_report(str(tmp_path / "r.html"), ProcessingOptions("auto"), results(tmp_path, 9))
    assert 0 < len(pictures(tmp_path / "r.html", "after")) < 5


def test_a_purged_scan_keeps_its_row(tmp_path):
    rows = results(tmp_path, 1)
    (tmp_path / "a.png").unlink()
    html_report.write_report(str(tmp_path / "r.html"), ProcessingOptions("auto"), rows)
    text = (tmp_path / "r.html").read_text("utf-8")
    assert "No pictures" in text and "30.00" in text


def test_under_auto_each_method_has_the_window_of_its_config_table(denoise):
    dicom_slice("a.dcm", 0, modality="CT")
    Path("c.toml").write_text("[ct-mixture]\nwindow = [100, 20]\n")
    denoise("auto a.dcm --config c.toml --report r.html")
    assert "90 to 110 HU" in Path("r.html").read_text("utf-8")
