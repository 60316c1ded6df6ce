"""Move each cell of a frame by its own displacement, and compare the moved frame with another."""

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.simd import (
    HALF,
    LANES,
    broadcast,
    copy_half,
    load,
    load_scalar,
    select_lt,
    store,
    store_scalar,
)

CELL = HALF
_TAPS = (
    6  # Lanczos' kernel of three lobes. A cubic one blurs fine texture, which then differs between frames.
)
_BEFORE = _TAPS // 2 - 1
_PHASES = 32  # Displacements are rounded to this fraction of a pixel.
_MIRRORED = 3  # A frame goes on for this many pixels beyond its edge, for the taps, and is then NaN.
_MARGIN = 2 * LANES
_OFFSETS = np.arange(_TAPS) - _BEFORE - np.arange(_PHASES)[:, np.newaxis] / _PHASES
_LANCZOS = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / (_TAPS // 2))
_WEIGHTS = (_LANCZOS / _LANCZOS.sum(axis=1, keepdims=True)).astype(np.float32)
_KEPT = np.square(_WEIGHTS).sum(axis=1)


def cell_grid(shape: tuple[int, ...]) -> tuple[int, int]:
    return -(-shape[-2] // CELL), -(-shape[-1] // CELL)


def with_margin(frames: Array) -> Array:
    """A stack of frames as the kernels read it."""
    count, height, width = frames.shape
    padded = np.empty((count, height + 2 * _MARGIN, width + 2 * _MARGIN), np.float32)
    _pad(frames, padded)
    return padded


def warped(padded: Array, flow: Array, out: Array) -> None:
    """Fill each cell of `out` with what lies `flow` away from it. That is by frame, axis, row and column."""
    _warp(padded, flow, _WEIGHTS, out)


def mismatch(padded: Array, flow: Array, own: Array, *, slopes: bool = True) -> Array:
    """By frame and cell, sums over the pixels that both frames have.

    They are the count, the squared difference, its products with the two slopes, and the slopes' three
    products. `own` is a frame and its slopes down and across, in whole cells. Each cell's mean difference is
    taken off, since a change of brightness is no motion. The squared difference is raised by what the
    interpolation takes from the noise, or half a pixel would always be the best displacement. Without
    `slopes`, only the first two sums are made.
    """
    sums = np.empty((len(padded), 7 if slopes else 2, *flow.shape[2:]), np.float32)
    _compare(padded, flow, _WEIGHTS, _KEPT, own, sums)
    return sums


@kernel
def _pad(frames: Array, padded: Array) -> None:
    count, height, width = frames.shape
    for index in range(count):
        for y in range(-_MARGIN, height + _MARGIN):
            line = padded[index, y + _MARGIN]
            for x in range(len(line)):
                line[x] = np.nan
            if -_MIRRORED <= y < height + _MIRRORED:
                source, inside = frames[index, min(max(y, 0), height - 1)], line[_MARGIN:]
                for x in range(width):
                    inside[x] = source[x]
                for x in range(_MIRRORED):
                    line[_MARGIN - 1 - x], inside[width + x] = source[0], source[width - 1]


@kernel
def _warp_row(frame: Array, flow: Array, row: int, weights: Array, lines: Array, strip: Array) -> None:
    """Fill the CELL rows of `strip`, which has a vector to spare in each."""
    height, width = frame.shape
    length = strip.shape[1]
    for column in range(flow.shape[2]):
        down = int(np.rint(flow[0, row, column] * _PHASES))
        across = int(np.rint(flow[1, row, column] * _PHASES))
        top = min(max(_MARGIN + CELL * row + down // _PHASES, _BEFORE), height - LANES - _TAPS)
        left = min(max(_MARGIN + CELL * column + across // _PHASES, _BEFORE), width - LANES - _TAPS)
        down, across, start = down % _PHASES * _TAPS, across % _PHASES * _TAPS, top * width + left
        if down == 0 and across == 0:
            for y in range(CELL):
                copy_half(strip, y * length + CELL * column, frame, start + y * width)
            continue
        for y in range(CELL + _TAPS - 1):
            total, at = broadcast(0.0), start + (y - _BEFORE) * width - _BEFORE
            for tap in range(_TAPS):
                total += load(frame, at + tap) * load_scalar(weights, across + tap)
            store(lines, y * LANES, total)
        for y in range(CELL):
            total = broadcast(0.0)
            for tap in range(_TAPS):
                total += load(lines, (y + tap) * LANES) * load_scalar(weights, down + tap)
            store(strip, y * length + CELL * column, total)


@kernel
def _warp(padded: Array, flow: Array, weights: Array, out: Array) -> None:
    count, height, width = out.shape
    lines = empty((CELL + _TAPS) * LANES, np.float32)
    strip = empty((CELL, CELL * flow.shape[3] + LANES), np.float32)
    for index in range(count):
        for row in range(flow.shape[2]):
            _warp_row(padded[index], flow[index], row, weights, lines, strip)
            for y in range(min(CELL, height - CELL * row)):
                source, target = strip[y], out[index, CELL * row + y]
                for x in range(width):
                    target[x] = source[x]


@kernel
def _compare(padded: Array, flow: Array, weights: Array, kept: Array, own: Array, sums: Array) -> None:
    width, zero = own.shape[2], np.float32(0)
    lines, strip = empty((CELL + _TAPS) * LANES, np.float32), empty((CELL, width + LANES), np.float32)
    columns, cells = empty((10, width), np.float32), empty((10, width // CELL), np.float32)
    parts, one = 10 if sums.shape[1] > 2 else 3, np.float32(1)
    for index in range(len(padded)):
        for row in range(flow.shape[2]):
            _warp_row(padded[index], flow[index], row, weights, lines, strip)
            for x in range(0, width, LANES):
                n = e = a = b = ee = ea = eb = aa = ab = bb = broadcast(0.0)
                for y in range(CELL):
                    at = (CELL * row + y) * width + x
                    error = load(own, at) - load(strip, y * strip.shape[1] + x)
                    known = select_lt(error * error, np.inf, 1.0, 0.0)
                    error = select_lt(error * error, np.inf, error, 0.0)
                    n, e, ee = n + known, e + error, ee + error * error
                    if parts > 3:
                        slope = load(own, own.size // 3 + at) * known
                        other = load(own, 2 * own.size // 3 + at) * known
                        a, b, ea, eb = a + slope, b + other, ea + error * slope, eb + error * other
                        aa, ab, bb = aa + slope * slope, ab + slope * other, bb + other * other
                for part, values in enumerate((n, e, ee, a, b, ea, eb, aa, ab, bb)):
                    store(columns, part * width + x, values)
            for at in range(parts * width // CELL):
                total = zero
                for x in range(CELL):
                    total += load_scalar(columns, CELL * at + x)
                store_scalar(cells, at, total)
            out = sums[index]
            for column in range(flow.shape[3]):
                share, mean = one / max(cells[0, column], one), cells[1, column]
                gain = kept[int(np.rint(flow[index, 0, row, column] * _PHASES)) % _PHASES]
                gain *= kept[int(np.rint(flow[index, 1, row, column] * _PHASES)) % _PHASES]
                out[0, row, column] = cells[0, column]
                out[1, row, column] = (
                    max(cells[2, column] - share * mean * mean, zero) * (one + one) / (one + gain)
                )
                if parts > 3:
                    down, across = cells[3, column], cells[4, column]
                    out[2, row, column] = cells[5, column] - share * mean * down
                    out[3, row, column] = cells[6, column] - share * mean * across
                    out[4, row, column] = cells[7, column] - share * down * down
                    out[5, row, column] = cells[8, column] - share * down * across
                    out[6, row, column] = cells[9, column] - share * across * across
