"""Stretch a coarse grid, such as a sigma map, over an image or a volume."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.simd import load_scalar, store_scalar
from denoise_cli.engine.runtime.tiling import Box


def resample(grid: Array, shape: Sequence[int], box: Box) -> Array:
    """Stretch a coarse grid over `shape`, linearly between the centres of its cells, and return `box`."""
    grid = grid.reshape((1,) * (len(shape) - grid.ndim) + grid.shape)
    axes = [
        _between(cells, length, range(length)[side])
        for cells, length, side in zip(grid.shape, shape, box, strict=True)
    ]
    grid = np.array(grid[tuple(needed for needed, _, _ in axes)], np.float32, order="C")
    for axis, (_, pairs, shares) in reversed(list(enumerate(axes))):
        before, after = grid.shape[:axis], grid.shape[axis + 1 :]
        lines = grid.reshape(math.prod(before), grid.shape[axis], math.prod(after))
        out = np.empty((len(lines), len(shares), lines.shape[2]), np.float32)
        _interpolate(lines, pairs, shares, out)
        grid = out.reshape(*before, len(shares), *after)
    return grid


@lru_cache(256)
def _between(cells: int, length: int, pixels: range) -> tuple[slice, Indices, Array]:
    """The cells that these pixels need, the two of those that each lies between, and the second's share."""
    places = np.clip(
        (np.arange(pixels.start, pixels.stop, pixels.step) + 0.5) * cells / length - 0.5, 0, cells - 1
    )
    below = places.astype(np.int64)
    first, last = (int(below[0]), int(below[-1])) if pixels else (0, 0)
    pairs = np.stack((below, np.minimum(below + 1, cells - 1))) - first
    return slice(first, last + 2), pairs, (places - below).astype(np.float32)


@kernel
def _interpolate(lines: Array, pairs: Indices, shares: Array, out: Array) -> None:
    """Along the middle axis."""
    for line in range(len(out)):
        if out.shape[2] == 1:
            source, target = line * lines.shape[1], line * len(shares)
            for at in range(len(shares)):
                low, high = (
                    load_scalar(lines, source + pairs[0, at]),
                    load_scalar(lines, source + pairs[1, at]),
                )
                store_scalar(out, target + at, low + shares[at] * (high - low))
            continue
        for at in range(len(shares)):
            below, above, share = pairs[0, at], pairs[1, at], shares[at]
            for x in range(out.shape[2]):
                low = lines[line, below, x]
                out[line, at, x] = low + share * (lines[line, above, x] - low)
