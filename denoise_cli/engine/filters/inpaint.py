"""Give invalid pixels values that do not bleed into their valid neighbours."""

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.halving import onto_children
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty


def fill_invalid(pixels: Array, valid: Mask | None) -> Array:
    """Give each invalid pixel the mean of what is valid in the smallest aligned box that holds any."""
    if valid is None:
        return pixels
    filled = pixels.copy()
    shape = (1, *pixels.shape)[-3:]
    _fill(filled.reshape(shape), np.array(valid, order="C").reshape(shape))
    return filled


def _fill(values: Array, known: Mask) -> None:
    half = tuple((size + 1) // 2 for size in values.shape)
    means, found = np.zeros(half, np.float32), np.zeros(half, np.bool_)
    _halve(values, known, means, found)
    if means.size > 1 and not found.all():
        _fill(means, found)
    _fill_from_coarse(values, known, means)


@kernel
def _halve(values: Array, known: Mask, means: Array, found: Mask) -> None:
    depth, height, width = values.shape
    totals, counts = empty(width + 1, np.float32), empty(width + 1, np.float32)
    for z in range(len(means)):
        for y in range(means.shape[1]):
            for x in range(width + 1):
                totals[x] = counts[x] = 0
            for plane in range(2 * z, min(2 * z + 2, depth)):
                for row in range(2 * y, min(2 * y + 2, height)):
                    for x in range(width):
                        value, share = values[plane, row, x], np.float32(known[plane, row, x])
                        totals[x] += value if share else share
                        counts[x] += share
            for x in range(means.shape[2]):
                count = counts[2 * x] + counts[2 * x + 1]
                means[z, y, x] = (totals[2 * x] + totals[2 * x + 1]) / max(count, np.float32(1))
                found[z, y, x] = count > 0


@kernel
def _fill_from_coarse(values: Array, known: Mask, means: Array) -> None:
    wide = empty(values.shape[2], np.float32)
    for z in range(len(values)):
        for y in range(values.shape[1]):
            if y % 2 == 0:
                onto_children(wide, means[z // 2, y // 2])
            for x in range(len(wide)):
                own, coarse = values[z, y, x], wide[x]
                values[z, y, x] = own if known[z, y, x] else coarse
