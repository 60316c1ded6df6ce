"""How time and memory grow with the pixels, and how time falls with the cores. Needs Linux with glibc."""

import ctypes
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import denoise_cli
from benchmarks.inputs import Inputs
from benchmarks.timing import at_least, at_most, duration, header, race, row
from denoise_cli.engine.arrays import Array
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.runtime.threads import thread_limit


def scaling(inputs: Inputs) -> None:
    """The large input is the small one ten times over; `nlm3d`'s small one is every other voxel."""
    header("Method", "Small", "Large", "Time grows", "Memory grows", "Two cores, times as fast as one")
    for method in METHODS.values():
        if method.dimensions == 4:  # benchmarks/series.py has its figures.
            continue
        function = getattr(denoise_cli, method.identifier)
        small = inputs.for_method(method.identifier).noisy
        small = small[::2, ::2, ::2].copy() if small.ndim == 3 else small
        large = np.tile(small, (2, 5, 1)[: small.ndim])
        function(small)
        square = np.tile(small, (4, 4)) if small.ndim == 2 else large
        small_two, large_two, one, two = (
            timing.seconds
            for timing in race(
                *(partial(_on, *run, function) for run in ((2, small), (2, large), (1, square), (2, square))),
                budget=0 if inputs.smoke else 15,
            )
        )
        memory = [peak_memory(method.identifier, image)[0] for image in (small, large)]
        row(
            f"`{method.identifier}`",
            f"{duration(small_two)}, {memory[0] / 1e6:.0f} MB",
            f"{duration(large_two)}, {memory[1] / 1e6:.0f} MB",
            at_most(large_two / small_two, 12),
            at_most(memory[1] / max(memory[0], 1), 12),
            at_least(one / two, 1.6),
        )
    brain = inputs.brain().noisy
    denoise_cli.nlm3d(brain)  # Any compiling happens here, not in the process that is measured.
    added, whole = peak_memory("nlm3d", brain)
    header("`nlm3d` on the whole head", "Peak memory")
    row("Above the interpreter's own, input included, in float32 volumes", at_most(added / brain.nbytes, 8))
    row("The whole process, in GB", at_most(whole / 1e9, 1))


def _on(cores: int, image: Array, function: Callable[[Array], Array]) -> None:
    with thread_limit(cores):
        function(image)


def peak_memory(identifier: str, image: Array) -> tuple[int, int]:
    """In a fresh process: the peak resident bytes above those with its kernels loaded, and in all."""
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        np.save(path := Path(folder, "image.npy"), image)
        middle = tuple(slice(max(size // 2 - 16, 0), size // 2 + 16) for size in image.shape)
        return pool.submit(_measure, identifier, path, image[middle].copy()).result()


def _measure(identifier: str, path: Path, sample: Array) -> tuple[int, int]:
    function = getattr(denoise_cli, identifier)
    function(sample)
    ctypes.CDLL(None).malloc_trim(0)  # Reused memory would look like none.
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before = _resident("VmRSS")
    function(np.load(path))
    return _resident("VmHWM") - before, _resident("VmHWM")


def _resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))
