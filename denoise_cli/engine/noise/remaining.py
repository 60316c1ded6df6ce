"""The noise that is left in a frame or a slice once its neighbours have been averaged in."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, valid_coefficients
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.plane.power_spectrum import total_variance
from denoise_cli.engine.runtime.tiling import box_of

_NEARLY_WHITE = 0.3  # In logarithms. Interpolation alone takes up to 0.2 from the finest level.


def remaining_noise(noise: NoiseModel, remaining: Sequence[Array], valid: Mask | None) -> NoiseModel:
    """`remaining` is the share of the variance by wavelet level and place.

    The model has one sigma map for all levels. It follows the second, which holds the most noise.
    """
    inside = [valid_coefficients(level, valid) for level in remaining]
    shares = [
        float((own if own.size else level).mean()) for own, level in zip(inside, remaining, strict=True)
    ]
    second = min(1, len(remaining) - 1)
    cells = remaining[second].shape if noise.sigma_map is None else noise.sigma_map.shape
    local = np.sqrt(resample(remaining[second], cells, box_of(cells, (0, 0))) / np.float32(shares[second]))
    noise = replace(
        noise,
        sigma_map=local if noise.sigma_map is None else noise.sigma_map * local,
        streaks=None if noise.streaks is None else noise.streaks * local,
    )
    if noise.bands is None:
        return noise.scaled(shares[second] ** 0.5)
    bands = noise.bands * np.array([*shares, *[1] * len(noise.bands)], np.float32)[: len(noise.bands), None]
    variance = total_variance(bands)
    return replace(noise, bands=bands / np.float32(variance), spectrum=None).scaled(variance**0.5)


def as_white_if_near(noise: NoiseModel) -> NoiseModel:
    """The patch filter does better on nearly white noise if it is told that the noise is white."""
    if noise.bands is None or abs(np.log(noise.bands[:3].mean(axis=1))).max() > _NEARLY_WHITE:
        return noise
    return replace(noise, bands=None, spectrum=None).scaled(float(noise.bands[:2].mean()) ** 0.5)
