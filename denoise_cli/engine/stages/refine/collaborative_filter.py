"""Denoise groups of similar patches with a linear filter that is fitted to the same patches of the guide.

With a patch in each row, B the guide's group and A the noisy one, both less their mean patch:

- mixing patches gives `(I - v (B B' + v I)^-1) A`, for white noise of energy v in a patch (NL-Ridge);
- mixing pixels gives `A (I - (B' B + N)^-1 N)`, for noise of any covariance N (NL-Bayes).

The matrices are so small that a call into BLAS would cost more than the sums. Each is a flat array whose
rows are a whole number of LANES long, and come in whole BLOCKs.
"""

from typing import Any

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import helper, inlined, kernel
from denoise_cli.engine.runtime.simd import (
    LANES,
    Lanes,
    add_half,
    broadcast,
    copy_half,
    lane_sum,
    load,
    load_scalar,
    many_registers,
    select_lt,
    store,
    store_scalar,
)
from denoise_cli.engine.stages.refine.block_matching import Positions

# A smaller group would average out less noise than the guide already has.
SMALLEST_GROUP = 8
# This share of a matrix's trace joins its diagonal. Less risks float32; more leaves noise on strong edges.
_CONDITIONING = 1e-6
SCRATCH_ROWS = 7
_NOISY, _GUIDE, _OUT, _MATRIX, _SPARE, _GAINS, _MEAN = range(SCRATCH_ROWS)
_COUNTING = np.arange(LANES, dtype=np.float32)


# Rows are worked on this many at a time, so that each value loaded serves several sums.
BLOCK = 4


@helper
def _multiply(
    left: Array, down: int, across: int, right: Array, out: Array, rows: int, inner: int, width: int
) -> None:
    paired = width - width % (2 * LANES) if many_registers() else 0
    for row in range(0, rows, BLOCK):
        for x in range(0, paired, 2 * LANES):
            a = b = c = d = e = f = g = h = broadcast(0.0)
            for k in range(inner):
                near, far = load(right, k * width + x), load(right, k * width + x + LANES)
                at = row * down + k * across
                first, second = load_scalar(left, at), load_scalar(left, at + down)
                third, fourth = load_scalar(left, at + 2 * down), load_scalar(left, at + 3 * down)
                a, b, c, d = a + near * first, b + near * second, c + near * third, d + near * fourth
                e, f, g, h = e + far * first, f + far * second, g + far * third, h + far * fourth
            for step, pair in enumerate(((a, e), (b, f), (c, g), (d, h))):
                store(out, (row + step) * width + x, pair[0])
                store(out, (row + step) * width + x + LANES, pair[1])
        for x in range(paired, width, LANES):
            a = b = c = d = broadcast(0.0)
            for k in range(inner):
                near, at = load(right, k * width + x), row * down + k * across
                a, b = a + near * load_scalar(left, at), b + near * load_scalar(left, at + down)
                c, d = (
                    c + near * load_scalar(left, at + 2 * down),
                    d + near * load_scalar(left, at + 3 * down),
                )
            for step, total in enumerate((a, b, c, d)):
                store(out, (row + step) * width + x, total)


@helper
def multiply(
    left: Array, transposed: bool, length: int, right: Array, out: Array, rows: int, inner: int, width: int
) -> None:
    """`out = left @ right`, or with `transposed` the transpose of `left`, whose rows are `length` long."""
    down, across = (1, length) if transposed else (length, 1)
    _multiply(left, down, across, right, out, rows, inner, width)


@helper
def _block_row(factors: Array, at: int) -> tuple[Any, Any, Any, Any]:
    first, second = load_scalar(factors, at), load_scalar(factors, at + 1)
    return first, second, load_scalar(factors, at + 2), load_scalar(factors, at + 3)


@inlined
def _exchanged(values: Lanes, columns: Lanes, row: int) -> Lanes:
    """Part of a row, with the identity in the block's own columns. Both count from the block's corner."""
    unit = broadcast(0.0) if row < 0 else select_lt((columns - row) * (columns - row), 0.5, 1.0, 0.0)
    return select_lt(columns * (columns - (BLOCK - 1)), 0.5, unit, values)


