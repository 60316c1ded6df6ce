"""The Fourier transforms of overlapping windows of an image, and their inverse."""

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array

WINDOW = 64
_HOP = WINDOW // 2


def taper(side: int) -> Array:
    """A sine window. Its squares add up to 1 where windows overlap by half."""
    slope = np.sin(np.pi * (np.arange(side, dtype=np.float32) + 0.5) / side)
    return np.outer(slope, slope)


def forward(image: Array) -> NDArray[np.complex64]:
    """By row and column of windows, and then by frequency as `np.fft.rfft2` has it."""
    padded = np.pad(image, [(_HOP, _HOP + -length % _HOP) for length in image.shape])
    windows = np.lib.stride_tricks.sliding_window_view(padded, (WINDOW, WINDOW))[::_HOP, ::_HOP]
    return np.fft.rfft2(windows * taper(WINDOW)).astype(np.complex64)


def inverse(spectra: np.ndarray, shape: tuple[int, ...]) -> Array:
    pieces = np.fft.irfft2(spectra) * taper(WINDOW)
    result = np.zeros([_HOP * (count + 1) for count in spectra.shape[:2]], np.float32)
    for row, column in np.ndindex(spectra.shape[:2]):
        result[row * _HOP :, column * _HOP :][:WINDOW, :WINDOW] += pieces[row, column]
    return result[_HOP:, _HOP:][: shape[0], : shape[1]]


def with_neighbours(power: Array) -> Array:
    """Add the adjacent windows' power, at half the weight."""
    padded = np.pad(power, [(1, 1), (1, 1)] + [(0, 0)] * (power.ndim - 2))
    down = padded[1:-1] + (padded[:-2] + padded[2:]) / 2
    return np.add(down[:, 1:-1], (down[:, :-2] + down[:, 2:]) / 2)
