"""Run the command as a user would, and score what it wrote."""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from denoise_cli import formats


class Output(NamedTuple):
    pixels: np.ndarray
    sigma: float


def run(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "denoise_cli", *arguments, "-q"], check=True)


def denoised(command: str, *arguments: str | Path) -> list[Output]:
    """Each output with the CSV's sigma, in the CSV's order."""
    with tempfile.TemporaryDirectory() as folder:
        run(command, *arguments, "-o", folder)
        with Path(folder, "metrics.csv").open(encoding="utf-8", newline="") as table:
            rows = list(csv.DictReader(table))
        return [Output(read(Path(row["output"])), float(row["sigma"] or "nan")) for row in rows]


def read(path: Path) -> np.ndarray:
    """Real values, slowest axis first."""
    return np.array(formats.read(path).pixels, float)


def gain(
    noisy: np.ndarray, result: np.ndarray, clean: np.ndarray, scored: np.ndarray | EllipsisType = ...
) -> float:
    """By how many dB the squared error falls."""
    before, after = (np.mean(np.square(image - clean)[scored], dtype=float) for image in (noisy, result))
    return float(10 * np.log10(before / after))
