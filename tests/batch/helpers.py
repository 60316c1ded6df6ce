import csv
import io
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pydicom
import pytest

ROOT = Path(__file__).resolve().parents[2]
WINDOWS = sys.platform == "win32"
posix_only = pytest.mark.skipif(WINDOWS, reason="needs a POSIX system")
windows_only = pytest.mark.skipif(not WINDOWS, reason="needs Windows")

# What the keyboard does: the event goes to every process of a console.
_PRESS_CTRL_C = """
import ctypes, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1])) and kernel.GenerateConsoleCtrlEvent(signal.CTRL_C_EVENT, 0)
"""


def slashed(text):
    """So that one expected path serves every system."""
    return text.replace(os.sep, "/")


class Process:
    def __init__(self, logs):
        self._logs = logs
        self.pid = int((logs / "pid").read_text())

    @property
    def status(self):
        path = self._logs / "status"
        return int(text) if path.exists() and (text := path.read_text()) else None

    @property
    def stdout(self):
        return slashed((self._logs / "stdout").read_text("utf-8"))

    @property
    def stderr(self):
        return slashed((self._logs / "stderr").read_text(errors="replace"))

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.stdout)))

    def wait(self):
        wait_for(lambda: self.status is not None)
        return self.status

    def send(self, number):
        if self.status is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        """End it without warning, and return whether it was still running."""
        self.send(signal.SIGKILL)
        return self.wait() == -signal.SIGKILL


class WindowsProcess(Process):
    """Windows cannot fork, so each command is a new interpreter, in a console of its own."""

    _KILLED = 77

    def __init__(self, logs, arguments, setup, cwd):
        self._logs = logs
        with (logs / "stdout").open("wb") as stdout, (logs / "stderr").open("wb") as stderr:
            self._process = subprocess.Popen(
                [sys.executable, Path(__file__).with_name("with_setup.py"), *arguments],
                env=os.environ | {"PYTHONPATH": str(ROOT), "TEST_SETUP": setup},
                cwd=cwd,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                creationflags=subprocess.CREATE_NO_WINDOW,
            )
        self.pid = self._process.pid

    @property
    def status(self):
        return self._process.poll()

    def send(self, number):
        assert number == signal.SIGINT, "Wine sends no other"
        fresh_python("-c", _PRESS_CTRL_C, str(self.pid), check=True)

    def kill(self):
        if self.status is None:
            with suppress(PermissionError):  # It has just ended.
                os.kill(self.pid, self._KILLED)
        return self.wait() == self._KILLED


def wait_for(condition, seconds=900):
    deadline, pause = time.monotonic() + seconds, 0.002
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause := min(pause * 1.2, 0.05))


def fresh_python(*arguments, env=None, **options):
    """A new interpreter, for what depends on a clean start."""
    environment = (os.environ if env is None else env) | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, **options
    )


def before_each_file(code):
    """A `setup` that runs one line of `code`, which sees `source`, whenever a worker opens an input."""
    return f"""
import os, time
from denoise_cli.batch.worker import load
with_partners = vars(load).setdefault("unhooked", load.with_partners)  # Dask runs a preload twice.
def on_load(options, source, scans):
    {code}
    return with_partners(options, source, scans)
load.with_partners = on_load
"""


def scene(seed=0, sigma=10, shape=(32, 40)):
    pixels = np.full(shape, 80.0)
    pixels[..., 8:22, 10:30] = 170
    return np.rint(pixels + np.random.default_rng(seed).normal(0, sigma, shape)).clip(0, 255).astype(np.uint8)


def place(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return Path(path)


def link(path, target):
    with suppress(OSError):
        place(path).symlink_to(target)
    if WINDOWS and not Path(path).is_symlink():
        pytest.skip("this system makes no symbolic links")
    assert Path(path).is_symlink()


def image(path, seed=0, **options):
    iio.imwrite(place(path), scene(seed, **options))


def images(folder, count, **options):
    for index in range(count):
        image(f"{folder}/{index:02}.png", index, **options)


def nifti(path, pixels):
    nibabel.save(nibabel.Nifti1Image(pixels.T, np.eye(4)), place(path))


def dicom_slice(path, index, series="1.2.3", modality="MR", sigma=10):
    """Slice `index` of a series of 1 mm cubes."""
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.MRImageStorage if modality == "MR" else pydicom.uid.CTImageStorage
    dataset.Modality, dataset.PatientName, dataset.PatientID = modality, "Secret^Name", "SECRET-ID"
    dataset.StudyInstanceUID, dataset.SeriesInstanceUID = "1.2", series
    dataset.ImageOrientationPatient, dataset.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [0, 0, index]
    dataset.PixelSpacing, dataset.InstanceNumber = [1, 1], index + 1
    dataset.set_pixel_data(scene(index, sigma).astype(np.uint16), "MONOCHROME2", 12)
    dataset.SOPInstanceUID = f"{series}.{index + 1}"
    dataset.save_as(place(path), enforce_file_format=True)


def table(path="out/metrics.csv"):
    """A CSV's rows by input, which must not repeat."""
    with Path(path).open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(map(slashed, file)))
    assert len({row["input"] for row in rows}) == len(rows)
    return {row["input"]: row for row in rows}


def statuses(path="out/metrics.csv"):
    return {name: row["status"] for name, row in table(path).items()}


def stable_rows(path="out/metrics.csv"):
    """The rows without what differs from one run to the next."""
    return {name: row | {"seconds": "", "output": ""} for name, row in table(path).items()}


def outputs(folder="out"):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".csv")
    return {path.relative_to(folder).as_posix(): path for path in files if ".denoise" not in path.parts}


def contents(folder="out"):
    return {name: path.read_bytes() for name, path in outputs(folder).items()}


def versions(folder="out"):
    """What changes when a file is written again, even with the same bytes."""
    return {name: (path.stat().st_ino, path.stat().st_mtime_ns) for name, path in outputs(folder).items()}


def rewritten(before, folder="out"):
    return sorted(name for name, version in versions(folder).items() if before.get(name) != version)
