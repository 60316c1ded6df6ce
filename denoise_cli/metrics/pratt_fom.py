"""Canny's edges, as scikit-image finds them, and Pratt's figure of merit.

An edge map holds one of NONE, WEAK and STRONG for each pixel.
"""

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.metrics.moments import MARGIN, WEIGHT, Floats

EdgeMap = NDArray[np.uint8]

NONE, WEAK, STRONG = 0, 1, 2
SCRATCH_LAYERS = 5
_MAGNITUDE, _DOWN, _ACROSS = 2, 3, 4  # Scratch layers, after the two smoothed images.

_RADIUS = 6
_TAPS = np.exp(-0.5 * (np.arange(-_RADIUS, _RADIUS + 1) / 1.5) ** 2).astype(np.float32)
_LOW, _HIGH = np.float32(0.1), np.float32(0.2)
# Gradient magnitudes this close count as equal, so that both sides of an ideal step are edges.
_TIE = np.float32(2e-6)
_ZERO, _TWO, _TINY = np.float32(0), np.float32(2), np.float32(1e-20)
# Pixels. An edge further than this from any in the reference would score under 0.00014, and scores 0.
_FAR = 255


@helper
def _smooth(tile: Floats, depth: int, rows: int, scratch: Floats) -> None:
    """Blur both images over their valid pixels, for the core and two pixels around it."""
    lines = scratch[_MAGNITUDE]
    for pair in range(0, rows + 4, 2):  # Two rows at once share their loads.
        first = min(pair, rows + 2)
        for layer in range(3):
            for column in range(tile.shape[3]):
                upper = lower = _ZERO
                for tap in range(2 * _RADIUS + 1):
                    upper += _TAPS[tap] * tile[layer, depth, first + tap, column]
                    lower += _TAPS[tap] * tile[layer, depth, first + tap + 1, column]
                lines[layer, column], lines[3 + layer, column] = upper, lower
        for row in range(2):
            for start in range(tile.shape[3] - 2 * _RADIUS):
                x = y = _ZERO
                weight_sum = _TINY
                for tap in range(2 * _RADIUS + 1):
                    x += _TAPS[tap] * lines[3 * row, start + tap]
                    y += _TAPS[tap] * lines[3 * row + 1, start + tap]
                    weight_sum += _TAPS[tap] * lines[3 * row + WEIGHT, start + tap]
                scratch[0, first + row, start] = x / weight_sum
                scratch[1, first + row, start] = y / weight_sum


@helper
def _sobel(smooth: Floats, top: int, rows: int, height: int, width: int, scratch: Floats) -> None:
    """Sobel's gradient, for the core and one pixel around it. The image's border pixels repeat."""
    for row in range(rows + 4):
        smooth[row, 1], smooth[row, width + 2] = smooth[row, 2], smooth[row, width + 1]
    for row in range(rows + 2):
        above = row + 1 if top + row == 1 else row
        below = row + 1 if top + row == height else row + 2
        for left in range(width + 2):
            falling = smooth[below, left + 2] - smooth[above, left]
            rising = smooth[above, left + 2] - smooth[below, left]
            down = falling - rising + _TWO * (smooth[below, left + 1] - smooth[above, left + 1])
            across = falling + rising + _TWO * (smooth[row + 1, left + 2] - smooth[row + 1, left])
            scratch[_DOWN, row, left] = down
            scratch[_ACROSS, row, left] = across
            scratch[_MAGNITUDE, row, left] = np.sqrt(down * down + across * across)


@helper
def _suppress_non_maxima(scratch: Floats, weight: Floats, row: int, marks: EdgeMap) -> None:
    """Mark a row's local maxima along the gradient that have eight valid neighbours."""
    magnitude = scratch[_MAGNITUDE]
    for left in range(len(marks)):
        down, across = scratch[_DOWN, row + 1, left + 1], scratch[_ACROSS, row + 1, left + 1]
        north_west, north, north_east = (
            magnitude[row, left],
            magnitude[row, left + 1],
            magnitude[row, left + 2],
        )
        west, here, east = (
            magnitude[row + 1, left],
            magnitude[row + 1, left + 1],
            magnitude[row + 1, left + 2],
        )
        south_west, south, south_east = (
            magnitude[row + 2, left],
            magnitude[row + 2, left + 1],
            magnitude[row + 2, left + 2],
        )
        steep, rightwards = abs(down) > abs(across), down * across >= _ZERO
        major, minor = max(abs(down), abs(across)), min(abs(down), abs(across))
        ahead = (major - minor) * (south if steep else east if rightwards else west)
        behind = (major - minor) * (north if steep else west if rightwards else east)
        ahead += minor * (south_east if rightwards else south_west)
        behind += minor * (north_west if rightwards else north_east)
        neighbours = _ZERO
        for step in range(3):
            for side in range(3):
                neighbours += weight[row + MARGIN - 1 + step, left + MARGIN - 1 + side]
        peak = (max(ahead, behind) <= major * (here + _TIE)) & (neighbours == np.float32(9))
        marks[left] = np.uint8(peak & (here >= _LOW)) + np.uint8(peak & (here >= _HIGH))


