"""Folders of DICOM slices."""

import os
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile

from denoise_cli.engine.settings import Settings
from tests.batch.helpers import (
    before_each_file,
    contents,
    dicom_slice,
    outputs,
    rewritten,
    statuses,
    table,
    versions,
)
from tests.engine import calls

COMMAND = "nlm3d in -o out"
NAMES = "qdxbmfta"  # Not in the order of the slices.


def series(indices=range(8)):
    for index in indices:
        dicom_slice(f"in/{NAMES[index]}", index)


def volume(folder, indices=range(8)):
    return np.stack([pydicom.dcmread(f"{folder}/{NAMES[index]}").pixel_array for index in indices])


def denoised(indices=range(8)):
    """The same voxels through the engine, as one array."""
    return np.rint(
        calls.denoise(volume("in", indices), Settings("nlm3d"), spacing=(1, 1, 1), modality="MR").pixels
    )


def test_slices_are_denoised_as_one_volume_and_keep_their_names(denoise):
    series()
    shutil.copy("in/x", "in/copy")
    dicom_slice("in/scout", 3, series="1.2.4")
    denoise(COMMAND)
    np.testing.assert_array_equal(volume("out"), denoised())
    assert list(statuses().values()) == ["ok"] * 10
    assert contents()["copy"] == contents()["x"]
    written = [pydicom.dcmread(f"out/{name}") for name in NAMES]
    assert len({each.SeriesInstanceUID for each in written}) == 1
    assert len({each.SOPInstanceUID for each in written}) == 8


def test_a_late_slice_redoes_its_volume_and_nothing_else_does(denoise):
    series([0, 1, 2, 3, 5, 6, 7])
    dicom_slice("in/other", 0, series="1.2.4")
    denoise(COMMAND)
    assert "gap" in table()["in/q"]["message"]
    before = versions()
    series([4])
    denoise(COMMAND)
    assert rewritten(before) == sorted(NAMES)
    np.testing.assert_array_equal(volume("out"), denoised())
    before, whole = versions(), contents()
    Path("out/x").unlink()
    denoise(COMMAND)
    assert (rewritten(before), contents()) == (["x"], whole)
    before = versions()
    Path("in/q").unlink()
    denoise(COMMAND)
    assert (versions(), len(table())) == (before, 9)


@pytest.mark.parametrize("fault", ["cut", "crash"])
def test_a_bad_slice_fails_alone_and_is_retried_alone(denoise, fault):
    series()
    if fault == "cut":
        Path("in/a").write_bytes(Path("in/a").read_bytes()[:-500])
    setup = before_each_file("source.name == 'a' and os.abort()") if fault == "crash" else ""
    denoise(COMMAND, setup=setup, status=1)
    assert [name for name, status in statuses().items() if status != "ok"] == ["in/a"]
    np.testing.assert_array_equal(volume("out", range(7)), denoised(range(7)))
    before = versions()
    denoise(COMMAND, setup=setup, status=1)
    assert versions() == before
    if fault == "cut":
        series([7])
    denoise(COMMAND)
    np.testing.assert_array_equal(volume("out"), denoised())


def test_a_series_settles_as_a_whole(denoise):
    series()
    for name in NAMES[:-1]:
        os.utime(f"in/{name}", (1e9, 1e9))
    assert "8 still arriving" in denoise(COMMAND + " --settle 3600").stderr
    assert not outputs()


def test_a_series_becomes_one_nifti(denoise):
    series()
    Path("in/notes.txt").write_text("words")
    denoise("nlm3d in -o all.nii.gz --reference in")
    np.testing.assert_array_equal(
        np.sort(nibabel.load("all.nii.gz").get_fdata().T, 1), np.sort(denoised(), 1)
    )
    assert [row["output"] for row in table("all.csv").values() if row["status"] == "ok"] == ["all.nii.gz"] * 8
    denoise("laplace-map -o flat.nii", *Path("in").glob("?"))
    assert nibabel.load("flat.nii").shape == (40, 32, 8)
    assert not Path(".denoise").exists()
    dicom_slice("in/other", 0, series="1.2.4")
    assert "one DICOM series" in denoise("nlm3d in -o two.nii", status=1).stderr
    assert not Path("two.nii").exists()


def test_time_is_not_taken_as_depth(denoise):
    frames = np.random.default_rng(0).normal(500, 20, (3, 32, 32)).astype(np.float32)
    tifffile.imwrite("cine.tif", frames, imagej=True, metadata={"axes": "TYX"})
    denoise("nlm3d cine.tif -o out.tif --no-across-frames")
    alone = [calls.denoise(frame, Settings("nlm3d")).pixels for frame in frames]
    np.testing.assert_array_equal(tifffile.imread("out.tif"), alone)
    assert np.std(alone) < frames.std()
