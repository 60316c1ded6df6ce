"""Level 1 of the DT-CWT, which is most of its work, for images at least `LEAST_WIDTH` wide.

It gives what `level.py` would, twice as fast: this level's filters are symmetric and undecimated, so two
neighbouring outputs of both filters share all their loads and half their products.
"""

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import helper, inlined, kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.simd import LANES, Lanes, aligned, load, store
from denoise_cli.engine.runtime.threads import in_shares
from denoise_cli.engine.transforms.dtcwt import filter_bank
from denoise_cli.engine.transforms.dtcwt.level import HALF_ROOT, Split, extended, unmix

LEAST_WIDTH = 2 * LANES
_STAGE = filter_bank.analysis(True)
_MARGIN = _STAGE.margin  # In pairs of pixels.
_RADIUS = 9
_SPAN = 2 * _RADIUS + 2  # The samples that two neighbouring outputs see.


def _halves(stage: filter_bank.Stage) -> list[Array]:
    """Each filter's weights from its middle outwards."""
    return [
        np.array([dict(band[0]).get(k, 0) for k in range(_RADIUS + 1)], np.float32) for band in stage.taps
    ]


_LOW, _HIGH = _halves(_STAGE)
_LOW_BACK, _HIGH_BACK = _halves(filter_bank.synthesis(True))


def analyse(image: Array, bands: Array) -> Split:
    """Fill `bands` (orientation, part, row, column) and return the low-pass image."""
    height, width = bands.shape[2:]
    low = aligned(2 * height, 2 * width, fill=None)
    rows, columns = (extended(size, _STAGE) for size in image.shape)
    in_shares(_analyse, height, 0.6 * bands.size, image, rows, columns, low, bands)
    return Split(low, 2)


def synthesise(low: Array, bands: Array, shape: tuple[int, ...]) -> Array:
    """Undo `analyse`. `low` has its even columns before its odd ones."""
    height, width = bands.shape[2:]
    out = np.empty(shape, np.float32)
    rows, columns = extended(2 * height, _STAGE), extended(2 * width, _STAGE)
    in_shares(_synthesise, height, bands.size, low, bands, rows, columns, out)
    return out


@inlined
def _filtered(source: Array, offsets: Indices, at: int, weights: Array) -> tuple[Lanes, Lanes]:
    """A symmetric filter's output at the two middle ones of the `_SPAN` samples at `offsets`."""
    left, right = load(source, offsets[_RADIUS] + at), load(source, offsets[_RADIUS + 1] + at)
    first, second = weights[0] * left, weights[0] * right
    for k in range(1, _RADIUS + 1):
        far_left, far_right = (
            load(source, offsets[_RADIUS - k] + at),
            load(source, offsets[_RADIUS + 1 + k] + at),
        )
        if weights[k]:
            first += weights[k] * (far_left + right)
            second += weights[k] * (left + far_right)
        left, right = far_left, far_right
    return first, second


@helper
def _across(run: int, offsets: Indices) -> None:
    """Where a row split into even and odd columns, each `run` long, has the samples of its first output."""
    for tap in range(_SPAN):
        column = 2 * _MARGIN - _RADIUS + tap
        offsets[tap] = column % 2 * run + column // 2


@inlined
def _mix(bands: Array, at: int, first: int, second: int, top: Lanes, bottom: Lanes) -> None:
    """Store two orientations' complex coefficients, made of a filter pair's output at 2x2 pixels."""
    plane = bands.shape[2] * bands.shape[3]
    store(bands, 2 * first * plane + at, HALF_ROOT * (top[0] - bottom[1]))
    store(bands, (2 * first + 1) * plane + at, HALF_ROOT * (top[1] + bottom[0]))
    store(bands, 2 * second * plane + at, HALF_ROOT * (top[0] + bottom[1]))
    store(bands, (2 * second + 1) * plane + at, HALF_ROOT * (top[1] - bottom[0]))


