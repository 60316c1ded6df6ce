"""Medians over small windows, by sorting whole rows at once."""

from functools import cache

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.threads import in_strips, strip_rows


def hybrid_median(image: Array, size: int) -> Array:
    """The median of the centre and of three medians: the left triangle, the right one and the cross."""
    out, padded = np.empty_like(image), np.pad(image, size // 2, mode="symmetric")
    in_strips(_median_of_medians, len(image), strip_rows(image.shape[1]), padded, *_windows(size), out)
    return out


@cache
def _windows(size: int) -> tuple[Indices, Indices]:
    """The rows and columns of all four windows' pixels, and where each window's end among those."""
    radius = size // 2
    dy, dx = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    triangles = abs(dy) <= abs(dx)
    windows = [(dx < 0) & triangles, (dx > 0) & triangles, (dx == 0) | (dy == 0), (dx == 0) & (dy == 0)]
    places = np.concatenate([np.argwhere(window) for window in windows]).astype(np.int64, order="C")
    return places, np.cumsum([0, *(window.sum() for window in windows)], dtype=np.int64)


def hybrid_median_at(image: Array, size: int, places: Indices) -> Array:
    """The same at a few flat positions only, by laying their windows side by side."""
    steps = np.arange(size) - size // 2
    rows, columns = (
        limit - 1 - abs(limit - 1 - abs(centres[:, np.newaxis] + steps))
        for centres, limit in zip(np.divmod(places, image.shape[1]), image.shape, strict=True)
    )
    windows = np.ascontiguousarray(image[rows.T[:, :, np.newaxis], columns].reshape(size, -1))
    out = np.empty((1, max(windows.shape[1] - size + 1, 0)), np.float32)
    _median_of_medians(windows, *_windows(size), out, 0, 1)
    return out[0, ::size]


@helper
def _order(low: Array, high: Array) -> None:
    for x in range(len(low)):
        one, other = low[x], high[x]
        low[x], high[x] = (one if one < other else other), (other if one < other else one)


@helper
def _median(rows: Array, count: int, out: Array) -> None:
    """Bubble the larger half of each column to its end, which is enough to expose the middle."""
    for last in range(count - 1, (count - 1) // 2 - 1, -1):
        for index in range(last):
            _order(rows[index], rows[index + 1])
    low, high = rows[(count - 1) // 2], rows[count // 2]
    for x in range(len(out)):
        out[x] = np.float32(0.5) * (low[x] + high[x])


@kernel
def _median_of_medians(
    padded: Array, places: Indices, ends: Indices, out: Array, start: int, stop: int
) -> None:
    width = out.shape[1]
    rows = empty((len(places), width), np.float32)
    medians = empty((len(ends) - 1, width), np.float32)
    for y in range(start, stop):
        for window in range(len(medians)):
            for index in range(ends[window], ends[window + 1]):
                source, target = padded[y + places[index, 0], places[index, 1] :], rows[index - ends[window]]
                for x in range(width):
                    target[x] = source[x]
            _median(rows, ends[window + 1] - ends[window], medians[window])
        _median(medians, len(medians), out[y])
