"""Bring each kind of 2-D noise to the additive form that the refinement takes, and its result back."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from denoise_cli.engine.data.image import Image, MaskedImage
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.estimate2d.power_spectrum import with_spectrum
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.vst import (
    in_anscombe_domain,
    logarithm,
    quantum_of_counts,
)
from denoise_cli.engine.refine import schedules
from denoise_cli.engine.refine.multiscale import refine
from denoise_cli.engine.refine.safeguards import keep_significant_changes, match_residual_energy
from denoise_cli.engine.refine.tile_problem import LEAST_RELATIVE_SIGMA
from denoise_cli.engine.runtime.tiling import box_of, resample
from denoise_cli.engine.settings import Settings

# Brightness is restored over this window. Wider takes less from the guide; narrower follows texture better.
_BRIGHTNESS_WINDOW = 31
_LOW_FREQUENCY = 0.1  # Cycles per pixel, about one across a patch.


def refined(masked: MaskedImage, guide: Image, noise: NoiseModel, settings: Settings) -> Image:
    """The `best` result for an image whose `standard` result is `guide`."""
    # A thermal sensor's short streaks raise a few subbands, too little to be worth a slower schedule.
    soft_optics = settings.method == "ir-hybrid" and noise.kind in ("white", "poisson")
    noise, boost = noise if soft_optics else with_spectrum(noise), settings.boost
    schedule = schedules.SMOOTH if soft_optics else None
    if noise.demosaiced and noise.spectrum is not None:
        schedule = schedules.CAMERA
    deviations = _deviations(noise, guide.shape)
    if noise.kind == "speckle" and noise.from_zero:
        result = _speckle(masked, guide, noise, boost)
    elif quantum := quantum_of_counts(masked, noise):
        stabilised = partial(refine, noise=NoiseModel("white", boost), valid=masked.valid)
        result = in_anscombe_domain(stabilised, quantum, masked.pixels, guide)
    else:
        assumed = _map_from_guide(guide, noise) if noise.kind == "poisson" else noise
        result = refine(masked.pixels, guide, assumed.scaled(boost), masked.valid, schedule=schedule)

    # A camera's noise amid detail is understated, so there the better filter rightly removes more.
    if settings.sigma is None and not noise.demosaiced:
        result = match_residual_energy(masked, guide, result, deviations, white=noise.spectrum is None)
    result = keep_significant_changes(masked, guide, result, deviations * np.float32(_coarse_gain(noise)))
    return np.clip(result, *masked.extremes)


def _coarse_gain(noise: NoiseModel) -> float:
    """The noise's amplitude at low frequencies, against that of white noise."""
    if noise.spectrum is None:
        return 1.0
    frequencies = np.fft.fftfreq(len(noise.spectrum))
    return math.sqrt(noise.spectrum[np.hypot.outer(frequencies, frequencies) < _LOW_FREQUENCY].mean())


def _deviations(noise: NoiseModel, shape: tuple[int, ...]) -> Image:
    sigma_map = (
        np.ones((1, 1), np.float32)
        if noise.sigma_map is None
        else np.maximum(noise.sigma_map, LEAST_RELATIVE_SIGMA)
    )
    return np.float32(noise.sigma) * resample(sigma_map, shape, box_of(shape, (0, 0)))


def _map_from_guide(guide: Image, noise: NoiseModel) -> NoiseModel:
    """Redraw a variance that rises with brightness from the guide, whose edges are sharper than its own."""
    if noise.sigma_map is None or guide.min() == guide.max():
        return noise
    variance = np.square(_deviations(noise, guide.shape) / np.float32(noise.sigma))
    centred = guide - guide.mean(dtype=np.float64).item()
    centred /= abs(centred).max()
    slope = np.mean(centred * variance) / np.mean(centred * centred)
    return replace(noise, sigma_map=np.sqrt(np.maximum(variance.mean() + slope * centred, variance.min())))


def _speckle(masked: MaskedImage, guide: Image, noise: NoiseModel, boost: float) -> Image:
    """Work on logarithms, where a curvature of 1 makes the residual the ratio less one."""
    share = min(noise.sigma / speckle.rms_brightness(masked), 0.9)
    even = replace(noise, sigma=boost * share / math.sqrt(1 - share**2), sigma_map=None)
    logs, start = logarithm(masked.pixels, masked.valid), logarithm(guide, masked.valid)
    result = np.exp(np.minimum(refine(logs, start, even, masked.valid, curvature=1), logs.max()))
    # Averaging logarithms darkens texture by a few percent.
    weights = np.float32(1) if masked.valid is None else masked.valid
    wanted, found = (
        local_mean(weights * image / result.max(), _BRIGHTNESS_WINDOW) for image in (guide, result)
    )
    return result * np.divide(wanted, found, out=np.ones_like(result), where=found > 0)
