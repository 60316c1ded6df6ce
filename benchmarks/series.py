"""`mp-pca` beside MRtrix3's `dwidenoise`, command against command."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import nibabel
import numpy as np

from benchmarks.commands import DENOISE
from benchmarks.inputs import SAMPLES, Inputs
from benchmarks.scaling import peak_memory
from benchmarks.timing import at_least, at_most, duration, header, race, row
from denoise_cli.engine.runtime.cpu_count import available_cores

# Each run, the first of which is timed, and the deviation of the noise added: about three times its own.
RUNS = {"dwi-hex": 30, "dwi-philips": 50, "fmri-philips": 8}
TIMES_AS_FAST = {"standard": 10, "best": 1}
PEER = "dwidenoise"


def series(inputs: Inputs) -> None:
    if not shutil.which(PEER):
        raise SystemExit(f"the series section needs {PEER}; install MRtrix3, or name the other sections")
    runs = {
        name: (inputs.folder / f"real/series/{name}/series.nii.gz", sigma) for name, sigma in RUNS.items()
    }
    if not all(path.exists() for path, _ in runs.values()):
        runs = {"the sample": (SAMPLES / "clean/diffusion/brain.nii.gz", 25)}
    timed = next(iter(runs.values()))[0] if len(runs) > 1 else SAMPLES / "noisy/diffusion/brain.nii.gz"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        header("Gain in dB", "Size", f"`{PEER}`", "`paper`", "`standard`", "`best`")
        for title, (path, sigma) in runs.items():
            clean = nibabel.load(path).get_fdata(dtype=np.float32)
            if not inputs.full:
                reach = 8 if inputs.smoke else 20
                clean = clean[tuple(slice(max(n // 2 - reach, 0), n // 2 + reach) for n in clean.shape[:3])]
            noisy = _with_noise(clean, sigma)
            nibabel.save(nibabel.Nifti1Image(noisy, np.eye(4)), source := folder / "noisy.nii")
            results = (_run(way, source, folder) for way in (PEER, "paper", *TIMES_AS_FAST))
            errors = [np.mean((nibabel.load(result).get_fdata() - clean) ** 2) for result in results]
            gains = 10 * np.log10(np.mean((noisy - clean) ** 2) / errors)
            row(title, "x".join(map(str, clean.shape)), *(f"{gain:.2f}" for gain in gains))

        pixels = nibabel.load(timed).get_fdata(dtype=np.float32)
        header(f"The whole command, {'x'.join(map(str, pixels.shape))}", "Time", "Times as fast")
        rivals = (partial(_run, way, timed, folder) for way in (PEER, *TIMES_AS_FAST))
        peer, *ours = race(*rivals, budget=0, rounds=1 if inputs.smoke else 3)
        row(f"`{PEER}`", duration(peer.seconds), "")
        for (preset, target), timing in zip(TIMES_AS_FAST.items(), ours, strict=True):
            row(f"`{preset}`", duration(timing.seconds), at_least(peer.seconds / timing.seconds, target))

    large = _with_noise(np.tile(pixels.T, (1, 1 if inputs.smoke else 6, 1, 1)), 10)
    header("`mp_pca`, input included", "Peak memory above the interpreter's, in float32 series")
    for part in (large, large[:16]):
        row("x".join(map(str, part.shape[::-1])), at_most(peak_memory("mp_pca", part)[0] / part.nbytes, 4))


def _with_noise(clean: np.ndarray, sigma: float) -> np.ndarray:
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def _run(way: str, source: Path, folder: Path) -> Path:
    """`way` is the peer or one of our presets."""
    output = Path(tempfile.mkdtemp(dir=folder), source.name)
    peer = [PEER, "-quiet", "-nthreads", str(available_cores()), source, output]
    ours = [*DENOISE, "mp-pca", source, "-o", output, "--preset", way, "-q"]
    subprocess.run(peer if way == PEER else ours, check=True)
    return output
