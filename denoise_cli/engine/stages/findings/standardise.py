"""Bring a residual to Gaussian noise of deviation 1, by its own statistics where the model may be wrong."""

import math
from functools import reduce

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, quantile
from denoise_cli.engine.filters.smoothing import blur
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.tiling import Box, resample
from denoise_cli.engine.stages.findings.cells import cell_sums, spread

MEAN_OF_GAUSSIAN = math.sqrt(2 / math.pi)  # The mean absolute value of a standard normal variable.
_LEAST_RELATIVE_SIGMA = 0.05
# The local deviation is that of this many cells each way, of this side: 1,600 pixels or 1,728 voxels.
_WINDOW, _CELL = {2: 5, 3: 3}, {2: 8, 3: 4}
# It counts as at least this share of the model's, or of the top decile's if that is less. One coil's air has
# a deviation of 0.66, and passes 5 x 0.85 about as rarely as a Gaussian passes 5.
_FLOOR, _TOP = 0.85, 0.9

_TAIL_SAMPLE = 1 << 14
# Bands of ranks, in which a standard normal variable has the means -2, -1, 0, 1 and 2.
_BANDS = np.array([[0.0102, 0.0376], [0.0787, 0.2537], [0.35, 0.65], [0.7463, 0.9213], [0.9624, 0.9898]])
_CHANCE = 8  # A fitted g under this over the root of the sample's size is within three standard errors of 0.
# Anatomy skews the residual of clinical CT by a g of up to 0.07, so noise held to be Gaussian must show more.
_GAUSSIAN_KINDS, _ANATOMY = ("white", "correlated"), 0.12


def model_deviation(noise: NoiseModel, shape: tuple[int, ...], box: Box) -> Array | np.float32:
    """The model's deviation in a box of an image of this shape."""
    if noise.sigma_map is None:
        return np.float32(noise.sigma)
    deviations = np.maximum(noise.sigma_map, np.float32(_LEAST_RELATIVE_SIGMA)) * np.float32(noise.sigma)
    return resample(deviations, shape, box)


def removed_noise(noisy: Array, denoised: Array, noise: NoiseModel, deviation: Array | np.float32) -> Array:
    """What the method removed, apart from the Rician bias."""
    if noise.kind != "rician":
        return noisy - denoised
    coils, power = noise.coils, np.square(denoised / deviation)
    variance = rician.magnitude_variance(np.sqrt(power + np.float32(rician.air_mean(coils) ** 2)), coils)
    return noisy - deviation * np.sqrt(power + np.float32(2 * coils) - variance)


def local_deviation(residual: Array, valid: Mask | None) -> Array:
    """The deviation around each pixel, of a residual in the model's deviations that is 0 where not valid."""
    side, window = _CELL[residual.ndim], _WINDOW[residual.ndim]
    if valid is None:
        lengths = (
            np.minimum(np.arange(length, 0, -side, dtype=np.float32), side) for length in residual.shape
        )
        inside = reduce(np.multiply.outer, lengths)
    else:
        inside = cell_sums(valid.view(np.uint8), side)
    sums, counts = (
        blur(cells, np.ones(window, np.float32)) for cells in (cell_sums(abs(residual), side), inside)
    )
    deviations = sums / np.maximum(counts, 1) / np.float32(MEAN_OF_GAUSSIAN)
    floor = _FLOOR * min(quantile(deviations[counts >= counts.max() / 2], _TOP), 1)
    return spread(np.maximum(deviations, np.float32(max(floor, 1e-6))), side, residual.shape)


def gaussianised(scores: Array, kind: str) -> Array:
    """Undo skew and heavy tails, by fitting each tail with Tukey's g-distribution. Zeros are not valid.

    The fit uses ranks, which a few findings do not move. Speckle needs it: a null of B-mode is 11 deviations
    deep as often as Gaussian noise is 5, and a peak is hardly ever 3 high.
    """
    sample = scores.ravel()[:: scores.size // _TAIL_SAMPLE | 1]
    sample = np.sort(sample)
    sample = sample[sample != 0]
    if not sample.size:
        return scores
    far_low, low, centre, high, far_high = (
        float(sample[start : stop + 1].mean()) for start, stop in (_BANDS * len(sample)).astype(int)
    )
    if not far_low < low < centre < high < far_high:
        return scores
    below, above = centre - low, high - centre
    skew = math.log(above / below)
    # Findings lengthen one tail, so only what both show counts as heavy.
    heavy = min(math.log((low - far_low) / below) + skew, math.log((far_high - high) / above) - skew)
    chance = _CHANCE / math.sqrt(len(sample))
    heavy = heavy if heavy > chance else 0
    skew = skew if abs(skew) > max(chance, _ANATOMY if kind in _GAUSSIAN_KINDS else 0) else 0
    if not skew and not heavy:
        return scores
    lower = np.float32(centre) - scores
    upper = np.negative(lower)
    # A short lower tail is left as it is: that of air or of few counts does not hold in brighter parts.
    _make_normal(lower, below, max(heavy - skew, 0))
    _make_normal(upper, above, heavy + skew)
    upper -= lower
    return np.multiply(upper, scores != 0, out=upper)


def _make_normal(tail: Array, unit: float, g: float) -> None:
    """Invert unit * (exp(gz) - 1) / (exp(g) - 1) in place, and clear what is negative.

    A short tail has an end, so it is inverted to first order.
    """
    tail.clip(0, np.inf, out=tail)
    if g > 0:
        tail *= math.expm1(g) / unit
        tail += 1
        np.log(tail, out=tail)
        tail *= 1 / g
    else:
        tail *= 1 / (unit * (1 - g / 2))
        if g:
            tail *= 1 - g / 2 * (1 - g / 2) * tail