@helper
def invert(matrix: Array, size: int, width: int, factors: Array) -> None:
    """Gauss-Jordan in place, without pivoting: for positive definite matrices. `factors` is scratch.

    Both arrays have room for BLOCK more values than they hold.
    """
    for top in range(0, size, BLOCK):
        for row in range(size):
            copy_half(factors, BLOCK * row, matrix, row * width + top)  # The next row overwrites the excess.
        at = BLOCK * top
        # The block on the diagonal is factored as L U, in scalars. Reading one triangle of it would make the
        # asymmetry that rounding leaves grow with each block, until a pivot vanishes.
        u00, u01, u02, u03 = _block_row(factors, at)
        u10, u11, u12, u13 = _block_row(factors, at + BLOCK)
        u20, u21, u22, u23 = _block_row(factors, at + 2 * BLOCK)
        u30, u31, u32, u33 = _block_row(factors, at + 3 * BLOCK)
        d0 = np.float32(1) / u00
        l10, l20, l30 = u10 * d0, u20 * d0, u30 * d0
        d1, u12, u13 = np.float32(1) / (u11 - l10 * u01), u12 - l10 * u02, u13 - l10 * u03
        l21, l31 = (u21 - l20 * u01) * d1, (u31 - l30 * u01) * d1
        d2, u23 = np.float32(1) / (u22 - l20 * u02 - l21 * u12), u23 - l20 * u03 - l21 * u13
        l32 = (u32 - l30 * u02 - l31 * u12) * d2
        d3 = np.float32(1) / (u33 - l30 * u03 - l31 * u13 - l32 * u23)
        for x in range(0, width, LANES):
            at, columns = top * width + x, load(_COUNTING, 0) + (x - top)
            a = _exchanged(load(matrix, at), columns, 0)
            b = _exchanged(load(matrix, at + width), columns, 1) - a * l10
            c = _exchanged(load(matrix, at + 2 * width), columns, 2) - a * l20 - b * l21
            d = (_exchanged(load(matrix, at + 3 * width), columns, 3) - a * l30 - b * l31 - c * l32) * d3
            c = (c - d * u23) * d2
            b = (b - d * u13 - c * u12) * d1
            a = (a - d * u03 - c * u02 - b * u01) * d0
            for row in range(size):
                own = BLOCK * row
                rest = (
                    _exchanged(load(matrix, row * width + x), columns, -1)
                    - a * load_scalar(factors, own)
                    - b * load_scalar(factors, own + 1)
                )
                store(
                    matrix,
                    row * width + x,
                    rest - c * load_scalar(factors, own + 2) - d * load_scalar(factors, own + 3),
                )
            for step, values in enumerate((a, b, c, d)):
                store(matrix, at + step * width, values)


@helper
def _gather(
    image: Array, group: Positions, lines: Positions, length: int, width: int, patches: Array, mean: Array
) -> None:
    """Put a patch less the group's mean in each row, and pad with zeros to whole LANES and BLOCKs."""
    for member in range(group.size):
        corner, to = group[member], member * width
        for line in lines:
            copy_half(patches, to, image, corner + line)
            to += length
    for x in range(0, width, LANES):
        inside = select_lt(load(_COUNTING, 0), lines.size * length - x, 1.0, 0.0)
        total = broadcast(0.0)
        for member in range(group.size):
            total += load(patches, member * width + x)
        centre = total * inside / group.size
        store(mean, x, centre)
        for member in range(group.size):
            store(patches, member * width + x, load(patches, member * width + x) * inside - centre)
        for member in range(group.size, group.size + -group.size % BLOCK):
            store(patches, member * width + x, broadcast(0.0))


@helper
def _regularise(matrix: Array, size: int, width: int, variance: float) -> None:
    trace = 0.0
    for row in range(size):
        trace += load_scalar(matrix, row * width + row)
    for row in range(size):
        at = row * width + row
        store_scalar(matrix, at, load_scalar(matrix, at) + variance + _CONDITIONING * trace)


@helper
def _complement(matrix: Array, size: int, width: int, scale: float, noise_gains: Array) -> None:
    """Replace the matrix by `I - scale * matrix`, and give the energy of each row of that."""
    for row in range(size):
        energy = broadcast(0.0)
        for x in range(0, width, LANES):
            gap = load(_COUNTING, 0) + (x - row)
            values = select_lt(gap * gap, 0.5, 1.0, 0.0) - load(matrix, row * width + x) * scale
            store(matrix, row * width + x, values)
            energy += values * values
        store_scalar(noise_gains, row, lane_sum(energy))


