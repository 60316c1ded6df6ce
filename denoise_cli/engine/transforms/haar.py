"""One level of the orthonormal Haar transform."""

import numpy as np

from denoise_cli.engine.arrays import Array


def _mix(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The 2x2 transform, which is its own inverse."""
    top_sum, top_step, bottom_sum, bottom_step = a + b, a - b, c + d, c - d
    mixed = top_sum + bottom_sum, top_step + bottom_step, top_sum - bottom_sum, top_step - bottom_step
    return np.stack(mixed) * np.float32(0.5)


def forward(image: Array) -> Array:
    """The approximation, then the vertical, horizontal and diagonal details."""
    even = np.pad(image, [(0, size % 2) for size in image.shape], mode="edge")
    return _mix(even[::2, ::2], even[::2, 1::2], even[1::2, ::2], even[1::2, 1::2])


def inverse(bands: Array, shape: tuple[int, ...]) -> Array:
    out = np.empty((2 * bands.shape[1], 2 * bands.shape[2]), np.float32)
    out[::2, ::2], out[::2, 1::2], out[1::2, ::2], out[1::2, 1::2] = _mix(*bands)
    return np.ascontiguousarray(out[: shape[0], : shape[1]])
