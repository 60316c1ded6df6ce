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

_QUIET = 0.6  # A cell of noise alone falls under this share of the local deviation about once in a hundred.

_TAIL_SAMPLE = 1 << 14
# Bands of ranks, in which a standard normal variable has the means -2, -1, 0, 1 and 2.
_BANDS = np.array([[0.0102, 0.0376], [0.0787, 0.2537], [0.35, 0.65], [0.7463, 0.9213], [0.9624, 0.9898]])
_CHANCE = 8  # A fitted g under this over the root of the sample's size is within three standard errors of 0.
# Anatomy skews the residual of clinical CT by a g of up to 0.07, so noise held to be Gaussian must show more.
_GAUSSIAN_KINDS, _ANATOMY = ("white", "correlated", "rician"), 0.12
# Where a filter leaves noise beside edges, the residual has a sharp peak, which is no sign of long tails. So
# this share of such noise must also lie beyond so many deviations. A Gaussian's does at 2.75, and clinical CT
# or MR with dense findings at up to 3.4.
_FAR_TAIL = 0.003
_LONG = 3.6
# In noise that looks Gaussian, peaks just under a threshold may be faint anatomy, so they raise it by this
# many deviations at most. CT streaks and rings, whose strength varies from place to place, need about this.
_MOST_RISE = 0.8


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


def local_deviation(residual: Array, valid: Mask | None) -> tuple[Array, Mask | None]:
    """The deviation around each pixel, of a residual in the model's deviations that is 0 where not valid.

    Also the pixels whose residual is as strong as noise, or None if all are. The rest, such as air that a
    scanner has suppressed, would make the noise look weaker and its tails heavier than they are.
    """
    side, window = _CELL[residual.ndim], _WINDOW[residual.ndim]
    if valid is None:
        lengths = (
            np.minimum(np.arange(length, 0, -side, dtype=np.float32), side) for length in residual.shape
        )
        inside = reduce(np.multiply.outer, lengths)
    else:
        inside = cell_sums(valid.view(np.uint8), side)
    sums, taps = cell_sums(abs(residual), side), np.ones(window, np.float32)
    own = sums / np.maximum(inside, 1) / np.float32(MEAN_OF_GAUSSIAN)
    # A cell counts for less as far as it is under the model, so that air does not lower an object beside it.
    weights = inside * np.minimum(own, 1)
    deviations = blur(weights * own, taps) / np.maximum(blur(weights, taps), np.float32(1e-30))
    floor = np.float32(max(_FLOOR * min(quantile(deviations[inside >= inside.max() / 2], _TOP), 1), 1e-6))
    np.maximum(deviations, floor, out=deviations)
    quiet = (own < _QUIET * deviations) & (inside > 0)
    return spread(deviations, side, residual.shape), spread(
        ~quiet, side, residual.shape
    ) if quiet.any() else None


def gaussianised(scores: Array, kind: str, typical: Mask | None = None) -> tuple[Array, tuple[float, float]]:
    """Undo skew and heavy tails, by fitting each tail with Tukey's g-distribution. Zeros are not valid.

    The fit uses ranks, which a few findings do not move. Speckle needs it: a null of B-mode is 11 deviations
    deep as often as Gaussian noise is 5, and a peak is hardly ever 3 high. Also returns how far the
    thresholds for dark and for bright findings may rise for what the fit has missed.
    """
    usual = 0.0 if "speckle" in kind else _MOST_RISE
    step = scores.size // _TAIL_SAMPLE | 1
    sample = np.sort(scores.ravel()[::step] * (1 if typical is None else typical.ravel()[::step]))
    sample = sample[sample != 0]
    if not sample.size:
        return scores, (usual, usual)
    far_low, low, centre, high, far_high = (
        float(sample[start : stop + 1].mean()) for start, stop in (_BANDS * len(sample)).astype(int)
    )
    if not far_low < low < centre < high < far_high:
        return scores, (usual, usual)
    at = int(_FAR_TAIL * len(sample))
    dark, bright = (math.inf if usual and abs(value) > _LONG else usual for value in sample[[at, -1 - at]])
    if kind in _GAUSSIAN_KINDS and math.inf not in (dark, bright):
        return scores, (usual, usual)
    below, above = centre - low, high - centre
    skew = math.log(above / below)
    # Findings lengthen one tail, so only what both show counts as heavy.
    heavy = min(math.log((low - far_low) / below) + skew, math.log((far_high - high) / above) - skew)
    chance = _CHANCE / math.sqrt(len(sample))
    heavy = heavy if heavy > chance else 0
    skew = skew if abs(skew) > max(chance, _ANATOMY if kind in _GAUSSIAN_KINDS else 0) else 0
    if not skew and not heavy:
        return scores, (dark, bright)
    lower = np.float32(centre) - scores
    upper = np.negative(lower)
    # A short lower tail is left as it is: that of air or of few counts does not hold in brighter parts.
    _make_normal(lower, below, max(heavy - skew, 0))
    _make_normal(upper, above, heavy + skew)
    upper -= lower
    # The fit may be ruled by one part of the image, such as clipped air, so it may only make a score smaller.
    # Speckle is the same everywhere, and there a short upper tail is stretched.
    np.maximum(upper, np.minimum(scores, 0, out=lower), out=upper)
    if usual:
        np.minimum(upper, np.maximum(scores, 0, out=lower), out=upper)
    dark, bright = (math.inf if heavy + sign * skew > 0 else most for sign, most in ((-1, dark), (1, bright)))
    return np.multiply(upper, scores != 0, out=upper), (dark, bright)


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
