"""Soft thresholds for wavelet coefficients."""

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.smoothing import local_mean


def soft_threshold(values: Array, threshold: Array | float) -> Array:
    return values - np.minimum(np.maximum(values, -threshold), threshold)


def shrink_parts(bands: Array, noise_sigma: Array, neighbourhood: int) -> None:
    """The MAP estimate under a Laplace prior of local deviation, on real and imaginary parts apart."""
    scaled = bands / noise_sigma
    signal = np.sqrt(np.maximum(local_mean(scaled * scaled, neighbourhood) - 1, np.float32(1e-12)))
    bands[:] = soft_threshold(scaled, np.divide(2**0.5, signal, dtype=np.float32)) * noise_sigma
