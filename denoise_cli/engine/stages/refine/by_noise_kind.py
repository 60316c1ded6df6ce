"""Bring each kind of noise to the additive form that the refinement takes, and its result back."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise import rician, speckle
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.plane.power_spectrum import with_spectrum
from denoise_cli.engine.noise.vst import (
    in_anscombe_domain,
    logarithm,
    quantum_of_counts,
)
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import box_of
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.refine import schedules
from denoise_cli.engine.stages.refine.multiscale import refine
from denoise_cli.engine.stages.refine.safeguards import keep_significant_changes, match_residual_energy
from denoise_cli.engine.stages.refine.tile_problem import LEAST_RELATIVE_SIGMA
from denoise_cli.engine.transforms.dtcwt import dual_tree

# Brightness is restored over this window. Wider takes less from the guide; narrower follows texture better.
_BRIGHTNESS_WINDOW = 31
_LOW_FREQUENCY = 0.1  # Cycles per pixel, about one across a patch.
_COARSE = 2.5  # A correlation length, in pixels.
# Within this many sigmas of the noise floor is air. More gives cleaner air and dims faint tissue.
_AIR_MARGIN = 0.05


def refined(block: Block, guide: Array, noise: NoiseModel, settings: Settings) -> Array:
    """The `best` result for a plane or a volume whose `standard` result is `guide`."""
    if guide.ndim == 3:
        return _volume(block, guide, noise, settings.boost)
    margins = noise.device.margins_for(settings.method)
    noise = noise.scaled(margins.sigma_in_patches)
    if block.predicted and speckle.correlation_length(noise) >= _COARSE:
        # Patches are too small for coarse colour noise, so only the part that is not predicted is refined.
        pyramid = block.take_pyramid()
        levels = [*block.predicted, *(0 * bands for bands in pyramid.levels[len(block.predicted) :])]
        known = dual_tree.inverse(replace(pyramid, levels=levels, low=0 * pyramid.low))
        result = known + _plane(replace(block, pixels=block.pixels - known), guide - known, noise, settings)
    else:
        result = _plane(block, guide, noise, settings)
    return result + np.float32(margins.guide_share) * (guide - result) if margins.guide_share else result


def _volume(block: Block, guide: Array, noise: NoiseModel, boost: float) -> Array:
    """The block is a method's own copy in units of sigma, and is overwritten."""
    rician.apply_locally(rician.stabilise, noise, block.pixels)
    rician.apply_locally(rician.stabilised_mean, noise, guide)
    # The stage knows no correlation between slices, so it is told the power at their lower frequencies.
    power = 1 if noise.axis_spectra is None else noise.axis_spectra[0, :2].mean()
    result = refine(block.pixels, guide, noise.scaled(boost * math.sqrt(power)), block.valid, block.spacing)
    gain = np.float32(_coarse_gain(noise) * math.sqrt(power))

    def keep_significant(z: int) -> None:
        box = slice(z, z + 1), slice(None), slice(None)
        deviations = gain * (1 if noise.sigma_map is None else resample(noise.sigma_map, guide.shape, box)[0])
        plane = Block(block.pixels[z], None if block.valid is None else block.valid[z])
        result[z] = keep_significant_changes(plane, guide[z], result[z], deviations)

    each(keep_significant, range(len(guide)))
    rician.apply_locally(_unstabilised, noise, result, guide)
    return result


def _unstabilised(refined: Array, guide: Array, coils: float) -> Array:
    """Removing the bias magnifies any ripple in air, so there the lower of the two estimates stands."""
    refined, guide = rician.unstabilised_mean(refined, coils), rician.unstabilised_mean(guide, coils)
    return np.where(guide < rician.air_mean(coils) + _AIR_MARGIN, np.minimum(refined, guide), refined)


def _plane(block: Block, guide: Array, noise: NoiseModel, settings: Settings) -> Array:
    # A thermal sensor's short streaks raise a few subbands, too little to be worth a slower schedule.
    soft_optics = noise.device.margins_for(settings.method).soft_optics and noise.kind in ("white", "poisson")
    noise, boost = noise if soft_optics else with_spectrum(noise), settings.boost
    schedule = schedules.SMOOTH if soft_optics else schedules.for_noise(2, noise)
    deviations = _deviations(noise, guide.shape)
    if noise.kind == "speckle" and noise.from_zero:
        result = _speckle(block, guide, noise, boost)
    elif quantum := quantum_of_counts(block, noise):
        stabilised = partial(refine, noise=NoiseModel("white", boost), valid=block.valid)
        result = in_anscombe_domain(stabilised, quantum, block.pixels, guide)
    else:
        assumed = _map_from_guide(guide, noise) if noise.kind == "poisson" else noise
        result = refine(block.pixels, guide, assumed.scaled(boost), block.valid, schedule=schedule)

    if settings.sigma is None and not (noise.device.understated or noise.is_known):
        result = match_residual_energy(block, guide, result, deviations, white=noise.spectrum is None)
    result = keep_significant_changes(block, guide, result, deviations * np.float32(_coarse_gain(noise)))
    return np.clip(result, *block.extremes)


def _coarse_gain(noise: NoiseModel) -> float:
    """The noise's amplitude at low frequencies, against that of white noise."""
    if noise.spectrum is None:
        return 1.0
    frequencies = np.fft.fftfreq(len(noise.spectrum))
    return math.sqrt(noise.spectrum[np.hypot.outer(frequencies, frequencies) < _LOW_FREQUENCY].mean())


def _deviations(noise: NoiseModel, shape: tuple[int, ...]) -> Array:
    sigma_map = (
        np.ones((1, 1), np.float32)
        if noise.sigma_map is None
        else np.maximum(noise.sigma_map, LEAST_RELATIVE_SIGMA)
    )
    return np.float32(noise.sigma) * resample(sigma_map, shape, box_of(shape, (0, 0)))


def _map_from_guide(guide: Array, noise: NoiseModel) -> NoiseModel:
    """Redraw a variance that rises with brightness from the guide, whose edges are sharper than its own."""
    if noise.sigma_map is None or guide.min() == guide.max():
        return noise
    variance = np.square(_deviations(noise, guide.shape) / np.float32(noise.sigma))
    centred = guide - guide.mean(dtype=np.float64).item()
    centred /= abs(centred).max()
    slope = np.mean(centred * variance) / np.mean(centred * centred)
    return replace(noise, sigma_map=np.sqrt(np.maximum(variance.mean() + slope * centred, variance.min())))


def _speckle(block: Block, guide: Array, noise: NoiseModel, boost: float) -> Array:
    """Work on logarithms, where a curvature of 1 makes the residual the ratio less one."""
    share = min(noise.sigma / speckle.rms_brightness(block), 0.9)
    even = replace(noise, sigma=boost * share / math.sqrt(1 - share**2), sigma_map=None)
    logs, start = logarithm(block.pixels, block.valid), logarithm(guide, block.valid)
    result = np.exp(np.minimum(refine(logs, start, even, block.valid, curvature=1), logs.max()))
    # Averaging logarithms darkens texture by a few percent.
    weights = np.float32(1) if block.valid is None else block.valid
    wanted, found = (
        local_mean(weights * image / result.max(), _BRIGHTNESS_WINDOW) for image in (guide, result)
    )
    return result * np.divide(wanted, found, out=np.ones_like(result), where=found > 0)
