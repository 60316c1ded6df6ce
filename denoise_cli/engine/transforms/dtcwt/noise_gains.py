"""How much of a noise spectrum each subband collects, derived from the filters."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.transforms.dtcwt import filter_bank
from denoise_cli.engine.transforms.dtcwt.level import ORIENTATIONS


@cache
def _trees(level: int, size: int) -> NDArray[np.complex128]:
    """The 1-D frequency responses at a level, by band and tree, at `np.fft.fftfreq(size)`."""
    frequency = 2j * np.pi * np.arange(size) / size
    below = np.exp(np.outer([0, 1], frequency)) if level == 0 else _trees(level - 1, size)[0]
    period = 2 ** max(level, 1)
    return np.array(
        [
            [
                sum(
                    weight * below[offset % 2] * np.exp(frequency * period * (offset // 2))
                    for offset, weight in taps
                )
                for taps in band
            ]
            for band in filter_bank.analysis(level == 0).taps
        ]
    )


def power_response(level: int, size: int) -> NDArray[np.float64]:
    """Each orientation's squared gain, the mean of its two parts, on a square grid of frequencies."""
    trees = _trees(level, size)
    power = np.empty((6, size, size))
    for down, across, first, second in ORIENTATIONS:
        (a, b), (c, d) = np.einsum("iy,jx->ijyx", trees[down], trees[across])
        power[first] = (abs(a - d) ** 2 + abs(b + c) ** 2) / 4
        power[second] = (abs(a + d) ** 2 + abs(b - c) ** 2) / 4
    return power


@cache
def white_gains(depth: int) -> NDArray[np.float64]:
    """The deviation that unit white noise has in each part, by level, orientation and part.

    It is near 1/2. At level 1 the trees overlap, so the real and imaginary parts differ.
    """
    variance = np.empty((depth, 6, 2))
    for level in range(depth):
        trees = _trees(level, 32 << level)
        energy = np.mean(abs(trees[:, 0]) ** 2, axis=-1)
        overlap = np.mean(trees[:, 0] * trees[:, 1].conj(), axis=-1).real
        for down, across, first, second in ORIENTATIONS:
            own, shared = energy[down] * energy[across], overlap[down] * overlap[across]
            variance[level, first] = own - shared, own + shared
            variance[level, second] = own + shared, own - shared
    return np.sqrt(variance)


@cache
def white_powers(depth: int) -> NDArray[np.float32]:
    """The mean squared magnitude that unit white noise has, by level and orientation."""
    return np.square(white_gains(depth)).sum(axis=-1).astype(np.float32)
