import random
import signal
import sqlite3
import stat
from contextlib import closing
from pathlib import Path

import pytest

from denoise_cli.batch.model.result_row import Row
from denoise_cli.batch.resume.record_db import RecordDB, RecordEntry
from tests.batch.helpers import WINDOWS, images, posix_only, statuses, wait_for

COPY = "laplace-map in --strength 0 -o out"
STOP = signal.SIGINT if WINDOWS else signal.SIGTERM
IMPATIENT = "from denoise_cli.batch.resume import record_db; record_db._BRIEF_SECONDS = 0.05"


@pytest.mark.parametrize("lock", ["DEFERRED", "EXCLUSIVE"])
def test_a_run_waits_for_a_busy_record_and_a_signal_ends_the_wait(denoise, start, lock):
    images("in", 2)
    denoise(COPY)
    with closing(sqlite3.connect("out/.denoise/record.sqlite", isolation_level=None)) as other:
        other.execute(f"BEGIN {lock}")
        other.execute("SELECT * FROM inputs").fetchall()
        stopped = start(f"{COPY} --force", setup=IMPATIENT)
        wait_for(lambda: "waiting for another program" in stopped.stderr, 60)
        stopped.send(STOP)
        wait_for(lambda: stopped.status == 128 + STOP, 60)
        patient = start(f"{COPY} --force", setup=IMPATIENT)
        wait_for(lambda: "waiting for another program" in patient.stderr, 60)
    assert patient.wait() == 0 and list(statuses().values()) == ["ok", "ok"]


@posix_only
@pytest.mark.parametrize("umask", [0o002, 0o077])
def test_all_that_a_run_creates_follows_the_umask(denoise, umask):
    images("in", 1)
    denoise(COPY, setup=f"import os; os.umask({umask})")
    for path in Path("out").rglob("*"):
        assert stat.S_IMODE(path.stat().st_mode) == (0o777 if path.is_dir() else 0o666) & ~umask, path


def record_with(folder, names):
    """Open the record as a run does, store an entry for each name, and return the file's bytes."""
    entries = {
        f"/in/{name}": RecordEntry("", "", "", [], "", [[f"{name}", 1]], Row("x" * 300)) for name in names
    }
    with closing(RecordDB(str(folder))) as record:
        record.open(lambda _: None, expected=False)
        record.forget(key for key, _ in list(record.entries())[::3])
        record.put(entries.items())
        assert all(
            record.get(key) == record.owner(entry.outputs[0][0])[1] == entry for key, entry in entries.items()
        )
    return (folder / ".denoise/record.sqlite").read_bytes()


def test_a_record_with_any_page_old_blank_or_garbled_still_takes_entries(tmp_path):
    old, new = record_with(tmp_path, range(30)), record_with(tmp_path, range(20, 50))
    size, generator = int.from_bytes(new[16:18]), random.Random(0)
    for start in range(0, len(new), size):
        half = size // 2
        stale = old[start : start + size].ljust(size, b"\0")
        for page in (
            stale,
            bytes(size),
            generator.randbytes(size),
            stale[:half] + new[start + half : start + size],
        ):
            (tmp_path / ".denoise/record.sqlite").write_bytes(new[:start] + page + new[start + size :])
            record_with(tmp_path, range(60))
