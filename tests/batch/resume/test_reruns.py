"""The same command line, repeated."""

import os
import shutil
import sqlite3
from pathlib import Path

import pytest

from tests.batch.helpers import (
    contents,
    fresh_python,
    image,
    images,
    place,
    rewritten,
    stable_rows,
    statuses,
    table,
    versions,
)

COMMAND = "laplace-map in -o out"
ALL = ["00.png", "01.png", "02.png"]


@pytest.fixture
def finished(denoise):
    images("in", 3)
    denoise(COMMAND)
    return versions()


def test_only_what_is_new_changed_or_gone_is_done(denoise, finished):
    rows = table()
    assert denoise(COMMAND + " -q").stderr == ""
    assert (versions(), table()) == (finished, rows)
    image("in/00.png", 9)
    image("in/new.png")
    Path("out/01.png").unlink()
    os.utime("in/02.png", (0, 0))
    denoise(COMMAND)
    assert rewritten(finished) == ["00.png", "01.png", "new.png"]
    assert table()["in/02.png"] == rows["in/02.png"]


def test_a_change_that_keeps_size_and_time_is_seen(denoise):
    image("in/a.bmp", 1)
    denoise(COMMAND)
    before, times = contents(), Path("in/a.bmp").stat()
    image("in/a.bmp", 2)
    os.utime("in/a.bmp", ns=(times.st_atime_ns, times.st_mtime_ns))
    denoise(COMMAND)
    assert contents() != before


@pytest.mark.parametrize("more", ["--force", "--sigma 4", "--levels 2", "--data-range 99", "--reference in"])
def test_other_options_redo_everything(denoise, finished, more):
    denoise(f"{COMMAND} {more}")
    assert rewritten(finished) == ALL


def test_an_upgrade_and_options_that_change_nothing_redo_nothing(denoise, finished):
    upgrade = "import denoise_cli.batch.resume.tracker as tracker; tracker.VERSION = '99'"
    denoise(COMMAND + " --preset standard --strength 1 --jobs 1 -v", setup=upgrade)
    assert versions() == finished


@pytest.mark.parametrize("option", ["--reference", "--mask"])
def test_a_changed_reference_or_mask_redoes_its_input(denoise, option):
    images("in", 3)
    images("other", 3, sigma=0)
    denoise(COMMAND, option, "other")
    before = versions()
    image("other/01.png", 5)
    denoise(COMMAND, option, "other")
    assert rewritten(before) == ["01.png"]


def test_a_gate_always_computes(denoise):
    images("in", 3)
    denoise(COMMAND + " --reference in --min psnr=1")
    before = versions()
    denoise(COMMAND + " --reference in --min psnr=1")
    assert rewritten(before) == ALL


def test_a_purged_scan_keeps_its_row_until_its_output_goes(denoise, finished):
    rows = table()
    Path("in/00.png").unlink()
    Path("out/metrics.csv").unlink()
    denoise(COMMAND)
    denoise("laplace-map in/00.png -o out")
    assert table() == rows
    Path("out/00.png").unlink()
    denoise(COMMAND)
    assert list(table()) == ["in/01.png", "in/02.png"]


def test_a_failed_input_is_tried_again(denoise, finished):
    image("in/a.png")
    image("out/a.png")
    denoise(COMMAND, status=1)
    denoise(COMMAND, status=1)
    Path("out/a.png").unlink()
    denoise(COMMAND)
    assert statuses()["in/a.png"] == "ok"
    assert rewritten(finished) == ["a.png"]


def test_a_dry_run_lists_the_plan_and_writes_nothing(denoise, finished):
    assert len(denoise("laplace-map in -o new --dry-run").stdout.splitlines()) == 3
    assert not Path("new").exists()
    image("in/a.jpg")
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    assert denoise(COMMAND + " --dry-run").stdout == "in/a.jpg -> out/a.png\n"
    assert {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("harm", ["remove", "overwrite", "cut", "empty"])
def test_a_lost_or_damaged_record_is_reported_and_the_work_redone(denoise, finished, harm):
    record, rows = Path("out/.denoise/record.sqlite"), stable_rows()
    if harm == "remove":
        shutil.rmtree(record.parent)
    else:
        record.write_bytes(
            {"overwrite": b"junk" * 999, "cut": record.read_bytes()[:5000], "empty": b""}[harm]
        )
    Path("in/00.png").unlink()
    assert "record" in denoise(COMMAND + " -q").stderr
    assert (rewritten(finished), stable_rows()) == (ALL[1:], rows)
    assert denoise(COMMAND + " -q").stderr == ""


def test_a_record_from_a_later_release_is_left_alone(denoise, finished):
    sqlite3.connect("out/.denoise/record.sqlite").execute("PRAGMA user_version = 99").connection.close()
    assert "later release" in denoise(COMMAND, status=1).stderr


def test_another_working_folder_or_a_move_redoes_nothing(denoise, finished):
    denoise("laplace-map . -o ../out", cwd="in")
    assert list(table()) == [f"./{name}" for name in ALL]
    for name in ("in", "out"):
        Path(name).rename(place(f"moved/{name}"))
    denoise(COMMAND, cwd="moved")
    assert versions("moved/out") == finished
    assert list(table("moved/out/metrics.csv")) == [f"in/{name}" for name in ALL]


@pytest.mark.parametrize("output", ["in/out", "in"])
def test_the_output_folder_is_never_input(denoise, output):
    images("in/scans", 2)
    source = "in" if output == "in/out" else "in/scans"
    for _ in range(2):
        denoise(f"laplace-map {source} -o {output}")
    assert list(table(f"{output}/metrics.csv")) == ["in/scans/00.png", "in/scans/01.png"]


@pytest.mark.parametrize("output", ["-o out", "-o out/{}.png --csv out/metrics.csv"])
def test_runs_in_turn_share_the_csv_but_not_their_status(denoise, output):
    images("in", 2)
    Path("in/bad.png").touch()
    for name, status in (("bad", 1), ("00", 0), ("01", 0), ("00", 0)):
        denoise(f"laplace-map in/{name}.png {output.format(name)}", status=status)
    assert statuses() == {"in/00.png": "ok", "in/01.png": "ok", "in/bad.png": "failed"}


def test_settle_leaves_recent_files_for_the_next_run(denoise):
    images("in", 2)
    Path("in/half.png").write_bytes(b"\x89PNG")
    os.utime("in/00.png", (1e9, 1e9))
    assert "2 still arriving" in denoise(COMMAND + " --settle 3600").stderr
    assert statuses() == {"in/00.png": "ok"}


def test_help_and_an_idle_rerun_load_no_numerical_library(denoise, finished):
    Path("in/notes.txt").write_text("words")
    scored = "laplace-map in -o scored --reference in/00.png"
    denoise(COMMAND)
    denoise(scored)
    for words in ("laplace-map --help", COMMAND, scored):
        result = fresh_python("-X", "importtime", "-m", "denoise_cli", *words.split())
        assert result.returncode == 0 and "click" in result.stderr
        assert "numpy" not in result.stderr and "numba" not in result.stderr