@helper
def _mix_patches(count: int, pixels: int, width: int, variance: float, scratch: Array) -> None:
    guide, matrix, transposed = scratch[_GUIDE], scratch[_MATRIX], scratch[_SPARE]
    size, span = count + -count % BLOCK, count + -count % LANES
    for pixel in range(pixels):
        store(transposed, (pixel + 1) * span - LANES, broadcast(0.0))
        for member in range(count):
            store_scalar(transposed, pixel * span + member, load_scalar(guide, member * width + pixel))
    multiply(guide, False, width, transposed, matrix, size, pixels, span)
    _regularise(matrix, size, span, variance * pixels)
    invert(matrix, size, span, transposed)
    _complement(matrix, size, span, variance * pixels, scratch[_GAINS])
    multiply(matrix, False, span, scratch[_NOISY], scratch[_OUT], size, count, width)


@helper
def _mix_pixels(
    count: int, pixels: int, width: int, variances: Array, covariances: Array, scratch: Array
) -> None:
    guide, matrix, gains = scratch[_GUIDE], scratch[_MATRIX], scratch[_GAINS]
    size, white = pixels + -pixels % BLOCK, covariances.size == 0
    multiply(guide, True, width, guide, matrix, size, count, width)
    scale = np.float64(variances[0]) * count
    if white:
        _regularise(matrix, size, width, scale)
        invert(matrix, size, width, scratch[_SPARE])
    else:
        noise, scale = guide, np.float64(1)
        for at in range(0, size * width, LANES):
            total = broadcast(0.0)
            for source in range(variances.size):
                total += load(covariances, source * width * width + at) * load_scalar(variances, source)
            store(noise, at, total * count)
            store(matrix, at, load(matrix, at) + total * count)
        _regularise(matrix, size, width, np.float64(0))
        invert(matrix, size, width, scratch[_SPARE])
        multiply(matrix, False, width, noise, scratch[_SPARE], size, size, width)
        matrix = scratch[_SPARE]
    _complement(matrix, size, width, scale, gains)
    multiply(scratch[_NOISY], False, width, matrix, scratch[_OUT], count + -count % BLOCK, pixels, width)
    kept = 0.0
    for pixel in range(pixels):
        kept += load_scalar(gains, pixel) if white else load_scalar(matrix, pixel * width + pixel)
    for member in range(count):
        store_scalar(gains, member, max(kept, 0.0) / pixels)


@kernel
def filter_groups(
    noisy: Array,
    guide: Array,
    groups: Positions,
    sizes: Positions,
    variances: Array,
    covariances: Array,
    mix_patches: bool,
    lines: Positions,
    length: int,
    scratch: Array,
    totals: Array,
    weights: Array,
) -> None:
    """Add each estimated patch to `totals`, weighted by how little noise it keeps, and that to its corner.

    A patch is `lines` of `length` pixels, at most HALF. A group's noise is the sum of `covariances`, each
    times one of its `variances`; white noise has none. Each row of `scratch` has room for any matrix.
    """
    pixels = lines.size * length
    width = pixels + -pixels % LANES
    inside = select_lt(load(_COUNTING, 0), length, 1.0, 0.0)
    out, gains, mean = scratch[_OUT], scratch[_GAINS], scratch[_MEAN]
    for index in range(len(groups)):
        count = sizes[index]
        if count < SMALLEST_GROUP:
            continue
        group = groups[index, :count]
        _gather(guide, group, lines, length, width, scratch[_GUIDE], mean)
        _gather(noisy, group, lines, length, width, scratch[_NOISY], mean)
        if mix_patches:
            _mix_patches(count, pixels, width, np.float64(variances[index, 0]), scratch)
        else:
            _mix_pixels(count, pixels, width, variances[index], covariances, scratch)
        for x in range(0, width, LANES):
            for member in range(count):
                store(out, member * width + x, load(out, member * width + x) + load(mean, x))
        for member in range(count):
            corner, start = group[member], member * width
            weight = 1 / (load_scalar(gains, member) + 1 / count)
            store_scalar(weights, corner, load_scalar(weights, corner) + weight)
            for line in lines:
                add_half(totals, corner + line, out, start, inside * weight)
                start += length
