"""Shrinkage in the DCT of every overlapping 4x4x4 block of a volume.

The transform is separable, so neighbouring blocks share their transforms along two of the three axes.
"""

import math
from collections.abc import Sequence

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.simd import (
    LANES,
    Lanes,
    aligned,
    broadcast,
    load,
    select_lt,
    store,
    whole_lanes,
)
from denoise_cli.engine.runtime.tiling import BoxFunction, Tile, box_of, by_tiles
from denoise_cli.engine.transforms.dct import dct_basis

BLOCK = 4
_COEFFICIENTS = BLOCK**3
# Larger tiles repeat less work in their margins; smaller ones stay in cache.
_TILE = (32, 48, 256)


def block_shape(
    shape: Sequence[int], spacing: Sequence[float] | None = None, thickest: float = math.inf
) -> tuple[int, ...]:
    """Blocks are shorter along an axis that cannot hold a whole one, and flat across very thick slices."""
    ratios = thickness(shape, spacing)
    return tuple(
        1 if ratio > thickest else min(BLOCK, length) for length, ratio in zip(shape, ratios, strict=True)
    )


def thickness(shape: Sequence[int], spacing: Sequence[float] | None) -> np.ndarray:
    """How many times as far apart slices are as the pixels within them; 1 along the other two axes."""
    if spacing is None or min(shape) == 1:
        return np.ones(3)
    return np.maximum(np.divide(spacing, np.median(spacing)), 1)


