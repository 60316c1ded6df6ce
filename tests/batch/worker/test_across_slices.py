"""CT series, whose slices are denoised with their neighbours."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

from denoise_cli import ct_mixture
from tests.batch.helpers import before_each_file, contents, dicom_slice, rewritten, statuses, table, versions

COMMAND = "ct-mixture in -o out"
NAMES = "qdxbmfhantkcwezrgs"  # Not in the order of the slices. They make two jobs of nine.
ALL = range(len(NAMES))


def series(indices=ALL, position=lambda index: (0, 0, index), folder="in", sigma=10):
    for index in indices:
        dicom_slice(path := f"{folder}/{NAMES[index]}", index, modality="CT", sigma=sigma)
        dataset = pydicom.dcmread(path)
        dataset.ImagePositionPatient = list(position(index))
        dataset.save_as(path)


def volume(folder, indices=ALL):
    return np.stack([pydicom.dcmread(f"{folder}/{NAMES[index]}").pixel_array for index in indices])


def denoised(indices=ALL, folder="in", across_slices=True):
    return np.rint(ct_mixture(volume(folder, indices), modality="CT", across_slices=across_slices))


@pytest.mark.parametrize("command", ["ct-mixture", "auto"])
def test_files_give_the_pixels_of_the_volume(denoise, command):
    series()
    shutil.copy("in/x", "in/copy")
    dicom_slice("in/scout", 3, series="1.2.4", modality="CT")
    denoise(f"{command} in -o out")
    np.testing.assert_array_equal(volume("out"), denoised())
    assert (denoised() != denoised(across_slices=False)).any(axis=(1, 2)).all()
    assert contents()["copy"] == contents()["x"] and set(statuses().values()) == {"ok"}
    assert len({pydicom.dcmread(f"out/{name}").SeriesInstanceUID for name in NAMES}) == 1
    assert all(row["noise"] and row["noise_left"] and row["detail_lost"] for row in table().values())


def test_a_join_and_a_volume_file_give_the_same_pixels(denoise):
    series()
    nibabel.save(nibabel.Nifti1Image(volume("in").T, np.eye(4)), "volume.nii")
    denoise("ct-mixture in -o joined.nii")
    denoise("ct-mixture volume.nii -o whole.nii")
    np.testing.assert_array_equal(
        np.sort(nibabel.load("joined.nii").get_fdata().T, 1), np.sort(denoised(), 1)
    )
    expected = np.rint(ct_mixture(volume("in"), across_slices=True))
    np.testing.assert_array_equal(nibabel.load("whole.nii").get_fdata().T, expected)


def test_two_exports_of_one_series_stay_apart(denoise):
    series(range(3), folder="in/a")
    series(range(3), folder="in/b", sigma=20)
    denoise(COMMAND)
    for name in "ab":
        np.testing.assert_array_equal(volume(f"out/{name}", range(3)), denoised(range(3), f"in/{name}"))


@pytest.mark.parametrize(
    ("position", "option", "note"),
    [
        (lambda index: (0, 0, 5 * index), "", "are 5 mm apart"),
        (lambda index: (0, 0, 2 * index + 0.3 * (index % 2)), "", "unevenly spaced, 1.7 to 2.3 mm"),
        (lambda index: (0, index / 4, index), "", "tilted by 14.0 degrees"),
        (lambda index: (0, 0, index), "--no-across-slices", ""),
    ],
)
def test_slice_by_slice(denoise, position, option, note):
    series(range(4), position)
    denoise(f"{COMMAND} {option}")
    np.testing.assert_array_equal(volume("out", range(4)), denoised(range(4), across_slices=False))
    assert all(note in row["message"] for row in table().values())


@pytest.mark.parametrize(("column", "note"), [((0, 0, 5), "5 mm apart"), ((0, 0.5, 2), "tilted by 14.0")])
def test_a_thick_or_sheared_volume_file_goes_slice_by_slice(denoise, column, note):
    series(range(3))
    affine = np.eye(4)
    affine[:3, 2] = column
    nibabel.save(nibabel.Nifti1Image(volume("in", range(3)).T, affine), "volume.nii")
    denoise("ct-mixture volume.nii -o out")
    expected = np.rint(ct_mixture(volume("in", range(3))))
    np.testing.assert_array_equal(nibabel.load("out/volume.nii").get_fdata().T, expected)
    assert note in table()["volume.nii"]["message"]


@pytest.mark.parametrize("earlier_release", [False, True])
def test_a_late_slice_uses_finished_neighbours_and_rewrites_none(denoise, earlier_release):
    series([0, 1, 2, 4, 5, 6])
    denoise(COMMAND)
    assert "gap" in table()["in/x"]["message"]
    for part in (range(3), range(4, 7)):
        np.testing.assert_array_equal(volume("out", part), denoised(part))
    if earlier_release:  # It recorded no series for CT.
        with closing(sqlite3.connect("out/.denoise/record.sqlite")) as database, database:
            database.execute("UPDATE inputs SET entry = json_set(entry, '$[4]', '')")
    before = versions()
    series([3])
    denoise(COMMAND)
    assert rewritten(before) == ["b"]
    np.testing.assert_array_equal(volume("out", [3])[0], denoised(range(7))[3])

    early = pydicom.dcmread("out/x")
    Path("out/x").unlink()
    denoise(COMMAND)
    again = pydicom.dcmread("out/x")
    assert again.PixelData != early.PixelData and again.SOPInstanceUID != early.SOPInstanceUID


def test_a_killed_run_resumes_to_the_same_files(denoise):
    series()
    denoise("ct-mixture in -o whole")
    kill = before_each_file("source.name == 'c' and (os.kill(os.getppid(), 9), os._exit(1))")
    denoise(COMMAND + " -j 1", setup=kill, status=-9)
    assert 0 < len(contents()) < len(NAMES)
    denoise(COMMAND)
    assert contents() == contents("whole")


@pytest.mark.parametrize("fault", ["cut", "crash"])
def test_a_bad_slice_fails_alone_though_two_jobs_read_it(denoise, fault):
    series()
    if fault == "cut":
        Path("in/t").write_bytes(Path("in/t").read_bytes()[:-500])
    setup = before_each_file("source.name == 't' and os.abort()") if fault == "crash" else ""
    denoise(COMMAND, setup=setup, status=1)
    assert [name for name, status in statuses().items() if status != "ok"] == ["in/t"]
    for part in (range(9), range(10, 18)):
        np.testing.assert_array_equal(volume("out", part), denoised(part))
    before = versions()
    series([9])
    denoise(COMMAND)
    assert rewritten(before) == ["t"]


def test_no_more_than_three_slices_are_held(denoise):
    series()
    alive = "sum(type(each).__name__ == 'Sample' for each in __import__('gc').get_objects())"
    denoise(COMMAND, setup=before_each_file(f"assert {alive} < 3"))
    np.testing.assert_array_equal(volume("out"), denoised())