@kernel
def mark_edges(tile: Floats, depth: int, top: int, rows: int, scratch: Floats, maps: EdgeMap) -> None:
    """Write the weak and strong edges of one slice's core into both images' maps, from row `top`."""
    _smooth(tile, depth, rows, scratch)
    for layer in range(2):
        _sobel(scratch[layer], top, rows, maps.shape[1], maps.shape[2], scratch)
        for row in range(rows):
            _suppress_non_maxima(scratch, tile[WEIGHT, depth], row, maps[layer, top + row])


@kernel
def _promote(marks: EdgeMap, width: int, weak: NDArray[np.intp], stack: NDArray[np.intp]) -> None:
    """Make strong each weak pixel that is joined to a strong one. No edge lies on a map's border."""
    steps = (-width - 1, -width, -width + 1, -1, 1, width - 1, width, width + 1)
    for seed in weak:
        around = 0
        for step in steps:
            around |= marks[seed + step]
        if marks[seed] == WEAK and around & STRONG:
            marks[seed], stack[0], size = STRONG, seed, 1
            while size:
                size -= 1
                pixel = stack[size]
                for step in steps:
                    if marks[pixel + step] == WEAK:
                        marks[pixel + step], stack[size] = STRONG, pixel + step
                        size += 1


@helper
def _propagate_distance(nearer: EdgeMap, distances: EdgeMap) -> None:
    """One step of the vertical distance transform, from the adjacent row. 8 bits make it vectorise well."""
    for column in range(len(distances)):
        distances[column] = min(
            distances[column], np.uint8(min(nearer[column], np.uint8(_FAR - 1)) + np.uint8(1))
        )


@kernel
def _pratt_sum(distances: EdgeMap, misplaced: NDArray[np.intp]) -> float:
    """Sum 1 / (1 + d^2 / 9) over edge pixels that are not on a reference edge.

    `distances` is 0 at the reference's edges and _FAR elsewhere, and becomes the vertical distance to one.
    """
    height, width = distances.shape
    for row in range(1, height):
        _propagate_distance(distances[row - 1], distances[row])
    for row in range(height - 2, -1, -1):
        _propagate_distance(distances[row + 1], distances[row])
    total = 0.0
    for pixel in misplaced:
        row, column = pixel // width, pixel % width
        nearest, reach = _FAR * _FAR, 0
        while reach * reach < nearest:
            gap = int(
                min(distances[row, max(column - reach, 0)], distances[row, min(column + reach, width - 1)])
            )
            nearest = min(nearest, reach * reach + gap * gap)
            reach += 1
        if nearest < _FAR * _FAR:
            total += 9 / (9 + nearest)
    return total


def _hysteresis(marks: EdgeMap) -> NDArray[np.bool_]:
    """Canny's hysteresis, in place. Returns where the edges are."""
    weak = np.flatnonzero(marks == WEAK)
    _promote(marks.reshape(-1), marks.shape[1], weak, np.empty_like(weak))
    return marks == STRONG


def fom_terms(maps: EdgeMap) -> tuple[float, int, int]:
    """Pratt's sum for the marks of an image and its reference, and the number of edge pixels in each."""
    found, ideal = _hysteresis(maps[0]), _hysteresis(maps[1])
    found_count, ideal_count = int(np.count_nonzero(found)), int(np.count_nonzero(ideal))
    if not ideal_count:
        return 0.0, found_count, 0
    misplaced = np.flatnonzero(found > ideal)
    penalised = _pratt_sum((~ideal).view(np.uint8) * np.uint8(_FAR), misplaced)
    return found_count - len(misplaced) + penalised, found_count, ideal_count
