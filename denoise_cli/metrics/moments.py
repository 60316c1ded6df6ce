"""Copy part of both images into a tile, and take the sums that need no window.

A tile has the axes (layer, slice, row, column). Its layers are the image and the reference, each centred
and divided by the data range, and a weight of 1 for a valid pixel. All three are 0 at invalid pixels and
beyond the image, so a blurred layer over the blurred weight is a local mean of valid pixels alone.
"""

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Mask
from denoise_cli.engine.runtime.jit import helper, kernel

Floats = NDArray[np.floating]

IMAGE, REFERENCE, WEIGHT = 0, 1, 2
MARGIN = 8  # Rows and columns around a tile's core: Canny reaches 6 to blur, 1 for Sobel, 1 for thinning.


@kernel
def widen_extents(pixels: Floats, other: Floats, mask: Mask, lows: Floats, highs: Floats) -> None:
    """Track each column's lowest and highest valid value; unlike one running minimum, this vectorises."""
    for row in range(pixels.shape[0]):
        for column in range(pixels.shape[1]):
            value, low, high = pixels[row, column], lows[column], highs[column]
            valid = mask[row, column] & (abs(value) < np.inf) & (abs(other[row, column]) < np.inf)
            lows[column] = value if valid & (value < low) else low
            highs[column] = value if valid & (value > high) else high


@helper
def _load_row(
    image: Floats, reference: Floats, mask: Mask, levels: Floats, out: Floats, row: int, sums: Floats
) -> None:
    low, high, image_centre, reference_centre, scale = levels[0], levels[1], levels[2], levels[3], levels[4]
    count = error = first = second = first_squares = second_squares = products = 0.0
    for column in range(len(image)):
        x, y = np.float64(image[column]), np.float64(reference[column])
        valid = mask[column] & (abs(x) < np.inf) & (abs(y) < np.inf)
        x, y = min(max(x, low), high), min(max(y, low), high)
        difference = x - y if valid else 0.0
        a = x - image_centre if valid else 0.0
        b = y - reference_centre if valid else 0.0
        weight = 1.0 if valid else 0.0
        out[IMAGE, row, column + MARGIN] = a * scale
        out[REFERENCE, row, column + MARGIN] = b * scale
        out[WEIGHT, row, column + MARGIN] = weight
        count += weight
        error += difference * difference
        first += a
        second += b
        first_squares += a * a
        second_squares += b * b
        products += a * b
    for index, total in enumerate((count, error, first, second, first_squares, second_squares, products)):
        sums[row, index] = total


@kernel
def load(
    image: Floats, reference: Floats, mask: Mask, top: int, levels: Floats, tile: Floats, sums: Floats
) -> None:
    """Fill a tile, seen as (layer, slice and row, column), whose core starts at row `top` of each slice.

    `levels` holds the clipping bounds, the two centres and the scale. Each row of `sums` gets its row's
    count, squared error, and the sums of x, y, xx, yy and xy about the centres.
    """
    rows = tile.shape[1] // len(image)
    for line in range(tile.shape[1]):
        depth, row = line // rows, top - MARGIN + line % rows
        if 0 <= row < image.shape[1]:
            _load_row(image[depth, row], reference[depth, row], mask[depth, row], levels, tile, line, sums)
        else:
            for layer in range(3):
                for column in range(tile.shape[2]):
                    tile[layer, line, column] = 0


@kernel
def laplacian_products(
    tile: Floats, depth: int, before: int, after: int, rows: int
) -> tuple[float, float, float]:
    """Sum xx, yy and xy of the two Laplacians over one slice's core. Invalid neighbours add nothing.

    `before` and `after` are the neighbouring slices, or `depth` itself where there is none.
    """
    image, reference, weight = tile[IMAGE], tile[REFERENCE], tile[WEIGHT]
    first_squares = second_squares = products = 0.0
    for row in range(MARGIN, MARGIN + rows):
        xx = yy = xy = np.float32(0)
        for start in range(tile.shape[3] - 2 * MARGIN):
            column = start + MARGIN
            x = y = np.float32(0)
            for near in (
                (depth, row, column - 1),
                (depth, row, column + 1),
                (depth, row - 1, column),
                (depth, row + 1, column),
                (before, row, column),
                (after, row, column),
            ):
                both = weight[near] * weight[depth, row, column]
                x += both * (image[near] - image[depth, row, column])
                y += both * (reference[near] - reference[depth, row, column])
            xx += x * x
            yy += y * y
            xy += x * y
        first_squares += float(xx)
        second_squares += float(yy)
        products += float(xy)
    return first_squares, second_squares, products
