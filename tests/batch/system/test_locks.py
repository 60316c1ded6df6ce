"""Locks and replacement, against earlier releases, other programs, and systems that lack Linux's calls."""

import hashlib
import time
from pathlib import Path

from tests.batch.helpers import contents, image, images, posix_only, statuses, table, wait_for, windows_only

COPY = "laplace-map in --strength 0 -o out"


@posix_only
def test_a_run_waits_for_the_locks_that_earlier_releases_take(denoise, start):
    import fcntl

    images("in", 1)
    denoise(COPY)
    image("in/A.png")
    image("in/b.png")
    with Path("out/metrics.csv").open("r+b") as rows:
        fcntl.flock(rows, fcntl.LOCK_EX)
        with Path("out/.denoise/claims").open("r+b") as claims:
            fcntl.lockf(claims, fcntl.LOCK_EX, 1, 1 + int.from_bytes(hashlib.sha256(b"A.png").digest()[:7]))
            run = start(f"{COPY} --jobs 1")
            wait_for(Path("out/b.png").exists)
            assert not Path("out/A.png").exists()
        wait_for(Path("out/A.png").exists)
        time.sleep(0.3)
        assert run.status is None and list(table()) == ["in/00.png"]
    assert run.wait() == 0 and list(statuses().values()) == ["ok"] * 3


@posix_only
def test_a_run_needs_none_of_the_calls_that_macos_lacks(denoise):
    images("in", 2)
    denoise("laplace-map in -o usual")
    setup = """
import os
for name in ("sched_getaffinity", "O_TMPFILE", "fork"):
    vars(os).pop(name, None)
"""
    denoise("laplace-map in -o out --jobs 1", setup=setup)
    assert contents() == contents("usual")


@windows_only
def test_a_csv_that_a_spreadsheet_has_open_gets_one_line_and_loses_no_work(denoise):
    images("in", 1)
    denoise(COPY)
    image("in/new.png")
    with Path("out/metrics.csv").open():
        (line,) = denoise(f"{COPY} -q", status=1).stderr.splitlines()
    assert "out/metrics.csv" in line and "close any program that has it open" in line
    assert sorted(contents()) == ["00.png", "new.png"]
    assert denoise(f"{COPY} --dry-run").stdout == ""
    denoise(COPY)
    assert statuses() == {"in/00.png": "ok", "in/new.png": "ok"}


@windows_only
def test_a_file_that_is_open_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    from denoise_cli.batch.system.atomic_write import replacing

    (path := tmp_path / "a").write_bytes(b"old")
    with path.open() as scanner:
        monkeypatch.setattr(time, "sleep", lambda _: scanner.close())
        with replacing(str(path)) as file:
            file.write(b"new")
        assert scanner.closed
    assert contents(tmp_path) == {"a": b"new"}
