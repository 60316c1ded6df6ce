"""Structural similarity (Wang, Bovik, Sheikh and Simoncelli 2004) on a tile.

The local moments are, in order, the means of x, y, the weight, xx + yy and (x - y)^2. With the last in
place of xy, each factor of SSIM is 1 minus a small ratio, which avoids cancellation in float32.
"""

import numpy as np

from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.metrics.moments import IMAGE, MARGIN, REFERENCE, WEIGHT, Floats

RADIUS = 5
WINDOW = 2 * RADIUS + 1
MOMENTS = 5
_SQUARES, _DIFFERENCES = 3, 4

# Not normalised: every moment is divided by the blurred weight.
_TAPS = np.exp(-0.5 * (np.arange(-RADIUS, RADIUS + 1) / 1.5) ** 2).astype(np.float32)
# The paper's (K1 L)^2 and (K2 L)^2, with the data range L scaled to 1.
_C1 = np.float32(0.01**2)
_C2 = np.float32(0.03**2)
_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def moments_down(tile: Floats, row: int, moments: Floats) -> None:
    """Blur the moments of a (layer, row, column) array down its rows, around one of them."""
    first = row - RADIUS
    for layer in range(3):
        for column in range(tile.shape[2]):
            total = _ZERO
            for tap in range(WINDOW):
                total += _TAPS[tap] * tile[layer, first + tap, column]
            moments[layer, column] = total
    for column in range(tile.shape[2]):
        squares = differences = _ZERO
        for tap in range(WINDOW):
            x, y = tile[IMAGE, first + tap, column], tile[REFERENCE, first + tap, column]
            squares += _TAPS[tap] * (x * x + y * y)
            differences += _TAPS[tap] * ((x - y) * (x - y))
        moments[_SQUARES, column] = squares
        moments[_DIFFERENCES, column] = differences


@helper
def _row_similarity(moments: Floats, weight: Floats, offsets: Floats) -> tuple[float, float]:
    """Blur across, then sum SSIM and count over the valid pixels whose window is in the image."""
    image_offset, reference_offset, offset_gap = offsets[0], offsets[1], offsets[2]
    loss = count = _ZERO
    for start in range(len(weight) - 2 * (MARGIN + RADIUS)):
        x = y = weight_sum = squares = differences = _ZERO
        for tap in range(WINDOW):
            column = start + MARGIN + tap
            x += _TAPS[tap] * moments[IMAGE, column]
            y += _TAPS[tap] * moments[REFERENCE, column]
            weight_sum += _TAPS[tap] * moments[WEIGHT, column]
            squares += _TAPS[tap] * moments[_SQUARES, column]
            differences += _TAPS[tap] * moments[_DIFFERENCES, column]
        valid = weight[start + MARGIN + RADIUS]
        scale = _ONE / (weight_sum + (_ONE - valid))
        x, y = x * scale, y * scale
        gap, image_mean, reference_mean = x - y, x + image_offset, y + reference_offset
        variances = max(squares * scale - x * x - y * y, _ZERO)
        contrast = max(differences * scale - gap * gap, _ZERO) / (variances + _C2)
        gap += offset_gap
        luminance = gap * gap / (image_mean * image_mean + reference_mean * reference_mean + _C1)
        loss += valid * (luminance + contrast - luminance * contrast)
        count += valid
    return np.float64(count) - np.float64(loss), np.float64(count)


@kernel
def plane_similarity(
    tile: Floats, start: int, stop: int, offsets: Floats, line: Floats
) -> tuple[float, float]:
    """The sum of 2-D SSIM over some rows of a one-slice tile, and the number of pixels in it.

    `offsets` holds the centres subtracted from the image and from the reference, and their difference.
    """
    total = count = 0.0
    for row in range(start, stop):
        moments_down(tile, row, line)
        row_total, row_count = _row_similarity(line, tile[WEIGHT, row], offsets)
        total += row_total
        count += row_count
    return total, count


@kernel
def volume_similarity(
    moments: Floats, weight: Floats, start: int, stop: int, offsets: Floats, line: Floats
) -> tuple[float, float]:
    """The same in 3-D, for one slice whose moments are already blurred through the slices."""
    total = count = 0.0
    for row in range(start, stop):
        for moment in range(MOMENTS):
            for column in range(moments.shape[2]):
                blurred = _ZERO
                for tap in range(WINDOW):
                    blurred += _TAPS[tap] * moments[moment, row - RADIUS + tap, column]
                line[moment, column] = blurred
        row_total, row_count = _row_similarity(line, weight[row], offsets)
        total += row_total
        count += row_count
    return total, count
