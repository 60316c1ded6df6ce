"""Run the recipes of docs/pipelines.md as they are printed, but for their folders, addresses and waits."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest

ROOT = Path(__file__).resolve().parents[1]
SAMPLES = ROOT / "sample_data"
PAGE = (ROOT / "docs/pipelines.md").read_text("utf-8")
RECEIVER, SCRIPT, RULE = re.findall(r"^```(?:bash|snakemake)\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
PATIENCE = 300  # Seconds. A first run compiles its kernels.


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {', '.join(programs)}")


@pytest.fixture(autouse=True)
def this_checkout_as_denoise(tmp_path, monkeypatch):
    (programs := tmp_path / "bin").mkdir()
    (programs / "denoise").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m denoise_cli "$@"\n')
    (programs / "denoise").chmod(0o755)
    monkeypatch.setenv("PATH", str(programs), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


def exchange(client, server):
    """Run `client(port)`, and `server` for each of its connections. Returns its exit status and its output.

    `storescp` would listen on every interface, so it is handed connections that were accepted on loopback.
    Without a `server` they are closed at once, as by a PACS that is down.
    """
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.05)
        command, deadline = client(listener.getsockname()[1]), time.monotonic() + PATIENCE
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        ) as process:
            while process.poll() is None and time.monotonic() < deadline:
                try:
                    connection, _ = listener.accept()
                except TimeoutError:
                    continue
                with connection:
                    if server:
                        subprocess.run([*server, "--inetd"], stdin=connection, timeout=PATIENCE, check=True)
            process.kill()
            said = process.communicate()[0]
    return process.returncode, said


def datasets(folder):
    return sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda dataset: dataset.InstanceNumber)


@needs("storescp", "storescu", "flock", "bash")
def test_a_series_from_a_pacs_goes_back_denoised_and_only_once(tmp_path):
    data, archive = tmp_path / "data", tmp_path / "archive"
    for folder in (data / "incoming", archive):
        folder.mkdir(parents=True)
    receiver = shlex.split(RECEIVER.replace("/data", shlex.quote(str(data))))[:-1]
    pacs = ["storescp", "--output-directory", archive]

    def scanner(port):
        return ["storescu", "--call", "DENOISE", "127.0.0.1", str(port), *(SAMPLES / "noisy/ct").iterdir()]

    def cron(server, settle=0):
        script, addresses = re.subn(r"pacs\.example\.org 104", '127.0.0.1 "$1"', SCRIPT)
        assert addresses == 1
        script = script.replace("/data", shlex.quote(str(data))).replace("--settle 120", f"--settle {settle}")
        return exchange(lambda port: ["bash", "-c", script, "return-to-pacs", str(port)], server)

    assert exchange(scanner, receiver) == (0, "")
    assert cron(pacs, settle=3600) == (0, "") and not datasets(archive)
    assert cron(None)[0] == 1 and not (data / "sent").exists()
    # A PACS that answers, but cannot store one slice, since a folder has that name.
    uid = pydicom.dcmread(next(data.glob("denoised/*/*.dcm"))).SOPInstanceUID
    (obstacle := archive / f"CT.{uid}").mkdir()
    assert cron(pacs)[0] == 1 and not (data / "sent").exists()
    shutil.rmtree(obstacle, ignore_errors=True)
    assert cron(pacs) == (0, "")

    series = (datasets(folder) for folder in (archive, SAMPLES / "noisy/ct", SAMPLES / "clean/ct"))
    for result, noisy, clean in zip(*series, strict=True):
        assert result.StudyInstanceUID == noisy.StudyInstanceUID
        assert result.SeriesInstanceUID != noisy.SeriesInstanceUID
        assert "denoised" in result.SeriesDescription
        after, before = (np.std(own.pixel_array - clean.pixel_array.astype(float)) for own in (result, noisy))
        assert after < 0.6 * before
    assert len({result.SeriesInstanceUID for result in datasets(archive)}) == 1
    assert cron(None) == (0, "")  # It would fail if it tried to send anything.


@needs("snakemake")
def test_the_snakemake_rule_denoises_a_subject_and_can_run_again(tmp_path):
    (source := tmp_path / "bids/sub-01/dwi").mkdir(parents=True)
    for path in (SAMPLES / "noisy/diffusion").iterdir():
        shutil.copy(path, source / path.name.replace("brain", "sub-01_dwi"))
    (tmp_path / "Snakefile").write_text(RULE)
    command = ["snakemake", "--cores", "1", "denoised/sub-01/sub-01_dwi.nii.gz"]
    for options in ([], ["--force"]):
        subprocess.run([*command, *options], cwd=tmp_path, check=True, timeout=PATIENCE)

    def pixels(path):
        return nibabel.load(path).get_fdata()

    clean, output = pixels(SAMPLES / "clean/diffusion/brain.nii.gz"), tmp_path / "denoised/sub-01"
    after, before = (np.std(pixels(folder / "sub-01_dwi.nii.gz") - clean) for folder in (output, source))
    assert after < 0.7 * before
    assert np.median(pixels(output / "sub-01_sigma.nii.gz")) == pytest.approx(25, rel=0.2)
    assert (output / "sub-01_dwi.bvec").read_bytes() == (source / "sub-01_dwi.bvec").read_bytes()
