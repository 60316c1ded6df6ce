"""Local statistics on a grid of square or cubic cells, for images and volumes alike."""

import math
from functools import lru_cache

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.smoothing import gaussian_taps
from denoise_cli.engine.runtime.fir import Indices


def cell_sums(values: np.ndarray, side: int) -> np.ndarray:
    """The sum over each cell. Those at the far edges may be cut short."""
    for axis in range(values.ndim):
        length = values.shape[axis]
        if values.dtype == np.float32 and length % side == 0:  # A product with ones is the quickest sum.
            before, after, ones = values.shape[:axis], values.shape[axis + 1 :], np.ones(side, np.float32)
            cells = values.reshape(-1, side, math.prod(after))
            sums = ones @ cells if after else cells[..., 0] @ ones
            values = sums.reshape(*before, -1, *after)
            continue
        lines = values.swapaxes(0, axis)
        sums = lines[::side].copy(order="K")
        for step in range(1, side):
            sums[: len(lines[step::side])] += lines[step::side]
        values = sums.swapaxes(0, axis)
    return values


@lru_cache(32)
def cell_rows(shape: tuple[int, ...], side: int) -> Indices:
    """For each row of an image or a volume, the row of cells that it lies in."""
    rows = np.arange(shape[-2]) // side
    return (
        rows if len(shape) == 2 else np.add.outer(np.arange(shape[0]) // side * (rows[-1] + 1), rows).ravel()
    )


def spread(cells: np.ndarray, side: int, shape: tuple[int, ...]) -> np.ndarray:
    """Give each pixel of `shape` its cell's value."""
    for axis in reversed(range(cells.ndim)):
        cells = cells.take(np.arange(shape[axis]) // side, axis)
    return cells


def flat_offsets(offsets: np.ndarray, shape: tuple[int, ...]) -> Indices:
    """For offsets as rows, in a C-contiguous array of this shape."""
    return offsets @ [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def short_taps(deviation: float) -> Array:
    """A Gaussian that is cut off sooner than usual."""
    return gaussian_taps(deviation, 2.2)
