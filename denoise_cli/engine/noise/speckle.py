"""Speckle: multiplicative noise of unit mean."""

import math

import numpy as np

from denoise_cli.engine.frame import Frame
from denoise_cli.engine.noise.model import NoiseModel

# Deviation over mean of one look, a Rayleigh variable. Averaging L looks divides it by sqrt(L).
RAYLEIGH_VARIATION = math.sqrt(4 / math.pi - 1)


def brightness(frame: Frame) -> float:
    """The root mean square of the pixels, speckle included."""
    return math.sqrt(np.mean(np.square(frame.inside(frame.pixels), dtype=np.float64)))


def sigma_of_looks(looks: float, brightness: float) -> float:
    return brightness / math.sqrt(1 + looks / RAYLEIGH_VARIATION**2)


def grain_width(noise: NoiseModel) -> float:
    """In pixels. The power at coarse scales is the number of pixels that share their noise."""
    return 1.0 if noise.bands is None else math.sqrt(max(noise.bands.mean(axis=1).max(), 1))


def describe(noise: NoiseModel, frame: Frame) -> str:
    grain = f"grain {grain_width(noise):.1f} pixels"
    if noise.kind == "speckle":
        looks = max((brightness(frame) / noise.sigma) ** 2 - 1, 0) * RAYLEIGH_VARIATION**2
        return f"linear speckle of {looks:.1f} looks, {grain}"
    return f"{'log-compressed speckle' if noise.kind == 'log-speckle' else f'{noise.kind} noise'}, {grain}"
