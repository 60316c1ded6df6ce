"""`denoise profile`, and the options that take noise or phase from a file."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

from tests.batch.helpers import dicom_slice, image, images, nifti, place, rewritten, statuses, table, versions
from tests.engine.test_mr_runs import CLEAN, scan


def voxels(path):
    return np.asarray(nibabel.load(path).dataobj).T


def two_phantom_scans():
    for number in (1, 2):
        for index in range(6):
            dicom_slice(path := f"scan-{number}/{index}.dcm", index, series=f"1.2.{number}")
            dataset = pydicom.dcmread(path)
            pixels = np.random.default_rng([number, index]).normal(500, 12, (48, 48))
            pixels[12:36, 12:36] += 100 * index
            dataset.set_pixel_data(pixels.astype(np.uint16), "MONOCHROME2", 12, generate_instance_uid=False)
            dataset.save_as(path)


def test_two_dicom_series_give_a_profile_that_names_nobody(denoise):
    two_phantom_scans()
    shown = denoise("profile scan-1 scan-2 --repeats -o scanner.json --report scanner.html").stdout
    fields = json.loads(Path("scanner.json").read_text())
    assert (fields["modality"], fields["images"], fields["sigma"]) == ("MR", 2, pytest.approx(12, rel=0.04))
    assert f"sigma {fields['sigma']:.4g}" in shown
    page = Path("scanner.html").read_text()
    assert page.count("<svg") == 3 and "secret" not in (page + shown + json.dumps(fields)).lower()


def test_a_changed_profile_redoes_the_work_and_a_resaved_one_does_not(denoise):
    images("in", 2, shape=(96, 96))
    denoise("profile in --repeats -o p.json")
    denoise("auto in -o out --profile p.json")
    before, fields = versions(), json.loads(Path("p.json").read_text())
    Path("p.json").write_text(json.dumps(fields, indent=1, sort_keys=True), "utf-16")
    Path("config.toml").write_text('profile = "p.json"')
    denoise("auto in -o out --config config.toml")
    assert rewritten(before) == []
    fields["channels"] = [{"brightness": [0], "variance": [49]}]
    Path("p.json").write_text(json.dumps(fields))
    denoise("auto in -o out --profile p.json")
    assert rewritten(before) == ["00.png", "01.png"]
    assert float(table()["in/00.png"]["sigma"]) == pytest.approx(7, rel=0.03)


def test_bad_profiles_and_bad_inputs_get_one_line(denoise):
    image("a.png")
    image("b.png", shape=(40, 40))
    Path("notes.json").write_text("{}")
    for words, status, cause in [
        ("auto a.png --profile notes.json", 2, "notes.json: not a noise profile"),
        ("auto a.png --profile a.png", 2, "a.png: not a noise profile"),
        ("auto a.png --profile absent.json", 2, "absent.json: no such file"),
        ("profile a.png -o notes.json", 2, "notes.json: is not a noise profile"),
        ("profile a.png -o b.png", 2, "name a .json"),
        ("profile a.png --repeats -o p.json", 1, "a.png: --repeats needs two"),
        ("profile a.png b.png --repeats -o p.json", 1, "b.png: its shape is 40x40"),
    ]:
        (line,) = denoise(words, status=status).stderr.splitlines()
        assert cause.lower() in line.lower()
    assert not Path("p.json").exists() and Path("notes.json").read_text() == "{}"


def test_a_sigma_map_is_paired_like_a_mask_and_a_changed_one_redoes_its_image(denoise):
    images("in", 2)
    for name, level in (("00", 4), ("01", 7)):
        tifffile.imwrite(place(f"maps/{name}.tif"), np.full((32, 40), level, np.float32))
    denoise("laplace-map in -o out --sigma-map maps")
    assert [float(row["sigma"]) for row in table().values()] == pytest.approx([4, 7])
    before = versions()
    tifffile.imwrite("maps/01.tif", np.full((32, 40), -1, np.float32))
    assert "negative" in denoise("laplace-map in -o out --sigma-map maps", status=1).stderr
    assert statuses() == {"in/00.png": "ok", "in/01.png": "failed"} and rewritten(before) == []


def test_one_sigma_map_serves_a_series_and_the_rank_map_is_one_volume(denoise):
    nifti("dwi.nii", (CLEAN + np.random.default_rng(0).normal(0, 1, CLEAN.shape)).astype(np.float32))
    nifti("noise.nii", np.full(CLEAN.shape[1:], 1.1, np.float32))
    shown = denoise("mp-pca dwi.nii -o out/ --sigma-map noise.nii --rank-map rank.nii").stderr
    assert float(table()["dwi.nii"]["sigma"]) == pytest.approx(1.1)
    assert voxels("rank.nii").shape == CLEAN.shape[1:] and np.median(voxels("rank.nii")) == 2
    assert "rank.nii" in shown


def bias(path):
    return abs(voxels(path)).mean() / CLEAN.mean()


@pytest.mark.parametrize(
    ("turn", "kind", "units"), [(2 * np.pi, "f4", "rad"), (360, "f4", None), (8192, "i2", "arbitrary")]
)
def test_auto_pairs_a_magnitude_with_its_phase(denoise, turn, kind, units):
    nifti("in/a_part-mag_dwi.nii", np.rint(100 * abs(scan())).astype(np.int16))
    denoise("auto in -o out")
    assert bias("out/a_part-mag_dwi.nii") > 110
    nifti("in/a_part-phase_dwi.nii", (np.angle(scan()) * turn / (2 * np.pi)).astype(kind))
    Path("in/a_part-phase_dwi.json").write_text(json.dumps({"Units": units}))
    denoise("auto in -o out")
    assert bias("out/a_part-mag_dwi.nii") == pytest.approx(100, abs=2)
    assert voxels("out/a_part-mag_dwi.nii").dtype == np.int16
    assert np.array_equal(voxels("out/a_part-phase_dwi.nii"), voxels("in/a_part-phase_dwi.nii"))
    before = versions()
    denoise("auto in -o out")
    assert rewritten(before) == []
    denoise("mp-pca in/a_part-mag_dwi.nii --phase in -o named.nii")
    assert np.array_equal(voxels("named.nii"), voxels("out/a_part-mag_dwi.nii"))


def test_a_phase_that_is_in_doubt_or_is_the_input_fails_the_magnitude(denoise):
    nifti("in/a_part-mag_dwi.nii", abs(scan()).astype(np.float32))
    nifti("in/a_part-phase_dwi.nii", (10 * np.angle(scan())).astype(np.float32))
    assert "fit no unit of phase" in denoise("auto in -o out", status=1).stderr
    assert not Path("out/a_part-mag_dwi.nii").exists()
    nifti("b.nii", abs(scan()).astype(np.float32))
    assert "its own phase" in denoise("nlm3d b.nii --phase b.nii -o c.nii", status=1).stderr


def test_complex_gives_complex_and_so_do_its_two_parts(denoise):
    nifti("in/c.nii", noisy := scan().astype(np.complex64))
    nifti("in/a_part-real_dwi.nii", noisy.real)
    nifti("in/a_part-imag_dwi.nii", noisy.imag)
    denoise("auto in -o out --noise-map maps")
    result = voxels("out/c.nii")
    assert result.dtype == np.complex64 and bias("out/c.nii") == pytest.approx(1, abs=0.02)
    assert np.array_equal(result, voxels("out/a_part-real_dwi.nii") + 1j * voxels("out/a_part-imag_dwi.nii"))
    assert np.median(voxels("maps/c.nii")) == pytest.approx(10, rel=0.05)
    assert "nlm3d or mp-pca" in denoise("laplace-map in/c.nii -o flat.nii", status=1).stderr


def test_the_echoes_of_a_run_are_one_unit_of_work(denoise):
    def echo(number, run=1):
        noisy = 20 * CLEAN / number + np.random.default_rng(number).normal(0, 4 * number, CLEAN.shape)
        nifti(f"in/x_run-{run}_echo-{number}_bold.nii", noisy.astype(np.float32))

    for run, number in ((1, 1), (1, 2), (2, 1)):
        echo(number, run)
    denoise("auto in -o out")
    rows = list(table().values())
    assert [float(row["sigma"]) for row in rows] == pytest.approx([4, 8, 4], rel=0.05)
    assert ["2 echoes" in row["message"] for row in rows] == [True, True, False]
    before = versions()
    echo(3)
    denoise("auto in -o out")
    assert rewritten(before) == [f"x_run-1_echo-{number}_bold.nii" for number in (1, 2, 3)]
    before, gone = versions(), Path("out/x_run-1_echo-2_bold.nii")
    content = gone.read_bytes()
    gone.unlink()
    denoise("auto in -o out")
    assert rewritten(before) == [gone.name] and gone.read_bytes() == content
