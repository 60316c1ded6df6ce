"""The statistics of MR magnitudes: Rician from one coil, non-central chi from a sum of squares over several.

Sigma is the deviation of the Gaussian noise in each real and imaginary channel. Arguments and results
here are in units of sigma.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.catalog import MAGNITUDE
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.tiling import Box, update

# Tables reach this many sigmas, where the noise is as good as Gaussian, in steps fine enough to interpolate.
_TABLE_END = 32
_STEPS_PER_SIGMA = 64
_GRID = np.arange(_TABLE_END * _STEPS_PER_SIGMA + 1) / _STEPS_PER_SIGMA
_AMPLITUDES = _TABLE_END * np.linspace(0, 1, 160) ** 2
_TERMS = np.arange(_TABLE_END**2 * 3 // 4)


def is_ruled_out(modality: str | None, quantity: str | None) -> bool:
    """Whether the file says that its values are not MR magnitudes. OT, for other, says nothing."""
    return modality not in (None, "MR", "OT") or quantity not in (None, MAGNITUDE)


def air_mean(coils: float = 1) -> float:
    """The mean magnitude where there is no signal."""
    return math.sqrt(2) * math.exp(math.lgamma(coils + 0.5) - math.lgamma(coils))


def expected_magnitude(amplitude: np.ndarray, coils: float = 1) -> np.ndarray:
    """The mean magnitude of true amplitudes up to _TABLE_END."""
    growth = (coils + _TERMS[:-1] + 0.5) / (coils + _TERMS[:-1])
    return _mixture(amplitude) @ (air_mean(coils) * np.cumprod(np.r_[1, growth]))


def _mixture(amplitude: np.ndarray) -> np.ndarray:
    """Poisson weights of the non-central chi distribution, as a mixture of central ones."""
    rate = np.maximum(np.square(amplitude)[:, None] / 2, 1e-300)
    return np.exp(_TERMS * np.log(rate) - rate - np.cumsum(np.log(np.maximum(_TERMS, 1))))


@lru_cache(8)
def _variance_table(coils: float) -> Array:
    mean = expected_magnitude(_AMPLITUDES, coils)
    return np.interp(_GRID, mean, _AMPLITUDES**2 + 2 * coils - mean**2).astype(np.float32)


def magnitude_variance(mean: Array, coils: float = 1) -> Array:
    """The variance of magnitudes with this mean: 0.43 in one coil's air, and 1 in bright tissue."""
    return _look_up(_variance_table(coils), mean)


def remove_bias(mean: Array, coils: float = 1) -> Array:
    """The true amplitude whose magnitudes have this mean."""
    return amplitude_from_power(np.square(np.maximum(mean, 0)) + magnitude_variance(mean, coils), coils)


def amplitude_from_power(power: Array, coils: float = 1) -> Array:
    """The true amplitude whose magnitudes have this mean square."""
    return np.sqrt(np.maximum(power - np.float32(2 * coils), 0))


def stabilise(magnitude: Array, coils: float = 1) -> Array:
    """Give the noise a deviation near 1 at every brightness: 0.8 in one coil's air, from 0.65."""
    return np.sqrt(np.maximum(np.square(magnitude) - np.float32(coils - 0.5), 0))


def stabilised_mean(mean: Array, coils: float = 1) -> Array:
    """The mean after `stabilise` of magnitudes with this mean."""
    return _shifted(_stabiliser_tables(coils)[0], mean)


def unstabilised_mean(mean: Array, coils: float = 1) -> Array:
    """The inverse of `stabilised_mean`, and so an unbiased inverse of `stabilise`."""
    return _shifted(_stabiliser_tables(coils)[1], mean)


def apply_locally(function: Callable[..., Array], noise: NoiseModel, volume: Array, *others: Array) -> None:
    """Apply one of these functions in place to a volume in units of sigma, following the sigma map."""

    def converted(box: Box) -> Array:
        local = np.float32(1) if noise.sigma_map is None else resample(noise.sigma_map, volume.shape, box)
        return local * function(*(values[box] / local for values in (volume, *others)), noise.coils)

    if noise.kind == "rician":
        update(volume, converted)


def _shifted(shifts: Array, mean: Array) -> Array:
    """Beyond the table, the shift falls in proportion to the mean."""
    result = _look_up(shifts, mean)
    result /= np.maximum(mean / _TABLE_END, 1)
    result += mean
    return result


@lru_cache(8)
def _stabiliser_tables(coils: float) -> tuple[Array, Array]:
    """The shifts of a mean under the transform, and under its inverse."""
    magnitudes = np.arange(0.02, 1.5 * _TABLE_END, 0.04, dtype=np.float32)
    log_density = (2 * (coils + _TERMS[:, None]) - 1) * np.log(magnitudes) - magnitudes**2 / 2
    density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    stable = _mixture(_AMPLITUDES) @ (density @ stabilise(magnitudes, coils) / density.sum(axis=1))
    plain = expected_magnitude(_AMPLITUDES, coils)
    there, back = np.interp(_GRID, plain, stable - plain), np.interp(_GRID, stable, plain - stable)
    return there.astype(np.float32), back.astype(np.float32)


def _look_up(table: Array, values: Array) -> Array:
    result = np.array(values, np.float32, order="C")
    _interpolate(table, result.reshape(-1))
    return result


@kernel
def _interpolate(table: Array, values: Array) -> None:
    last = np.float32(table.size - 2)
    for index in range(values.size):
        position = min(max(values[index] * np.float32(_STEPS_PER_SIGMA), np.float32(0)), last)
        below = np.uint32(position)
        values[index] = table[below] + (position - np.float32(below)) * (table[below + 1] - table[below])
