"""Speckle: multiplicative noise of unit mean."""

import math
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import at_resolution
from denoise_cli.engine.filters.hybrid_median import hybrid_median
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel

# Deviation over mean of one look, a Rayleigh variable. Averaging L looks divides it by sqrt(L).
RAYLEIGH_VARIATION = math.sqrt(4 / math.pi - 1)
# A null ends up at most this many deviations under its surroundings. Less also flattens thin dark lines.
_DEEPEST = 1.3
_SKEWED = -0.7  # Scanners that compound or smooth their frames leave no nulls, and less skew than this.
_LEFT = 0.82  # The share of the deviation that remains without the nulls.


def rms_brightness(block: Block) -> float:
    """The root mean square of the pixels, speckle included."""
    values = block.inside(block.pixels).ravel()
    parts = np.array_split(values, len(values) // 65536 + 1)  # Short sums keep float32 exact enough.
    return math.sqrt(sum(float(part @ part) for part in parts) / len(values))


def sigma_of_looks(looks: float, rms_brightness: float) -> float:
    return rms_brightness / math.sqrt(1 + looks / RAYLEIGH_VARIATION**2)


def correlation_length(noise: NoiseModel) -> float:
    """In pixels. The power at coarse scales is the number of pixels that share their noise."""
    if noise.correlation is not None:
        return math.sqrt(max(np.prod(2 * noise.correlation[1:].sum(axis=1) - 1), 1))
    power = noise.spectrum if noise.bands is None else noise.bands.mean(axis=1)
    return 1.0 if power is None else math.sqrt(max(power.max(), 1))


def describe(noise: NoiseModel, block: Block) -> str:
    length = f"grain {correlation_length(noise):.1f} pixels"
    if noise.kind == "speckle":
        looks = max((rms_brightness(block) / noise.sigma) ** 2 - 1, 0) * RAYLEIGH_VARIATION**2
        return f"linear speckle of {looks:.1f} looks, {length}"
    return f"{'log-compressed speckle' if noise.kind == 'log-speckle' else f'{noise.kind} noise'}, {length}"


def without_nulls(block: Block, noise: NoiseModel) -> tuple[Block, float] | None:
    """Lift the deep, narrow dips that the logarithm makes of cancelled echoes, which pass for detail.

    Returns a frame of the same mean and its noise's deviation, or None if there are no such dips.
    """
    if noise.kind != "log-speckle":
        return None
    depth = np.float32(_DEEPEST * noise.sigma) * at_resolution(noise.band_sigma_map(0), block.pixels.shape)
    dips = (block.pixels - hybrid_median(block.pixels, 5)) / depth
    sample = np.clip(block.inside(dips), -3, 3)
    square = sample * sample
    if not np.mean(square * sample) < _SKEWED * np.mean(square) ** 1.5:
        return None
    np.minimum(dips, 0, out=dips)
    lift = np.expm1(dips) - dips
    pixels = block.pixels + depth * (lift - block.inside(lift).mean())
    return replace(block, pixels=pixels), _LEFT * noise.sigma
