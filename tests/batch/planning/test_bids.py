import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

from tests.batch.helpers import image, nifti, outputs, place, rewritten, scene, statuses, versions

COPY = "laplace-map --strength 0"
BOLD, DWI = "sub-1/ses-a/func/sub-1_ses-a_task-x_bold", "sub-2/dwi/sub-2_part-mag_dwi"
FILES = {
    "dataset_description.json": '{"Name": "Zoë", "BIDSVersion": "1.8.0", "License": "CC0"}',
    "task-x_bold.json": '{"RepetitionTime": 2, "TaskName": "x", "EchoTime": 1}',
    "task-y_bold.json": '{"RepetitionTime": 9}',
    "task-x_events.tsv": "onset\tduration\n0\t1\n",
    "sub-1/sub-1_task-x_bold.json": '{"RepetitionTime": 3}',
    f"{BOLD}.json": '{"EchoTime": 0.03}',
    "dwi.bval": "0 1000\n",
    "sub-2/dwi/sub-2_dwi.bvec": "0 1\n0 0\n0 0\n",
}
METADATA = {"RepetitionTime": 3, "TaskName": "x", "EchoTime": 0.03}


@pytest.fixture(autouse=True)
def dataset(start):
    for name in (BOLD, DWI):
        nifti(f"in/{name}.nii.gz", np.stack([scene(shape=(2, 32, 40))] * 2))
    for name, text in FILES.items():
        place(f"in/{name}").write_text(text, "utf-8")


@pytest.mark.parametrize("inputs", ["in", "in/sub-1 in/sub-2"])
def test_pybids_reads_the_derivative_and_finds_each_images_metadata(denoise, inputs):
    bids = pytest.importorskip("bids")
    denoise(f"{COPY} {inputs} -o out")
    layout = bids.BIDSLayout(Path("out").resolve(), is_derivative=True)
    bold, dwi = (str(Path(f"out/{name}.nii.gz").resolve()) for name in (BOLD, DWI))
    assert layout.get_metadata(bold) == METADATA | {"SkullStripped": False}
    assert Path(layout.get_bval(dwi)).read_text() == FILES["dwi.bval"]
    assert Path(layout.get_bvec(dwi)).read_text() == FILES["sub-2/dwi/sub-2_dwi.bvec"]
    described = layout.get_dataset_description()
    assert (described["DatasetType"], described["License"]) == ("derivative", "CC0")
    assert described["GeneratedBy"][0]["Name"] == "denoise-cli"
    assert Path("out/task-x_events.tsv").exists() and not Path("out/task-y_bold.json").exists()
    assert set(statuses()) - {"in/task-y_bold.json"} == {f"in/{name}.nii.gz" for name in (BOLD, DWI)}


def test_a_rerun_follows_the_source_and_leaves_what_was_edited(denoise):
    denoise(f"{COPY} in -o out --dry-run")
    assert not Path("out").exists()
    denoise(f"{COPY} in -o out")
    before = versions()
    assert denoise(f"{COPY} in -o out -q").stderr == "" and rewritten(before) == []
    Path("in/dwi.bval").write_text("0 2000\n")
    denoise(f"{COPY} in -o out")
    assert rewritten(before) == ["dwi.bval"] and Path("out/dwi.bval").read_text() == "0 2000\n"
    Path("out/dwi.bval").write_text("mine")
    assert "out/dwi.bval: exists and is not our output" in denoise(f"{COPY} in -o out").stderr
    assert Path("out/dwi.bval").read_text() == "mine"


def test_part_of_a_dataset_takes_along_what_it_inherits(denoise):
    denoise(f"{COPY} in/sub-1 -o out")
    assert Path("out/task-x_bold.json").read_text() == FILES["task-x_bold.json"]
    for _ in range(2):
        assert denoise(f"{COPY} in/{BOLD}.nii.gz -o one.nii -q").stderr == ""
        assert json.loads(Path("one.json").read_text()) == METADATA


@pytest.mark.parametrize("folder", ["code", "derivatives", "sourcedata", "stimuli"])
def test_a_reserved_folder_is_searched_only_if_it_is_named(denoise, folder):
    image(f"in/{folder}/a.png")
    image(f"in/sub-1/{folder}/b.png")
    denoise(f"{COPY} in -o out")
    assert statuses()[f"in/{folder}"] == "skipped"
    assert [name for name in outputs() if name.endswith(".png")] == [f"sub-1/{folder}/b.png"]
    denoise(f"{COPY} in in/{folder} -o both")
    assert statuses("both/metrics.csv")[f"in/{folder}/a.png"] == "ok"
    assert f"in/{folder}" not in statuses("both/metrics.csv")