@kernel
def _analyse(
    image: Array, rows: Indices, columns: Indices, low: Array, bands: Array, start: int, stop: int
) -> None:
    length, width = image.shape[1], bands.shape[3]
    run = width + 2 * _MARGIN
    lines = empty((4, length + 1), np.float32)  # Filtered down: low of two rows, then high.
    split = empty((4, 2, run), np.float32)
    down, across = empty(_SPAN, np.int64), empty(_SPAN, np.int64)
    _across(run, across)
    for y in range(start, stop):
        for tap in range(_SPAN):
            down[tap] = rows[2 * (y + _MARGIN) - _RADIUS + tap] * length
        for step in range(0, length, LANES):
            x = min(step, length - LANES)
            lows, highs = _filtered(image, down, x, _LOW), _filtered(image, down, x, _HIGH)
            for row in range(2):
                store(lines, row * (length + 1) + x, lows[row])
                store(lines, (2 + row) * (length + 1) + x, highs[row])
        for row in range(4):
            line, even, odd = lines[row], split[row, 0, _MARGIN:], split[row, 1, _MARGIN:]
            line[length] = line[length - 1]
            for x in range(width):
                even[x], odd[x] = line[2 * x], line[2 * x + 1]
            for outer in range(4 * _MARGIN):
                column = outer if outer < 2 * _MARGIN else outer + 2 * width
                split[row, column % 2, column // 2] = line[columns[column]]
        for step in range(0, width, LANES):
            x = min(step, width - LANES)
            top, bottom = _filtered(split, across, x, _LOW), _filtered(split, across, 2 * run + x, _LOW)
            upper, lower = _filtered(split, across, x, _HIGH), _filtered(split, across, 2 * run + x, _HIGH)
            for column in range(2):
                store(low, (4 * y + column) * width + x, top[column])
                store(low, (4 * y + 2 + column) * width + x, bottom[column])
            _mix(bands, y * width + x, 2, 3, upper, lower)
        for step in range(0, width, LANES):
            x = min(step, width - LANES)
            top, bottom = (
                _filtered(split, across, 4 * run + x, _LOW),
                _filtered(split, across, 6 * run + x, _LOW),
            )
            upper, lower = (
                _filtered(split, across, 4 * run + x, _HIGH),
                _filtered(split, across, 6 * run + x, _HIGH),
            )
            _mix(bands, y * width + x, 0, 5, top, bottom)
            _mix(bands, y * width + x, 1, 4, upper, lower)


@inlined
def _merge(source: Array, offsets: Indices, lows: int, highs: int, count: int, out: Array, at: int) -> None:
    """Add the two synthesis filters' outputs. The first `count` are followed by their neighbours."""
    for step in range(0, count, LANES):
        x = min(step, count - LANES)
        smooth = _filtered(source, offsets, lows + x, _LOW_BACK)
        detail = _filtered(source, offsets, highs + x, _HIGH_BACK)
        store(out, at + x, smooth[0] + detail[0])
        store(out, at + count + x, smooth[1] + detail[1])


@kernel
def _synthesise(
    low: Array, bands: Array, rows: Indices, columns: Indices, out: Array, start: int, stop: int
) -> None:
    width = bands.shape[3]
    run, length, reach = width + 2 * _MARGIN, 2 * width, 2 * _MARGIN + 1
    pitch = length + LANES  # Keeps the rows out of each other's cache sets.
    quads = empty((4, 4, run), np.float32)
    recent = empty((2 * reach, 2, pitch), np.float32)  # A ring of rows filtered across, low and high.
    lines = empty((2, 2, width), np.float32)
    down, across = empty(_SPAN, np.int64), empty(_SPAN, np.int64)
    _across(run, across)
    for y in range(start, stop):
        for pair in range(y + (0 if y == start else reach - 1), y + reach):
            unmix(quads, low, bands, rows[2 * pair] // 2, columns)
            for row in range(4):
                shift = (2 * (row % 2) + rows[2 * pair + row // 2] % 2) * 4 * run
                _merge(quads, across, shift, shift + 2 * run, width, recent, (pair % reach * 4 + row) * pitch)
        for tap in range(_SPAN):
            down[tap] = (2 * (y + _MARGIN) - _RADIUS + tap) % (2 * reach) * 2 * pitch
        _merge(recent, down, 0, pitch, length, lines, 0)
        for row in range(min(2, len(out) - 2 * y)):
            target, even, odd = out[2 * y + row], lines[row, 0], lines[row, 1]
            for x in range(len(target) // 2):
                target[2 * x], target[2 * x + 1] = even[x], odd[x]
            target[(len(target) - 1) // 2 * 2] = even[width - 1]
