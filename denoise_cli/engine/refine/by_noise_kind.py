"""Bring each kind of 2-D noise to the additive form that the refinement takes, and its result back."""

import math
from dataclasses import replace

import numpy as np

from denoise_cli.engine.data.image import Image, MaskedImage
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.estimate2d.power_spectrum import with_spectrum
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.vst import anscombe, logarithm, quantum_of_counts, unbiased_inverse_anscombe
from denoise_cli.engine.refine import schedules
from denoise_cli.engine.refine.multiscale import refine
from denoise_cli.engine.refine.safeguards import beyond_chance, removing_as_much, with_lost_spots
from denoise_cli.engine.refine.tile_problem import LEAST_PROFILE
from denoise_cli.engine.runtime.tiling import box_of, resample
from denoise_cli.engine.settings import Settings

# Brightness is restored over this window. Wider takes less from the guide; narrower follows texture better.
_BRIGHTNESS_WINDOW = 31
_LOW_FREQUENCY = 0.1  # Cycles per pixel, about one across a patch.


def refined(frame: MaskedImage, guide: Image, noise: NoiseModel, settings: Settings) -> Image:
    """The `best` result for a frame whose `standard` result is `guide`."""
    # A thermal sensor's short streaks raise a few subbands, too little to be worth a slower plan.
    soft_optics = settings.method == "ir-hybrid" and noise.kind in ("white", "poisson")
    noise, boost = noise if soft_optics else with_spectrum(noise), settings.boost
    plan = schedules.SMOOTH if soft_optics else None
    deviations = _deviations(noise, guide.shape)
    if noise.kind == "speckle" and noise.from_zero:
        result = _speckle(frame, guide, noise, boost)
    elif quantum := quantum_of_counts(frame, noise):
        stable = anscombe(frame.pixels / quantum), anscombe(guide / quantum)
        result = quantum * unbiased_inverse_anscombe(refine(*stable, NoiseModel("white", boost), frame.valid))
    else:
        assumed = _following(guide, noise) if noise.kind == "poisson" else noise
        start = with_lost_spots(frame, guide, boost * deviations) if noise.kind == "white" else guide
        result = refine(frame.pixels, start, assumed.scaled(boost), frame.valid, plan=plan)

    if settings.sigma is None:
        result = removing_as_much(frame, guide, result, deviations, white=noise.spectrum is None)
    result = beyond_chance(frame, guide, result, deviations * np.float32(_coarse_gain(noise)))
    return np.clip(result, *frame.extremes)


def _coarse_gain(noise: NoiseModel) -> float:
    """The noise's amplitude at low frequencies, against that of white noise."""
    if noise.spectrum is None:
        return 1.0
    frequencies = np.fft.fftfreq(len(noise.spectrum))
    return math.sqrt(noise.spectrum[np.hypot.outer(frequencies, frequencies) < _LOW_FREQUENCY].mean())


def _deviations(noise: NoiseModel, shape: tuple[int, ...]) -> Image:
    profile = (
        np.ones((1, 1), np.float32) if noise.profile is None else np.maximum(noise.profile, LEAST_PROFILE)
    )
    return np.float32(noise.sigma) * resample(profile, shape, box_of(shape, (0, 0)))


def _following(guide: Image, noise: NoiseModel) -> NoiseModel:
    """Redraw a variance that rises with brightness from the guide, whose edges are sharper than its own."""
    if noise.profile is None or guide.min() == guide.max():
        return noise
    variance = np.square(_deviations(noise, guide.shape) / np.float32(noise.sigma))
    centred = guide - guide.mean(dtype=np.float64).item()
    centred /= abs(centred).max()
    slope = np.mean(centred * variance) / np.mean(centred * centred)
    return replace(noise, profile=np.sqrt(np.maximum(variance.mean() + slope * centred, variance.min())))


def _speckle(frame: MaskedImage, guide: Image, noise: NoiseModel, boost: float) -> Image:
    """Work on logarithms, where a tilt of 1 makes the residual the ratio less one."""
    share = min(noise.sigma / speckle.brightness(frame), 0.9)
    even = replace(noise, sigma=boost * share / math.sqrt(1 - share**2), profile=None)
    logs, start = logarithm(frame.pixels, frame.valid), logarithm(guide, frame.valid)
    result = np.exp(np.minimum(refine(logs, start, even, frame.valid, tilt=1), logs.max()))
    # Averaging logarithms darkens texture by a few percent.
    weights = np.float32(1) if frame.valid is None else frame.valid
    wanted, found = (
        local_mean(weights * image / result.max(), _BRIGHTNESS_WINDOW) for image in (guide, result)
    )
    return result * np.divide(wanted, found, out=np.ones_like(result), where=found > 0)
