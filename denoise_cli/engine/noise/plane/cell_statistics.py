"""Reduce an image and its wavelet pyramid to a few numbers for each small square cell."""

from functools import partial
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, has_few_levels, is_faintly_noisy
from denoise_cli.engine.image import MEASURED_LEVELS, Block
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.threads import each, threads_for
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_powers

CELL = 8
_AREA = CELL * CELL
# Clipping this share of a cell's pixels lowers its deviation by about 5%.
_CLIPPED = 0.06
# Where fewer of the cells than this are clear of clipping, it is part of the noise, as in low counts. All
# cells are then measured, and the variance is found to follow the brightness.
_LEAST_CLEAR = 0.2
# A cell is drawn, not measured, if this share of its pixels equal those two steps across and two steps down.
_REPEATED = 0.25
# With fewer whole cells than this, those that are this much valid are measured too.
_FEWEST_WHOLE, _LEAST_KNOWN = 16, 0.2


class Cells(NamedTuple):
    """`energy[level, orientation]` is scaled so that white noise has its own variance in every subband."""

    energy: Array
    levels: Array  # The mean over orientations.
    mean: Array
    known: Mask  # Valid enough to measure.
    usable: Mask  # And neither clipped nor drawn.
    is_clipped: bool = False  # Whether most cells are, so that they are usable all the same.


def summarise(block: Block) -> Cells:
    """The frame must be at least one cell across."""
    grid = tuple(size // CELL for size in block.pixels.shape)
    energy = np.empty((MEASURED_LEVELS, 6, *grid), np.float32)
    mean, clipped, known, repeated = shares = np.empty((4, *grid), np.float32)
    valid = np.ones((0, 0), np.bool_) if block.valid is None else np.array(block.valid, order="C")
    tasks = [
        partial(_pool_energy, block.pyramid.levels[level], CELL >> (level + 1), 1 / powers, energy[level])
        for level, powers in enumerate(white_powers(MEASURED_LEVELS))
    ]
    with threads_for(block.pixels.size):
        each(
            lambda task: task(),
            [partial(_pool_pixels, block.pixels, valid, *block.extremes, *shares), *tasks],
        )
    whole = known == 1
    if np.count_nonzero(whole) < _FEWEST_WHOLE:  # A small mask. What fills the rest has no fine energy.
        whole = known >= _LEAST_KNOWN
        energy /= np.maximum(known, np.float32(_LEAST_KNOWN))
        repeated -= 1 - known
    usable = whole & (repeated < _REPEATED)
    if not np.array_equal(usable, whole) and is_faintly_noisy(block.pixels, block.valid):
        usable = whole
    if clipped.max() > _CLIPPED and usable.any() and not has_few_levels(block.pixels):
        clear = usable & (clipped <= _CLIPPED)
        if np.count_nonzero(clear) < _LEAST_CLEAR * np.count_nonzero(usable):
            return Cells(energy, energy.mean(axis=1), mean, whole, usable, is_clipped=True)
        usable = clear
    return Cells(energy, energy.mean(axis=1), mean, whole, usable)


def cell_energies(pyramid: Pyramid) -> Array:
    """The `energy` of `Cells` alone."""
    energy = np.empty((MEASURED_LEVELS, 6, *(size // CELL for size in pyramid.shape)), np.float32)
    for level, powers in enumerate(white_powers(MEASURED_LEVELS)):
        _pool_energy(pyramid.levels[level], CELL >> (level + 1), 1 / powers, energy[level])
    return energy


@kernel
def _pool_energy(bands: Array, span: int, scales: Array, out: Array) -> None:
    """Average over `span` coefficients each way. With a span of 0, one coefficient covers 2x2 cells."""
    line = empty(bands.shape[3], np.float32)
    count = max(span, 1)
    for orientation in range(6):
        scale = scales[orientation] / np.float32(count * count)
        for y in range(out.shape[1]):
            for x in range(len(line)):
                line[x] = 0
            for row in range(y * span, (y + 1) * span) if span else range(y // 2, y // 2 + 1):
                real, imaginary = bands[orientation, 0, row], bands[orientation, 1, row]
                for x in range(len(line)):
                    line[x] += real[x] * real[x] + imaginary[x] * imaginary[x]
            target = out[orientation, y]
            if span == 4:
                for x in range(len(target)):
                    target[x] = scale * (line[4 * x] + line[4 * x + 1] + line[4 * x + 2] + line[4 * x + 3])
            elif span == 2:
                for x in range(len(target)):
                    target[x] = scale * (line[2 * x] + line[2 * x + 1])
            else:
                for x in range(len(target)):
                    target[x] = scale * line[np.uint64(x >> (1 - span))]


@kernel
def _pool_pixels(
    pixels: Array, valid: Mask, lowest: np.float32, highest: np.float32, mean: Array, clipped: Array,
    known: Array, repeated: Array,
) -> None:  # fmt: skip
    """Each cell's mean, and its shares of pixels that are at either extreme, valid, and repeated."""
    lines = empty((4, pixels.shape[1]), np.float32)
    totals, extreme, missing, equal = lines[0], lines[1], lines[2], lines[3]
    for y in range(len(mean)):
        for x in range(len(totals)):
            totals[x] = extreme[x] = missing[x] = equal[x] = 0
        for row in range(CELL * y, CELL * (y + 1)):
            for x in range(len(totals)):
                value = pixels[row, x]
                totals[x] += value
                extreme[x] += np.float32((value == lowest) | (value == highest))
            here, right, below = pixels[row], pixels[row, 2:], pixels[row + 2 if row % CELL < 2 else row - 2]
            for x in range(len(right)):
                equal[x] += np.float32((here[x] == right[x]) & (here[x] == below[x]))
            for x in range(valid.shape[1]):
                missing[x] += np.float32(not valid[row, x])
        for x in range(mean.shape[1]):
            total = at_extremes = absent = alike = np.float32(0)
            for step in range(CELL):
                column = np.uint64(CELL * x + step)
                total += totals[column]
                at_extremes += extreme[column]
                absent += missing[column]
                alike += equal[column]
            mean[y, x], clipped[y, x] = total / _AREA, at_extremes / _AREA
            known[y, x], repeated[y, x] = 1 - absent / _AREA, alike / _AREA
