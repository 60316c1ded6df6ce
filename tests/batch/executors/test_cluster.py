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
from tests.batch.worker.test_large import STREAMED, noisy

pytest.importorskip("distributed")

# Makes the worker that first meets 03.png say who it is, and wait to be killed, and late.png wait for `go`.
STALL = before_each_file(
    "trap = os.path.join(options.folder, 'trap'); source.name == '03.png' and os.path.exists(trap) and "
    "(os.rename(trap, f'{trap}-{os.getpid()}'), time.sleep(600)); "
    "beside = options.locate; source.name == 'late.png' and (beside('started').touch(), "
    "[time.sleep(0.02) for _ in iter(beside('go').exists, True)])"
)
# Cuts small stores into chunks, counts those that are saved, and stalls the worker that has the third.
STALL += (
    STREAMED
    + """
from denoise_cli.batch.worker import shared_chunks
save = vars(shared_chunks).setdefault("unhooked", shared_chunks._save)
def on_save(path, *result):
    folder = path.parents[3]
    if path.name == "2.npz" and (folder / "trap").exists():
        (folder / "trap").rename(folder / f"trap-{os.getpid()}")
        time.sleep(600)
    save(path, *result)
    with (folder / "saved").open("a") as log:
        print(path.stem, file=log)
shared_chunks._save = on_save
"""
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


@pytest.fixture
def volume(start):
    pytest.importorskip("zarr")
    from tests.formats.ngff.helpers import store

    store(Path("in.zarr"), noisy((70, 90, 100)))


def saved():
    return Path("saved").read_text().split() if Path("saved").exists() else []


def test_one_store_is_shared_and_survives_a_lost_worker(denoise, start, cluster, volume):
    denoise("nlm3d in.zarr -o local", setup=STREAMED)
    Path("trap").touch()
    run = start("nlm3d in.zarr -o out --scheduler", cluster[1])
    os.kill(trapped_worker(), signal.SIGKILL)
    assert run.wait() == 0, run.stderr
    assert contents() == contents("local") and stable_rows() == stable_rows("local/metrics.csv")
    assert f"in {len(set(saved()))} chunks" in stable_rows()["in.zarr"]["message"]


def test_a_killed_run_carries_on_from_its_chunks(denoise, start, cluster, volume):
    denoise("nlm3d in.zarr -o local", setup=STREAMED)
    Path("trap").touch()
    run = start("nlm3d in.zarr -o out --scheduler", cluster[1])
    stalled = trapped_worker()
    wait_for(lambda: len(saved()) >= 2)
    run.kill()
    os.kill(stalled, signal.SIGKILL)
    finished = saved()
    assert not Path("out/in.zarr").exists()
    denoise("nlm3d in.zarr -o out --scheduler", cluster[1])
    assert [saved().count(chunk) for chunk in finished] == [1] * len(finished)
    assert contents() == contents("local")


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
