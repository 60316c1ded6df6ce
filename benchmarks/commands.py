"""Whole commands, with process start, files and the CSV."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import pydicom
from pydicom.uid import generate_uid

from benchmarks.inputs import CT_SLICES, SAMPLES, Inputs, Pair
from benchmarks.timing import at_least, duel_header, duel_row, duration, header, race, row

DENOISE = (sys.executable, "-m", "denoise_cli")
SCRIPT = (sys.executable, Path(__file__).with_name("plain_script.py"))
FIRST_RUNS = {
    "ct-mixture": "ct/abdomen-1.dcm",
    "laplace-map": "photo/still-life.png",
    "ir-hybrid": "thermal/street.png",
    "nlm3d": "mri/head.nii.gz",
    "mp-pca": "diffusion/brain.nii.gz",
    "pixon-diffusion": "ultrasound/cysts-b-mode.png",
}


def command(inputs: Inputs) -> None:
    count = 2 if inputs.smoke else 500
    pairs = Inputs(inputs.folder, smoke=False).ct()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        slices = _write_slices(inputs, pairs, folder / "slices", count)

        def ours(source: Path, *options: str) -> Path:
            return _run(folder, *DENOISE, "ct-mixture", source, "-q", *options, "-o")

        duel_header()
        race(partial(ours, slices[0]), partial(_run, folder, *SCRIPT, slices[0]), budget=0, rounds=1)
        for title, source, scored, target, budget in (
            ("one CT slice", slices[0], slices[:1], 1, 0 if inputs.smoke else 12),
            (f"{count} CT slices", folder / "slices", slices[: len(pairs)], 4, 0),
        ):
            rivals = partial(ours, source), partial(_run, folder, *SCRIPT, source)
            timings = race(*rivals, budget=budget, rounds=3 if inputs.full else 1)
            psnrs = (
                np.mean(
                    [
                        pair.psnr(_hu(timing.result / path.name))
                        for pair, path in zip(pairs, scored, strict=False)
                    ]
                )
                for timing in timings
            )
            duel_row(("`denoise ct-mixture`", title, "`plain_script.py`"), timings, target, psnrs)

        one, two = race(
            *(partial(ours, folder / "slices", "--jobs", jobs) for jobs in "12"), budget=0, rounds=1
        )
        header("The whole command", "`--jobs 1`", "`--jobs 2`", "Times as fast")
        gain = at_least(one.seconds / two.seconds, 1.7)
        row(f"{count} CT slices", duration(one.seconds), duration(two.seconds), gain)


def startup(inputs: Inputs) -> None:
    header("Command, on its sample", "First run, with an empty cache", "Later runs")
    for method, sample in list(FIRST_RUNS.items())[: 1 if inputs.smoke else None]:
        with tempfile.TemporaryDirectory() as name:
            arguments = *DENOISE, method, SAMPLES / "noisy" / sample, "-q", "-o"
            run = partial(_run, Path(name), *arguments, NUMBA_CACHE_DIR=name, XDG_CACHE_HOME=name)
            (first,), (later,) = race(run, budget=0, rounds=1), race(run, budget=0)
            row(f"`{method}`", duration(first.seconds), duration(later.seconds))
    (usage,) = race(partial(subprocess.run, [*DENOISE, "--help"], check=True, capture_output=True), budget=1)
    row("`--help`", "", duration(usage.seconds))


def _run(folder: Path, *arguments: str | Path, **environment: str) -> Path:
    """Run a command whose last argument is an output folder, a new one so that no work is skipped."""
    output = Path(tempfile.mkdtemp(dir=folder), "out")
    subprocess.run([*arguments, output], check=True, env=os.environ | environment)
    return output


def _write_slices(inputs: Inputs, pairs: list[Pair], folder: Path, count: int) -> list[Path]:
    """The clinical slices' headers and padding, around the low-dose pixels that were made from them."""
    datasets = [pydicom.dcmread(path) for path in sorted((inputs.folder / CT_SLICES).iterdir())]
    for dataset, pair in zip(datasets, pairs, strict=True):
        original = dataset.pixel_array
        noisy = (pair.noisy - float(dataset.RescaleIntercept)) / float(dataset.RescaleSlope)
        pixels = np.where(
            original == dataset.get("PixelPaddingValue"), original, noisy.astype(original.dtype)
        )
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
        dataset.set_pixel_data(pixels, dataset.PhotometricInterpretation, dataset.BitsStored)
    folder.mkdir()
    paths = [folder / f"{number:04}.dcm" for number in range(count)]
    for path, dataset in zip(paths, cycle(datasets)):
        dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = generate_uid()
        dataset.save_as(path)
    return paths


def _hu(path: Path) -> np.ndarray:
    dataset = pydicom.dcmread(path)
    return pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)
