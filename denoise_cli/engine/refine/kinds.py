"""Bring each kind of 2-D noise to the additive form that the refinement takes, and its result back."""

import math
from dataclasses import replace

import numpy as np

from denoise_cli.engine.frame import Frame, Image
from denoise_cli.engine.local import local_mean
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.spectrum import with_spectrum
from denoise_cli.engine.noise.stabilise import (
    anscombe,
    logarithm,
    quantum_of_counts,
    unbiased_inverse_anscombe,
)
from denoise_cli.engine.refine import plans, refine
from denoise_cli.engine.tiles import box_of, resample

# Brightness is restored over this window. Wider adds less noise; narrower follows texture more closely.
_BRIGHTNESS_WINDOW = 31
# The tilt, in 1/sigma, for each unit of negative skewness, and the skewness of one look of log speckle.
_TILT_PER_SKEW, _MOST_SKEW = 0.3, 1.14
# Residuals beyond this many deviations are detail that the guide missed, and not the noise's tail.
_TAIL = 6


def refined(frame: Frame, guide: Image, noise: NoiseModel, boost: float, soft_optics: bool = False) -> Image:
    """The `best` result for a frame whose `standard` result is `guide`."""
    noise = with_spectrum(noise)
    if noise.kind == "speckle" and noise.from_zero:
        result = _speckle(frame, guide, noise, boost)
    elif noise.kind == "log-speckle":
        result = _skewed(frame, guide, noise, boost)
    elif quantum := quantum_of_counts(frame, noise):
        stable = anscombe(frame.pixels / quantum), anscombe(guide / quantum)
        result = quantum * unbiased_inverse_anscombe(refine(*stable, NoiseModel("white", boost), frame.valid))
    else:
        noise, plan = _following(guide, noise) if noise.kind == "poisson" else noise, None
        if soft_optics and noise.kind in ("white", "poisson"):
            noise, plan = replace(noise, spectrum=None), plans.SMOOTH
        result = refine(frame.pixels, guide, noise.scaled(boost), frame.valid, plan=plan)
    return np.clip(result, *frame.extremes)


def _deviations(noise: NoiseModel, shape: tuple[int, ...]) -> Image:
    profile = np.ones((1, 1), np.float32) if noise.profile is None else noise.profile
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


def _speckle(frame: Frame, guide: Image, noise: NoiseModel, boost: float) -> Image:
    """Work on logarithms, where a tilt of 1 makes the residual the ratio less one."""
    share = min(noise.sigma / speckle.brightness(frame), 0.9)
    even = replace(noise, sigma=boost * share / math.sqrt(1 - share**2), profile=None)
    logs, start = logarithm(frame.pixels, frame.valid), logarithm(guide, frame.valid)
    result = np.exp(np.minimum(refine(logs, start, even, frame.valid, tilt=1), logs.max()))
    # Averaging logarithms darkens texture by a few percent.
    weights = np.float32(1) if frame.valid is None else frame.valid
    wanted, found = (
        local_mean(weights * image / result.max(), _BRIGHTNESS_WINDOW) for image in (frame.pixels, result)
    )
    return result * np.divide(wanted, found, out=np.ones_like(result), where=found > 0)


def _skewed(frame: Frame, guide: Image, noise: NoiseModel, boost: float) -> Image:
    """Log-compressed speckle, tilted by as much skew as the scanner has left in it."""
    deviations = _deviations(noise, guide.shape)
    residual = np.clip(frame.inside((frame.pixels - guide) / deviations), -_TAIL, _TAIL)
    residual = (residual - residual.mean()) / max(residual.std(), np.float32(1e-6))
    tilt = _TILT_PER_SKEW * min(-float(np.mean(residual**3)), _MOST_SKEW)
    if tilt < 0.05 or noise.profile is not None:
        return refine(frame.pixels, guide, noise.scaled(boost), frame.valid)
    offset = np.log(np.mean(np.exp(tilt * residual))) / np.float32(tilt)
    spread = float(np.std(np.expm1(tilt * (residual - offset)))) / tilt
    centred = frame.pixels - offset * deviations
    return refine(centred, guide, noise.scaled(boost * spread), frame.valid, tilt=tilt / noise.sigma)
