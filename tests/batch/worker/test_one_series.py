"""The files of a series get one method and one kind of noise, however and whenever they are denoised."""

import json
from pathlib import Path

import numpy as np
import pydicom
import pytest

from tests.batch.helpers import before_each_file, contents, dicom_slice, rewritten, statuses, table, versions
from tests.engine.scenes import landscape, noisy

COMMAND = "auto in -o out --jobs 1"


def write(indices, speckled=(), folder="in"):
    """By itself, a slice with speckle would go to `pixon-diffusion`, and any other to `laplace-map`."""
    for index in indices:
        dicom_slice(path := f"{folder}/{index:02}", index, modality="OT")
        amount = {"kind": "speckle", "looks": 3} if index in speckled else {"kind": "white", "sigma": 9}
        dataset = pydicom.dcmread(path)
        pixels = noisy(landscape(128), seed=index, **amount).clip(0).astype(np.uint16)
        dataset.set_pixel_data(pixels, "MONOCHROME2", 12, generate_instance_uid=False)
        dataset.save_as(path)


def column(name):
    return {row[name] for row in table().values() if row["status"] == "ok"}


def series_uids():
    return {pydicom.dcmread(f"out/{name}").SeriesInstanceUID for name in contents()}


def test_the_majority_decides_for_all_and_inspect_says_so(denoise):
    write(range(9), speckled=(0, 4))
    denoise("auto in/04 -o alone")
    assert table("alone/metrics.csv")["in/04"]["method"] == "pixon-diffusion"
    denoise(COMMAND)
    assert (column("method"), column("noise"), len(series_uids())) == ({"laplace-map"}, {"white"}, 1)
    (entry,) = json.loads(denoise("inspect in --json").stdout)
    assert (entry["method"], entry["noise"]) == ("laplace-map", "white")


def test_a_named_method_gives_one_kind_of_noise_too(denoise):
    write(range(7), speckled=range(1, 6))
    denoise("laplace-map in -o out")
    assert column("noise") == {"speckle"}


def test_late_slices_get_what_the_series_got_and_nothing_is_rewritten(denoise):
    write(range(2))
    denoise(COMMAND)
    before = versions()
    write(range(2, 9), speckled=range(9))
    denoise(COMMAND)
    assert (column("method"), column("noise"), len(series_uids())) == ({"laplace-map"}, {"white"}, 1)
    assert rewritten(before) == [f"{index:02}" for index in range(2, 9)]


def test_a_killed_run_resumes_to_the_same_files(denoise, start):
    write(range(20), speckled=range(4, 20))
    denoise("auto in -o whole")
    kill = "source.name == '13' and os.kill(os.getppid(), 9) is os.kill(os.getpid(), 9)"
    assert start(COMMAND, setup=before_each_file(kill)).wait() != 0
    assert 0 < len(contents()) < 20
    denoise(COMMAND)
    assert contents() == contents("whole")


@pytest.mark.parametrize("fault", ["cut short", "crash"])
def test_a_bad_witness_fails_alone(denoise, fault):
    write(range(9))
    if fault == "cut short":
        Path("in/04").write_bytes(Path("in/04").read_bytes()[:-500])
    denoise(
        COMMAND, setup=before_each_file("source.name == '04' and os.abort()") * (fault == "crash"), status=1
    )
    assert [name for name, status in statuses().items() if status != "ok"] == ["in/04"]


def test_a_real_pet_series_stays_one_series(denoise, data):
    denoise("auto", data / "devices/scanners/pet", "-o", "out")
    assert (len(column("method")), len(column("noise")), len(series_uids())) == (1, 1, 1)


def test_a_late_pet_slice_is_denoised_in_its_volume_and_rewrites_nothing(denoise):
    for index in range(8):
        dicom_slice(f"all/{index}", index, modality="PT")
        dicom_slice(f"in/{index}", index, modality="PT") if index < 7 else None
    denoise(COMMAND)
    before = versions()
    dicom_slice("in/7", 7, modality="PT")
    denoise(COMMAND)
    denoise("auto all -o whole")
    assert (column("method"), rewritten(before)) == ({"nlm3d"}, ["7"])
    assert contents()["7"] == contents("whole")["7"]
