from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

from denoise_cli.engine.baselines import FILTERS
from tests.batch.helpers import dicom_slice, nifti, table
from tests.report.helpers import Report, frames, noisy_step, rows_of


def test_a_reference_ranks_the_rows_and_a_method_scores_as_its_own_command_does(denoise):
    for name, pixels in zip(("clean.png", "a.png"), noisy_step(), strict=True):
        iio.imwrite(name, pixels)
    rows = denoise("compare a.png --reference clean.png --report r.html").rows
    methods = {"ct-mixture", "laplace-map", "ir-hybrid", "pixon-diffusion"}
    assert sorted(row["method"] for row in rows) == sorted({*methods, *FILTERS, "none"})
    scores = {row["method"]: float(row["psnr"]) for row in rows}
    assert list(scores.values()) == sorted(scores.values(), reverse=True)
    assert scores["median"] > scores["none"] + 5
    assert all(row["message"].startswith("tuned") for row in rows if row["method"] in FILTERS)
    pictures = Report("r.html").pictures
    assert list(pictures) == list(scores)
    assert len({round(each["facts"]["reach"], 2) for each in pictures.values()}) == 1
    assert {path.name for path in Path().iterdir()} == {"a.png", "clean.png", "r.html"}
    denoise("laplace-map a.png --reference clean.png -o out")
    assert float(table()["a.png"]["psnr"]) == scores["laplace-map"]
    assert np.array_equal(frames(pictures["laplace-map"]["views"][0], "after")[0], iio.imread("out/a.png"))


def test_without_a_reference_nothing_is_ranked_or_tuned(denoise):
    dicom_slice("a.dcm", 0, modality="CT")
    done = denoise("compare a.dcm --csv t.csv --sigma 10")
    rows = rows_of(Path("t.csv").read_text())
    assert [row["method"] for row in rows] == ["ct-mixture", "laplace-map", "ir-hybrid", *FILTERS]
    assert {(row["compared_to"], row["sigma"], "tuned" in row["message"]) for row in rows[3:]} == {
        ("input", "10", False)
    }
    assert "not ranked" in done.stderr and not done.stdout


def test_a_volume_gets_nlm3d(denoise):
    for name, pixels in zip(("clean.nii", "a.nii"), noisy_step(shape=(16, 20, 20)), strict=True):
        nifti(name, pixels.astype(np.float32))
    rows = {row["method"]: row for row in denoise("compare a.nii --reference clean.nii").rows}
    assert "nlm3d" in rows and "pixon-diffusion" not in rows
    assert {row["status"] for row in rows.values()} == {"ok"}


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        ("absent.png", 1, "absent.png: no such file"),
        ("a.png --reference small.png", 1, "shape"),
        (".", 2, "single file"),
        ("a.png --csv a.png --force", 2, "overwrite"),
    ],
)
def test_bad_input_gets_one_line(denoise, words, status, said):
    iio.imwrite("a.png", noisy_step()[1])
    iio.imwrite("small.png", noisy_step(shape=(8, 8))[1])
    (line,) = denoise(f"compare {words}", status=status).stderr.splitlines()
    assert said in line
