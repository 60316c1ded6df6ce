"""Images that are not held whole: the command's peak memory, and one OME-Zarr over a cluster. Needs Linux."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import tifffile

import denoise_cli
from benchmarks.inputs import Inputs
from benchmarks.timing import at_most, duration, header, row

MEMORY = "400M"
# A child's peak starts at its parent's, so a small process stands between.
PEAK = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, "-m", "denoise_cli", *sys.argv[1:], "-q", "--force"], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def large(inputs: Inputs) -> None:
    brain, picture = inputs.brain().clean, inputs.for_method("laplace_map").clean
    decays = np.exp(-np.random.default_rng(0).random((86, 1, 1, 1), np.float32) * brain[::2, ::2, ::2] / 200)
    cases = [
        ("nlm3d", brain, ".nii", [(180, 216, 144), (360, 432, 360)]),
        ("mp-pca", brain[::2, ::2, ::2] * decays, ".nii", [(86, 9, 92, 92), (86, 88, 92, 92)]),
        ("laplace-map", picture, ".tif", [(4700, 4700), (15000, 15000)]),
        ("laplace-map", picture[np.newaxis], ".tif", [(400, 256, 256), (4000, 256, 256)]),
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        header(
            "Command", "Shape", f"Peak with `--memory {MEMORY}`, in MB", "Time", "Over the time without it"
        )
        for method, clean, suffix, shapes in cases:
            _run(method, _written(folder / f"in{suffix}", clean, [min(side, 32) for side in shapes[0]]))
            for shape in [[side // 8 + 8 for side in shapes[0]]] if inputs.smoke else shapes:
                path = _written(folder / f"in{suffix}", clean, shape)
                (seconds, peak), (free, _) = _run(method, path, "--memory", MEMORY), _run(method, path)
                size = "x".join(map(str, shape))
                row(
                    f"`{method}`",
                    size,
                    at_most(round(peak), 440).replace(".00", ""),
                    duration(seconds),
                    at_most(seconds / free, 1.3),
                )
        _on_a_cluster(
            folder, _written(folder / "in.nii", brain, (64, 64, 64) if inputs.smoke else (360, 432, 360))
        )


def _written(path: Path, clean: np.ndarray, shape: list[int] | tuple[int, ...]) -> Path:
    """The image repeated to this shape, with new noise everywhere, as 16-bit integers."""
    pixels, rng = np.empty(shape, np.int16), np.random.default_rng(0)
    places = np.ix_(*(np.arange(side) % own for side, own in zip(shape[1:], clean.shape[1:], strict=True)))
    for at, plane in enumerate(pixels):
        plane[:] = (
            400 + 4 * clean[at % len(clean)][places] + 40 * rng.standard_normal(plane.shape, np.float32)
        )
    if path.suffix == ".tif":
        tifffile.imwrite(path, pixels)
    else:
        nibabel.save(nibabel.Nifti1Image(pixels.T, np.eye(4)), path)
    return path


def _run(method: str, path: Path, *more: str, output: str = "out") -> tuple[float, float]:
    """Seconds and MB."""
    shutil.rmtree(path.parent / output, ignore_errors=True)
    words = sys.executable, "-c", PEAK, method, path.name, "-o", output, *more
    seconds, peak = subprocess.check_output(words, cwd=path.parent).split()
    return float(seconds), float(peak)


def _on_a_cluster(folder: Path, volume: Path) -> None:
    from distributed import LocalCluster

    _run("nlm3d", volume, "--strength", "0", output="in.zarr")
    header("`nlm3d` on one OME-Zarr of 360x432x360", "Time", "Times as fast as one worker")
    times = []
    for workers in (1, 2):
        with LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            cluster.get_client().run(_warm_up)
            times.append(_run("nlm3d", folder / "in.zarr", "--scheduler", cluster.scheduler_address)[0])
        row(
            f"{workers} worker{'s' * (workers > 1)} of one thread",
            duration(times[-1]),
            f"{times[0] / times[-1]:.2f}",
        )


def _warm_up() -> None:
    denoise_cli.nlm3d(np.random.default_rng(0).normal(100, 10, (32, 32, 32)))
