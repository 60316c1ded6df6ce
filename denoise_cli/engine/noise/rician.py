"""The statistics of MR magnitudes: Rician from one coil, non-central chi from a sum of squares over several.

Sigma is the deviation of the Gaussian noise in each real and imaginary channel. Arguments and results
here are in units of sigma.
"""

import math
from functools import cache

import numpy as np

from denoise_cli.engine.frame import Image
from denoise_cli.engine.jit import kernel

# Tables reach this many sigmas, where the noise is as good as Gaussian, in steps fine enough to interpolate.
_TABLE_END = 32
_STEPS_PER_SIGMA = 64
_GRID = np.arange(_TABLE_END * _STEPS_PER_SIGMA + 1) / _STEPS_PER_SIGMA


def air_mean(coils: float = 1) -> float:
    """The mean magnitude where there is no signal."""
    return math.sqrt(2) * math.exp(math.lgamma(coils + 0.5) - math.lgamma(coils))


def expected_magnitude(amplitude: np.ndarray, coils: float = 1) -> np.ndarray:
    """The mean magnitude of true amplitudes up to _TABLE_END: a Poisson mixture of central chi means."""
    counts = np.arange(_TABLE_END**2 * 3 // 4)
    rate = np.maximum(np.square(amplitude)[:, None] / 2, 1e-300)
    log_factorial = np.cumsum(np.log(np.maximum(counts, 1)))
    chances = np.exp(counts * np.log(rate) - rate - log_factorial)
    growth = (coils + counts[:-1] + 0.5) / (coils + counts[:-1])
    return (chances * air_mean(coils) * np.cumprod(np.r_[1, growth])).sum(axis=1)


@cache
def _variance_table(coils: float) -> Image:
    amplitude = _TABLE_END * np.linspace(0, 1, 160) ** 2
    mean = expected_magnitude(amplitude, coils)
    return np.interp(_GRID, mean, amplitude**2 + 2 * coils - mean**2).astype(np.float32)


def magnitude_variance(mean: Image, coils: float = 1) -> Image:
    """The variance of magnitudes with this mean: 0.43 in one coil's air, and 1 in bright tissue."""
    return _look_up(_variance_table(coils), mean)


def remove_bias(mean: Image, coils: float = 1) -> Image:
    """The true amplitude whose magnitudes have this mean."""
    return amplitude_from_power(np.square(np.maximum(mean, 0)) + magnitude_variance(mean, coils), coils)


def amplitude_from_power(power: Image, coils: float = 1) -> Image:
    """The true amplitude whose magnitudes have this mean square."""
    return np.sqrt(np.maximum(power - np.float32(2 * coils), 0))


def _look_up(table: Image, values: Image) -> Image:
    result = np.array(values, np.float32, order="C")
    _interpolate(table, result.reshape(-1))
    return result


@kernel
def _interpolate(table: Image, values: Image) -> None:
    last = np.float32(table.size - 2)
    for index in range(values.size):
        position = min(max(values[index] * np.float32(_STEPS_PER_SIGMA), np.float32(0)), last)
        below = np.uint32(position)
        values[index] = table[below] + (position - np.float32(below)) * (table[below + 1] - table[below])
