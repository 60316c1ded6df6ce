"""One level of the DT-CWT, forward and inverse.

Rows are split into their column phases before filtering, so that filtering across a row, like filtering
down a column, is a weighted sum of contiguous runs. A low-pass image passes between levels still split.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.fir import Indices, weighted_sum
from denoise_cli.engine.runtime.jit import inlined, kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.simd import LANES, load, load_scalar, store, store_scalar
from denoise_cli.engine.runtime.threads import in_shares
from denoise_cli.engine.transforms.dtcwt.filter_bank import Stage

# Each pair of filters (down, across) gives two of the six orientations: 15, 45, 75, 105, 135 and 165 degrees.
ORIENTATIONS = ((1, 0, 0, 5), (1, 1, 1, 4), (0, 1, 2, 3))
HALF_ROOT = np.float32(np.sqrt(0.5))


_ANY, _ALTERNATE, _ZIPPED = range(3)
_SHORTEST = 32


def stretches(order: Indices) -> Indices:
    """Cut an order into runs that vectors can copy: rows of kind (alternate, zipped or any), start, stop."""
    regular = []
    for kind, lag, step in ((_ALTERNATE, 1, 2), (_ZIPPED, 2, 1)):
        holds = np.concatenate(([False], order[lag:] - order[:-lag] == step, [False]))
        runs = np.flatnonzero(holds[1:] != holds[:-1]).reshape(-1, 2)
        regular += [(start, stop, kind) for start, stop in runs if stop - start >= _SHORTEST]
    pieces, done = [], 0
    for start, stop, kind in sorted(regular):
        pieces.append((_ANY, done, start))
        done = start + (stop - start) // 2 * 2
        pieces.append((kind, start, done))
    return np.array([*pieces, (_ANY, done, len(order))], np.int64)


@inlined
def reorder(out: Array, at: int, source: Array, shift: int, order: Indices, pieces: Indices) -> None:
    """out[at + j] = source[shift + order[j]], by flat positions. `pieces` are the order's `stretches`."""
    for piece in range(len(pieces)):
        kind, start, stop = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        if kind == _ALTERNATE:
            first = shift + order[start]
            for j in range(stop - start):
                store_scalar(out, at + start + j, load_scalar(source, first + 2 * j))
        elif kind == _ZIPPED:
            first, second = shift + order[start], shift + order[start + 1]
            for j in range((stop - start) // 2):
                store_scalar(out, at + start + 2 * j, load_scalar(source, first + j))
                store_scalar(out, at + start + 2 * j + 1, load_scalar(source, second + j))
        else:
            for j in range(start, stop):
                store_scalar(out, at + j, load_scalar(source, shift + order[j]))


class Split(NamedTuple):
    """An image whose columns are stored by phase: with two `phases`, the even ones before the odd."""

    rows: Array
    phases: int

    @property
    def columns(self) -> Indices:
        """Where each column is stored."""
        return split_order(self.rows.shape[1] // self.phases, self.phases)


class _Table(NamedTuple):
    """Taps as arrays, a row for each filter: input steps down a column, flat offsets across a split row."""

    down: Indices
    across: Indices
    weights: Array
    counts: Indices


def _table(filters: list[list[tuple[int, int, float]]], stage: Stage, run: int) -> _Table:
    """Each filter lists (input, offset, weight); an input is a row split into phases `run` long."""
    taps = np.zeros((3, len(filters), max(map(len, filters))))
    for index, entries in enumerate(filters):
        taps[:, index, : len(entries)] = np.transpose(entries)
    which, offset = taps[:2].astype(np.int64)
    across = (which * stage.step + offset % stage.step) * run + offset // stage.step + stage.margin
    down = 2 * (offset + stage.margin * stage.step) + which
    return _Table(down, across, taps[2].astype(np.float32), np.array([len(f) for f in filters], np.int64))


def _padding(size: int, step: int) -> tuple[int, int]:
    """Samples repeated before the start, and the number of steps, once `size` is a multiple of `step`."""
    return (-size % step) // 2, -(-size // step)


@lru_cache(256)
def extended(size: int, stage: Stage) -> Indices:
    """The sample that stands at each position of the padded and mirrored signal."""
    before, steps = _padding(size, stage.step)
    padded = np.clip(np.arange(steps * stage.step, dtype=np.int64) - before, 0, size - 1)
    return np.pad(padded, stage.margin * stage.step, mode="symmetric")


@lru_cache(256)
def split_order(steps: int, phases: int) -> Indices:
    return np.arange(steps * phases, dtype=np.int64).reshape(phases, steps).T.ravel()


def band_shape(shape: tuple[int, ...], stage: Stage) -> tuple[int, int]:
    return _padding(shape[0], stage.step)[1], _padding(shape[1], stage.step)[1]


@lru_cache(256)
def _analysis_plan(stage: Stage, height: int, width: int, phases: int) -> tuple[object, ...]:
    """The arguments of `_analyse` from `rows` to `counts`."""
    columns = extended(width, stage).reshape(-1, stage.step).T
    filters = [[(0, *tap) for tap in taps] for band in stage.taps for taps in band]
    order = split_order(width // phases, phases)[columns.ravel()]
    return (
        extended(height, stage),
        order,
        stretches(order),
        stage.step,
        *_table(filters, stage, columns.shape[1]),
    )


def analyse(image: Split, stage: Stage, bands: Array) -> Split:
    """Fill `bands` (orientation, part, row, column) and return the low-pass image."""
    height, width = bands.shape[2:]
    low = np.empty((2 * height, 2 * width), np.float32)
    plan = _analysis_plan(stage, *image.rows.shape, image.phases)
    in_shares(_analyse, height, 1.2 * bands.size, image.rows, *plan, low, bands)
    return Split(low, 2)


@lru_cache(256)
def _synthesis_plan(
    stage: Stage, height: int, width: int, shape: tuple[int, ...], split: bool
) -> tuple[object, ...]:
    """The arguments of `_synthesise` from `rows` to `pieces`."""
    filters = [
        [(band, *tap) for band in (0, 1) for tap in stage.taps[band][phase]] for phase in range(stage.phases)
    ]
    table = _table(filters, stage, width + 2 * stage.margin)
    top, left = (_padding(size, stage.phases)[0] for size in shape)
    order = split_order(width, stage.phases)[left : left + shape[1]]
    if split:
        order = np.concatenate((order[::2], order[1::2]))
    return extended(2 * height, stage), extended(2 * width, stage), *table, top, order, stretches(order)


def synthesise(low: Array, bands: Array, stage: Stage, shape: tuple[int, ...], *, split: bool) -> Array:
    """Undo `analyse`, for an image that had this shape.

    `low` has its even columns before its odd ones, as the result has if `split` is set.
    """
    height, width = bands.shape[2:]
    plan, out = _synthesis_plan(stage, height, width, shape, split), np.empty(shape, np.float32)
    in_shares(_synthesise, height, 1.2 * bands.size, low, bands, *plan, out)
    return out


@inlined
def _butterfly(out: Array, minus: int, plus: int, source: Array, first: int, second: int, count: int) -> None:
    """The scaled difference and sum of two runs. Positions are flat."""
    for step in range(0, count if count >= LANES else 0, LANES):
        x = min(step, count - LANES)
        one, other = load(source, first + x), load(source, second + x)
        store(out, minus + x, (one - other) * HALF_ROOT)
        store(out, plus + x, (one + other) * HALF_ROOT)
    for x in range(count if count < LANES else 0):
        left, right = load_scalar(source, first + x), load_scalar(source, second + x)
        store_scalar(out, minus + x, (left - right) * HALF_ROOT)
        store_scalar(out, plus + x, (left + right) * HALF_ROOT)


@kernel
def _analyse(
    image: Array, rows: Indices, columns: Indices, pieces: Indices, step: int, down: Indices,
    across: Indices, weights: Array, counts: Indices, low: Array, bands: Array, start: int, stop: int,
) -> None:  # fmt: skip
    height, width = bands.shape[2:]
    length = len(columns)
    reach = len(rows) - step * (height - 1)
    recent = empty((reach, length), np.float32)  # A ring of the split rows that the taps can see.
    line = empty(length, np.float32)
    quads = empty((4, 4, width), np.float32)  # The filters down and across, each a band and a tree.
    offsets = empty(down.shape[1], np.int64)
    for y in range(start, stop):
        for position in range(step * y + (0 if y == start else reach - step), step * y + reach):
            reorder(
                recent, position % reach * length, image, rows[position] * image.shape[1], columns, pieces
            )
        oldest = step * y % reach
        for vertical in range(4):
            for tap in range(counts[vertical]):
                slot = oldest + down[vertical, tap] // 2
                offsets[tap] = (slot if slot < reach else slot - reach) * length
            weighted_sum(line, 0, recent, 0, offsets, weights[vertical], counts[vertical], length)
            for horizontal in range(4):
                taps = across[horizontal], weights[horizontal], counts[horizontal]
                if vertical < 2 and horizontal < 2:
                    at = ((2 * y + vertical) * 2 + horizontal) * width
                    weighted_sum(low, at, line, 0, taps[0], taps[1], taps[2], width)
                else:
                    at = (4 * vertical + horizontal) * width
                    weighted_sum(quads, at, line, 0, taps[0], taps[1], taps[2], width)
        for high_down, high_across, first, second in ORIENTATIONS:
            top, bottom = (
                (8 * high_down + 2 * high_across) * width,
                (8 * high_down + 2 * high_across + 4) * width,
            )
            one, other, plane = (
                (2 * first * height + y) * width,
                (2 * second * height + y) * width,
                height * width,
            )
            _butterfly(bands, one, other, quads, top, bottom + width, width)
            _butterfly(bands, other + plane, one + plane, quads, top + width, bottom, width)


@inlined
def unmix(quads: Array, low: Array, bands: Array, y: int, columns: Indices) -> None:
    """Turn one row of coefficients back into the four trees' split rows, mirrored at both ends."""
    height, width = bands.shape[2:]
    run = quads.shape[2]
    margin = (run - width) // 2
    for tree in range(4):
        source, target = (4 * y + tree) * width, (tree // 2 * 4 + tree % 2) * run + margin
        for x in range(width):
            store_scalar(quads, target + x, load_scalar(low, source + x))
    for high_down, high_across, first, second in ORIENTATIONS:
        top = (8 * high_down + 2 * high_across) * run + margin
        one, other, plane = (
            (2 * first * height + y) * width,
            (2 * second * height + y) * width,
            height * width,
        )
        _butterfly(quads, top + 5 * run, top, bands, other, one, width)
        _butterfly(quads, top + 4 * run, top + run, bands, one + plane, other + plane, width)
    for outer in range(4 * margin):
        position = outer if outer < 2 * margin else outer + 2 * width
        tree, x = columns[position] % 2, margin + columns[position] // 2
        for v in range(4):
            quads[v, position % 2, position // 2] = quads[v, tree, x]
            quads[v, 2 + position % 2, position // 2] = quads[v, 2 + tree, x]


@kernel
def _synthesise(
    low: Array, bands: Array, rows: Indices, columns: Indices, down: Indices, across: Indices, weights: Array,
    counts: Indices, top: int, order: Indices, pieces: Indices, out: Array, start: int, stop: int,
) -> None:  # fmt: skip
    height, width = bands.shape[2:]
    phases, run = len(counts), len(columns) // 2
    length = phases * width
    reach = len(rows) // 2 - height + 1
    recent = empty((reach, 2, 2, length), np.float32)  # A ring of rows filtered across: tree, then band.
    quads = empty((4, 4, run), np.float32)
    line = empty(length, np.float32)
    offsets = empty(down.shape[1], np.int64)
    for y in range(start, stop):
        for pair in range(y + (0 if y == start else reach - 1), y + reach):
            unmix(quads, low, bands, rows[2 * pair] // 2, columns)
            for row in range(4):
                shift = (2 * (row % 2) + rows[2 * pair + row // 2] % 2) * 4 * run
                for phase in range(phases):
                    at = (pair % reach * 4 + row) * length + phase * width
                    weighted_sum(
                        recent, at, quads, shift, across[phase], weights[phase], counts[phase], width
                    )
        oldest = 4 * (y % reach)
        for phase in range(phases):
            target = phases * y + phase - top
            if 0 <= target < len(out):
                for tap in range(counts[phase]):
                    slot = oldest + down[phase, tap]
                    offsets[tap] = (slot if slot < 4 * reach else slot - 4 * reach) * length
                weighted_sum(line, 0, recent, 0, offsets, weights[phase], counts[phase], length)
                reorder(out, target * len(order), line, 0, order, pieces)
