"""`auto` and `inspect`."""

import json
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

from tests.batch.helpers import contents, dicom_slice, image, nifti, table
from tests.engine.scenes import body, landscape, noise


@pytest.fixture
def mixed(start):
    for index in range(8):
        dicom_slice(f"in/mr/{7 - index}", index)
    for index in range(2):
        dicom_slice(f"in/ct/{index}", index, series="1.2.4", modality="CT")
    dicom_slice("in/us/0", 0, series="1.2.5", modality="US")
    image("in/photo/a.png", shape=(64, 64))
    Path("in/notes.txt").write_text("words")


def test_auto_gives_what_each_methods_own_command_gives(denoise, mixed):
    denoise("auto in -o out")
    for folder, method in (
        ("mr", "nlm3d"),
        ("ct", "ct-mixture"),
        ("us", "pixon-diffusion"),
        ("photo", "laplace-map"),
    ):
        rows = [row for name, row in table().items() if name.startswith(f"in/{folder}/")]
        assert {row["method"] for row in rows} == {method}
        assert all(row["message"] for row in rows)
        denoise(f"{method} in/{folder} -o {folder}")
        assert contents(f"out/{folder}") == contents(folder)


def test_each_method_reads_its_own_table_and_flags_win(denoise, mixed):
    shutil.rmtree("in/mr")
    Path("c.toml").write_text("sigma = 3\n[ct-mixture]\nsigma = 4\nlevels = 2\nwindow = [40, 400]\n")
    denoise("auto in -o out --config c.toml")
    assert [table()[name]["sigma"] for name in ("in/ct/0", "in/photo/a.png")] == ["4", "3"]
    assert [table()[name]["data_range"] for name in ("in/ct/0", "in/photo/a.png")] == ["400", "255"]
    denoise("ct-mixture in/ct -o ct --sigma 4 --levels 2")
    assert contents("out/ct") == contents("ct")
    denoise("auto in -o out --config c.toml --sigma 5")
    assert table()["in/ct/0"]["sigma"] == "5"
    assert "does not take that --noise" in denoise("auto in/ct -o out --noise rician", status=1).stderr


def test_inspect_groups_slices_and_names_nobody(denoise, mixed):
    Path("in/empty.png").touch()
    listing, text = (denoise(f"inspect in {option}", status=1).stdout for option in ("--json", ""))
    entries = {entry["input"]: entry for entry in json.loads(listing)}
    volume = entries["in/mr/7"]
    assert volume["files"] == [f"in/mr/{7 - index}" for index in range(8)]
    assert (volume["shape"], volume["spacing"], volume["type"]) == ([8, 32, 40], [1, 1, 1], "uint16")
    assert (volume["method"], volume["series"]) == ("nlm3d", 2)
    assert entries["in/photo/a.png"]["sigma"] == pytest.approx(10, rel=0.2)
    assert [entries[name]["status"] for name in ("in/empty.png", "in/notes.txt")] == ["failed", "skipped"]
    assert len(entries) == 6 and len(text.splitlines()) == 5
    assert "in/mr/ (8 files)" in text
    assert "secret" not in (listing + text).lower() and "1.2.3" not in listing + text
    assert [path.name for path in Path().iterdir()] == ["in"]


def test_inspect_blames_only_the_slice_that_is_cut_short(denoise, mixed):
    Path("in/mr/0").write_bytes(Path("in/mr/0").read_bytes()[:-500])
    entries = json.loads(denoise("inspect in/mr --json", status=1).stdout)
    assert [(entry["status"], len(entry["files"])) for entry in entries] == [("failed", 1), ("ok", 7)]


@pytest.mark.parametrize(
    ("name", "sidecar", "method"),
    [
        ("sub-1_part-real_T1w", None, "nlm3d"),
        ("scan", {"Modality": "MR"}, "nlm3d"),
        ("sub-1_pet", None, "nlm3d"),
        ("scan", None, "ct-mixture"),
    ],
)
def test_a_name_or_a_sidecar_outranks_values_that_look_like_hounsfield_units(denoise, name, sidecar, method):
    nifti(f"in/{name}.nii", body(64) + 20 * noise((6, 64, 64)))
    if sidecar:
        Path(f"in/{name}.json").write_text(json.dumps(sidecar))
    denoise("auto in -o out")
    assert table()[f"in/{name}.nii"]["method"] == method


def test_a_high_pedestal_alone_gets_no_pixel_repaired(denoise):
    film = 30000 + 10 * landscape(128) + 100 * noise((128, 128))
    film[8::16, 8::16] -= 1500
    iio.imwrite("film.tif", film.astype(np.uint16))
    denoise("auto film.tif -o auto.tif")
    denoise("ir-hybrid film.tif -o named.tif")
    guessed, named = (np.median((iio.imread(f"{at}.tif") - film)[8::16, 8::16]) for at in ("auto", "named"))
    assert abs(guessed) < 150 and named > 1300
