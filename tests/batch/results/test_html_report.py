import os
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import Row
from denoise_cli.batch.results import html_report
from denoise_cli.batch.results.review import reasons_to_look
from denoise_cli.engine.result import REMOVED_LESS, UNMEASURED
from tests.batch.helpers import dicom_slice, image, nifti, scene
from tests.report.helpers import Report, frames, unpacked


def test_the_page_shows_what_was_written_and_a_rerun_makes_it_again(denoise):
    image("in/<u>.png")
    image(os.fsdecode(b"in/caf\xe9.png"), 1)
    Path("in/broken.png").write_bytes(Path("in/<u>.png").read_bytes()[:60])
    denoise("laplace-map in -o out --report in/r.html", status=1)
    report = Report("in/r.html")
    first, *others = report.entries
    assert (first, sorted(others)) == ("broken.png", ["<u>.png", r"caf\xe9.png"]) and "<u>" not in report.text
    assert "burned-in names" in report.text and "how much changed" in report.text
    (view,) = report.pictures["<u>.png"]["views"]
    assert np.array_equal(frames(view, "before")[0], scene())
    assert np.array_equal(frames(view, "after")[0], iio.imread("out/<u>.png"))
    denoise("laplace-map in -o out --report in/r.html", status=1)
    assert Report("in/r.html").text == report.text


def test_dicom_is_shown_in_its_own_window_and_polarity_without_its_identity(denoise):
    for z in range(2):
        dicom_slice(f"in/{z}.dcm", z, "1.2.987654", "CT")
        dataset = pydicom.dcmread(f"in/{z}.dcm")
        dataset.WindowCenter, dataset.WindowWidth, dataset.PhotometricInterpretation = 125, 50, "MONOCHROME1"
        dataset.save_as(f"in/{z}.dcm")
    denoise("laplace-map in -o out --report r.html")
    report = Report("r.html")
    assert report.only["views"][0]["frames"][0]["window"] == [125, 50]
    assert (report.only["facts"]["inverted"], report.only["facts"]["units"]) == (True, "HU")
    assert "SECRET" not in report.text and "Secret" not in report.text and "1.2.987654" not in report.text


@pytest.mark.parametrize("words", ["nlm3d -o out", "nlm3d -o joined.nii.gz", "laplace-map -o out"])
def test_a_series_is_one_volume_in_order_of_position(denoise, words):
    for index, name in enumerate("cadb"):
        dicom_slice(f"in/{name}.dcm", index)
    denoise(f"{words} in --strength 0 --report r.html")
    report, volume = Report("r.html"), np.stack([scene(index) for index in range(4)])
    assert report.entries == {"in/": [0, 1, 2, 3]}
    assert [frame["row"] for frame in report.only["views"][0]["frames"]] == [2, 0, 3, 1]
    expected = [each.tolist() for each in (volume, volume[None, ::-1, 16], volume[None, ::-1, :, 20])]
    for side in ("before", "after"):
        assert [frames(view, side).tolist() for view in report.only["views"]] == expected


def test_two_series_in_one_folder_are_told_apart(denoise):
    for at, name in enumerate("abcd"):
        dicom_slice(f"in/{name}.dcm", at % 2, f"1.2.{at // 2}")
    denoise("laplace-map in -o out --strength 0 --report r.html")
    assert Report("r.html").entries == {"a.dcm to b.dcm": [0, 1], "c.dcm to d.dcm": [2, 3]}


@pytest.mark.parametrize("options", ["-o b.tif", "-o b.nii", "-o b.png --picture"])
def test_a_converted_output_lines_up_with_its_input(denoise, options):
    nifti("a.nii", scene(shape=(2, 3, 32, 40)).astype(np.int16))
    denoise(f"laplace-map a.nii {options} --strength 0 --report r.html")
    views = Report("r.html").only["views"]
    assert len(views) == (1 if "picture" in options else 3)
    assert all(np.array_equal(frames(view, "before"), frames(view, "after")) for view in views)


@pytest.mark.parametrize(
    "words", ["-o b.tif", "-o b.png", "-o b.nii", "-o b.png --picture --window 127.5 255"]
)
@pytest.mark.parametrize(("orientation", "turned"), [(2, np.fliplr), (6, lambda each: np.rot90(each, -1))])
def test_pictures_follow_the_orientation_tag(denoise, words, orientation, turned):
    tifffile.imwrite("a.tif", scene(), extratags=[(274, "H", 1, orientation)])
    denoise(f"laplace-map a.tif {words} --strength 0 --report r.html")
    (view,) = Report("r.html").only["views"]
    assert frames(view, "before").tolist() == frames(view, "after").tolist() == [turned(scene()).tolist()]


@pytest.mark.parametrize("words", ["-o b.nii", "-o b.png --picture --window 127.5 255"])
def test_a_volume_is_shown_the_same_way_up_however_it_is_stored(denoise, words):
    """The front is at the top and the patient's left on the right. Rows are 2 mm apart, columns 1 mm."""
    shown = scene()
    stored = nibabel.Nifti1Image(
        shown[:, ::-1, np.newaxis], np.diag([-2, -1, 1, 1])[[1, 0, 2, 3]].astype(float)
    )
    nibabel.save(stored, "a.nii")
    denoise(f"laplace-map a.nii {words} --strength 0 --report r.html")
    (view,) = Report("r.html").only["views"]
    assert (frames(view, "after").tolist(), view["pixel"]) == ([shown[:, ::-1].tolist()], 2)


