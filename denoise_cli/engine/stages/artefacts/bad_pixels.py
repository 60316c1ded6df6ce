"""Find dead and hot pixels."""

from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, for_kernel
from denoise_cli.engine.filters.hybrid_median import hybrid_median_at
from denoise_cli.engine.image import Block
from denoise_cli.engine.profile import Sensor
from denoise_cli.engine.quantiles import mad_sigma
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.simd import LANES, load, lowest_bit, mask_lt
from denoise_cli.engine.runtime.threads import in_shares

# A defect passes seven of its eight neighbours by this many deviations: noise does so once in 500,000 pixels.
_OUTLIER = 4.5
# Optics spread a real point, so that its sides outshine its corners by at least this share of its height.
_PSF_SPILL = np.float32(0.12)
_SAMPLE_ROWS = 32


def defective_pixels(block: Block) -> Mask:
    """Single pixels, or pairs, that stand far from all around them. A line or a 2x2 target is not one."""
    pixels = block.pixels
    found = np.zeros(pixels.shape, np.bool_)
    if min(pixels.shape) >= 8 and block.resolves(sigma := _finest_sigma(block)):
        shared = for_kernel(pixels), np.float32(_OUTLIER * sigma), found
        in_shares(_outliers, len(pixels), 0.3 * pixels.size, *shared)
    return found if block.valid is None else found & block.valid


def _finest_sigma(block: Block) -> float:
    """From the diagonal Haar coefficients of some pairs of rows."""
    rows = np.arange(0, len(block.pixels) - 1, 2 * max(len(block.pixels) // _SAMPLE_ROWS, 1))
    steps = block.pixels[rows] - block.pixels[rows + 1]
    diagonals = steps[:, :-1:2] - steps[:, 1::2]
    return mad_sigma(diagonals if block.valid is None else diagonals[block.valid[rows + 1, 1::2]]) / 2


@helper
def _larger(one: np.float32, other: np.float32) -> np.float32:
    return one if one > other else other


@helper
def _second(*values: np.float32) -> np.float32:
    """The second largest."""
    first = second = np.float32(-np.inf)
    for value in values:
        second = _larger(second, -_larger(-first, -value))
        first = _larger(first, value)
    return second


@kernel
def _outliers(pixels: Array, least: np.float32, found: Mask, start: int, stop: int) -> None:
    """A defect is far from its left or right neighbour, and from its upper or lower. Few pixels are."""
    height, width = pixels.shape
    for y in range(start, stop):
        up, down = abs(y - 1), height - 1 - abs(height - 2 - y)
        found[y, 0] = _is_defect(pixels, up, y, down, 0, least)
        for first in range(1, width, LANES):
            first = max(min(first, width - 1 - LANES), 1)
            lanes = (1 << min(LANES, width - 2)) - 1
            if width - 2 >= LANES:
                at, here = y * width + first, load(pixels, y * width + first)
                left, right = load(pixels, at - 1) - here, load(pixels, at + 1) - here
                above, below = (
                    load(pixels, up * width + first) - here,
                    load(pixels, down * width + first) - here,
                )
                far = least * least
                lanes = mask_lt(far - left * left, 0) | mask_lt(far - right * right, 0)
                lanes &= mask_lt(far - above * above, 0) | mask_lt(far - below * below, 0)
            while lanes:
                x = first + lowest_bit(lanes)
                found[y, x] = _is_defect(pixels, up, y, down, x, least)
                lanes &= lanes - 1
        found[y, width - 1] = _is_defect(pixels, up, y, down, width - 1, least)


@helper
def _is_defect(pixels: Array, up: int, y: int, down: int, x: int, least: np.float32) -> bool:
    left, right = abs(x - 1), pixels.shape[1] - 1 - abs(pixels.shape[1] - 2 - x)
    a, b, c, d = pixels[up, x], pixels[y, left], pixels[y, right], pixels[down, x]
    e, f, g, h = pixels[up, left], pixels[up, right], pixels[down, left], pixels[down, right]
    high, low, value = _second(a, b, c, d, e, f, g, h), -_second(-a, -b, -c, -d, -e, -f, -g, -h), pixels[y, x]
    excess = _larger(value - high, low - value)
    sign = np.float32(1) if value > high else np.float32(-1)
    partner = _larger(_larger(sign * a, sign * b), _larger(sign * c, sign * d))
    spill = (sign * (a + b + c + d) - partner) / np.float32(3) - sign * (e + f + g + h) / np.float32(4)
    is_far = excess > _larger(least, high - low)
    return bool(is_far and spill < _larger(_PSF_SPILL * excess, least * np.float32(0.3)))


def repaired(block: Block, median_size: int, sensor: Sensor | None = None) -> tuple[Block, int]:
    """The frame with a hybrid median in place of each dead or hot pixel, and their number.

    Those that a profile lists for this `sensor` are replaced however they look.
    """
    found = defective_pixels(block)
    if sensor and sensor.bad_pixels and sensor.shape == found.shape:
        found[*np.transpose(sensor.bad_pixels)] = True
    places = np.flatnonzero(found if block.valid is None else found & block.valid)
    if not places.size:
        return block, 0
    pixels = block.pixels.copy()
    pixels.flat[places] = hybrid_median_at(block.pixels, median_size, places)
    return replace(block, pixels=pixels), places.size
