"""Kills, crashes, full disks and runs that overlap."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest

from denoise_cli.batch.system import atomic_write
from denoise_cli.engine.runtime.cpu_count import cpu_quotas
from tests.batch.helpers import (
    ROOT,
    WINDOWS,
    before_each_file,
    contents,
    fresh_python,
    image,
    images,
    outputs,
    place,
    posix_only,
    rewritten,
    stable_rows,
    statuses,
    table,
    versions,
    wait_for,
    windows_only,
)

COMMAND = "laplace-map in -o out"
STALL = before_each_file("source.name == '02.png' and (open('stalled', 'w'), time.sleep(600))")


def test_kills_at_twenty_moments_lose_nothing(denoise, start):
    images("in", 12)
    denoise("laplace-map in/00.png -o compiled")
    began = time.monotonic()
    denoise("laplace-map in -o whole")
    span, whole = time.monotonic() - began, contents("whole")
    moments, killed = random.Random(0), 0
    for attempt in range(20):
        folder = f"out{attempt}"
        process = start(f"laplace-map in -o {folder}")
        if attempt % 4:  # Most kills land among the writes, however fast the machine is.
            wait_for(Path(folder, f"{moments.randrange(10):02}.png").exists)
            time.sleep(moments.uniform(0, 0.004))
        else:
            time.sleep(moments.uniform(0, span))
        killed += process.kill()
        assert all(whole[name] == data for name, data in contents(folder).items() if name[0] != ".")
        if Path(folder, "metrics.csv").exists():
            assert stable_rows(f"{folder}/metrics.csv") in ({}, stable_rows("whole/metrics.csv"))
        denoise(f"laplace-map in -o {folder}")
        assert (contents(folder), stable_rows(f"{folder}/metrics.csv")) == (
            whole,
            stable_rows("whole/metrics.csv"),
        )
    assert killed >= 5


def test_a_kill_between_writing_and_recording_is_not_taken_for_the_old_result(denoise):
    images("in", 1)
    denoise(COMMAND + " --dtype float32")
    first = contents()
    die = "import os, denoise_cli.batch.executors.scheduler as s; "
    die += "s.Dispatcher._receive = lambda *_: os._exit(9)"
    denoise(COMMAND + " --dtype float32 --sigma 2", setup=die, status=9)
    assert contents() != first
    denoise(COMMAND + " --dtype float32")
    assert contents() == first


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=posix_only)])
def test_a_signal_stops_work_in_hand_and_keeps_finished_rows(denoise, start, number):
    images("in", 4)
    process = start(COMMAND + " --jobs 1", setup=STALL)
    wait_for(Path("stalled").exists)
    process.send(number)
    assert process.wait() == 128 + number
    if WINDOWS:
        Path("stalled").unlink()  # Refused while the worker has it open.
    else:
        with pytest.raises(ProcessLookupError):
            os.killpg(process.pid, 0)
    assert statuses() == {"in/00.png": "ok", "in/01.png": "ok"}
    before = versions()
    denoise(COMMAND)
    assert rewritten(before) == ["02.png", "03.png"]


@windows_only
def test_ctrl_break_stops_a_run(denoise):
    """Wine cannot send it, so it is raised in a new thread, which is how Windows delivers it."""
    images("in", 3)
    press = """
import signal, threading
def press():
    while not os.path.exists("stalled"):
        time.sleep(0.05)
    signal.raise_signal(signal.SIGBREAK)
