"""An orthonormal change from colour channels to brightness and colour differences, and back."""

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.transforms.dct import dct_basis

# Taking this much of the third plane from the first leaves the green channel alone, times the root of 3.
MAGENTA_IN_LUMINANCE = np.float32(0.5**0.5)


def basis(count: int) -> Array:
    """The DCT across channels. It is orthonormal, so independent noise stays independent and as strong."""
    return dct_basis(count).astype(np.float32)


def decorrelate(channels: NDArray[np.floating]) -> Array:
    # Working on differences makes the colour planes of a grey picture exactly zero.
    with np.errstate(invalid="ignore"):
        differences = np.ascontiguousarray(channels - channels[0], np.float32)
        planes = np.einsum("pc,c...->p...", basis(len(channels)), differences)
        planes[0] += np.float32(len(channels) ** 0.5) * channels[0]
    return planes


def recombine(planes: Array) -> Array:
    return np.einsum("pc,p...->c...", basis(len(planes)), planes)


def channel_variances(planes: Array) -> Array:
    """The variance in each channel, from that of independent noise in each plane."""
    return np.einsum("pc,p...->c...", np.square(basis(len(planes))), planes)


def luminance(channels: NDArray[np.floating]) -> Array:
    """The first plane of `decorrelate`, or the channel itself where all are equal."""
    is_grey = all(np.array_equal(channel, channels[0], equal_nan=True) for channel in channels[1:])
    return np.ascontiguousarray(channels[0], np.float32) if is_grey else decorrelate(channels)[0]
