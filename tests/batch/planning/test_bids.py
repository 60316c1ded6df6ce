import json
from pathlib import Path

import numpy as np
import pytest

from tests.batch.helpers import nifti, place, rewritten, scene, statuses, versions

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
    assert layout.get_metadata(bold) == METADATA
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
