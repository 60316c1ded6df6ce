"""The sidecars beside an output are its own, and no file is removed that we did not write."""

import shutil
import time
from pathlib import Path

import pytest

from tests.batch.helpers import image, nifti, outputs, place, scene

COPY = "laplace-map --strength 0 --sigma 1 -q"


@pytest.fixture(autouse=True)
def inputs(start):
    nifti("in/a.nii", scene())
    place("in/a.bval").write_text("0\n")
    place("in/a.json").write_text("{}")


@pytest.mark.parametrize("words", ["in -o out", "in/a.nii -o out/a.nii"])
def test_a_sidecar_deleted_from_the_input_leaves_every_output(denoise, words):
    denoise(f"{COPY} {words} --residual removed")
    Path("in/a.bval").unlink()
    assert denoise(f"{COPY} {words} --residual removed").stderr == ""
    assert sorted(outputs()) == sorted(outputs("removed")) == ["a.json", "a.nii"]


def test_the_world_file_of_a_replaced_picture_goes(denoise):
    for name in ("placed.png", "plain.png"):
        image(name)
    Path("placed.pgw").write_text("1\n0\n0\n-1\n5\n5\n")
    denoise(f"{COPY} placed.png -o out/b.tif")
    assert sorted(outputs()) == ["b.tfw", "b.tif"]
    denoise(f"{COPY} plain.png -o out/b.tif")
    assert sorted(outputs()) == ["b.tif"]


@pytest.mark.parametrize("words", ["in -o out", "in/a.nii -o out/a.nii"])
def test_a_file_that_was_edited_or_added_stays_and_is_named(denoise, words):
    denoise(f"{COPY} {words}")
    Path("in/a.bval").unlink()
    time.sleep(0.02)  # Longer than a tick of the file system's clock.
    Path("out/a.bval").write_text("5\n")
    Path("out/a.bvec").write_text("mine")
    said = denoise(f"{COPY} {words} -v".replace("-q", "")).stderr
    assert "out/a.bval: is not a sidecar" in said and "out/a.bvec: is not a sidecar" in said
    assert (Path("out/a.bval").read_text(), Path("out/a.bvec").read_text()) == ("5\n", "mine")


def test_a_sidecar_that_has_become_an_inputs_own_stays(denoise):
    denoise(f"{COPY} in/a.nii -o out/a.nii")
    denoise(f"{COPY} out/a.nii -o out/a.nrrd")
    assert denoise(f"{COPY} out/a.nrrd -o out/a.nii").stderr == ""
    assert sorted(outputs()) == ["a.bval", "a.json", "a.nii", "a.nrrd"]


@pytest.mark.parametrize("lost", ["copies", "record.sqlite"])
def test_either_the_record_or_the_marks_tell_what_we_wrote(denoise, lost):
    denoise(f"{COPY} in -o out")
    path = Path("out/.denoise", lost)
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    Path("in/a.bval").unlink()
    denoise(f"{COPY} in -o out")
    assert sorted(outputs()) == ["a.json", "a.nii"]


def test_a_failed_rerun_leaves_the_old_image_its_sidecars_until_one_succeeds(denoise):
    denoise(f"{COPY} in -o out")
    Path("in/a.bval").unlink()
    Path("in/a.json").write_text("{")
    denoise(f"{COPY} in -o out", status=1)
    assert sorted(outputs()) == ["a.bval", "a.json", "a.nii"]
    Path("in/a.json").unlink()
    denoise(f"{COPY} in -o out")
    assert sorted(outputs()) == ["a.nii"]
