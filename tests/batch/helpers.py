import csv
import io
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pydicom

ROOT = Path(__file__).resolve().parents[2]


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
        return (self._logs / "stdout").read_text()

    @property
    def stderr(self):
        return (self._logs / "stderr").read_text()

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.stdout)))

    def wait(self):
        wait_for(lambda: self.status is not None)
        return self.status

    def send(self, signal):
        if self.status is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal)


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
        rows = list(csv.DictReader(file))
    assert len({row["input"] for row in rows}) == len(rows)
    return {row["input"]: row for row in rows}


def statuses(path="out/metrics.csv"):
    return {name: row["status"] for name, row in table(path).items()}


def stable_rows(path="out/metrics.csv"):
    """The rows without what differs from one run to the next."""
    return {name: row | {"seconds": "", "output": ""} for name, row in table(path).items()}


def outputs(folder="out"):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".csv")
    return {str(path.relative_to(folder)): path for path in files if ".denoise" not in path.parts}


def contents(folder="out"):
    return {name: path.read_bytes() for name, path in outputs(folder).items()}


def versions(folder="out"):
    """What changes when a file is written again, even with the same bytes."""
    return {name: (path.stat().st_ino, path.stat().st_mtime_ns) for name, path in outputs(folder).items()}


def rewritten(before, folder="out"):
    return sorted(name for name, version in versions(folder).items() if before.get(name) != version)