def shrink_blocks(
    noisy: Array,
    guide: Array | None,
    threshold: float | np.ndarray,
    sigma_at: BoxFunction | None = None,
    *,
    block: Sequence[int] | None = None,
    valid: Mask | None = None,
) -> Array:
    """Keep the coefficients of `noisy` where those of `guide` (None: its own) reach the threshold.

    `threshold` is one number or one for each coefficient, times `sigma_at` at the block's position. A
    block's mean is always kept. Blocks are averaged with weight 1 / (1 + the coefficients kept). Tiles
    without a `valid` voxel are passed over.
    """
    block = block or block_shape(noisy.shape)
    bases = np.zeros((3, BLOCK, BLOCK), np.float32)
    for basis, length in zip(bases, block, strict=True):
        basis[:length, :length] = dct_basis(length)
    squares = np.ones((BLOCK,) * 3, np.float32)
    squares[box_of(block)] = np.square(threshold)
    powers = squares.transpose(2, 0, 1).ravel()  # The order of the kernel's passes.

    def shrink(tile: Tile) -> Array:
        if valid is not None and not valid[tile.core].any():
            return noisy[tile.core]
        shape = noisy[tile.outer].shape
        corners = [length - side + 1 for length, side in zip(shape, block, strict=True)]
        depth, height, width = corners[0] + BLOCK - 1, corners[1] + BLOCK - 1, whole_lanes(corners[2]) + LANES

        def padded(values: Array) -> Array:
            result = aligned(depth, height, width)
            result[box_of(values.shape)] = values
            return result

        source = padded(noisy[tile.outer])
        pilot = source if guide is None else padded(guide[tile.outer])
        # Holds each block's noise level on entry (0 where no block starts) and its weight on return.
        weights = aligned(depth, height, width)
        middles = box_of(corners, [(side - 1) // 2 for side in block])
        weights[box_of(corners)] = 1 if sigma_at is None else sigma_at(tile.outer)[middles]
        total = aligned(depth, height, width)
        row = height * BLOCK * LANES
        scratch = aligned(3, depth * row), aligned(3, BLOCK * row), aligned(2, _COEFFICIENTS * LANES)
        _shrink(source, pilot, guide is not None, bases, powers, weights, total, *scratch)
        for axis, side in enumerate(block):
            weights = _trailing_sum(weights, axis, side)
        return total[tile.inner] / weights[tile.inner]

    return by_tiles(shrink, noisy.shape, _TILE, (BLOCK - 1,) * 3)


def _trailing_sum(values: Array, axis: int, count: int) -> Array:
    """Each line must end in `count - 1` zeros, since the shift is one along the flat array."""
    source, step = values.ravel(), math.prod(values.shape[axis + 1 :])
    total = source.copy()
    for shift in range(step, count * step, step):
        total[shift:] += source[:-shift]
    return total.reshape(values.shape)


@helper
def _analyse(basis: Array, source: Array, start: int, step: int, tap: int, bands: Array, count: int) -> None:
    """Transform `count` runs of four values, `tap` apart, into consecutive sets of four bands."""
    for run in range(count):
        at = start + run * step
        a, b = load(source, at), load(source, at + tap)
        c, d = load(source, at + 2 * tap), load(source, at + 3 * tap)
        for band in range(BLOCK):
            value = a * basis[band, 0] + b * basis[band, 1] + c * basis[band, 2] + d * basis[band, 3]
            store(bands, (run * BLOCK + band) * LANES, value)


@helper
def _synthesise(
    basis: Array, target: Array, start: int, step: int, tap: int, bands: Array, count: int, weight: Lanes
) -> None:
    """The inverse of `_analyse`, weighted and added to `target`."""
    for run in range(count):
        at = run * BLOCK * LANES
        a, b = load(bands, at), load(bands, at + LANES)
        c, d = load(bands, at + 2 * LANES), load(bands, at + 3 * LANES)
        for place in range(BLOCK):
            value = a * basis[0, place] + b * basis[1, place] + c * basis[2, place] + d * basis[3, place]
            at = start + run * step + place * tap
            store(target, at, load(target, at) + weight * value)


@helper
def _apply_gains(block: Array, pilot: Array, powers: Array, sigma_at: Lanes) -> Lanes:
    """Shrink a block's coefficients in place and return its weight."""
    kept = broadcast(1.0)
    variance = sigma_at * sigma_at
    for index in range(1, _COEFFICIENTS):
        signal = load(pilot, index * LANES)
        signal *= signal
        gain = select_lt(signal, variance * powers[index], 0.0, 1.0)
        store(block, index * LANES, gain * load(block, index * LANES))
        kept += gain
    return 1.0 / (1.0 + kept)


@kernel
def _shrink(
    noisy: Array,
    guide: Array,
    guided: bool,
    bases: Array,
    powers: Array,
    weights: Array,
    total: Array,
    after_x: Array,
    after_z: Array,
    blocks: Array,
) -> None:
    """Each lane is one block along x. The scratch arrays hold the noisy bands, the guide's and the sums."""
    depth, height, width = noisy.shape
    along_z, along_y, along_x = bases[0], bases[1], bases[2]
    noisy_x, guide_x, sum_x = after_x[0], after_x[1], after_x[2]
    noisy_z, guide_z, sum_z = after_z[0], after_z[1], after_z[2]
    block, pilot = blocks[0], blocks[1 if guided else 0]
    plane, row, one = height * BLOCK * LANES, BLOCK * BLOCK * LANES, broadcast(1.0)
    for x in range(0, width - LANES, LANES):
        _analyse(along_x, noisy, x, width, 1, noisy_x, depth * height)
        if guided:
            _analyse(along_x, guide, x, width, 1, guide_x, depth * height)
        for at in range(0, sum_x.size, LANES):
            store(sum_x, at, broadcast(0.0))
        for z in range(depth - BLOCK + 1):
            _analyse(along_z, noisy_x, z * plane, LANES, plane, noisy_z, height * BLOCK)
            if guided:
                _analyse(along_z, guide_x, z * plane, LANES, plane, guide_z, height * BLOCK)
            for at in range(0, sum_z.size, LANES):
                store(sum_z, at, broadcast(0.0))
            for y in range(height - BLOCK + 1):
                corner = (z * height + y) * width + x
                sigma_at = load(weights, corner)
                _analyse(along_y, noisy_z, y * row, LANES, row, block, BLOCK * BLOCK)
                if guided:
                    _analyse(along_y, guide_z, y * row, LANES, row, pilot, BLOCK * BLOCK)
                weight = _apply_gains(block, pilot, powers, select_lt(0.0, sigma_at, sigma_at, 1.0))
                weight = select_lt(0.0, sigma_at, weight, 0.0)
                store(weights, corner, weight)
                _synthesise(along_y, sum_z, y * row, LANES, row, block, BLOCK * BLOCK, weight)
            _synthesise(along_z, sum_x, z * plane, LANES, plane, sum_z, height * BLOCK, one)
        _synthesise(along_x, total, x, width, 1, sum_x, depth * height, one)
