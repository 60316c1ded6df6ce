"""A real Dask scheduler with worker processes, on loopback."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from denoise_cli.batch.executors.dask_cluster import DaskCluster
from denoise_cli.batch.model.options import ProcessingOptions
from tests.batch.helpers import (
    ROOT,
    before_each_file,
    contents,
    image,
    images,
    stable_rows,
    versions,
    wait_for,
)

pytest.importorskip("distributed")

# Makes the worker that first meets 03.png say who it is, and wait to be killed, and late.png wait for `go`.
STALL = before_each_file(
    "trap = os.path.join(options.folder, 'trap'); source.name == '03.png' and os.path.exists(trap) and "
    "(os.rename(trap, f'{trap}-{os.getpid()}'), time.sleep(600)); "
    "beside = options.locate; source.name == 'late.png' and (beside('started').touch(), "
    "[time.sleep(0.02) for _ in iter(beside('go').exists, True)])"
)


@pytest.fixture
def cluster(tmp_path_factory):
    """The scheduler's process and its address."""
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "stall.py").write_text(STALL)
    shared = [
        "--scheduler-file",
        "scheduler.json",
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    worker = ["worker", *shared, "--nthreads", "1", "--no-nanny", "--preload", "stall.py"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *words], cwd=folder, env=environment, stderr=subprocess.DEVNULL
        )
        for words in (["scheduler", *shared, "--port", "0"], worker, worker)
    ]
    try:
        file = folder / "scheduler.json"
        wait_for(lambda: file.exists() and file.read_text().strip().endswith("}"))
        yield processes[0], json.loads(file.read_text())["address"]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def trapped_worker():
    wait_for(lambda: list(Path().glob("trap-*")))
    (trap,) = Path().glob("trap-*")
    trap.unlink()
    return int(trap.name.partition("-")[2])


def test_a_cluster_gives_a_local_runs_results_and_survives_a_lost_worker(denoise, start, cluster):
    scheduler, address = cluster
    images("in", 8)
    Path("in/bad.png").write_bytes(Path("in/00.png").read_bytes()[:300])
    denoise("laplace-map in -o local", status=1)
    Path("trap").touch()
    run = start("laplace-map in -o out --scheduler", address)
    os.kill(trapped_worker(), signal.SIGKILL)
    assert run.wait() == 1, run.stderr
    assert contents() == contents("local")
    assert stable_rows() == stable_rows("local/metrics.csv")

    Path("trap").touch()
    run = start("laplace-map in -o again -q --scheduler", address)
    trapped_worker()
    scheduler.kill()
    assert run.wait() == 1
    assert "lost the scheduler" in run.stderr and "Traceback" not in run.stderr


def test_an_unreachable_scheduler_gets_one_line(denoise):
    images("in", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        (line,) = denoise("laplace-map in -o out --scheduler", address, status=1).stderr.splitlines()
    assert line.startswith(f"error: {address}: cannot reach")


def test_logging_is_restored_after_a_run(cluster):
    DaskCluster(ProcessingOptions("evaluate"), cluster[1], None, listener=None).close()
    assert logging.root.manager.disable == logging.NOTSET


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_the_worker_of_a_stopped_run_writes_nothing_later(denoise, start, cluster, stop):
    from distributed import Client

    image("in/late.png")
    first = start("laplace-map in -o out --strength 0 --scheduler", cluster[1])
    wait_for(Path("started").exists)
    first.send(stop)
    first.wait()
    denoise("laplace-map in -o out")
    before = versions()
    Path("go").touch()
    with Client(cluster[1], set_as_default=False) as client:
        wait_for(lambda: not any(client.run(lambda dask_worker: len(dask_worker.active_threads)).values()))
    assert versions() == before
