"""Local means, and the Wiener filter built on them."""

from functools import lru_cache

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, gaussian, valid_coefficients
from denoise_cli.engine.runtime.fir import Indices, weighted_sum
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.threads import in_shares


@lru_cache(32, typed=True)
def gaussian_taps(deviation: float, reach: float = 2.5) -> Array:
    """Weights that sum to 1, out to `reach` deviations. Callers share the array, so must not change it."""
    radius = round(reach * deviation)
    taps = gaussian(np.arange(-radius, radius + 1), deviation)
    return (taps / taps.sum()).astype(np.float32)


def smooth(images: Array, weights: Array) -> Array:
    """Filter the last two axes with an odd number of taps each, mirroring at the edges."""
    stack = np.ascontiguousarray(images, np.float32).reshape(-1, *images.shape[-2:])
    out = np.empty_like(stack)
    rows, nanoseconds = len(stack) * stack.shape[1], 0.08 * len(weights) * stack.size
    in_shares(_smooth, rows, nanoseconds, stack, np.asarray(weights, np.float32), out)
    return out.reshape(images.shape)


def blur(values: Array, taps: Array) -> Array:
    """Filter along every axis, mirroring at the edges."""
    planes = smooth(values, taps)
    if values.ndim == 2:
        return planes
    slices = np.arange(-(len(taps) // 2), len(planes) + len(taps) // 2) % (2 * len(planes))
    slices = np.minimum(slices, 2 * len(planes) - 1 - slices)
    out = np.empty_like(planes)
    _across_slices(planes, slices * planes[0].size, taps, out)
    return out


@kernel
def _across_slices(planes: Array, starts: Indices, taps: Array, out: Array) -> None:
    size = planes.shape[1] * planes.shape[2]
    for index in range(len(planes)):
        weighted_sum(out, index * size, planes, 0, starts[index:], taps, len(taps), size)


def local_mean(images: Array, size: int) -> Array:
    return smooth(images, np.full(size, 1 / size, np.float32))


def local_wiener(image: Array, size: int, valid: Mask | None = None, boost: float = 1.0) -> Array:
    """Pull each pixel towards its local mean, by the share of the local variance that is noise.

    The noise variance is taken to be the mean local variance of valid pixels; `boost` scales its root.
    """
    centred = image - np.float32(image.mean())  # Keeps float32 squares accurate on raw counts.
    mean = local_mean(centred, size)
    variance = np.maximum(local_mean(centred * centred, size) - mean * mean, 0)
    measured = valid_coefficients(variance, valid)
    noise = np.float32(boost**2 * measured.mean() if measured.size else 0)
    if noise == 0:
        return image
    return np.subtract(image, noise / np.maximum(variance, noise) * (centred - mean), dtype=np.float32)


@helper
def mirror(index: int, size: int) -> int:
    while index < 0 or index >= size:
        index = -1 - index if index < 0 else 2 * size - 1 - index
    return index


@kernel
def _smooth(stack: Array, weights: Array, out: Array, start: int, stop: int) -> None:
    height, width = stack.shape[1:]
    taps = len(weights)
    radius = taps // 2
    line = empty(width + 2 * radius, np.float32)
    down, across = empty(taps, np.int64), empty(taps, np.int64)
    for row in range(start, stop):
        y = row % height
        for tap in range(taps):
            down[tap], across[tap] = mirror(y + tap - radius, height) * width, tap
        weighted_sum(line, radius, stack, (row - y) * width, down, weights, taps, width)
        for x in range(radius):
            line[x] = line[radius + mirror(x - radius, width)]
            line[radius + width + x] = line[radius + mirror(width + x, width)]
        weighted_sum(out, row * width, line, 0, across, weights, taps, width)