@pytest.mark.parametrize("name", ["task-x_bold.json", f"{BOLD}.json"])
@pytest.mark.parametrize(("inputs", "output"), [("in", "out"), (f"in/{BOLD}.nii.gz", "out/one.nii")])
def test_json_that_does_not_parse_fails_its_images(denoise, name, inputs, output):
    Path("in", name).write_text('{"RepetitionTime": 2,\n}')
    said = denoise(f"{COPY} {inputs} -o {output}", status=1).stderr
    assert f"{BOLD}.nii.gz: " in said and f"{Path(name).name} is not valid JSON at line" in said
    assert not [name for name in outputs() if "bold" in name or "one" in name]


def test_a_description_that_does_not_parse_is_named_and_not_replaced_by_an_empty_one(denoise):
    Path("in/dataset_description.json").write_text("{")
    assert "dataset_description.json is not valid JSON" in denoise(f"{COPY} in -o out -q").stderr
    assert "dataset_description.json" not in outputs()


def test_inherited_files_go_with_their_sources_unless_they_were_edited(denoise):
    denoise(f"{COPY} in -o out")
    gone = ["sub-1/sub-1_task-x_bold.json", "task-x_events.tsv"]
    for name in (*gone, "dwi.bval"):
        Path("in", name).unlink()
    Path("out/dwi.bval").write_text("mine")
    shutil.copy("out/task-x_events.tsv", "out/sub-1/sub-1_task-x_events.tsv")
    denoise(f"{COPY} in -o out")
    assert gone[1] not in outputs() and "RepetitionTime" not in Path("out", gone[0]).read_text()
    assert {"dwi.bval", "sub-1/sub-1_task-x_events.tsv", "task-x_bold.json"} <= set(outputs())
    assert "out/dwi.bval: applies to the new images" in denoise(f"{COPY} in -o out --force -v").stderr


def test_what_a_derivative_says_of_the_skull_is_not_overridden(denoise):
    Path("in/dataset_description.json").write_text('{"Name": "a", "DatasetType": "derivative"}')
    denoise(f"{COPY} in -o out")
    assert not any("SkullStripped" in path.read_text() for path in Path("out").rglob("*.json"))


def test_the_validator_finds_no_error_in_the_derivative(denoise):
    if not (validator := shutil.which("bids-validator-deno", path=Path(sys.executable).parent)):
        pytest.skip("needs bids-validator-deno")
    shutil.rmtree("in")
    timing = '{"RepetitionTime": 2, "TaskName": "x"}'
    files = {
        "dataset_description.json": '{"Name": "a", "BIDSVersion": "1.10.0"}',
        ".bidsignore": "logo.png\n",
        "task-x_bold.json": timing,
        "task-x_events.tsv": "onset\tduration\tstim_file\n0\t1\tface.png\n",
        "task-x_events.json": '{"onset": {"Description": "a"}}',
        "sub-1/func/sub-1_task-y_bold.json": timing,
        "sub-2/sub-2_task-z_bold.json": timing,
        "sub-2/func/sub-2_task-x_bold.json": "{}",
        "dwi.bval": "0 1000\n",
        "dwi.bvec": "0 1\n0 0\n0 0\n",
        "samples.tsv": "sample_id\tparticipant_id\tsample_type\nsample-a\tsub-1\ttissue\n",
        "sub-1/micr/sub-1_sample-a_BF.json": '{"PixelSize": [1, 1], "PixelSizeUnits": "um"}',
    }
    for name, text in files.items():
        place(f"in/{name}").write_text(text)
    for name in ("logo.png", "stimuli/face.png", "sub-1/micr/sub-1_sample-a_BF.png"):
        image(f"in/{name}")
    series = [f"sub-{n}/func/sub-{n}_task-{task}_bold" for n, task in ("1x", "1y", "2x", "2z")]
    series += ["sub-1/func/sub-1_task-x_run-2_bold", "sub-3/ses-a/func/sub-3_ses-a_task-x_bold"]
    for name in (*series, "sub-1/dwi/sub-1_dwi", "sub-1/anat/sub-1_T1w"):
        voxels = scene(shape=(2, 2, 32, 40)).T
        volume = nibabel.Nifti1Image(voxels[..., 0] if "T1w" in name else voxels, np.eye(4))
        volume.header["pixdim"][4] = 2
        volume.header.set_xyzt_units("mm", "sec")
        volume.to_filename(place(f"in/{name}.nii.gz"))
    top = "in/derivatives/clean"
    denoise(f"{COPY} in -o {top} --csv {top}/figures.csv")
    before = versions(top)
    assert denoise(f"{COPY} in -o {top} -q").stderr == "" and rewritten(before, top) == []
    report = subprocess.run([validator, top, "--format", "json"], capture_output=True, check=False).stdout
    issues = json.loads(report)["issues"]["issues"]
    assert issues and [issue for issue in issues if issue["severity"] == "error"] == []
