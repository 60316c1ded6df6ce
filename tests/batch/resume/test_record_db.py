import signal
import sqlite3
import stat
from contextlib import closing
from pathlib import Path

import pytest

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
