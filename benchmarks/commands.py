"""Whole commands, with process start, files and the CSV."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pydicom

from benchmarks.inputs import CT_SLICES, SAMPLES, Inputs
from benchmarks.timing import Timing, at_least, at_most, duel_header, duel_row, duration, header, race, row

DENOISE = (sys.executable, "-m", "denoise_cli")
SCRIPT = (sys.executable, Path(__file__).with_name("plain_script.py"))
BUILD_WHEEL = Path(__file__).parents[1] / ".ci/build-wheel.py"
SCORED_SLICES = 20
FIRST_RUNS = {
    "ct-mixture": "ct/abdomen-1.dcm",
    "laplace-map": "photo/still-life.png",
    "ir-hybrid": "thermal/street.png",
    "nlm3d": "mri/head.nii.gz",
    "mp-pca": "diffusion/brain.nii.gz",
    "pixon-diffusion": "ultrasound/cysts-b-mode.png",
}


def command(inputs: Inputs) -> None:
    count, rounds = 2 if inputs.smoke else 500, 3 if inputs.full else 1
    whole = Inputs(inputs.folder, smoke=False)
    pairs = list(islice(whole.ct_series(), SCORED_SLICES))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        slices = write_series(whole, folder / "slices", count)

        def ours(source: Path, *options: str) -> Path:
            return _run(folder, *DENOISE, "ct-mixture", source, "-q", *options, "-o")

        def report(
            option: str, title: str, timings: list[Timing], target: float, scored: int = count
        ) -> None:
            cases = list(zip(pairs, slices[:scored], strict=False))
            psnrs = (np.mean([pair.psnr(_hu(t.result / path.name)) for pair, path in cases]) for t in timings)
            duel_row((f"`denoise ct-mixture{option}`", title, "`plain_script.py`"), timings, target, psnrs)

        duel_header()
        race(partial(ours, slices[0]), partial(_run, folder, *SCRIPT, slices[0]), budget=0, rounds=1)
        rivals = partial(ours, slices[0]), partial(_run, folder, *SCRIPT, slices[0])
        report(
            "", "one CT slice", race(*rivals, budget=0 if inputs.smoke else 12, rounds=rounds), 1, scored=1
        )
        across, alone, script = race(
            partial(ours, folder / "slices"),
            partial(ours, folder / "slices", "--no-across-slices"),
            partial(_run, folder, *SCRIPT, folder / "slices"),
            budget=0,
            rounds=rounds,
        )
        report("", f"{count} CT slices", [across, script], 3)
        report(" --no-across-slices", f"{count} CT slices", [alone, script], 4)

        one, two = race(
            *(partial(ours, folder / "slices", "--jobs", jobs) for jobs in "12"), budget=0, rounds=1
        )
        header("The whole command", "`--jobs 1`", "`--jobs 2`", "Times as fast")
        gain = at_least(one.seconds / two.seconds, 1.7)
        row(f"{count} CT slices", duration(one.seconds), duration(two.seconds), gain)


def startup(inputs: Inputs) -> None:
    header(
        "Command, on its sample", "First run, with an empty cache", "Times `plain_script.py`", "Later runs"
    )
    for method, sample in list(FIRST_RUNS.items())[: 1 if inputs.smoke else None]:
        with tempfile.TemporaryDirectory() as name:
            caches = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), name)
            arguments = *DENOISE, method, SAMPLES / "noisy" / sample, "-q", "-o"
            run = partial(_run, Path(name), *arguments, **({} if inputs.smoke else caches))
            script = partial(_run, Path(name), *SCRIPT, SAMPLES / "noisy" / FIRST_RUNS["ct-mixture"])
            (first,) = race(run, budget=0, rounds=1)
            later, plain = race(run, script, budget=0, rounds=1 if inputs.smoke else 3)
            ratio = at_most(first.seconds / plain.seconds, 8)
            row(f"`{method}`", duration(first.seconds), ratio, duration(later.seconds))
    (usage,) = race(partial(subprocess.run, [*DENOISE, "--help"], check=True, capture_output=True), budget=1)
    row("`--help`", "", "", duration(usage.seconds))
    if not inputs.smoke:
        _from_a_wheel()


def _from_a_wheel() -> None:
    """Each method gets the wheel newly unpacked, with the bytecode that pip would compile."""
    header("From `make wheel`", "First run", "Later runs", "Times as long")
    with tempfile.TemporaryDirectory() as name:
        subprocess.run([sys.executable, BUILD_WHEEL, "--this-level", name], check=True, capture_output=True)
        (wheel,) = Path(name).glob("*.whl")
        for method, sample in FIRST_RUNS.items():
            site = tempfile.mkdtemp(dir=name)
            shutil.unpack_archive(wheel, site, "zip")
            compileall.compile_dir(site, quiet=1)
            apart = dict.fromkeys(("PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "TMPDIR"), site)
            arguments = *DENOISE, method, SAMPLES / "noisy" / sample, "-q", "-o"
            run = partial(_run, Path(site), *arguments, PYTHONSAFEPATH="1", **apart)
            (first,), (later,) = race(run, budget=0, rounds=1), race(run, budget=0)
            ratio = at_most(first.seconds / later.seconds, 2)
            row(f"`{method}`", duration(first.seconds), duration(later.seconds), ratio)


def _run(folder: Path, *arguments: str | Path, **environment: str) -> Path:
    """Run a command whose last argument is an output folder, a new one so that no work is skipped."""
    output = Path(tempfile.mkdtemp(dir=folder), "out")
    subprocess.run([*arguments, output], check=True, env=os.environ | environment)
    return output


def write_series(inputs: Inputs, folder: Path, count: int) -> list[Path]:
    """One series of slices 2 mm apart, with the header and the padding of the first clinical slice."""
    dataset = pydicom.dcmread(min((inputs.folder / CT_SLICES).iterdir()))
    original = dataset.pixel_array
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    folder.mkdir()
    paths = [folder / f"{number:04}.dcm" for number in range(count)]
    for number, (path, pair) in enumerate(zip(paths, inputs.ct_series(), strict=False)):
        noisy = (pair.noisy - float(dataset.RescaleIntercept)) / float(dataset.RescaleSlope)
        pixels = np.where(
            original == dataset.get("PixelPaddingValue"), original, noisy.astype(original.dtype)
        )
        dataset.set_pixel_data(pixels, dataset.PhotometricInterpretation, dataset.BitsStored)
        dataset.InstanceNumber, dataset.ImagePositionPatient = number + 1, [0, 0, 2 * number]
        dataset.save_as(path)
    return paths


def _hu(path: Path) -> np.ndarray:
    dataset = pydicom.dcmread(path)
    return pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)
