"""Folders of many small files: how time and memory grow, and what a rerun with nothing to do costs."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.commands import DENOISE
from benchmarks.inputs import Inputs
from benchmarks.timing import at_most, duration, header, race, row

SIDE = 128
# A child starts out with its parent's peak memory, so a small process stands in between.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def reruns(inputs: Inputs) -> None:
    header(
        f"PNG files, {SIDE}x{SIDE}",
        "First run",
        "For each file",
        "Largest process",
        "Idle rerun",
        "Idle rerun, % of the first",
    )
    _measure(2)  # Compiles.
    for count in (4,) if inputs.smoke else (1_000, 10_000):
        first, kilobytes, idle = _measure(count)
        share = at_most(100 * idle / first, 5)
        row(
            f"{count:,}",
            duration(first),
            duration(first / count),
            f"{kilobytes / 1024:.0f} MB",
            duration(idle),
            share,
        )


def _measure(count: int) -> tuple[float, int, float]:
    with tempfile.TemporaryDirectory() as name:
        _write_files(Path(name, "in"), count)
        command = [*DENOISE, "laplace-map", Path(name, "in"), "-o", Path(name, "out"), "-q"]
        (first,) = race(
            partial(subprocess.check_output, [sys.executable, "-S", "-c", _PEAK, *command]),
            budget=0,
            rounds=1,
        )
        (idle,) = race(partial(subprocess.check_call, command), budget=0, rounds=5)
    return first.seconds, int(first.result), idle.seconds


def _write_files(folder: Path, count: int) -> None:
    folder.mkdir()
    random = np.random.default_rng(0)
    disc = np.where(np.hypot(*np.indices((SIDE, SIDE)) - SIDE / 2) < SIDE / 3, 160, 80)
    for number in range(count):
        pixels = random.normal(disc, 10).clip(0, 255).astype(np.uint8)
        Image.fromarray(pixels).save(folder / f"{number:05}.png", compress_level=1)