def test_a_comparison_and_its_noise_maps_follow_the_orientation_tag(denoise):
    tifffile.imwrite("a.tif", scene(), extratags=[(274, "H", 1, 8)])
    denoise("compare a.tif --report r.html")
    pictures = Report("r.html").pictures["laplace-map"]
    assert np.array_equal(frames(pictures["views"][0], "before")[0], np.rot90(scene()))
    assert pictures["facts"]["map"]["shape"] == list(scene().T.shape)


@pytest.mark.parametrize(("method", "shape"), [("laplace-map", (1, 48, 64)), ("mp-pca", (8, 3, 32, 40))])
def test_the_noise_map_is_the_one_that_the_option_writes(denoise, method, shape):
    uneven = np.random.default_rng(0).normal(0, 1, shape) * np.linspace(4, 12, shape[-1])
    nifti("a.nii", (scene(sigma=0, shape=shape) + uneven).astype(np.float32))
    denoise(f"{method} a.nii -o b.nii --noise-map map.nii --report r.html")
    pictures = Report("r.html").only
    found, written = pictures["facts"]["map"], formats.read(Path("map.nii")).pixels
    values = unpacked(found["codes"], found["shape"]).cumsum().reshape(found["shape"]) * found["top"] / 255
    if method == "mp-pca":
        view = pictures["views"][0]
        written = written[view["volumes"]["first"], view["slices"]["first"]]
        result = nibabel.load("b.nii").get_fdata().T[..., ::-1, ::-1]
        assert frames(view, "after") == pytest.approx(result.reshape(-1, *shape[-2:]), abs=0.5)
    assert values == pytest.approx(written.squeeze()[::-1, ::-1], rel=0.02)


def test_the_page_replaces_neither_a_strange_file_nor_an_input(denoise):
    image("in/a.png")
    Path("mine.html").write_text("mine")
    assert "--force" in denoise("laplace-map in --report mine.html", status=2).stderr
    assert Path("mine.html").read_text() == "mine" and not Path("denoised").exists()
    denoise("laplace-map in --report in/a.png --force", status=2)
    assert np.array_equal(iio.imread("in/a.png"), scene())
    denoise("laplace-map in --report mine.html --force")
    assert list(Report("mine.html").pictures) == ["a.png"]


def test_a_series_opens_on_the_slice_that_needs_a_look(tmp_path):
    results = []
    for z in range(60):
        dicom_slice(path := str(tmp_path / f"{z:02}.dcm"), z)
        results.append((InputFile(path, path, ""), Row(path, path, message=REMOVED_LESS * (z == 1))))
    html_report.write_report(str(tmp_path / "r.html"), ProcessingOptions("auto"), results)
    report = Report(tmp_path / "r.html")
    view = report.only["views"][0]
    assert (report.verdict, view["slices"]["first"]) == ("1 of 60 files needs a look", 1)
    assert 1 in [frame["row"] for frame in view["frames"]]


def test_a_failed_gate_is_in_the_verdict(denoise):
    for name in ("a.png", "b.png"):
        image(f"in/{name}")
        image(f"clean/{name}", sigma=0)
    words = "laplace-map in --reference clean -o out --report r.html"
    denoise(f"{words} --csv old.csv --min psnr=20")
    assert Report("r.html").verdict == "2 files done, none flagged"
    Path("in/b.png").unlink()
    denoise(f"{words} --baseline old.csv --min psnr=90", status=3)
    report = Report("r.html")
    assert report.verdict == "2 of 2 files need a look"
    assert "below the minimum 90" in report.text and "not among the inputs" in report.text


def test_a_purged_scan_keeps_its_row(tmp_path):
    path = str(tmp_path / "a.png")
    results = [(InputFile(path, path, ""), Row(path, path, psnr="31.25"))]
    html_report.write_report(str(tmp_path / "r.html"), ProcessingOptions("auto"), results)
    report = Report(tmp_path / "r.html")
    assert report.only["note"].startswith("No pictures") and "31.25" in report.text


def test_under_auto_each_method_has_the_window_of_its_config_table(denoise):
    dicom_slice("a.dcm", 0, modality="CT")
    Path("c.toml").write_text("[ct-mixture]\nwindow = [100, 20]\n")
    denoise("auto a.dcm --config c.toml --report r.html")
    assert Report("r.html").only["views"][0]["frames"][0]["window"] == [100, 20]


@pytest.mark.parametrize(
    ("row", "reasons"),
    [
        (Row("a", status="failed", message="cut short; copy it again"), ["cut short; copy it again"]),
        (Row("a", status="skipped", message="removed less"), []),
        (Row("a", message="a volume; Rician noise", detail_lost="0.3"), []),
        (Row("a", detail_lost="0.31"), ["detail_lost is over 0.3"]),
        (Row("a", message=f"a volume; {UNMEASURED}; Rician noise"), [UNMEASURED]),
        (Row("a", message=f"{REMOVED_LESS}: texture"), [f"{REMOVED_LESS}: texture"]),
        (
            Row("a", message=f"a volume; {REMOVED_LESS}: texture; {REMOVED_LESS}: structure; white noise"),
            [f"{REMOVED_LESS}: texture", f"{REMOVED_LESS}: structure"],
        ),
    ],
)
def test_what_needs_a_look(row, reasons):
    assert reasons_to_look(row) == reasons
