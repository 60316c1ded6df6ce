"""Work with weights that are held at half an image's resolution."""

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.threads import in_strips, strip_rows


def halved(images: Array) -> Array:
    """The mean of each square of four pixels. An odd last row or column stands for two."""
    if images.shape[-2] % 2 or images.shape[-1] % 2:
        odd = [(0, length % 2) for length in images.shape[-2:]]
        images = np.pad(images, [(0, 0)] * (images.ndim - 2) + odd, "edge")
    pairs = images[..., ::2, :] + images[..., 1::2, :]
    return (pairs[..., ::2] + pairs[..., 1::2]) * np.float32(0.25)


def blended(image: Array, other: Array, share: Array) -> Array:
    """`share` is that of the other image, at half the resolution."""
    result = np.empty(image.shape, np.float32)

    def strip(start: int, stop: int) -> None:
        rows = slice(2 * start, 2 * stop)
        result[rows] = image[rows]
        add_weighted((other[rows] - result[rows])[np.newaxis], share[np.newaxis, start:stop], result[rows])

    in_strips(strip, (len(image) + 1) // 2, strip_rows(2 * image.shape[1]))
    return result


@kernel
def add_weighted(images: Array, weights: Array, total: Array) -> None:
    """`weights` are at half the resolution."""
    height, width = total.shape
    wide = np.empty(width, np.float32)
    for index in range(len(images)):
        for y in range(height):
            if y % 2 == 0:
                onto_children(wide, weights[index, y // 2])
            for x in range(width):
                total[y, x] += wide[x] * images[index, y, x]


@helper
def onto_children(out: Array, parents: Array) -> None:
    """Repeat each value of a row of parents twice, and the last one as often as needed."""
    pairs = min(len(out) // 2, len(parents))
    for x in range(pairs):
        out[2 * x] = out[2 * x + 1] = parents[x]
    for x in range(2 * pairs, len(out)):
        out[x] = parents[min(x // 2, len(parents) - 1)]
