"""Products and inverses of matrices so small that a call into BLAS would cost more than the sums.

A matrix is a flat array whose rows are a whole number of LANES long, and come in whole BLOCKs.
"""

import numpy as np

from denoise_cli.engine.data.image import Image
from denoise_cli.engine.runtime.jit import helper
from denoise_cli.engine.runtime.simd import LANES, broadcast, load, load_scalar, store, store_scalar

# Rows are worked on this many at a time, so that each value loaded serves several sums.
BLOCK = 4


@helper
def _multiply(
    left: Image, down: int, across: int, right: Image, out: Image, rows: int, inner: int, width: int
) -> None:
    for row in range(0, rows, BLOCK):
        for x in range(0, width - LANES, 2 * LANES):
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
        if width // LANES % 2:
            x = width - LANES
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
    left: Image, transposed: bool, length: int, right: Image, out: Image, rows: int, inner: int, width: int
) -> None:
    """`out = left @ right`, or with `transposed` the transpose of `left`, whose rows are `length` long."""
    down, across = (1, length) if transposed else (length, 1)
    _multiply(left, down, across, right, out, rows, inner, width)


@helper
def invert(matrix: Image, size: int, width: int, factors: Image) -> None:
    """Gauss-Jordan in place, without pivoting: for positive definite matrices. `factors` is scratch."""
    for top in range(0, size, BLOCK):
        for row in range(size):
            for step in range(BLOCK):
                store_scalar(factors, BLOCK * row + step, load_scalar(matrix, row * width + top + step))
                store_scalar(matrix, row * width + top + step, row == top + step)
        at = BLOCK * top
        # The block on the diagonal is factored as L D L', in scalars.
        d0 = np.float32(1) / load_scalar(factors, at)
        s10, s20, s30 = (
            load_scalar(factors, at + 4),
            load_scalar(factors, at + 8),
            load_scalar(factors, at + 12),
        )
        l10, l20, l30 = s10 * d0, s20 * d0, s30 * d0
        d1 = np.float32(1) / (load_scalar(factors, at + 5) - l10 * s10)
        s21, s31 = load_scalar(factors, at + 9) - l20 * s10, load_scalar(factors, at + 13) - l30 * s10
        l21, l31 = s21 * d1, s31 * d1
        d2 = np.float32(1) / (load_scalar(factors, at + 10) - l20 * s20 - l21 * s21)
        s32 = load_scalar(factors, at + 14) - l30 * s20 - l31 * s21
        l32 = s32 * d2
        d3 = np.float32(1) / (load_scalar(factors, at + 15) - l30 * s30 - l31 * s31 - l32 * s32)
        for x in range(0, width, LANES):
            at = top * width + x
            a = load(matrix, at)
            b = load(matrix, at + width) - a * l10
            c = load(matrix, at + 2 * width) - a * l20 - b * l21
            d = (load(matrix, at + 3 * width) - a * l30 - b * l31 - c * l32) * d3
            c = c * d2 - d * l32
            b = b * d1 - c * l21 - d * l31
            a = a * d0 - b * l10 - c * l20 - d * l30
            for row in range(size):
                own = BLOCK * row
                rest = (
                    load(matrix, row * width + x)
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
