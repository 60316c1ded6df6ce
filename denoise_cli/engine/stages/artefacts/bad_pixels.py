"""Find dead and hot pixels."""

from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.hybrid_median import hybrid_median_at
from denoise_cli.engine.image import Block
from denoise_cli.engine.profile import Sensor
from denoise_cli.engine.quantiles import mad_sigma
from denoise_cli.engine.runtime.jit import helper, kernel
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
    if min(pixels.shape) >= 8:
        sigma = _finest_sigma(block)
        if block.resolves(sigma):
            shared = np.pad(pixels, 1, mode="reflect"), np.float32(_OUTLIER * sigma), found
            in_shares(_outliers, len(pixels), pixels.size, *shared)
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
def _outliers(padded: Array, least: np.float32, found: Mask, start: int, stop: int) -> None:
    for y in range(start, stop):
        up, here, down, out = padded[y], padded[y + 1], padded[y + 2], found[y]
        for x in range(len(out)):
            a, b, c, d = up[x + 1], here[x], here[x + 2], down[x + 1]
            e, f, g, h = up[x], up[x + 2], down[x], down[x + 2]
            high = _second(a, b, c, d, e, f, g, h)
            low = -_second(-a, -b, -c, -d, -e, -f, -g, -h)
            value = here[x + 1]
            excess = _larger(value - high, low - value)
            sign = np.float32(1) if value > high else np.float32(-1)
            partner = _larger(_larger(sign * a, sign * b), _larger(sign * c, sign * d))
            spill = (sign * (a + b + c + d) - partner) / np.float32(3) - sign * (e + f + g + h) / np.float32(
                4
            )
            out[x] = (excess > _larger(least, high - low)) & (
                spill < _larger(_PSF_SPILL * excess, least * np.float32(0.3))
            )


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
