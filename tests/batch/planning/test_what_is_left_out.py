"""Files that are not denoised: each says why, and one that was named fails."""

from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pydicom.data
import pytest

from tests.batch.helpers import image, link, nifti, outputs, place, rewritten, scene, table, versions

COPY = "laplace-map --strength 0"
VOLUME = scene(shape=(2, 32, 40))


def test_a_folder_run_skips_what_is_not_a_scan(denoise):
    labels = ["sub-1_dseg.nii.gz", "sub-1_desc-brain_mask.nii", "mask.nii", "aparc+aseg.nii", "a-label.nii"]
    expected = dict.fromkeys([*labels, "a.seg.nrrd", "cells_mask.png"], "label map")
    expected |= {"dti_V1.nii": "vectors", "to_1Warp.nii": "warp", "zstat1.nii": "statistic"}
    scans = ["visit_V1.nii", "masked.nii", "brainmask.nii", "sub-1_desc-mask_T1w.nii"]
    for name in (*labels, *scans, "zstat1.nii"):
        nifti(f"in/{name}", VOLUME)
    for name in ("dti_V1.nii", "to_1Warp.nii"):
        nifti(f"in/{name}", np.stack([VOLUME] * 3))
    for intent, reason in {
        3: "statistic",
        22: "statistic",
        1005: "tensors",
        1006: "warp",
        2006: "warp",
    }.items():
        volume = nibabel.Nifti1Image(VOLUME, np.eye(4))
        volume.header["intent_code"], expected[f"{intent}.nii"] = intent, reason
        volume.to_filename(f"in/{intent}.nii")
    image("in/cells_mask.png")
    nrrd.write("in/a.seg.nrrd", VOLUME)
    nrrd.write("in/field.nrrd", np.float32([VOLUME] * 3), {"kinds": ["vector", *["domain"] * 3]})
    denoise(f"{COPY} in -o out")
    assert sorted(outputs()) == sorted(scans)
    for name, reason in (expected | {"field.nrrd": "vectors"}).items():
        assert table()[f"in/{name}"]["status"] == "skipped" and reason in table()[f"in/{name}"]["message"]
    assert "label map" in denoise(f"{COPY} in/sub-1_dseg.nii.gz -o out", status=1).stderr
    denoise("evaluate in/mask.nii --reference in/mask.nii")
    assert "warning: in/3.nii" in denoise(f"{COPY} in/3.nii -o out").stderr


def test_a_named_file_fails_and_a_folders_unread_images_are_counted(denoise):
    kinds = {"a.mha": "MetaImage", "b": "CZI", "study.zip": "ZIP archive", "notes.txt": "not a DICOM"}
    for name in kinds:
        place(f"in/{name}").write_text("ZISRAWFILE" if name == "b" else "words")
    Path("in/plan.dcm").write_bytes(Path(pydicom.data.get_testdata_file("rtplan.dcm")).read_bytes())
    place("in/c.ome.zarr/0/0").write_text("a chunk")
    (line,) = denoise(f"{COPY} in -o out -q").stderr.splitlines()
    assert line.startswith("warning: 3 image files") and "MetaImage" in line
    assert denoise(f"{COPY} in -o out -q").stderr == ""
    assert line in denoise(f"{COPY} in -o out").stderr
    for name, kind in (kinds | {"plan.dcm": "not an image to denoise", "c.ome.zarr": "Zarr"}).items():
        assert kind in denoise(f"{COPY} in/{name} -o out -q", status=1).stderr


def test_an_output_named_as_an_image_is_never_a_folder(denoise):
    image("a.png")
    for name, status in {"x.nrrd": 0, "x.mgz": 0, "x.webp": 1, "x.mha": 2, "x.zip": 2}.items():
        denoise(f"{COPY} a.png -o {name}", status=status)
        assert Path(name).is_file() if status == 0 else not Path(name).exists()


def test_a_detached_nrrd_is_one_input_and_its_data_file_is_watched(denoise):
    nrrd.write(str(place("in/a.nhdr")), VOLUME, {"encoding": "raw"})
    denoise(f"{COPY} in -o out")
    before = versions()
    denoise(f"{COPY} in -o out")
    assert (list(table()), rewritten(before)) == (["in/a.nhdr"], [])
    Path("in/a.raw").write_bytes((VOLUME // 2).tobytes("F"))
    denoise(f"{COPY} in -o out")
    np.testing.assert_array_equal(nrrd.read("out/a.nhdr")[0], VOLUME // 2)


@pytest.mark.parametrize(
    ("words", "status"),
    [("links", 1), ("links/a.tif", 1), ("a.png --mask links", 1), ("a.png --mask links/a.tif", 2),
     ("a.png --config links/a.tif", 2), ("a.png --residual links/folder", 2)],
)  # fmt: skip
def test_a_dangling_link_is_called_that(denoise, words, status):
    image("a.png")
    for name in ("a.tif", "folder"):
        link(f"links/{name}", "absent")
    assert "link whose target is missing" in denoise(f"{COPY} {words} -o out", status=status).stderr


@pytest.mark.parametrize(
    ("library", "words"),
    [("dtcwt", "a.png --transform dtcwt"), ("distributed", "a.png --scheduler unused"), ("nrrd", "a.nrrd")],
)
def test_a_library_that_fails_to_load_is_called_that(denoise, library, words):
    image("a.png")
    nrrd.write("a.nrrd", VOLUME)
    place(f"broken/{library}.py").write_text("raise OSError('wrong ELF class')")
    setup = "import sys; sys.path.insert(0, 'broken')\n"
    setup += "[sys.modules.pop(m) for m in [*sys.modules] if 'nrrd' in m]"
    said = denoise(f"laplace-map {words} -o out", setup=setup, status=1).stderr
    assert "fails to load (wrong ELF class)" in said and "cannot write" not in said
