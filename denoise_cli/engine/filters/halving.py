"""Work with weights that are held at half an image's resolution."""

import numpy as np

from denoise_cli.engine.arrays import Array, for_kernel
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.threads import in_strips, strip_rows


def halved(images: Array) -> Array:
    """The mean of each square of four pixels. An odd last row or column stands for two."""
    height, width = images.shape[-2:]
    out = np.empty((*images.shape[:-2], (height + 1) // 2, (width + 1) // 2), np.float32)
    _halve(
        np.ascontiguousarray(images, np.float32).reshape(-1, height, width), out.reshape(-1, *out.shape[-2:])
    )
    return out


@kernel
def _halve(images: Array, out: Array) -> None:
    count, height, width = images.shape
    for index in range(count):
        for y in range(out.shape[1]):
            top, bottom, target = (
                images[index, 2 * y],
                images[index, min(2 * y + 1, height - 1)],
                out[index, y],
            )
            for x in range(width // 2):
                target[x] = (
                    (top[2 * x] + bottom[2 * x]) + (top[2 * x + 1] + bottom[2 * x + 1])
                ) * np.float32(0.25)
            if width % 2:
                target[-1] = (top[-1] + bottom[-1]) * np.float32(0.5)


def blended(image: Array, other: Array, share: Array) -> Array:
    """`share` is that of the other image, at half the resolution."""
    result = np.empty(image.shape, np.float32)
    arrays = (for_kernel(own) for own in (image, other, share))
    in_strips(_blend, (len(image) + 1) // 2, strip_rows(2 * image.shape[1]), *arrays, result)
    return result


@kernel
def _blend(image: Array, other: Array, share: Array, out: Array, start: int, stop: int) -> None:
    wide = empty(out.shape[1], np.float32)
    for row in range(start, stop):
        onto_children(wide, share[row])
        for y in range(2 * row, min(2 * row + 2, len(out))):
            for x in range(len(wide)):
                out[y, x] = image[y, x] + wide[x] * (other[y, x] - image[y, x])


@kernel
def add_weighted(images: Array, weights: Array, total: Array) -> None:
    """`weights` are at half the resolution."""
    height, width = total.shape
    wide = empty(width, np.float32)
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