threading.Thread(target=press, daemon=True).start()
"""
    denoise(COMMAND + " --jobs 1", setup=STALL + press, status=149)
    assert statuses() == {"in/00.png": "ok", "in/01.png": "ok"}


def test_overlapping_runs_share_the_work_and_lose_no_row(start):
    images("in", 16)
    Path("log").mkdir()
    setup = before_each_file(
        "print(source.name, file=open(f'log/{os.getpid()}', 'a'), flush=True); time.sleep(0.02)"
    )
    runs = [start(COMMAND, setup=setup) for _ in range(3)]
    image("extra.png")
    runs.append(start("laplace-map extra.png -o out", setup=setup))
    assert [run.wait() for run in runs] == [0] * 4
    assert sorted(b"".join(contents("log").values()).decode().split()) == sorted(outputs())
    assert list(statuses().values()) == ["ok"] * 17


def test_a_run_takes_over_what_a_killed_one_held(start):
    images("in", 4)
    first = start(COMMAND + " --jobs 1", setup=STALL)
    wait_for(Path("stalled").exists)
    second = start(COMMAND)
    wait_for(Path("out/03.png").exists)
    assert second.status is None and not Path("out/02.png").exists()
    first.kill()
    assert second.wait() == 0
    assert list(statuses().values()) == ["ok"] * 4


def test_a_file_that_crashes_its_worker_fails_alone(denoise):
    images("in", 4)
    result = denoise(COMMAND, setup=before_each_file("source.name == '01.png' and os.abort()"), status=1)
    assert "in/01.png: it crashed its worker" in result.stderr
    assert list(statuses().values()) == ["ok", "failed", "ok", "ok"]


def test_a_worker_that_dies_once_costs_nothing(denoise):
    images("in", 2)
    denoise(COMMAND, setup=before_each_file("os.path.exists('died') or (open('died', 'w'), os._exit(1))"))
    assert list(statuses().values()) == ["ok", "ok"]


@posix_only
@pytest.mark.parametrize("room", [100, 25_000])
def test_a_full_disk_leaves_no_partial_file(denoise, room):
    images("in", 2)
    denoise(COMMAND)
    image("in/large.png", shape=(1000, 1000), sigma=40)
    before, rows = contents(), table()
    denoise(COMMAND, setup=f"from resource import *; setrlimit(RLIMIT_FSIZE, ({room}, {room}))", status=1)
    assert contents() == before
    assert rows.items() <= table().items()
    denoise(COMMAND)
    assert list(statuses().values()) == ["ok"] * 3


@posix_only
def test_a_read_only_folder_gets_one_line(denoise):
    images("in", 2)
    Path("out").mkdir(0o555)
    Path().chmod(0o755)
    (line,) = denoise(
        COMMAND, setup="import os; os.getuid() or os.setuid(65534)", status=1
    ).stderr.splitlines()
    assert line.startswith("error: out: cannot write: permission denied")


@posix_only
def test_output_on_another_file_system(denoise):
    images("in", 2)
    if not Path("/dev/shm").is_dir():
        pytest.skip("no second file system")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        denoise("laplace-map in -o", folder)
        assert sorted(outputs(folder)) == ["00.png", "01.png"]


@posix_only
def test_cron_has_no_home_no_locale_and_no_terminal(denoise):
    image("in/é.png")
    kept = {name: value for name, value in os.environ.items() if name.startswith("NUMBA")}
    result = fresh_python("-m", "denoise_cli", *COMMAND.split(), "-q", env=kept | {"LC_ALL": "C"})
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
    assert statuses() == {"in/é.png": "ok"}


@posix_only
def test_a_terminal_gets_a_bar_and_a_table_and_workers_are_forked_before_any_thread(denoise):
    import pty
    import termios

    images("in", 2)
    watch = (
        "import os; os.register_at_fork(before=lambda: print('threads', len(os.listdir('/proc/self/task'))))"
    )
    code = f"{watch}; from denoise_cli.cli import main; main('evaluate in --reference in --jobs 1'.split())"
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "4"}
    shown = b""
    with subprocess.Popen([sys.executable, "-c", code], stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert b"| 0/2 [" in shown and b"in/01.png   inf  1.0000" in shown
    assert b"threads 1" in shown or sys.platform != "linux"


@pytest.mark.parametrize(
    ("files", "jobs", "threads"), [(1, 4, {"4"}), (2, 4, {"2"}), (9, 4, {"1"}), (1, 99, {"8"})]
)
def test_workers_times_threads_stay_within_the_cores(denoise, files, jobs, threads):
    images("in", files)
    setup = """
from denoise_cli.engine.runtime import cpu_count
from denoise_cli.batch.executors import process_pool as pool
cpu_count.available_cores = lambda: 8
run = pool.run_in_worker
pool.run_in_worker = lambda *given: print(given[2], file=open("log", "a"), flush=True) or run(*given)
"""
    denoise(f"{COMMAND} --jobs {jobs}", setup=setup)
    assert set(Path("log").read_text().split()) == threads


@pytest.mark.parametrize(
    ("group", "files", "quotas"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, [1.5]),
        (
            "3:cpu,cpuacct:/host",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200", "cpu,cpuacct/cpu.cfs_period_us": "100"},
            [2],
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, []),
    ],
)
def test_container_quotas(tmp_path, group, files, quotas):
    place(tmp_path / "proc/self/cgroup").write_text(group)
    for name, text in files.items():
        place(tmp_path / "sys/fs/cgroup" / name).write_text(text)
    assert list(cpu_quotas(tmp_path)) == quotas


def test_without_nameless_files_only_dead_drafts_are_swept(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic_write, "_open_nameless", lambda folder: None)
    (tmp_path / ".dead.denoise-part").touch()
    with atomic_write.replacing(str(tmp_path / "a")) as file:
        file.write(b"whole")
        atomic_write.remove_stale_drafts(str(tmp_path))
    assert contents(tmp_path) == {"a": b"whole"}


@posix_only
@pytest.mark.parametrize("fault", ["os.abort()", "raise ImportError('failed to map segment')"])
def test_under_a_memory_cap_the_cap_is_blamed_and_not_the_file(denoise, fault):
    images("in", 1)
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**36, 2**36))"
    said = denoise(COMMAND, setup=cap + before_each_file(fault), status=1).stderr
    assert "capped at 65536 MB" in said and "damaged" not in said
