import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.batch.helpers import ROOT, WINDOWS, Process, WindowsProcess, wait_for


@pytest.fixture(scope="session")
def launcher():
    if WINDOWS:
        yield None
        return
    script = Path(__file__).with_name("launcher.py")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(
        [sys.executable, script], stdin=subprocess.PIPE, text=True, env=environment
    ) as server:
        yield server


@pytest.fixture
def start(launcher, tmp_path, tmp_path_factory, monkeypatch):
    """Start `denoise` with these words, in a scratch folder that is also the test's working folder."""
    monkeypatch.chdir(tmp_path)
    processes = []

    def start(words, *more, setup="", cwd="."):
        logs = tmp_path_factory.mktemp("logs")
        arguments = [*words.split(), *map(str, more)]
        if WINDOWS:
            processes.append(WindowsProcess(logs, arguments, setup, tmp_path / cwd))
            return processes[-1]
        request = {"arguments": arguments, "setup": setup, "cwd": str(tmp_path / cwd), "logs": str(logs)}
        print(json.dumps(request), file=launcher.stdin, flush=True)
        wait_for(lambda: launcher.poll() or ((logs / "pid").exists() and (logs / "pid").read_text()))
        assert launcher.poll() is None, "the launcher has died"
        processes.append(Process(logs))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()


@pytest.fixture
def denoise(start):
    """Run `denoise` to its end, and check its exit status."""

    def denoise(*arguments, status=0, **options):
        process = start(*arguments, **options)
        assert process.wait() == status, process.stderr
        assert "Traceback" not in process.stderr or "-v" in arguments[0]
        return process

    return denoise
